//! Makes the folder follow the evidence: which symbols to keep, and what to put in place or remove.
//!
//! The [`Collector`] reads no clock and does no I/O. `hear` takes a packet, and leaves `orders` for
//! the disk; `settle` takes what became of an order. Whether a version is on air is never decided or
//! stored here: every decision asks [`Evidence::verdict`].

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::announcements::{Announcement, Announcements};
use super::disk_messages::{DiskEvent, DiskRequest};
use super::evidence::{AirVerdict, Evidence};
use super::filter::Filter;
use super::losses::LossCounter;
use super::object::{ObjectStage, ReceivedObject};
use super::warnings::Warnings;
use crate::air::flute::{Description, FlutePacket, ObjectId, roll};
use crate::file::FilePath;
use crate::limits;
use crate::text::quoted;

/// What a file is allowed beyond its window before it is called overdue.
const OVERDUE_GRACE: Duration = Duration::from_secs(1);
/// After a failed write, an object leaves the disk to the others for this long.
const WRITE_RETRY_DELAY: Duration = Duration::from_secs(2);

pub struct PacketDecision {
    /// The packet belongs to what is on air, as far as signatures tell. Without `--trust`, all do.
    pub is_authentic: bool,
    /// The packet is a symbol, and is to be stored before any order is carried out.
    pub must_store: bool,
}

/// A version that the folder has, intact.
struct PlacedVersion {
    file: Arc<Description>,
    /// The version has been found on air in this run, and not gone since.
    was_on_air: bool,
}

#[derive(Default)]
pub struct FileCollector {
    pub announcements: Announcements,
    pub evidence: Evidence,
    pub filter: Filter,
    pub deletes: bool,
    pub(super) objects: HashMap<ObjectId, ReceivedObject>,
    /// By the hash of the path.
    placed: HashMap<u64, PlacedVersion>,
    /// The symbols that were kept at the last tidying, and those that have been added since.
    pub(super) symbols: usize,
    pub max_symbols: usize,
    pub disk_requests: Vec<DiskRequest>,
    pub losses: LossCounter,
    pub warnings: Warnings,
}

impl FileCollector {
    pub fn new(filter: Filter, deletes: bool, announcements: Announcements) -> Self {
        Self {
            announcements,
            filter,
            deletes,
            max_symbols: limits::RECEIVED_SYMBOLS,
            ..Self::default()
        }
    }

    pub fn checks_signatures(&self) -> bool {
        self.announcements.verifier.is_some()
    }

    /// Takes in an object of an earlier run, and returns it for its symbols to be added.
    pub fn restore(
        &mut self,
        id: ObjectId,
        file: Option<Arc<Description>>,
        is_placed: bool,
    ) -> &mut ReceivedObject {
        // An earlier run may have had no `--trust`.
        let is_believed =
            |file: &Arc<Description>| !self.checks_signatures() || file.sha256.is_some();
        let believed = file.clone().filter(is_believed);
        if let Some(file) = &file {
            self.evidence.restore(file, is_placed);
        }
        let object = self.objects.entry(id).or_default();
        if let Some(file) = believed {
            object.describe(file.clone());
            if is_placed {
                let was_on_air = false;
                self.placed
                    .insert(roll::hash(&file.path), PlacedVersion { file, was_on_air });
            }
        }
        object
    }

    pub fn object(&self, id: ObjectId) -> Option<&ReceivedObject> {
        self.objects.get(&id)
    }

    pub fn handle_packet(&mut self, packet: &FlutePacket, now: Duration) -> PacketDecision {
        let mut decision = if packet.is_fdt() {
            let is_authentic = self.handle_fdt(packet, now);
            PacketDecision {
                is_authentic,
                must_store: false,
            }
        } else {
            self.handle_symbol(packet, now)
        };
        decision.is_authentic |= !self.checks_signatures();
        if decision.is_authentic {
            self.losses.note_numbered(packet);
        }
        if self.symbols > self.max_symbols || self.objects.len() > limits::RECEIVED_OBJECTS {
            self.make_room(now);
        }
        decision
    }

    /// Returns whether the packet has a slice that is believed, or describes a version on air.
    fn handle_fdt(&mut self, packet: &FlutePacket, now: Duration) -> bool {
        let mut is_authentic = self
            .announcements
            .handle_roll(packet, &mut self.evidence, now);
        self.apply_verdict_changes(now);
        for announcement in self.announcements.handle_fdt(packet, &self.filter, now) {
            let file = match announcement {
                Announcement::File(file) => Some(file),
                Announcement::WithoutFec(file) => {
                    let object = self.objects.entry(file.object).or_default();
                    object.mark_heard(now);
                    object.without_fec = Some(Box::new(file));
                    object.complete_description()
                }
            };
            if let Some(file) = file {
                is_authentic |= self.handle_description(file, now);
            }
        }
        is_authentic
    }

    /// Returns whether the version is on air.
    fn handle_description(&mut self, file: Description, now: Duration) -> bool {
        let (id, checks_signatures) = (file.object, self.checks_signatures());
        self.announcements.refused.remove(file.path.as_str());
        let object = self.objects.entry(id).or_default();
        object.mark_heard(now);
        let file = match object.file.clone() {
            Some(known) if *known == file => known,
            // An older transmitter beside a newer one says less of the same object.
            Some(known) if known.has_same_symbols(&file) && file.version.is_none() => known,
            Some(known) if checks_signatures && known.start_us() > file.start_us() => known,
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
        if self.evidence.handle_version(&file, true, now).is_err() {
            self.announcements.reject_replayed_file();
        }
        self.apply_verdict_changes(now);
        let verdict = self.evidence.verdict(&file);
        if verdict == AirVerdict::Gone {
            self.discard(id);
        }
        verdict == AirVerdict::OnAir
    }

    fn handle_symbol(&mut self, packet: &FlutePacket, now: Duration) -> PacketDecision {
        let id = packet.object;
        let object = self.objects.entry(id).or_default();
        object.mark_heard(now);
        object.fec = packet.fec().or(object.fec);
        if object.without_fec.is_some() {
            match object.complete_description() {
                Some(file) => drop(self.handle_description(file, now)),
                None => self
                    .warnings
                    .warn_once("a file has valid FEC parameters neither in its FDT nor in EXT_FTI"),
            }
        }
        let file = self.objects.get(&id).and_then(|object| object.file.clone());
        let (mut is_authentic, mut is_needed) = (false, true);
        if let Some(file) = &file {
            if file.scheme != packet.scheme {
                return PacketDecision {
                    is_authentic,
                    must_store: false,
                };
            }
            self.evidence.handle_version(file, false, now).ok();
            self.apply_verdict_changes(now);
            let verdict = self.evidence.verdict(file);
            is_authentic = verdict == AirVerdict::OnAir;
            is_needed = verdict != AirVerdict::Gone && self.lacks(file);
        }
        let object = self.objects.entry(id).or_default();
        object.count_loss(packet, &mut self.losses);
        if matches!(object.stage, ObjectStage::BackingOff(until) if until <= now) {
            object.stage = ObjectStage::Collecting;
        }
        let must_store = is_needed
            && object.stage == ObjectStage::Collecting
            && object.add(packet.block, packet.symbol, packet.payload.len());
        self.symbols += usize::from(must_store);
        if must_store && is_authentic {
            self.assemble_if_whole(id);
        }
        PacketDecision {
            is_authentic,
            must_store,
        }
    }

    /// Acts on each version whose verdict may have changed.
    pub(super) fn apply_verdict_changes(&mut self, now: Duration) {
        for file in std::mem::take(&mut self.evidence.changed) {
            match self.evidence.verdict(&file) {
                AirVerdict::OnAir if self.filter.wants(file.path.as_str()) => {
                    self.disk_requests.push(DiskRequest::Check(file.clone()));
                    self.collect_unless_placed(&file, now);
                }
                AirVerdict::OnAir => self.discard(file.object),
                AirVerdict::Gone => self.handle_gone_version(&file),
                AirVerdict::Unknown => {}
            }
        }
    }

    /// Goes on collecting a wanted version that is on air, unless the folder has it.
    fn collect_unless_placed(&mut self, file: &Arc<Description>, now: Duration) {
        let placed = self.placed.get_mut(&roll::hash(&file.path));
        if let Some(placed) = placed.filter(|placed| placed.file == *file) {
            placed.was_on_air = true;
            self.discard(file.object);
        } else if let Some(object) = self.objects.get_mut(&file.object) {
            object.due = file.window.map(|window| now + window + OVERDUE_GRACE);
            self.assemble_if_whole(file.object);
        }
    }

    /// Drops a version that is gone, and its path too if that has no other version on air. A file
    /// that stays in the folder stays recorded, for a later run to delete.
    fn handle_gone_version(&mut self, file: &Arc<Description>) {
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
            self.disk_requests
                .push(DiskRequest::Remove { path, was_heard });
        } else if !self.placed.contains_key(&hash) {
            self.forget_path(hash);
            self.disk_requests.push(DiskRequest::Forget(path));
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
            && object.stage == ObjectStage::Collecting
            && let Some(file) = object.file.clone().filter(|_| object.has_enough())
        {
            object.stage = ObjectStage::Assembling;
            self.disk_requests.push(DiskRequest::Assemble(file));
        }
    }

    /// Drops the symbols of an object, and stops waiting for it.
    pub(super) fn discard(&mut self, id: ObjectId) {
        if let Some(object) = self.objects.get_mut(&id) {
            (object.stage, object.due) = (ObjectStage::Collecting, None);
            if object.drop_symbols() {
                self.disk_requests.push(DiskRequest::Discard(id));
            }
        }
    }

    /// Whether this version's symbols are on their way to the folder.
    pub fn is_assembling(&self, file: &Arc<Description>) -> bool {
        let object = self.objects.get(&file.object);
        object
            .is_some_and(|it| it.file.as_ref() == Some(file) && it.stage == ObjectStage::Assembling)
    }

    pub fn handle_disk_event(&mut self, event: &DiskEvent, now: Duration) {
        match event {
            DiskEvent::InPlace { file, .. } => {
                let hash = roll::hash(&file.path);
                if self.evidence.leader(hash).is_some() && !self.is_placed(file) {
                    let was_on_air = self.evidence.verdict(file) == AirVerdict::OnAir;
                    let file = file.clone();
                    self.placed.insert(hash, PlacedVersion { file, was_on_air });
                }
                if self
                    .object(file.object)
                    .is_some_and(|it| it.file.as_ref() == Some(file))
                {
                    self.discard(file.object);
                }
            }
            DiskEvent::NeedsMore(file) if self.is_assembling(file) => {
                let object = self.objects.entry(file.object).or_default();
                object.stage = ObjectStage::Collecting;
                // Only forged symbols can be so many and still not enough.
                if object.is_full() {
                    self.discard(file.object);
                }
            }
            DiskEvent::Damaged(file) if self.is_assembling(file) => {
                self.discard(file.object);
                let path = quoted(file.path.as_str());
                self.warnings.warn_once(&format!(
                    "file {path} does not match its checksum or its size; receiving it again"
                ));
            }
            DiskEvent::Failed(id, cause) => self.back_off(*id, cause, now),
            DiskEvent::Lost(path) => {
                let lost = self.placed.remove(&roll::hash(path));
                if let Some(PlacedVersion { file, .. }) = lost.filter(|lost| lost.was_on_air) {
                    let path = quoted(path.as_str());
                    tracing::warn!(
                        "file {path} has been changed or deleted here; receiving it again"
                    );
                    if self.evidence.verdict(&file) == AirVerdict::OnAir {
                        self.collect_unless_placed(&file, now);
                    }
                }
            }
            DiskEvent::Removed(path) => drop(self.placed.remove(&roll::hash(path))),
            DiskEvent::NeedsMore(_) | DiskEvent::Damaged(_) | DiskEvent::Command(_) => {}
        }
    }

    fn back_off(&mut self, id: ObjectId, cause: &str, now: Duration) {
        self.discard(id);
        let Some(object) = self.objects.get_mut(&id) else {
            return;
        };
        object.stage = ObjectStage::BackingOff(now + WRITE_RETRY_DELAY);
        let what = match &object.file {
            Some(file) => format!("file {}", quoted(file.path.as_str())),
            None => "a file".into(),
        };
        let warning = format!("cannot write {what}: {cause}; it will be tried again");
        self.warnings.warn_once(&warning);
    }

    /// The version in the folder, if it may be played: it has been found on air in this run, and is
    /// not gone. An outage makes the verdict unknown, and a film should play on through that.
    pub fn playable(&self, path: &FilePath) -> Option<&Arc<Description>> {
        let placed = self.placed.get(&roll::hash(path))?;
        let may_play = placed.was_on_air && self.evidence.verdict(&placed.file) != AirVerdict::Gone;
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
            self.warnings.warn_once(&format!(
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
            self.stop_wanting(path);
        }
    }

    /// Removes the file from the folder, and receives it no more.
    pub fn stop_wanting(&mut self, path: &FilePath) {
        if let Some(only) = &mut self.filter.only {
            only.remove(path);
        }
        if let Some(id) = self.current(path).map(|file| file.object) {
            self.discard(id);
        }
        self.placed.remove(&roll::hash(path));
        let (path, was_heard) = (path.clone(), true);
        self.disk_requests
            .push(DiskRequest::Remove { path, was_heard });
    }
}
