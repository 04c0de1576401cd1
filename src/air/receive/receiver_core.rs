//! The receiver's core: the whole receiver except for its sockets, threads and clock.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;

use super::announcements::Announcements;
use super::assembly::BlockStreams;
use super::collector::FileCollector;
use super::disk_messages::{DiskEvent, DiskRequest};
use super::disk_worker::{DiskJob, DiskReply, DiskWorker};
use super::file_counts::FileCounts;
use super::filter::Filter;
use super::folder::OutputFolder;
use super::link::LinkMonitor;
use super::pages::PageTracker;
use super::playback::FileAvailability;
use super::report::{Arrival, News, Receipt, ReceivedContent, ReceiverReport, ReceiverStatus};
use super::signatures::SignatureVerifier;
use super::signed_pages::{PageVerdict, SignedPages};
use super::spool::{Spool, SymbolStream};
use super::state::{StateFolder, TrustedTimes, UnfinishedObject};
use super::survey::Coverage;
use crate::air::flute::{Description, FlutePacket, ObjectId};
use crate::air::packet::Packet;
use crate::air::signing::{Kind, PublicKey};
use crate::file::FilePath;
use crate::limits;

/// The most missing paths that a status lists.
const MAX_MISSING_PATHS: usize = 1_000;
/// With `--trust`, free disk space is checked each time that this many bytes of unauthenticated
/// symbols have been stored.
const BYTES_PER_DISK_CHECK: u64 = 2 << 20;

/// A receiver's settings: what it receives, where it writes, and whose signatures it trusts.
#[derive(Clone, Default)]
pub struct ReceiverSettings {
    /// The output folder. With `None`, files are ignored.
    pub folder: Option<PathBuf>,
    /// The folder that keeps the receiver's state across restarts. With `None`, nothing is kept.
    pub state: Option<PathBuf>,
    pub filter: Filter,
    /// True to delete a file from the output folder when it leaves the air (`--delete`).
    pub deletes: bool,
    /// True to report each new content of a page (`--pages`).
    pub wants_pages: bool,
    /// True to send a `News::Command` after each file that is put in place or removed (`--exec`).
    pub runs_commands: bool,
    /// The public keys of `--trust`. If the list is empty, no signature is checked.
    pub trusted: Vec<PublicKey>,
}

/// The whole receiver except for its sockets, threads and clock. Datagrams and the time go in, and
/// disk jobs and news for the user come out, so tests and the simulation can drive it directly.
///
/// # What it owns
///
/// - The [`FileCollector`], which decides which symbols to keep and which files to place or remove.
/// - The [`Spool`] and the symbol streams of unfinished files.
/// - The trackers of pages, and a [`LinkMonitor`] each for files and for pages.
/// - The unfinished files and the trusted times in the [`StateFolder`].
///
/// Once open, the core never touches the output folder's files. The [`DiskWorker`] does that.
///
/// # How it is used
///
/// 1. [`Self::open`] restores the state of an earlier run, and returns the core and its disk
///    worker.
/// 2. Call [`Self::handle_datagram`] for each datagram, [`Self::handle_disk_replies`] for whatever
///    the disk worker returns, and [`Self::tick`] about once a second.
/// 3. After each of those calls, drain `jobs` to the disk worker and `news` to the user. After
///    changing `collector` directly, call [`Self::queue_disk_jobs`] first.
/// 4. Call [`Self::save`] now and then, so that a restart keeps the unfinished files.
///    [`Self::status`] and [`Self::availability`] only read, and may be called at any time.
/// 5. At the end, call [`Self::save`] once more and then [`Self::into_report`].
///
/// # What must stay true
///
/// - `now` counts from the start of the run, and never goes back.
/// - The disk worker gets the jobs in the order that they were queued.
/// - An object's symbols have one owner at a time. They move to the disk worker with the job that
///   assembles them, and come back only if more symbols are needed.
/// - With `--trust`, new signed times are saved before any job that rests on them is queued, so
///   that a recording cannot undo the job after a crash.
pub struct ReceiverCore {
    pub collector: FileCollector,
    /// Tells which page packets bring a new content. `None` if pages are not wanted.
    pages: Option<PageTracker>,
    signed_pages: SignedPages,
    file_link: LinkMonitor,
    page_link: LinkMonitor,
    /// The wall clock when `now` was 0.
    pub started_at: Timestamp,
    /// The storage for the symbols of unfinished files. `None` if files are not wanted.
    pub spool: Option<Arc<Spool>>,
    /// The stored symbols of each object that is still being collected.
    streams: HashMap<ObjectId, BlockStreams>,
    state: Option<StateFolder>,
    /// The locked spool file, which keeps other receivers out of the state folder. It is held here
    /// only if there is no `spool` to hold it.
    lock: Option<fs::File>,
    /// True if `streams` has changed since the unfinished files were last saved.
    has_unsaved: bool,
    /// The bytes of unauthenticated symbols stored since they last caused a check of free disk
    /// space.
    unchecked_bytes: u64,
    /// The latest arrival of each path, for the final report.
    arrivals: BTreeMap<FilePath, Arrival>,
    file_packets: u64,
    /// When the first packet of any file came.
    first_part_at: Option<Duration>,
    page_packets: u64,
    /// How many datagrams were of no known format, or came from a sender that is not accepted.
    pub ignored: u64,
    /// The jobs that the caller must pass to the disk worker, in order.
    pub jobs: Vec<DiskJob>,
    /// The output that the caller must pass to the user, in order.
    pub news: Vec<News>,
}

impl ReceiverCore {
    /// Opens the output folder and the state folder, creating them if need be, and restores the
    /// state of an earlier run. The disk worker is `None` if the settings have no output folder.
    pub fn open(settings: ReceiverSettings) -> Result<(Self, Option<DiskWorker>)> {
        let mut core = Self {
            collector: FileCollector::new(
                settings.filter,
                settings.deletes,
                Announcements::new(SignatureVerifier::new(settings.trusted)),
            ),
            signed_pages: SignedPages::default(),
            pages: settings.wants_pages.then(PageTracker::default),
            file_link: LinkMonitor::new("files"),
            page_link: LinkMonitor::new("pages"),
            started_at: Timestamp::UNIX_EPOCH,
            spool: None,
            streams: HashMap::new(),
            state: None,
            lock: None,
            has_unsaved: false,
            unchecked_bytes: 0,
            arrivals: BTreeMap::new(),
            file_packets: 0,
            first_part_at: None,
            page_packets: 0,
            ignored: 0,
            jobs: Vec::new(),
            news: Vec::new(),
        };
        if core.collector.checks_signatures() {
            core.collector.evidence.trust(&TrustedTimes::default());
        }
        let mut kept_spool = None;
        if let Some(folder) = &settings.state {
            let cannot_keep = || format!("cannot keep the state in {}", folder.display());
            kept_spool = Some(core.open_state(folder).with_context(cannot_keep)?);
        }
        let Some(root) = &settings.folder else {
            core.lock = kept_spool;
            return Ok((core, None));
        };
        let cannot_write = || format!("cannot write in {}", root.display());
        fs::create_dir_all(root).with_context(cannot_write)?;
        // Creating this file also checks that the output folder can be written.
        let spool = tempfile::tempfile_in(root).with_context(cannot_write)?;
        let folder =
            OutputFolder::open(root, settings.state.as_deref()).with_context(cannot_write)?;
        let disk_worker = core
            .restore(folder, kept_spool.unwrap_or(spool), settings.runs_commands)
            .context("cannot read the state")?;
        Ok((core, Some(disk_worker)))
    }

    /// Opens the state folder, and with `--trust` restores the signed times and pages. Returns the
    /// locked spool file.
    fn open_state(&mut self, folder: &Path) -> io::Result<fs::File> {
        let (state, spool) = StateFolder::open(folder)?;
        if self.collector.checks_signatures() {
            self.collector.evidence.trust(&state.trusted_times()?);
            self.signed_pages = SignedPages::restore(&state)?;
        }
        self.state = Some(state);
        Ok(spool)
    }

    /// Restores the placed and the unfinished files of an earlier run, and returns a disk worker
    /// that has rechecked every placed file.
    fn restore(
        &mut self,
        folder: OutputFolder,
        spool: fs::File,
        runs_commands: bool,
    ) -> Result<DiskWorker> {
        let spool = Spool::new(spool)?;
        let mut disk_worker = DiskWorker::new(folder, self.state.clone(), runs_commands)?;
        for file in disk_worker.placed() {
            self.collector.restore(file.object, Some(file), true);
        }
        if let Some(state) = &self.state {
            state.each_unfinished(
                |UnfinishedObject {
                     object: id,
                     file,
                     blocks,
                 }| {
                    let object = self.collector.restore(id, file, false);
                    for (block, extent) in blocks {
                        let mut stream = SymbolStream::new(&spool, id, block);
                        stream.restore(&extent, |symbol, length| {
                            object.add(block, symbol, length);
                        });
                        self.streams.entry(id).or_default().insert(block, stream);
                    }
                },
            )?;
        }
        spool.trim();
        self.spool = Some(spool);
        self.handle_disk_replies(disk_worker.recheck_files(usize::MAX), Duration::ZERO);
        Ok(disk_worker)
    }

    /// Converts a time since the start of the run to a wall-clock time.
    fn wall_clock_at(&self, now: Duration) -> Timestamp {
        self.started_at.checked_add(now).unwrap_or(Timestamp::MAX)
    }

    /// Handles one datagram as a packet of a file or of a page, or else counts it as ignored.
    pub fn handle_datagram(&mut self, datagram: &[u8], now: Duration) {
        if let Some(packet) = FlutePacket::read(datagram) {
            self.handle_file_packet(&packet, now);
        } else if let Some(packet) = Packet::from_datagram(datagram) {
            self.page_packets += 1;
            self.handle_page_packet(&packet, now);
        } else {
            self.ignored += 1;
            if let Some(scheme) = FlutePacket::unknown_scheme(datagram) {
                let cause = Description::unknown_scheme(scheme);
                self.collector.warnings.warn_once(&cause);
            }
        }
    }

    /// Adds a page's content to `news` if pages are wanted, the content is new and, with `--trust`,
    /// its signature passes.
    fn handle_page_packet(&mut self, packet: &Packet, now: Duration) {
        let Some(pages) = &mut self.pages else {
            return;
        };
        let mut receipt = None;
        if let Some(verifier) = &mut self.collector.announcements.verifier {
            match self.signed_pages.handle_packet(packet, verifier) {
                PageVerdict::Rejected => return,
                PageVerdict::Known => {}
                PageVerdict::New(unprinted) => receipt = Some(unprinted),
            }
        }
        self.page_link.record_packet(now);
        if pages.handle_packet(packet, now, &mut self.collector.losses)
            && !self.collector.checks_signatures()
        {
            receipt = Some(Receipt::default());
        }
        if let Some(receipt) = receipt {
            let content = ReceivedContent {
                name: packet.name.into(),
                id: packet.page,
                version: packet.content_version,
                content_base64: BASE64_STANDARD.encode(packet.content),
                text: str::from_utf8(packet.content).ok().map(String::from),
                at: self.wall_clock_at(now),
            };
            self.news.push(News::Page(content, receipt));
        }
    }

    /// Gives a FLUTE packet to the collector, stores its symbol if the collector wants it, and
    /// queues the disk jobs that follow.
    fn handle_file_packet(&mut self, packet: &FlutePacket, now: Duration) {
        self.file_packets += 1;
        self.first_part_at.get_or_insert(now);
        let Some(spool) = &self.spool else {
            return;
        };
        if self.file_link.was_silent_until(now) {
            self.collector.evidence.link_up_at = now;
        }
        let decision = self.collector.handle_packet(packet, now);
        if decision.is_authentic {
            self.file_link.record_packet(now);
        }
        if decision.must_store {
            self.has_unsaved = true;
            let streams = self.streams.entry(packet.object).or_default();
            let new = || SymbolStream::new(spool, packet.object, packet.block);
            let stream = streams.entry(packet.block).or_insert_with(new);
            if let Err(error) = stream.push(packet.symbol, packet.payload) {
                let failed = DiskEvent::Failed(packet.object, error.to_string());
                self.collector.handle_disk_event(&failed, now);
            }
        }
        if decision.must_store && !decision.is_authentic {
            self.unchecked_bytes += Spool::growth(packet.payload.len(), true);
            if self.unchecked_bytes > BYTES_PER_DISK_CHECK {
                self.unchecked_bytes = 0;
                self.collector.keep_disk_for_trusted(spool.free_bytes());
            }
        }
        // Save the signed times before queueing any job that rests on them.
        if std::mem::take(&mut self.collector.evidence.has_new_times)
            && let Some(verifier) = &mut self.collector.announcements.verifier
        {
            verifier.clear_cache(Kind::Roll);
            let times = self.collector.evidence.trusted_times();
            let saved = self
                .state
                .iter()
                .try_for_each(|state| state.write_trusted_times(&times));
            self.warn_if_unsaved(saved);
        }
        self.queue_disk_jobs();
    }

    fn warn_if_unsaved(&mut self, saved: io::Result<()>) {
        if let Err(error) = saved {
            let warning = format!("cannot save the state: {error}");
            self.collector.warnings.warn_once(&warning);
        }
    }

    /// Moves the collector's disk requests to `jobs`, each with the symbols that it needs. A
    /// request to discard symbols is carried out here instead.
    pub fn queue_disk_jobs(&mut self) {
        for request in self.collector.disk_requests.drain(..) {
            let streams = match &request {
                DiskRequest::Discard(id) => self.streams.remove(id),
                DiskRequest::Assemble(file) => self.streams.remove(&file.object),
                _ => None,
            };
            self.has_unsaved |= streams.is_some();
            if !matches!(request, DiskRequest::Discard(_)) {
                self.jobs.push((request, streams.unwrap_or_default()));
            }
        }
    }

    /// Applies the disk worker's replies: updates the collector, adds news for the user, and queues
    /// any further jobs.
    pub fn handle_disk_replies(&mut self, replies: Vec<DiskReply>, now: Duration) {
        for (event, streams) in replies {
            match &event {
                DiskEvent::InPlace { file, is_written } => {
                    self.note_arrival(file, *is_written, now)
                }
                DiskEvent::NeedsMore(file) if self.collector.is_assembling(file) => {
                    self.streams.insert(file.object, streams);
                }
                DiskEvent::Removed(path) => {
                    self.arrivals.remove(path);
                    self.news
                        .push(News::Removed(path.clone(), self.wall_clock_at(now)));
                }
                _ => {}
            }
            self.collector.handle_disk_event(&event, now);
            if let DiskEvent::Command(command) = event {
                self.news.push(News::Command(command));
            }
            self.queue_disk_jobs();
        }
    }

    /// Records for the report that a file is in place. If it was `written`, and not just found in
    /// the folder, it is also added to `news`.
    fn note_arrival(&mut self, file: &Description, written: bool, now: Duration) {
        let micros = |time: Duration| time.as_micros() as u64;
        let first_heard = self
            .collector
            .object(file.object)
            .and_then(|object| object.first_heard);
        let arrival = Arrival {
            path: file.path.clone(),
            size: file.size,
            at: self.wall_clock_at(now),
            after_us: micros(now),
            took_us: micros(now - first_heard.unwrap_or(now)),
            window_us: file.window.map(micros),
            written,
        };
        if written {
            self.news.push(News::Arrived(arrival.clone()));
        }
        let is_listed = self.arrivals.contains_key(&file.path);
        if is_listed && written || !is_listed && self.arrivals.len() < limits::FILES {
            self.arrivals.insert(file.path.clone(), arrival);
        }
    }

    /// Does the periodic work: notices a silent link, and drops what is stale or takes too much
    /// disk. Call it about once a second.
    pub fn tick(&mut self, now: Duration) {
        // Where pages and files are both wanted, only one of them may be on air.
        let wants_files = self.spool.is_some();
        if wants_files && (self.file_link.packets > 0 || self.page_link.packets == 0) {
            self.file_link.check_for_silence(now);
        }
        if !wants_files || self.page_link.packets > 0 {
            self.page_link.check_for_silence(now);
        }
        if !self.file_link.is_silent {
            self.collector.prune(now, self.file_link.alive_since);
        }
        if let Some(spool) = self
            .spool
            .as_ref()
            .filter(|_| self.collector.checks_signatures())
        {
            self.collector.keep_disk_for_trusted(spool.free_bytes());
        }
        self.queue_disk_jobs();
    }

    /// Writes the unfinished files and their symbols to the state folder, if there is one and they
    /// have changed. A failure only gives a warning.
    pub fn save(&mut self) {
        let Some(state) = self.state.as_ref().filter(|_| self.has_unsaved) else {
            return;
        };
        let unfinished = self
            .streams
            .iter_mut()
            .map(|(id, streams)| UnfinishedObject {
                object: *id,
                file: self
                    .collector
                    .object(*id)
                    .and_then(|object| object.file.clone()),
                blocks: streams
                    .iter_mut()
                    .filter_map(|(block, stream)| Some((*block, stream.flush().ok()?.clone())))
                    .collect(),
            });
        let saved = state.write_unfinished(unfinished);
        self.has_unsaved = saved.is_err();
        self.warn_if_unsaved(saved);
    }

    /// Tells a film's playback whether a file is in place, and what is known of when it will be.
    pub fn availability(&self, path: &FilePath, now: Duration) -> FileAvailability {
        let first_part_at = self.first_part_at.filter(|_| !self.file_link.is_silent);
        let listening_since = first_part_at.unwrap_or(now).max(self.file_link.alive_since);
        let file = self.collector.current(path);
        let start = file.and_then(|file| self.collector.evidence.start_of(file));
        FileAvailability {
            is_in_place: self.collector.playable(path).is_some(),
            since: listening_since.max(start.unwrap_or_default()),
            window: file.and_then(|file| file.window),
        }
    }

    /// Returns a snapshot of the receiver's progress. The cost grows with the number of files.
    pub fn status(&self) -> ReceiverStatus {
        self.status_of(&FileCounts::of(&self.collector))
    }

    fn status_of(&self, counts: &FileCounts) -> ReceiverStatus {
        let is_known = counts.unnamed.is_some() && !self.file_link.is_silent;
        ReceiverStatus {
            complete: counts.is_complete().filter(|_| is_known),
            files_on_air: is_known.then(|| counts.in_place + counts.lacking()),
            files_in_place: counts.in_place,
            missing: counts.missing_paths(MAX_MISSING_PATHS),
            files_missing: counts.lacking(),
            last_packet_at: self
                .file_link
                .last_packet
                .max(self.page_link.last_packet)
                .map(|time| self.wall_clock_at(time)),
            loss: self.collector.losses.share(),
            rejected: self
                .collector
                .announcements
                .verifier
                .as_ref()
                .map(|verifier| verifier.rejected),
        }
    }

    /// Ends the run and returns the final report. The spool's contents stay on disk for the next
    /// run.
    pub fn into_report(self) -> ReceiverReport {
        if let Some(spool) = &self.spool {
            spool.preserve();
        }
        let counts = FileCounts::of(&self.collector);
        let status = self.status_of(&counts);
        let has_only_pages = self.page_link.packets > 0 && self.file_link.packets == 0;
        let is_link_alive = counts.unnamed.is_none() || !self.file_link.is_silent;
        let ok = match counts.coverage {
            _ if self.spool.is_none() => has_only_pages,
            Coverage::Whole => status.complete == Some(true),
            Coverage::Announced => {
                counts.lacking() == 0 && is_link_alive && (counts.in_place > 0 || has_only_pages)
            }
            Coverage::Doubtful => false,
        };
        ReceiverReport {
            ok,
            incomplete: counts.missing_paths(usize::MAX),
            packets: self.file_packets + self.page_packets,
            page_packets: self.page_packets,
            ignored: self.ignored,
            lost: self.collector.losses.lost,
            unplayed: None,
            status,
            files: self.arrivals.into_values().collect(),
        }
    }
}
