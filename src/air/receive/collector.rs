//! Decides which symbols to keep, and which files to put in place or remove, so that the output
//! folder follows what is on air.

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

/// The time that a file is allowed beyond its window before it is reported as overdue.
const OVERDUE_GRACE: Duration = Duration::from_secs(1);
/// How long an object's symbols are ignored after a failed write, which leaves the disk to other
/// files.
const WRITE_RETRY_DELAY: Duration = Duration::from_secs(2);

/// The collector's decision about one FLUTE packet.
pub struct PacketDecision {
    /// True if the packet belongs to what is on air, as far as signatures tell. Always true without
    /// `--trust`.
    pub is_authentic: bool,
    /// True if the packet is a symbol that the caller must store, before it carries out any disk
    /// request.
    pub must_store: bool,
}

/// A version of a file that is intact in the output folder.
struct PlacedVersion {
    file: Arc<Description>,
    /// True if the version has been found on air in this run, and has not been found gone since.
    was_on_air: bool,
}

/// Decides which symbols to keep, and which files to put in place or remove. It reads no clock and
/// does no I/O: it only counts the symbols, which the caller stores.
///
/// Call [`Self::handle_packet`] for each FLUTE packet, [`Self::handle_disk_event`] for each result
/// from the disk, and [`Self::prune`] about once a second. After each call, drain `disk_requests`
/// and carry them out in order. `eviction.rs` has the methods that bound memory and disk.
///
/// Whether a version is on air is never decided here: every decision asks [`Evidence::verdict`].
/// Only a version that is on air is assembled.
#[derive(Default)]
pub struct FileCollector {
    pub announcements: Announcements,
    pub evidence: Evidence,
    pub filter: Filter,
    /// True if files that leave the air are deleted from the output folder.
    pub deletes: bool,
    pub(super) objects: HashMap<ObjectId, ReceivedObject>,
    /// The versions that are in the output folder, by the hash of their paths.
    placed: HashMap<u64, PlacedVersion>,
    /// An upper bound on the stored symbols: those at the last recount, plus all added since.
    pub(super) symbols: usize,
    /// The number of stored symbols above which objects are evicted.
    pub max_symbols: usize,
    /// The disk work that the caller must carry out, in order.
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

    /// Returns true if the receiver runs with `--trust`.
    pub fn checks_signatures(&self) -> bool {
        self.announcements.verifier.is_some()
    }

    /// Registers an object from an earlier run, and returns it so that the caller can add its
    /// stored symbols. `is_placed` is true if its file is in the output folder.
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

    /// Handles one FLUTE packet, which is an FDT or a symbol, and says whether the caller must
    /// store it. It may add to `disk_requests`.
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

    /// Handles an FDT packet. Returns true if it has a roll slice that is accepted, or describes a
    /// version on air.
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

    /// Records the description of a version from an FDT. Returns true if the version is on air.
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

    /// Decides whether to keep a symbol, and requests its file's assembly once there are enough.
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

    /// Acts on each version whose verdict may have changed: collects a wanted one that is on air,
    /// and drops one that is gone.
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

    /// Goes on collecting a wanted version that is on air, and sets when it is due. If the output
    /// folder has the version already, drops its symbols instead.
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

    /// Drops the symbols of a version that has left the air. If its path has no other version on
    /// air, removes the file (with `--delete`) or forgets the path. A file that stays in the folder
    /// stays recorded, for a later run to delete.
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

    /// Forgets the path with this hash. Returns true if its leading version was heard in this run.
    pub(super) fn forget_path(&mut self, hash: u64) -> bool {
        self.placed.remove(&hash);
        self.evidence.forget_path(hash)
    }

    /// Returns true if exactly this version is in the output folder.
    pub fn is_placed(&self, file: &Arc<Description>) -> bool {
        let placed = self.placed.get(&roll::hash(&file.path));
        placed.is_some_and(|placed| placed.file == *file)
    }

    /// Returns true if the version is wanted, and the output folder does not have it.
    pub(super) fn lacks(&self, file: &Arc<Description>) -> bool {
        !self.is_placed(file) && self.filter.wants(file.path.as_str())
    }

    /// Requests an object's assembly if it has enough symbols. The caller must have found its
    /// version on air.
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

    /// Returns true if this version's assembly has been requested and its result is still awaited.
    pub fn is_assembling(&self, file: &Arc<Description>) -> bool {
        let object = self.objects.get(&file.object);
        object
            .is_some_and(|it| it.file.as_ref() == Some(file) && it.stage == ObjectStage::Assembling)
    }

    /// Updates the collector with the result of disk work, or with a local change to a placed file.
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

    /// After a failed write, drops the object's symbols, warns, and ignores new symbols for
    /// `WRITE_RETRY_DELAY`.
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

    /// Returns the path's version in the output folder if it may be played: it has been found on
    /// air in this run, and is not gone. An unknown verdict is enough, because a film should play
    /// on through an outage.
    pub fn playable(&self, path: &FilePath) -> Option<&Arc<Description>> {
        let placed = self.placed.get(&roll::hash(path))?;
        let may_play = placed.was_on_air && self.evidence.verdict(&placed.file) != AirVerdict::Gone;
        may_play.then_some(&placed.file)
    }

    /// Returns the leading version of a path, whether or not it has been received. `None` if the
    /// path is unknown or off the air.
    pub fn current(&self, path: &FilePath) -> Option<&Arc<Description>> {
        self.evidence.current(roll::hash(path))
    }

    /// Warns once if a whole roll has been heard and the path is not on air.
    pub fn warn_if_not_on_air(&mut self, path: &FilePath) {
        let is_known = self.evidence.is_listed(roll::hash(path)) || self.current(path).is_some();
        if !is_known && self.evidence.has_whole_roll() {
            let path = quoted(path.as_str());
            self.warnings.warn_once(&format!(
                "no file {path} is on air; waiting for it to be published"
            ));
        }
    }

    /// Restricts the receiver to these paths, and removes every other known file from the output
    /// folder.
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

    /// Removes a file from the output folder, and takes it out of the set given to `want_only` so
    /// that it is not received again.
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
