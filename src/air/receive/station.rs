//! A whole receiver but for its sockets, threads and clock: it takes datagrams, stores what the collector
//! wants kept, and passes jobs to the keeper.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;

use super::announcements::Announcements;
use super::assembly::Streams;
use super::collector::Collector;
use super::filter::Filter;
use super::folder::Folder;
use super::guard::Guard;
use super::keeper::{Done, Job, Keeper};
use super::link::Link;
use super::orders::{Order, Outcome};
use super::pages::Pages;
use super::playback::Sighting;
use super::report::{Arrival, News, PageContent, Receipt, Report, Status};
use super::signed_pages::{Age, SignedPages};
use super::spool::{Spool, Stream};
use super::state::{State, TrustedTimes, Unfinished};
use super::survey::Coverage;
use super::tally::Tally;
use crate::air::flute::{Description, FlutePacket, ObjectId};
use crate::air::packet::Packet;
use crate::air::signing::{Kind, PublicKey};
use crate::file::FilePath;
use crate::limits;

/// How many missing paths a status names.
const MISSING_PATHS: usize = 1_000;
/// The disk is looked at after this much that is not trusted.
const UNCHECKED_BYTES: u64 = 2 << 20;

#[derive(Clone, Default)]
pub struct Settings {
    /// With none, files are passed over.
    pub folder: Option<PathBuf>,
    pub state: Option<PathBuf>,
    pub filter: Filter,
    pub deletes: bool,
    pub wants_pages: bool,
    /// Each file that is put in place or removed is followed by a `News::Command`.
    pub runs_commands: bool,
    /// With none, no signature is checked.
    pub trusted: Vec<PublicKey>,
}

pub struct Station {
    pub collector: Collector,
    pages: Option<Pages>,
    signed_pages: SignedPages,
    link: Link,
    page_link: Link,
    /// The wall clock when `now` was 0.
    pub started_at: Timestamp,
    pub spool: Option<Arc<Spool>>,
    streams: HashMap<ObjectId, Streams>,
    state: Option<State>,
    /// Keeps other receivers out of the state, if no spool does.
    lock: Option<fs::File>,
    has_unsaved: bool,
    unchecked_bytes: u64,
    arrivals: BTreeMap<FilePath, Arrival>,
    file_packets: u64,
    first_part_at: Option<Duration>,
    page_packets: u64,
    pub ignored: u64,
    /// For the keeper, in order.
    pub jobs: Vec<Job>,
    pub news: Vec<News>,
}

impl Station {
    /// There is a keeper if there is a folder.
    pub fn open(settings: Settings) -> Result<(Self, Option<Keeper>)> {
        let mut station = Self {
            collector: Collector::new(
                settings.filter,
                settings.deletes,
                Announcements::new(Guard::new(settings.trusted)),
            ),
            signed_pages: SignedPages::default(),
            pages: settings.wants_pages.then(Pages::default),
            link: Link::of("files"),
            page_link: Link::of("pages"),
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
        if station.collector.is_trusting() {
            station.collector.evidence.trust(&TrustedTimes::default());
        }
        let mut kept_spool = None;
        if let Some(folder) = &settings.state {
            let cannot_keep = || format!("cannot keep the state in {}", folder.display());
            kept_spool = Some(station.open_state(folder).with_context(cannot_keep)?);
        }
        let Some(root) = &settings.folder else {
            station.lock = kept_spool;
            return Ok((station, None));
        };
        let cannot_write = || format!("cannot write in {}", root.display());
        fs::create_dir_all(root).with_context(cannot_write)?;
        // Making it shows that the folder can be written.
        let spool = tempfile::tempfile_in(root).with_context(cannot_write)?;
        let folder = Folder::open(root, settings.state.as_deref()).with_context(cannot_write)?;
        let keeper = station
            .recall(folder, kept_spool.unwrap_or(spool), settings.runs_commands)
            .context("cannot read the state")?;
        Ok((station, Some(keeper)))
    }

    /// Returns the state's spool.
    fn open_state(&mut self, folder: &Path) -> io::Result<fs::File> {
        let (state, spool) = State::open(folder)?;
        if self.collector.is_trusting() {
            self.collector.evidence.trust(&state.trusted_times()?);
            self.signed_pages = SignedPages::recall(&state)?;
        }
        self.state = Some(state);
        Ok(spool)
    }

    fn recall(&mut self, folder: Folder, spool: fs::File, runs_commands: bool) -> Result<Keeper> {
        let spool = Spool::new(spool)?;
        let mut keeper = Keeper::new(folder, self.state.clone(), runs_commands)?;
        for file in keeper.placed() {
            self.collector.recall(file.object, Some(file), true);
        }
        if let Some(state) = &self.state {
            state.each_unfinished(
                |Unfinished {
                     object: id,
                     file,
                     blocks,
                 }| {
                    let object = self.collector.recall(id, file, false);
                    for (block, extent) in blocks {
                        let mut stream = Stream::new(&spool, id, block);
                        stream.recall(&extent, |symbol, length| {
                            object.add(block, symbol, length);
                        });
                        self.streams.entry(id).or_default().insert(block, stream);
                    }
                },
            )?;
        }
        spool.trim();
        self.spool = Some(spool);
        self.settle(keeper.patrol(usize::MAX), Duration::ZERO);
        Ok(keeper)
    }

    fn time(&self, now: Duration) -> Timestamp {
        self.started_at.checked_add(now).unwrap_or(Timestamp::MAX)
    }

    pub fn hear(&mut self, datagram: &[u8], now: Duration) {
        if let Some(packet) = FlutePacket::read(datagram) {
            self.hear_part(&packet, now);
        } else if let Some(packet) = Packet::from_datagram(datagram) {
            self.page_packets += 1;
            self.hear_page(&packet, now);
        } else {
            self.ignored += 1;
            if let Some(scheme) = FlutePacket::unknown_scheme(datagram) {
                let cause = Description::unknown_scheme(scheme);
                self.collector.warnings.give(&cause);
            }
        }
    }

    fn hear_page(&mut self, packet: &Packet, now: Duration) {
        let Some(pages) = &mut self.pages else {
            return;
        };
        let mut receipt = None;
        if let Some(guard) = &mut self.collector.announcements.guard {
            match self.signed_pages.hear(packet, guard) {
                Age::Rejected => return,
                Age::Known => {}
                Age::New(unprinted) => receipt = Some(unprinted),
            }
        }
        self.page_link.hear(now);
        if pages.hear(packet, now, &mut self.collector.losses) && !self.collector.is_trusting() {
            receipt = Some(Receipt::default());
        }
        if let Some(receipt) = receipt {
            let content = PageContent {
                name: packet.name.into(),
                id: packet.page,
                version: packet.content_version,
                content_base64: BASE64_STANDARD.encode(packet.content),
                text: str::from_utf8(packet.content).ok().map(String::from),
                at: self.time(now),
            };
            self.news.push(News::Page(content, receipt));
        }
    }

    fn hear_part(&mut self, packet: &FlutePacket, now: Duration) {
        self.file_packets += 1;
        self.first_part_at.get_or_insert(now);
        let Some(spool) = &self.spool else {
            return;
        };
        if self.link.was_silent_until(now) {
            self.collector.evidence.link_up_at = now;
        }
        let heard = self.collector.hear(packet, now);
        if heard.is_ours {
            self.link.hear(now);
        }
        if heard.is_kept {
            self.has_unsaved = true;
            let streams = self.streams.entry(packet.object).or_default();
            let new = || Stream::new(spool, packet.object, packet.block);
            let stream = streams.entry(packet.block).or_insert_with(new);
            if let Err(error) = stream.push(packet.symbol, packet.payload) {
                let failed = Outcome::Failed(packet.object, error.to_string());
                self.collector.settle(&failed, now);
            }
        }
        if heard.is_kept && !heard.is_ours {
            self.unchecked_bytes += Spool::growth(packet.payload.len(), true);
            if self.unchecked_bytes > UNCHECKED_BYTES {
                self.unchecked_bytes = 0;
                self.collector.keep_disk_for_trusted(spool.free_bytes());
            }
        }
        // The times are written down before anything is done on their word.
        if std::mem::take(&mut self.collector.evidence.has_new_times)
            && let Some(guard) = &mut self.collector.announcements.guard
        {
            guard.forget_passed(Kind::Roll);
            let times = self.collector.evidence.trusted_times();
            let saved = self
                .state
                .iter()
                .try_for_each(|state| state.write_trusted_times(&times));
            self.warn_if_unsaved(saved);
        }
        self.pass_orders();
    }

    fn warn_if_unsaved(&mut self, saved: io::Result<()>) {
        if let Err(error) = saved {
            let warning = format!("cannot save the state: {error}");
            self.collector.warnings.give(&warning);
        }
    }

    pub fn pass_orders(&mut self) {
        for order in self.collector.orders.drain(..) {
            let streams = match &order {
                Order::Discard(id) => self.streams.remove(id),
                Order::Assemble(file) => self.streams.remove(&file.object),
                _ => None,
            };
            self.has_unsaved |= streams.is_some();
            if !matches!(order, Order::Discard(_)) {
                self.jobs.push((order, streams.unwrap_or_default()));
            }
        }
    }

    /// Takes in what the keeper has done.
    pub fn settle(&mut self, done: Vec<Done>, now: Duration) {
        for (outcome, streams) in done {
            match &outcome {
                Outcome::InPlace { file, is_written } => self.note_arrival(file, *is_written, now),
                Outcome::NeedsMore(file) if self.collector.is_assembling(file) => {
                    self.streams.insert(file.object, streams);
                }
                Outcome::Removed(path) => {
                    self.arrivals.remove(path);
                    self.news.push(News::Removed(path.clone(), self.time(now)));
                }
                _ => {}
            }
            self.collector.settle(&outcome, now);
            if let Outcome::Command(command) = outcome {
                self.news.push(News::Command(command));
            }
            self.pass_orders();
        }
    }

    fn note_arrival(&mut self, file: &Description, written: bool, now: Duration) {
        let micros = |time: Duration| time.as_micros() as u64;
        let first_heard = self
            .collector
            .object(file.object)
            .and_then(|object| object.first_heard);
        let arrival = Arrival {
            path: file.path.clone(),
            size: file.size,
            at: self.time(now),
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

    /// To be called about once a second.
    pub fn tick(&mut self, now: Duration) {
        // Where pages and files are both wanted, only one of them may be on air.
        let wants_files = self.spool.is_some();
        if wants_files && (self.link.packets > 0 || self.page_link.packets == 0) {
            self.link.check(now);
        }
        if !wants_files || self.page_link.packets > 0 {
            self.page_link.check(now);
        }
        if !self.link.is_silent {
            self.collector.tidy(now, self.link.alive_since);
        }
        if let Some(spool) = self.spool.as_ref().filter(|_| self.collector.is_trusting()) {
            self.collector.keep_disk_for_trusted(spool.free_bytes());
        }
        self.pass_orders();
    }

    /// Writes down the unfinished files, if there is a state.
    pub fn save(&mut self) {
        let Some(state) = self.state.as_ref().filter(|_| self.has_unsaved) else {
            return;
        };
        let unfinished = self.streams.iter_mut().map(|(id, streams)| Unfinished {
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

    pub fn sighting(&self, path: &FilePath, now: Duration) -> Sighting {
        let first_part_at = self.first_part_at.filter(|_| !self.link.is_silent);
        let listening_since = first_part_at.unwrap_or(now).max(self.link.alive_since);
        let file = self.collector.current(path);
        let start = file.and_then(|file| self.collector.evidence.start_of(file));
        Sighting {
            is_in_place: self.collector.playable(path).is_some(),
            since: listening_since.max(start.unwrap_or_default()),
            window: file.and_then(|file| file.window),
        }
    }

    pub fn status(&self) -> Status {
        self.status_of(&Tally::of(&self.collector))
    }

    fn status_of(&self, tally: &Tally) -> Status {
        let is_known = tally.unnamed.is_some() && !self.link.is_silent;
        Status {
            complete: tally.is_complete().filter(|_| is_known),
            files_on_air: is_known.then(|| tally.in_place + tally.lacking()),
            files_in_place: tally.in_place,
            missing: tally.missing_paths(MISSING_PATHS),
            files_missing: tally.lacking(),
            last_packet_at: self
                .link
                .last_packet
                .max(self.page_link.last_packet)
                .map(|time| self.time(time)),
            loss: self.collector.losses.share(),
            rejected: self
                .collector
                .announcements
                .guard
                .as_ref()
                .map(|guard| guard.rejected),
        }
    }

    /// Leaves the spool as it is, for the next run.
    pub fn into_report(self) -> Report {
        if let Some(spool) = &self.spool {
            spool.keep();
        }
        let tally = Tally::of(&self.collector);
        let status = self.status_of(&tally);
        let has_only_pages = self.page_link.packets > 0 && self.link.packets == 0;
        let is_link_alive = tally.unnamed.is_none() || !self.link.is_silent;
        let ok = match tally.coverage {
            _ if self.spool.is_none() => has_only_pages,
            Coverage::Whole => status.complete == Some(true),
            Coverage::Announced => {
                tally.lacking() == 0 && is_link_alive && (tally.in_place > 0 || has_only_pages)
            }
            Coverage::Doubtful => false,
        };
        Report {
            ok,
            incomplete: tally.missing_paths(usize::MAX),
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
