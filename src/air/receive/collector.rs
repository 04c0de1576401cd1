//! All that a receiver decides about files, with no clock and no I/O: which symbols to keep, and what
//! to put in place or remove.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::catalogue::{Catalogue, Entry, Filter, Tally, supersedes};
use super::guard::Guard;
use super::losses::Losses;
use super::object::{Object, Stage};
use super::orders::{Order, Outcome};
use super::rolls::Rolls;
use super::warnings::Warnings;
use crate::air::flute::roll::{self, Slice};
use crate::air::flute::{Description, Fdt, FlutePacket, Instances, ObjectId, Refusal};
use crate::air::signing::Kind;
use crate::file::FilePath;
use crate::limits;
use crate::text::quoted;

/// What a file is allowed beyond its window before it is called overdue.
const GRACE: Duration = Duration::from_secs(1);
/// After a failed write, an object leaves the disk to the others for this long.
const REST: Duration = Duration::from_secs(2);
const REFUSED_NAMES: usize = 1_000;

pub struct Heard {
    /// It belongs to what is on air, as far as signatures tell. With no `--trust`, all packets do.
    pub is_ours: bool,
    /// It is a symbol, and is to be stored before any order is carried out.
    pub is_kept: bool,
}

pub struct Collector {
    pub guard: Option<Guard>,
    pub filter: Filter,
    deletes: bool,
    instances: Instances,
    pub(super) objects: HashMap<ObjectId, Object>,
    pub(super) catalogue: Catalogue,
    pub rolls: Rolls,
    /// The objects in `Stage::Waiting`, by the hash of the path.
    pub(super) waiting: BTreeSet<(u64, ObjectId)>,
    /// When each was last heard.
    pub(super) refused: BTreeMap<String, Duration>,
    /// Symbols kept, as of the last tidying, and since.
    pub(super) symbols: usize,
    pub most_symbols: usize,
    pub orders: Vec<Order>,
    pub losses: Losses,
    pub warnings: Warnings,
}

impl Collector {
    pub fn new(filter: Filter, deletes: bool, guard: Option<Guard>) -> Self {
        let mut rolls = Rolls::default();
        rolls.trusted_ms = guard.as_ref().map(|_| 0);
        Self {
            guard,
            filter,
            deletes,
            instances: Instances::default(),
            objects: HashMap::new(),
            catalogue: Catalogue::new(),
            rolls,
            waiting: BTreeSet::new(),
            refused: BTreeMap::new(),
            symbols: 0,
            most_symbols: limits::RECEIVED_SYMBOLS,
            orders: Vec::new(),
            losses: Losses::default(),
            warnings: Warnings::default(),
        }
    }

    /// Takes in a file that an earlier run has put in place.
    pub fn recall_placed(&mut self, file: Arc<Description>) {
        self.recall_unfinished(file.object, Some(file.clone()));
        let entry = Entry {
            is_wanted: self.filter.wants(file.path.as_str()),
            is_announced: false,
            placed: Some(file.clone()).filter(|file| self.believes(file)),
            current: file,
        };
        self.catalogue
            .insert(roll::hash(&entry.current.path), entry);
    }

    /// Takes in an object of an earlier run, and returns it for its symbols to be added.
    pub fn recall_unfinished(
        &mut self,
        id: ObjectId,
        file: Option<Arc<Description>>,
    ) -> &mut Object {
        let file = file.filter(|file| self.believes(file));
        let object = self.objects.entry(id).or_default();
        if let Some(file) = file {
            object.describe(file);
            object.stage = Stage::Aside;
        }
        object
    }

    /// An earlier run may have had no `--trust`.
    fn believes(&self, file: &Description) -> bool {
        self.guard.is_none() || file.sha256.is_some()
    }

    pub fn object(&self, id: ObjectId) -> Option<&Object> {
        self.objects.get(&id)
    }

    pub fn is_changing(&self) -> bool {
        self.rolls.is_changing()
    }

    pub fn hear(&mut self, packet: &FlutePacket, now: Duration) -> Heard {
        let is_kept = !packet.is_fdt() && self.hear_symbol(packet, now);
        let is_ours = if packet.is_fdt() {
            self.hear_roll(packet, now) | self.hear_fdt(packet, now) | self.guard.is_none()
        } else {
            self.guard.is_none() || self.is_current(packet.object)
        };
        if is_ours {
            self.losses.note_numbered(packet);
        }
        if is_ours && packet.is_fdt() {
            self.rolls.last_fdt = now;
        }
        if self.symbols > self.most_symbols || self.objects.len() > limits::RECEIVED_OBJECTS {
            self.make_room(now);
        }
        Heard { is_ours, is_kept }
    }

    fn is_current(&self, id: ObjectId) -> bool {
        self.objects.get(&id).is_some_and(Object::is_current)
    }

    /// Returns whether the packet ends an FDT that has a current version.
    fn hear_fdt(&mut self, packet: &FlutePacket, now: Duration) -> bool {
        let tsi = packet.object.tsi;
        let Some(xml) = self.instances.hear(packet) else {
            return false;
        };
        if let Some(guard) = &mut self.guard
            && (*xml == *Fdt::empty(tsi).xml.as_bytes()
                || !guard.admits(Kind::File, Fdt::signed(tsi, &xml)))
        {
            return false;
        }
        let Some(files) = Description::read_all(tsi, &xml) else {
            self.warnings.give("an FDT is damaged");
            return false;
        };
        let mut has_current = false;
        for file in files {
            match file {
                Ok(mut file) => {
                    file.sha256.take_if(|_| self.guard.is_none());
                    let id = file.object;
                    self.hear_description(file, now);
                    has_current |= self.is_current(id);
                }
                Err(refusal) => self.hear_refusal(refusal, now),
            }
        }
        has_current
    }

    /// Returns whether the packet has a slice that may be believed.
    fn hear_roll(&mut self, packet: &FlutePacket, now: Duration) -> bool {
        let Some(slice) = Slice::read(packet) else {
            return false;
        };
        if let Some((guard, trusted_ms)) = self.guard.as_mut().zip(self.rolls.trusted_ms.as_mut())
            && !guard.admits_slice(packet, slice.time_ms, trusted_ms)
        {
            return false;
        }
        self.hear_slice(&slice, now);
        true
    }

    fn hear_slice(&mut self, slice: &Slice, now: Duration) {
        if !self.rolls.hear(slice, now) {
            return;
        }
        let has_left = |(hash, entry): &(&u64, &Entry)| {
            let object = self.objects.get(&entry.current.object);
            let last_heard = object.map_or(Duration::ZERO, |object| object.last_heard);
            self.rolls.listed(**hash).next().is_none()
                && self.rolls.have_dropped(**hash, &entry.current, last_heard)
        };
        let on_arc = slice.arc().flat_map(|piece| self.catalogue.range(piece));
        let left: Vec<u64> = on_arc.filter(has_left).map(|(hash, _)| *hash).collect();
        for hash in left {
            self.take_off_air(hash);
        }
        let [least, most] = [0, u64::MAX].map(|id| ObjectId { tsi: id, toi: id });
        for piece in slice.arc() {
            let on_arc = (*piece.start(), least)..=(*piece.end(), most);
            let told: Vec<_> = self.waiting.extract_if(on_arc, |_| true).collect();
            for (_, id) in told {
                if self
                    .objects
                    .get(&id)
                    .is_some_and(|object| object.stage == Stage::Waiting)
                {
                    self.consider(id, now);
                    self.count_replay(id);
                }
            }
        }
    }

    /// A file that stays in the folder stays listed, for a later run to delete.
    fn take_off_air(&mut self, hash: u64) {
        let Some(entry) = self.catalogue.get_mut(&hash) else {
            return;
        };
        let was_heard = std::mem::take(&mut entry.is_announced);
        let (id, path) = (entry.current.object, entry.current.path.clone());
        if self.deletes && entry.is_wanted {
            self.catalogue.remove(&hash);
            self.orders.push(Order::Remove { path, was_heard });
        } else if entry.placed.is_none() {
            self.catalogue.remove(&hash);
            self.orders.push(Order::Forget(path));
        }
        self.restart(id, Stage::Aside);
    }

    fn hear_refusal(&mut self, Refusal { name, cause }: Refusal, now: Duration) {
        if !self.filter.wants(&name) {
            return;
        }
        let subject = format!("cannot receive file {}: ", quoted(&name));
        self.warnings.give_for(&subject, &cause);
        if self.refused.len() < REFUSED_NAMES || self.refused.contains_key(&name) {
            self.refused.insert(name.chars().take(1_000).collect(), now);
        }
    }

    fn hear_description(&mut self, file: Description, now: Duration) {
        let id = file.object;
        self.rolls.note_window(&file);
        self.refused.remove(file.path.as_str());
        let object = self.objects.entry(id).or_default();
        object.hear(now);
        match object.file.as_deref() {
            // An older transmitter beside a newer one says less of the same object.
            Some(known) if known.has_same_symbols(&file) && file.version.is_none() => {}
            Some(known) if *known == file => {}
            Some(known) if self.guard.is_some() && known.start_us() > file.start_us() => {}
            known => {
                // Its TOI may have been given to another file.
                if known.is_some_and(|known| !known.has_same_symbols(&file))
                    && object.drop_symbols()
                {
                    self.orders.push(Order::Discard(id));
                }
                object.describe(Arc::new(file));
                object.stage = Stage::Aside;
            }
        }
        if object.stage == Stage::Aside {
            self.consider(id, now);
            self.count_replay(id);
        }
    }

    /// For an object that has just been considered.
    fn count_replay(&mut self, id: ObjectId) {
        if let Some((guard, object)) = self.guard.as_mut().zip(self.objects.get(&id))
            && object.stage == Stage::Aside
        {
            guard.reject_replay(Kind::File);
        }
    }

    fn hear_symbol(&mut self, packet: &FlutePacket, now: Duration) -> bool {
        let id = packet.object;
        let object = self.objects.entry(id).or_default();
        if object
            .file
            .as_ref()
            .is_some_and(|file| file.scheme != packet.scheme)
        {
            return false;
        }
        object.hear(now);
        object.count(packet, &mut self.losses);
        match object.stage {
            Stage::Aside => self.consider(id, now),
            Stage::Resting(until) if until <= now => object.stage = Stage::Collecting,
            _ => {}
        }
        let object = self.objects.entry(id).or_default();
        let is_kept = matches!(object.stage, Stage::Collecting | Stage::Waiting)
            && object.add(packet.block, packet.symbol, packet.payload.len());
        if is_kept {
            self.symbols += 1;
            self.assemble_if_whole(id);
        }
        is_kept
    }

    /// Makes a described object the current version of its path, if it is that.
    fn consider(&mut self, id: ObjectId, now: Duration) {
        let Some(object) = self.objects.get(&id) else {
            return;
        };
        let Some(file) = object.file.clone() else {
            return;
        };
        let hash = roll::hash(&file.path);
        if self.rolls.must_tell(hash, &file) {
            self.objects.entry(id).or_default().stage = Stage::Waiting;
            self.waiting.insert((hash, id));
            return;
        }
        let current = self.catalogue.get(&hash).map(|entry| entry.current.clone());
        let rival = current.filter(|current| current.object != id);
        let rival = rival.and_then(|current| {
            let object = self.objects.get(&current.object)?;
            (object.file.as_ref() == Some(&current)).then_some((current, object))
        });
        let wins = !self.rolls.have_dropped(hash, &file, now)
            && rival.as_ref().is_none_or(|(current, current_object)| {
                supersedes(
                    (&file, object),
                    (current, current_object),
                    hash,
                    &self.rolls,
                )
            });
        let has_room =
            self.catalogue.len() < limits::RECEIVED_PATHS || self.catalogue.contains_key(&hash);
        if !has_room {
            self.warnings
                .give("more files are on air than can be kept track of");
        }
        if !wins || !has_room {
            return self.restart(id, Stage::Aside);
        }
        if let Some((current, _)) = rival {
            self.restart(current.object, Stage::Aside);
        }
        self.make_current(hash, file, now);
    }

    fn make_current(&mut self, hash: u64, file: Arc<Description>, now: Duration) {
        let id = file.object;
        let entry = Entry {
            current: file.clone(),
            placed: self.catalogue.remove(&hash).and_then(|entry| entry.placed),
            is_wanted: self.filter.wants(file.path.as_str()),
            is_announced: true,
        };
        if entry.is_wanted {
            self.orders.push(Order::Check(file.clone()));
        }
        if !entry.is_wanted || entry.is_in_place() {
            self.restart(id, Stage::Done);
        } else {
            self.collect(&file, now);
        }
        self.catalogue.insert(hash, entry);
    }

    fn assemble_if_whole(&mut self, id: ObjectId) {
        if let Some(object) = self.objects.get_mut(&id)
            && object.stage == Stage::Collecting
            && let Some(file) = object.file.clone().filter(|_| object.has_enough())
        {
            object.stage = Stage::Assembling;
            self.orders.push(Order::Assemble(file));
        }
    }

    /// Puts an object in this stage, with no symbols.
    pub(super) fn restart(&mut self, id: ObjectId, stage: Stage) {
        let Some(object) = self.objects.get_mut(&id) else {
            return;
        };
        if object.drop_symbols() {
            self.orders.push(Order::Discard(id));
        }
        object.stage = stage;
        object.due = object
            .due
            .filter(|_| !matches!(stage, Stage::Done | Stage::Aside));
    }

    /// Whether the object still is this version, and in this stage.
    pub fn is_in(&self, file: &Arc<Description>, stage: Stage) -> bool {
        let object = self.objects.get(&file.object);
        object.is_some_and(|it| it.file.as_ref() == Some(file) && it.stage == stage)
    }

    pub fn settle(&mut self, outcome: &Outcome, now: Duration) {
        match outcome {
            Outcome::InPlace { file, .. } => {
                self.note_placed(&file.path, Some(file), now);
            }
            Outcome::NeedsMore(file) if self.is_in(file, Stage::Assembling) => {
                let object = self.objects.entry(file.object).or_default();
                object.stage = Stage::Collecting;
                // Only forged symbols can be so many and still not enough.
                if object.is_full() {
                    self.restart(file.object, Stage::Collecting);
                }
            }
            Outcome::Damaged(file) if self.is_in(file, Stage::Assembling) => {
                self.restart(file.object, Stage::Collecting);
                let path = quoted(file.path.as_str());
                let warning = format!(
                    "file {path} does not match its checksum or its size; receiving it again"
                );
                self.warnings.give(&warning);
            }
            Outcome::Failed(id, cause) => self.rest(*id, cause, now),
            Outcome::Lost(path) => {
                if self.note_placed(path, None, now) {
                    let path = quoted(path.as_str());
                    tracing::warn!(
                        "file {path} has been changed or deleted here; receiving it again"
                    );
                }
            }
            Outcome::NeedsMore(_) | Outcome::Damaged(_) | Outcome::Removed(_) => {}
        }
    }

    /// Notes what the folder has now. Returns whether that undoes a version that was done.
    fn note_placed(
        &mut self,
        path: &FilePath,
        placed: Option<&Arc<Description>>,
        now: Duration,
    ) -> bool {
        let Some(entry) = self.catalogue.get_mut(&roll::hash(path)) else {
            return false;
        };
        entry.placed = placed.cloned();
        if !entry.is_announced || !entry.is_wanted {
            return false;
        }
        let current = entry.current.clone();
        if entry.is_in_place() {
            self.restart(current.object, Stage::Done);
            return false;
        }
        let was_done = self.is_in(&current, Stage::Done);
        if was_done {
            self.collect(&current, now);
        }
        was_done
    }

    fn collect(&mut self, file: &Description, now: Duration) {
        if let Some(object) = self.objects.get_mut(&file.object) {
            object.stage = Stage::Collecting;
            object.due = file.window.map(|window| now + window + GRACE);
            self.assemble_if_whole(file.object);
        }
    }

    fn rest(&mut self, id: ObjectId, cause: &str, now: Duration) {
        let Some(object) = self.objects.get(&id) else {
            return;
        };
        let what = match &object.file {
            Some(file) => format!("file {}", quoted(file.path.as_str())),
            None => "a file".into(),
        };
        let warning = format!("cannot write {what}: {cause}; it will be tried again");
        self.warnings.give(&warning);
        if matches!(object.stage, Stage::Collecting | Stage::Assembling) {
            self.restart(id, Stage::Resting(now + REST));
        }
    }

    pub fn tally(&self, alive_since: Duration) -> Tally<'_> {
        Tally {
            refused: self.refused.keys().map(String::as_str).collect(),
            ..Tally::of(&self.catalogue, &self.rolls, alive_since)
        }
    }
}
