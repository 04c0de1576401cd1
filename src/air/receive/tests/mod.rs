//! Tests of the receiver's core and disk worker on a real folder, with a clock that the test sets.

mod crashes;
mod damage;
mod evidence;
mod film;
mod foreign;
mod mirror;
mod signed;
mod symbols;

use std::collections::BTreeMap;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;
use md5::{Digest, Md5};
use tempfile::TempDir;

use super::crash::{Killed, POINTS_LEFT};
use super::disk_worker::DiskWorker;
use super::receiver_core::{ReceiverCore, ReceiverSettings};
use super::{News, ReceiverStatus, STATE_FOLDER};
use crate::air::flute::roll::{self, Slice};
use crate::air::flute::{Encoder, Fdt, Number, Origin};
use crate::air::signing::PublicKey;
use crate::file::tests::{seated, trial, unplaced};
use crate::file::{File, FilePath};
use crate::schedule::Slot;

const SECOND: Duration = Duration::from_secs(1);
/// The broadcast that the tests' files come from. Its slots last a millisecond, so a time in
/// milliseconds is a slot number too.
const ORIGIN: Origin = Origin {
    broadcast: 1,
    epoch_us: 0,
    slot_us: 1_000,
    tsi: None,
    has_extras: true,
    signer: None,
};

/// One version of a file as a transmitter sends it, with a window of 10 s. It starts `object`
/// seconds after the epoch.
struct SentFile {
    file: File,
    bytes: Vec<u8>,
    encoder: Encoder,
}

impl SentFile {
    fn new(path: &str, object: u64, size: usize, loss: &str) -> Self {
        let mut bytes = vec![0; size];
        Rng::with_seed(object).fill(&mut bytes);
        Self::holding(path, object, bytes, loss)
    }

    /// Creates a version of a file with these bytes.
    fn holding(path: &str, object: u64, bytes: Vec<u8>, loss: &str) -> Self {
        let size = bytes.len();
        let mut file = seated(
            &mut trial("dynamic", 9),
            &unplaced(size as u64, loss, 10_000),
        )
        .unwrap();
        file.path = FilePath::new(path).unwrap();
        (file.object, file.first_slot) = (object, Slot(1_000 * object));
        file.sums.md5 = BASE64_STANDARD.encode(Md5::digest(&bytes));
        file.sums.sha256 = crate::text::hex(&sha2::Sha256::digest(&bytes));
        let encoder = Encoder::new(&file, bytes.clone(), &ORIGIN);
        Self {
            file,
            bytes,
            encoder,
        }
    }

    /// Encodes the same version again as if `origin` sent it.
    fn from(mut self, origin: &Origin) -> Self {
        self.encoder = Encoder::new(&self.file, self.bytes.clone(), origin);
        self
    }

    /// Returns the version's scheduled packet with this number.
    fn packet(&self, broadcast: u64) -> Vec<u8> {
        let mut packet = Vec::new();
        self.encoder
            .write(Number::Scheduled(broadcast), |_, _| {}, &mut packet);
        packet
    }

    /// Returns one window's worth of packets, starting with the one that has this number.
    fn packets_from(&self, broadcast: u64) -> impl Iterator<Item = Vec<u8>> {
        (broadcast..)
            .take(self.file.coding.parts as usize)
            .map(|broadcast| self.packet(broadcast))
    }
}

/// Returns a slice that is the whole roll of broadcast 1, listing these files as of this second.
fn slice(second: u64, files: &[&SentFile]) -> Slice {
    let entry = |sent: &&SentFile| (roll::hash(&sent.file.path), sent.file.toi());
    let mut entries: Vec<_> = files.iter().map(entry).collect();
    entries.sort_unstable();
    Slice {
        broadcast: 1,
        time_ms: 1_000 * second,
        files: entries.len() as u32,
        is_changing: false,
        next: entries.first().map_or(0, |(hash, _)| *hash),
        entries,
    }
}

/// Returns one unsigned packet that carries the slice and describes no file.
fn roll_packet(slice: Slice) -> [Vec<u8>; 1] {
    let mut packet = Vec::new();
    Fdt::empty(0).write(0, 0, |header| slice.write(header), &mut packet);
    [packet]
}

/// A receiver for tests: a core and a disk worker on a temporary folder, in one thread, with `now`
/// as the clock.
pub struct Receiver {
    pub core: ReceiverCore,
    disk_worker: DiskWorker,
    settings: ReceiverSettings,
    pub now: Duration,
    root: TempDir,
}

impl Receiver {
    fn new() -> Self {
        Self::with(|_| {})
    }

    /// Creates a receiver with `--delete` and a state folder.
    fn mirror() -> Self {
        Self::trusting([])
    }

    /// Creates a receiver with `--delete`, a state folder, and `--trust` for each key.
    pub fn trusting(keys: impl IntoIterator<Item = PublicKey>) -> Self {
        Self::with(|settings| {
            settings.trusted = keys.into_iter().collect();
            settings.deletes = true;
            settings.state = settings.folder.as_ref().map(|root| root.join(STATE_FOLDER));
        })
    }

    /// Adds `--exec`, for a receiver that has heard nothing yet.
    pub fn running_commands(mut self) -> Self {
        self.settings.runs_commands = true;
        self.restart(|_| {})
    }

    /// Arranges for this thread's receiver to be killed after it passes this many more crash
    /// points. `None` cancels that.
    pub fn kill_after(points: Option<u32>) {
        POINTS_LEFT.set(points);
    }

    /// Runs a step, and returns false if the receiver was killed during it. The receiver must then
    /// be restarted.
    pub fn survives(&mut self, step: impl FnOnce(&mut Self)) -> bool {
        match catch_unwind(AssertUnwindSafe(|| step(self))) {
            Ok(()) => true,
            Err(panic) if panic.is::<Killed>() => false,
            Err(panic) => resume_unwind(panic),
        }
    }

    fn with(choose: impl FnOnce(&mut ReceiverSettings)) -> Self {
        let root = TempDir::new().unwrap();
        let mut settings = ReceiverSettings {
            folder: Some(root.path().join("in")),
            wants_pages: true,
            ..ReceiverSettings::default()
        };
        choose(&mut settings);
        Self::open(root, settings)
    }

    fn open(root: TempDir, settings: ReceiverSettings) -> Self {
        let (core, disk_worker) = ReceiverCore::open(settings.clone()).unwrap();
        Self {
            core,
            disk_worker: disk_worker.unwrap(),
            settings,
            now: Duration::ZERO,
            root,
        }
    }

    /// Stops the receiver, calls `meanwhile` with the output folder, and starts a new one. Unless
    /// the core was saved first, this acts like `kill -9`.
    pub fn restart(self, meanwhile: impl FnOnce(&Path)) -> Self {
        let folder = self.path("");
        self.core.into_report();
        meanwhile(&folder);
        Self::open(self.root, self.settings)
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.path().join("in").join(path)
    }

    /// Receives the packets a millisecond apart, and does the disk work after each.
    fn receive(&mut self, packets: impl IntoIterator<Item = Vec<u8>>) {
        for packet in packets {
            self.now += Duration::from_millis(1);
            self.core.handle_datagram(&packet, self.now);
            self.work();
        }
    }

    /// Has the disk worker carry out all queued jobs, and gives the core the replies.
    pub fn work(&mut self) {
        while !self.core.jobs.is_empty() {
            let mut jobs = std::mem::take(&mut self.core.jobs).into_iter();
            while jobs.len() > 0 {
                self.core
                    .handle_disk_replies(self.disk_worker.work(&mut jobs), self.now);
            }
        }
    }

    /// Does the work of each second, rechecks every file, and returns the status.
    pub fn tick(&mut self) -> ReceiverStatus {
        self.core.tick(self.now);
        self.work();
        self.core
            .handle_disk_replies(self.disk_worker.recheck_files(usize::MAX), self.now);
        self.core.status()
    }

    /// For each of this many seconds, receives the packets that `packets` gives for that second,
    /// and ticks.
    fn receive_for(&mut self, seconds: u64, packets: impl Fn(u64) -> Vec<Vec<u8>>) {
        for second in 0..seconds {
            self.now += SECOND;
            self.receive(packets(second));
            self.tick();
        }
    }

    /// Returns true if the output folder has this version's bytes at its path.
    fn has(&self, sent: &SentFile) -> bool {
        fs::read(self.path(sent.file.path.as_str())).is_ok_and(|bytes| bytes == sent.bytes)
    }

    /// Returns the bytes of every file in the output folder by path, apart from the default state
    /// folder.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let root = self.path("");
        let entries = walkdir::WalkDir::new(&root).into_iter();
        let entries = entries
            .filter_entry(|entry| entry.file_name() != STATE_FOLDER)
            .flatten();
        let file = |entry: walkdir::DirEntry| {
            let name = entry.path().strip_prefix(&root).ok()?.to_str()?.to_owned();
            Some((name, fs::read(entry.path()).ok()?))
        };
        entries.filter_map(file).collect()
    }

    fn spooled_bytes(&self) -> usize {
        self.core.spool.as_ref().unwrap().bytes()
    }

    /// The paths that have been written since the last call.
    pub fn written(&mut self) -> Vec<String> {
        let path = |news| match news {
            News::Arrived(file) => Some(file.path.to_string()),
            _ => None,
        };
        self.core.news.drain(..).filter_map(path).collect()
    }
}
