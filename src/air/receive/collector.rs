//! Makes the folder follow the evidence: which symbols to keep, and what to put in place or remove.
//!
//! The [`Collector`] reads no clock and does no I/O. `hear` takes a packet, and leaves `orders` for
//! the disk; `settle` takes what became of an order. Whether a version is on air is never decided or
//! stored here: every decision asks [`Evidence::verdict`].

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::announcements::{Announcement, Announcements};
use super::evidence::{Evidence, Verdict};
use super::filter::Filter;
use super::losses::Losses;
use super::object::{Object, Stage};
use super::orders::{Order, Outcome};
use super::warnings::Warnings;
use crate::air::flute::{Description, FlutePacket, ObjectId, roll};
use crate::file::FilePath;
use crate::limits;
use crate::text::quoted;

/// What a file is allowed beyond its window before it is called overdue.
const GRACE: Duration = Duration::from_secs(1);
/// After a failed write, an object leaves the disk to the others for this long.
const REST: Duration = Duration::from_secs(2);

pub struct Heard {
    /// The packet belongs to what is on air, as far as signatures tell. Without `--trust`, all do.
    pub is_ours: bool,
    /// The packet is a symbol, and is to be stored before any order is carried out.
    pub is_kept: bool,
}

/// A version that the folder has, intact.
struct Placed {
    file: Arc<Description>,
    /// The version has been found on air in this run, and not gone since.
    was_on_air: bool,
}

#[derive(Default)]
pub struct Collector {
    pub announcements: Announcements,
    pub evidence: Evidence,
    pub filter: Filter,
    pub deletes: bool,
    pub(super) objects: HashMap<ObjectId, Object>,
    /// By the hash of the path.
    placed: HashMap<u64, Placed>,
    /// The symbols that were kept at the last tidying, and those that have been added since.
    pub(super) symbols: usize,
    pub most_symbols: usize,
    pub orders: Vec<Order>,
    pub losses: Losses,
    pub warnings: Warnings,
}

impl Collector {
    pub fn new(filter: Filter, deletes: bool, announcements: Announcements) -> Self {
        Self {
            announcements,
            filter,
            deletes,
            most_symbols: limits::RECEIVED_SYMBOLS,
            ..Self::default()
        }
    }

    pub fn is_trusting(&self) -> bool {
        self.announcements.guard.is_some()
    }

    /// Takes in an object of an earlier run, and returns it for its symbols to be added.
    pub fn recall(
        &mut self,
        id: ObjectId,
        file: Option<Arc<Description>>,
        is_placed: bool,
    ) -> &mut Object {
        // An earlier run may have had no `--trust`.
        let is_believed = |file: &Arc<Description>| !self.is_trusting() || file.sha256.is_some();
        let believed = file.clone().filter(is_believed);
        if let Some(file) = &file {
            self.evidence.recall(file, is_placed);
        }
        let object = self.objects.entry(id).or_default();
        if let Some(file) = believed {
            object.describe(file.clone());
            if is_placed {
                let was_on_air = false;
                self.placed
                    .insert(roll::hash(&file.path), Placed { file, was_on_air });
            }
        }
        object
    }

    pub fn object(&self, id: ObjectId) -> Option<&Object> {
        self.objects.get(&id)
    }

    pub fn hear(&mut self, packet: &FlutePacket, now: Duration) -> Heard {
        let mut heard = if packet.is_fdt() {
            let is_ours = self.hear_fdt(packet, now);
            Heard {
                is_ours,
                is_kept: false,
            }
        } else {
            self.hear_symbol(packet, now)
        };
        heard.is_ours |= !self.is_trusting();
        if heard.is_ours {
            self.losses.note_numbered(packet);
        }
        if self.symbols > self.most_symbols || self.objects.len() > limits::RECEIVED_OBJECTS {
            self.make_room(now);
        }
        heard
    }

    /// Returns whether the packet has a slice that is believed, or describes a version on air.
    fn hear_fdt(&mut self, packet: &FlutePacket, now: Duration) -> bool {
        let mut is_ours = self
            .announcements
            .hear_roll(packet, &mut self.evidence, now);
        self.follow_evidence(now);
        for announcement in self.announcements.hear_fdt(packet, &self.filter, now) {
            let file = match announcement {
                Announcement::File(file) => Some(file),
                Announcement::WithoutFec(file) => {
                    let object = self.objects.entry(file.object).or_default();
                    object.hear(now);
                    object.without_fec = Some(Box::new(file));
                    object.complete_description()
                }
            };
            if let Some(file) = file {
                is_ours |= self.hear_description(file, now);
            }
        }
        is_ours
    }

    /// Returns whether the version is on air.
    fn hear_description(&mut self, file: Description, now: Duration) -> bool {
        let (id, is_trusting) = (file.object, self.is_trusting());
        self.announcements.refused.remove(file.path.as_str());
        let object = self.objects.entry(id).or_default();
        object.hear(now);
        let file = match object.file.clone() {
            Some(known) if *known == file => known,
            // An older transmitter beside a newer one says less of the same object.
            Some(known) if known.has_same_symbols(&file) && file.version.is_none() => known,
            Some(known) if is_trusting && known.start_us() > file.start_us() => known,
            known => {
                // The sender may have given the TOI to another file.
                if known.is_some_and(|known| !known.has_same_symbols(&file)) {
                    self.discard(id);
                }
                let file = Arc::new(file);
                self.objects.entry(id).or_default().describe(file.clone());
                file
            }
        };
        if self.evidence.hear_version(&file, true, now).is_err() {
            self.announcements.reject_replayed_file();
        }
        self.follow_evidence(now);
        let verdict = self.evidence.verdict(&file);
        if verdict == Verdict::Gone {
            self.discard(id);
        }
        verdict == Verdict::OnAir
    }

    fn hear_symbol(&mut self, packet: &FlutePacket, now: Duration) -> Heard {
        let id = packet.object;
        let object = self.objects.entry(id).or_default();
        object.hear(now);
        object.fec = packet.fec().or(object.fec);
        if object.without_fec.is_some() {
            match object.complete_description() {
                Some(file) => drop(self.hear_description(file, now)),
                None => self
                    .warnings
                    .give("a file has valid FEC parameters neither in its FDT nor in EXT_FTI"),
            }
        }
        let file = self.objects.get(&id).and_then(|object| object.file.clone());
        let (mut is_ours, mut is_needed) = (false, true);
        if let Some(file) = &file {
            if file.scheme != packet.scheme {
                return Heard {
                    is_ours,
                    is_kept: false,
                };
            }
            self.evidence.hear_version(file, false, now).ok();
            self.follow_evidence(now);
            let verdict = self.evidence.verdict(file);
            is_ours = verdict == Verdict::OnAir;
            is_needed = verdict != Verdict::Gone && self.lacks(file);
        }
        let object = self.objects.entry(id).or_default();
        object.count(packet, &mut self.losses);
        if matches!(object.stage, Stage::Resting(until) if until <= now) {
            object.stage = Stage::Collecting;
        }
        let is_kept = is_needed
            && object.stage == Stage::Collecting
            && object.add(packet.block, packet.symbol, packet.payload.len());
        self.symbols += usize::from(is_kept);
        if is_kept && is_ours {
            self.assemble_if_whole(id);
        }
        Heard { is_ours, is_kept }
    }

    /// Acts on each version whose verdict may have changed.
    pub(super) fn follow_evidence(&mut self, now: Duration) {
        for file in std::mem::take(&mut self.evidence.changed) {
            match self.evidence.verdict(&file) {
                Verdict::OnAir if self.filter.wants(file.path.as_str()) => {
                    self.orders.push(Order::Check(file.clone()));
                    self.pursue(&file, now);
                }
                Verdict::OnAir => self.discard(file.object),
                Verdict::Gone => self.let_go(&file),
                Verdict::Unknown => {}
            }
        }
    }

    /// Goes on collecting a wanted version that is on air, unless the folder has it.
    fn pursue(&mut self, file: &Arc<Description>, now: Duration) {
        let placed = self.placed.get_mut(&roll::hash(&file.path));
        if let Some(placed) = placed.filter(|placed| placed.file == *file) {
            placed.was_on_air = true;
            self.discard(file.object);
        } else if let Some(object) = self.objects.get_mut(&file.object) {
            object.due = file.window.map(|window| now + window + GRACE);
            self.assemble_if_whole(file.object);
        }
    }

    /// Drops a version that is gone, and its path too if that has no other version on air. A file
    /// that stays in the folder stays recorded, for a later run to delete.
    fn let_go(&mut self, file: &Arc<Description>) {
        let (hash, path) = (roll::hash(&file.path), file.path.clone());
        self.discard(file.object);
        if let Some(placed) = self.placed.get_mut(&hash).filter(|it| it.file == *file) {
            placed.was_on_air = false;
        }
        if !self.evidence.leads(hash, file) || self.evidence.is_listed(hash) {
            return;
        }
        if self.deletes && self.filter.wants(path.as_str()) {
            let was_heard = self.forget_path(hash);
            self.orders.push(Order::Remove { path, was_heard });
        } else if !self.placed.contains_key(&hash) {
            self.forget_path(hash);
            self.orders.push(Order::Forget(path));
        }
    }

    /// Returns whether the path's leader was heard in this run.
    pub(super) fn forget_path(&mut self, hash: u64) -> bool {
        self.placed.remove(&hash);
        self.evidence.forget_path(hash)
    }

    pub fn is_placed(&self, file: &Arc<Description>) -> bool {
        let placed = self.placed.get(&roll::hash(&file.path));
        placed.is_some_and(|placed| placed.file == *file)
    }

    /// Whether the version is wanted, and the folder does not have it.
    pub(super) fn lacks(&self, file: &Arc<Description>) -> bool {
        !self.is_placed(file) && self.filter.wants(file.path.as_str())
    }

    /// The caller has found the object's version on air.
    fn assemble_if_whole(&mut self, id: ObjectId) {
        if let Some(object) = self.objects.get_mut(&id)
            && object.stage == Stage::Collecting
            && let Some(file) = object.file.clone().filter(|_| object.has_enough())
        {
            object.stage = Stage::Assembling;
            self.orders.push(Order::Assemble(file));
        }
    }

    /// Drops the symbols of an object, and stops waiting for it.
    pub(super) fn discard(&mut self, id: ObjectId) {
        if let Some(object) = self.objects.get_mut(&id) {
            (object.stage, object.due) = (Stage::Collecting, None);
            if object.drop_symbols() {
                self.orders.push(Order::Discard(id));
            }
        }
    }

    /// Whether this version's symbols are on their way to the folder.
    pub fn is_assembling(&self, file: &Arc<Description>) -> bool {
        let object = self.objects.get(&file.object);
        object.is_some_and(|it| it.file.as_ref() == Some(file) && it.stage == Stage::Assembling)
    }

    pub fn settle(&mut self, outcome: &Outcome, now: Duration) {
        match outcome {
            Outcome::InPlace { file, .. } => {
                let hash = roll::hash(&file.path);
                if self.evidence.leader(hash).is_some() && !self.is_placed(file) {
                    let was_on_air = self.evidence.verdict(file) == Verdict::OnAir;
                    let file = file.clone();
                    self.placed.insert(hash, Placed { file, was_on_air });
                }
                if self
                    .object(file.object)
                    .is_some_and(|it| it.file.as_ref() == Some(file))
                {
                    self.discard(file.object);
                }
            }
            Outcome::NeedsMore(file) if self.is_assembling(file) => {
                let object = self.objects.entry(file.object).or_default();
                object.stage = Stage::Collecting;
                // Only forged symbols can be so many and still not enough.
                if object.is_full() {
                    self.discard(file.object);
                }
            }
            Outcome::Damaged(file) if self.is_assembling(file) => {
                self.discard(file.object);
                let path = quoted(file.path.as_str());
                self.warnings.give(&format!(
                    "file {path} does not match its checksum or its size; receiving it again"
                ));
            }
            Outcome::Failed(id, cause) => self.rest(*id, cause, now),
            Outcome::Lost(path) => {
                let lost = self.placed.remove(&roll::hash(path));
                if let Some(Placed { file, .. }) = lost.filter(|lost| lost.was_on_air) {
                    let path = quoted(path.as_str());
                    tracing::warn!(
                        "file {path} has been changed or deleted here; receiving it again"
                    );
                    if self.evidence.verdict(&file) == Verdict::OnAir {
                        self.pursue(&file, now);
                    }
                }
            }
            Outcome::Removed(path) => drop(self.placed.remove(&roll::hash(path))),
            Outcome::NeedsMore(_) | Outcome::Damaged(_) | Outcome::Command(_) => {}
        }
    }

    fn rest(&mut self, id: ObjectId, cause: &str, now: Duration) {
        self.discard(id);
        let Some(object) = self.objects.get_mut(&id) else {
            return;
        };
        object.stage = Stage::Resting(now + REST);
        let what = match &object.file {
            Some(file) => format!("file {}", quoted(file.path.as_str())),
            None => "a file".into(),
        };
        let warning = format!("cannot write {what}: {cause}; it will be tried again");
        self.warnings.give(&warning);
    }

    /// The version in the folder, if it may be played: it has been found on air in this run, and is
    /// not gone. An outage makes the verdict unknown, and a film should play on through that.
    pub fn playable(&self, path: &FilePath) -> Option<&Arc<Description>> {
        let placed = self.placed.get(&roll::hash(path))?;
        let may_play = placed.was_on_air && self.evidence.verdict(&placed.file) != Verdict::Gone;
        may_play.then_some(&placed.file)
    }

    /// The newest version of a path that may be on air.
    pub fn current(&self, path: &FilePath) -> Option<&Arc<Description>> {
        self.evidence.current(roll::hash(path))
    }

    pub fn warn_if_not_on_air(&mut self, path: &FilePath) {
        let is_known = self.evidence.is_listed(roll::hash(path)) || self.current(path).is_some();
        if !is_known && self.evidence.has_whole_roll() {
            let path = quoted(path.as_str());
            self.warnings.give(&format!(
                "no file {path} is on air; waiting for it to be published"
            ));
        }
    }

    /// Removes all other files from the folder, and receives them no more.
    pub fn want_only(&mut self, paths: HashSet<FilePath>) {
        let known = self.evidence.all_leaders().map(|(_, file)| &file.path);
        let others: Vec<_> = known
            .filter(|path| !paths.contains(*path))
            .cloned()
            .collect();
        self.filter.only = Some(paths);
        for path in &others {
            self.give_up(path);
        }
    }

    /// Removes the file from the folder, and receives it no more.
    pub fn give_up(&mut self, path: &FilePath) {
        if let Some(only) = &mut self.filter.only {
            only.remove(path);
        }
        if let Some(id) = self.current(path).map(|file| file.object) {
            self.discard(id);
        }
        self.placed.remove(&roll::hash(path));
        let (path, was_heard) = (path.clone(), true);
        self.orders.push(Order::Remove { path, was_heard });
    }
}
