//! All that a receiver decides about files, with no clock and no I/O: which symbols to keep, and what
//! to put in place or remove.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::catalogue::{Catalogue, Entry, Filter, Tally, supersedes};
use super::losses::Losses;
use super::object::{Object, Stage};
use super::orders::{Order, Outcome};
use super::rolls::{PATIENCE, Rolls};
use super::warnings::Warnings;
use crate::air::flute::roll::{self, Slice};
use crate::air::flute::{Description, FlutePacket, Instances, ObjectId, Refusal};
use crate::file::FilePath;
use crate::limits;
use crate::text::{counted, quoted};

/// What a file is allowed beyond its window before it is called overdue.
const GRACE: Duration = Duration::from_secs(1);
/// After a failed write, an object leaves the disk to the others for this long.
const REST: Duration = Duration::from_secs(2);
const REFUSED_NAMES: usize = 1_000;
/// A refused file is taken to have left the air once it has been silent for this long, and a roll can tell the rest.
const REFUSED_TIME: Duration = Duration::from_secs(60);

pub struct Collector {
    filter: Filter,
    deletes: bool,
    instances: Instances,
    objects: HashMap<ObjectId, Object>,
    catalogue: Catalogue,
    rolls: Rolls,
    /// When each was last heard.
    refused: BTreeMap<String, Duration>,
    /// Symbols kept, as of the last tidying, and since.
    symbols: usize,
    pub most_symbols: usize,
    pub orders: Vec<Order>,
    pub losses: Losses,
    pub warnings: Warnings,
}

impl Collector {
    pub fn new(filter: Filter, deletes: bool) -> Self {
        Self {
            filter,
            deletes,
            instances: Instances::default(),
            objects: HashMap::new(),
            catalogue: Catalogue::new(),
            rolls: Rolls::default(),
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
            placed: Some(file.clone()),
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
        let object = self.objects.entry(id).or_default();
        if let Some(file) = file {
            object.describe(file);
            object.stage = Stage::Aside;
        }
        object
    }

    pub fn object(&self, id: ObjectId) -> Option<&Object> {
        self.objects.get(&id)
    }

    pub fn is_changing(&self) -> bool {
        self.rolls.is_changing()
    }

    /// Returns whether the packet is a symbol to keep. It is to be stored before any order is carried out.
    pub fn hear(&mut self, packet: &FlutePacket, now: Duration) -> bool {
        self.losses.note_numbered(packet);
        let is_kept = if packet.is_fdt() {
            self.hear_fdt(packet, now);
            false
        } else {
            self.hear_symbol(packet, now)
        };
        if self.symbols > self.most_symbols || self.objects.len() > limits::RECEIVED_OBJECTS {
            self.make_room(now);
        }
        is_kept
    }

    fn hear_fdt(&mut self, packet: &FlutePacket, now: Duration) {
        self.rolls.last_fdt = now;
        if let Some(slice) = Slice::read(packet) {
            self.hear_slice(&slice, now);
        }
        let Some(xml) = self.instances.hear(packet) else {
            return;
        };
        let Some(files) = Description::read_all(packet.object.tsi, &xml) else {
            return self.warnings.give("an FDT is damaged");
        };
        for file in files {
            match file {
                Ok(file) => self.hear_description(file, now),
                Err(refusal) => self.hear_refusal(refusal, now),
            }
        }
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
        let is_kept = object.stage == Stage::Collecting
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
            && let Some(file) = object.file.clone().filter(|_| object.has_enough())
        {
            object.stage = Stage::Assembling;
            self.orders.push(Order::Assemble(file));
        }
    }

    /// Puts an object in this stage, with no symbols.
    fn restart(&mut self, id: ObjectId, stage: Stage) {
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
                self.objects.entry(file.object).or_default().stage = Stage::Collecting;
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

    /// To be called about once a second while the link is alive, as it has been `since`.
    pub fn tidy(&mut self, now: Duration, since: Duration) {
        let ended = self.rolls.forget_ended();
        if !ended.is_empty() {
            tracing::warn!(
                "one broadcast has fallen silent while another goes on; its files are no longer waited for"
            );
            for entry in self.catalogue.values_mut() {
                let version = entry.current.version;
                if version.is_some_and(|version| ended.contains(&version.broadcast)) {
                    entry.is_announced = false;
                    self.objects.entry(entry.current.object).or_default().stage = Stage::Aside;
                }
            }
        }
        if !self.refused.is_empty() && self.rolls.is_whole_since(since) {
            self.refused.retain(|_, heard| now < *heard + REFUSED_TIME);
        }
        if self.catalogue.len() > limits::RECEIVED_PATHS / 10 * 9 {
            let is_off_air = |hash: &u64, entry: &mut Entry| {
                !entry.is_announced && self.rolls.listed(*hash).next().is_none()
            };
            for (_, entry) in self.catalogue.extract_if(.., is_off_air) {
                self.orders.push(Order::Forget(entry.current.path.clone()));
            }
        }
        self.forget_silent(now, since);
        self.warn_of_overdue(now, since);
    }

    fn forget_silent(&mut self, now: Duration, since: Duration) {
        let mut listed: Option<HashSet<u64>> = None;
        let mut silent = Vec::new();
        for (id, object) in &self.objects {
            let silence = now.saturating_sub(object.last_heard.max(since));
            let holds_nothing = object.stage == Stage::Done || object.stage == Stage::Assembling;
            if silence < PATIENCE || holds_nothing {
                continue;
            }
            // The roll is the better judge of an object whose FDT has not come.
            let is_gone = if object.file.is_none() && self.rolls.files().is_some() {
                let listed = listed.get_or_insert_with(|| self.rolls.all_listed().collect());
                Some(listed.len()) >= self.rolls.files() && !listed.contains(&id.toi)
                    || silence > 8 * object.patience()
            } else {
                silence > object.patience()
            };
            if is_gone {
                silent.push(*id);
            }
        }
        for id in silent {
            self.forget(id);
        }
        self.symbols = self.objects.values().map(|object| object.symbols).sum();
    }

    /// The current version of a path loses only its symbols.
    fn forget(&mut self, id: ObjectId) {
        let Some(object) = self.objects.get(&id) else {
            return;
        };
        let entry = object
            .file
            .as_ref()
            .and_then(|file| self.catalogue.get(&roll::hash(&file.path)));
        let is_current = entry.is_some_and(|entry| entry.current.object == id);
        self.restart(id, object.stage);
        if !is_current {
            self.objects.remove(&id);
        }
    }

    fn warn_of_overdue(&mut self, now: Duration, since: Duration) {
        let mut overdue = Vec::new();
        for object in self.objects.values_mut() {
            if let Some(file) = &object.file
                && let Some(window) = file.window
                && object
                    .due
                    .take_if(|due| (*due).max(since + window) < now)
                    .is_some()
            {
                overdue.push((&file.path, window));
            }
        }
        if let Some((path, window)) = overdue.iter().min() {
            let others = match overdue.len() as u64 - 1 {
                0 => String::new(),
                others => format!(", as are {}", counted(others, "other file")),
            };
            tracing::warn!(
                "file {} is overdue{others}: it has not come whole within its window of {:.1} s",
                quoted(path.as_str()),
                window.as_secs_f64()
            );
        }
    }

    /// Frees a tenth. What has fallen silent goes first, and then the youngest, so that the oldest can finish.
    fn make_room(&mut self, now: Duration) {
        self.symbols = self.objects.values().map(|object| object.symbols).sum();
        let has_room = |collector: &Self| {
            collector.symbols <= collector.most_symbols / 10 * 9
                && collector.objects.len() <= limits::RECEIVED_OBJECTS / 10 * 9
        };
        if has_room(self) {
            return;
        }
        self.warnings.give("more is on air than can be kept at once, so some files will take longer than their windows");
        let rank = |(id, object): (&ObjectId, &Object)| {
            let is_on_air = now <= object.last_heard + object.patience();
            (is_on_air, Reverse(object.first_heard), *id, object.symbols)
        };
        let mut order: Vec<_> = self.objects.iter().map(rank).collect();
        order.sort_unstable();
        for (_, _, id, symbols) in order {
            if has_room(self) {
                break;
            }
            self.symbols -= symbols;
            self.forget(id);
        }
    }

    pub fn tally(&self, alive_since: Duration) -> Tally {
        Tally {
            refused: self.refused.keys().cloned().collect(),
            ..Tally::of(&self.catalogue, &self.rolls, alive_since)
        }
    }
}
