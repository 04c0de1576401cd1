//! A whole receiver but for its sockets, threads and clock: it takes datagrams, stores what the collector
//! wants kept, and passes jobs to the keeper.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;

use super::assembly::Streams;
use super::catalogue::{Filter, Tally};
use super::collector::Collector;
use super::folder::Folder;
use super::keeper::{Done, Job, Keeper};
use super::link::Link;
use super::object::Stage;
use super::orders::{Order, Outcome};
use super::pages::Pages;
use super::report::{Arrival, News, PageContent, Report, Status};
use super::spool::{Spool, Stream};
use super::state::{State, Unfinished};
use crate::air::flute::{Description, FlutePacket, ObjectId};
use crate::air::packet::Packet;
use crate::file::FilePath;
use crate::limits;

/// How many missing paths a status names.
const MISSING_PATHS: usize = 1_000;

#[derive(Clone, Default)]
pub struct Settings {
    /// With none, files are passed over.
    pub folder: Option<PathBuf>,
    pub state: Option<PathBuf>,
    pub filter: Filter,
    pub deletes: bool,
    pub wants_pages: bool,
}

pub struct Station {
    pub collector: Collector,
    pages: Option<Pages>,
    link: Link,
    page_link: Link,
    /// The wall clock when `now` was 0.
    pub started_at: Timestamp,
    pub spool: Option<Arc<Spool>>,
    streams: HashMap<ObjectId, Streams>,
    state: Option<State>,
    has_unsaved: bool,
    arrivals: BTreeMap<FilePath, Arrival>,
    file_packets: u64,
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
            collector: Collector::new(settings.filter, settings.deletes),
            pages: settings.wants_pages.then(Pages::default),
            link: Link::of("files"),
            page_link: Link::of("pages"),
            started_at: Timestamp::UNIX_EPOCH,
            spool: None,
            streams: HashMap::new(),
            state: None,
            has_unsaved: false,
            arrivals: BTreeMap::new(),
            file_packets: 0,
            page_packets: 0,
            ignored: 0,
            jobs: Vec::new(),
            news: Vec::new(),
        };
        let Some(root) = &settings.folder else {
            return Ok((station, None));
        };
        let cannot_write = || format!("cannot write in {}", root.display());
        fs::create_dir_all(root).with_context(cannot_write)?;
        // Making it shows that the folder can be written.
        let mut spool = tempfile::tempfile_in(root).with_context(cannot_write)?;
        if let Some(folder) = &settings.state {
            let cannot_keep = || format!("cannot keep the state in {}", folder.display());
            let (state, file) = State::open(folder).with_context(cannot_keep)?;
            (station.state, spool) = (Some(state), file);
        }
        let folder = Folder::open(root, settings.state.as_deref()).with_context(cannot_write)?;
        let keeper = station
            .recall(folder, spool)
            .context("cannot read the state")?;
        Ok((station, Some(keeper)))
    }

    fn recall(&mut self, folder: Folder, spool: fs::File) -> Result<Keeper> {
        let spool = Spool::new(spool)?;
        let mut keeper = Keeper::new(folder, self.state.clone())?;
        for file in keeper.placed() {
            self.collector.recall_placed(file);
        }
        if let Some(state) = &self.state {
            state.each_unfinished(
                |Unfinished {
                     object: id,
                     file,
                     blocks,
                 }| {
                    let object = self.collector.recall_unfinished(id, file);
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
        if self.pages.is_some() {
            self.page_link.hear(now);
        }
        let losses = &mut self.collector.losses;
        if self
            .pages
            .as_mut()
            .is_some_and(|pages| pages.hear(packet, now, losses))
        {
            self.news.push(News::Page(PageContent {
                name: packet.name.into(),
                id: packet.page,
                version: packet.content_version,
                content_base64: BASE64_STANDARD.encode(packet.content),
                text: str::from_utf8(packet.content).ok().map(String::from),
                at: self.time(now),
            }));
        }
    }

    fn hear_part(&mut self, packet: &FlutePacket, now: Duration) {
        self.file_packets += 1;
        let Some(spool) = &self.spool else {
            return;
        };
        self.link.hear(now);
        if self.collector.hear(packet, now) {
            self.has_unsaved = true;
            let streams = self.streams.entry(packet.object).or_default();
            let new = || Stream::new(spool, packet.object, packet.block);
            let stream = streams.entry(packet.block).or_insert_with(new);
            if let Err(error) = stream.push(packet.symbol, packet.payload) {
                let failed = Outcome::Failed(packet.object, error.to_string());
                self.collector.settle(&failed, now);
            }
        }
        self.pass_orders();
    }

    fn pass_orders(&mut self) {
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
                Outcome::NeedsMore(file) if self.collector.is_in(file, Stage::Assembling) => {
                    self.streams.insert(file.object, streams);
                }
                Outcome::Removed(path) => {
                    self.arrivals.remove(path);
                    self.news.push(News::Removed(path.clone(), self.time(now)));
                }
                _ => {}
            }
            self.collector.settle(&outcome, now);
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
            self.pass_orders();
        }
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
        match state.write_unfinished(unfinished) {
            Ok(()) => self.has_unsaved = false,
            Err(error) => self
                .collector
                .warnings
                .give(&format!("cannot save the state: {error}")),
        }
    }

    pub fn status(&self) -> Status {
        self.status_of(&self.collector.tally(self.link.alive_since))
    }

    fn status_of(&self, tally: &Tally) -> Status {
        let is_known = tally.unnamed.is_some() && !self.link.is_silent;
        Status {
            complete: tally.is_complete().filter(|_| is_known),
            files_on_air: is_known.then(|| tally.in_place + tally.lacking()),
            files_in_place: tally.in_place,
            missing: missing_paths(tally)
                .into_iter()
                .take(MISSING_PATHS)
                .map(String::from)
                .collect(),
            files_missing: tally.lacking(),
            last_packet_at: self
                .link
                .last_packet
                .max(self.page_link.last_packet)
                .map(|time| self.time(time)),
            loss: self.collector.losses.share(),
        }
    }

    /// Leaves the spool as it is, for the next run.
    pub fn into_report(self) -> Report {
        if let Some(spool) = &self.spool {
            spool.keep();
        }
        let tally = self.collector.tally(self.link.alive_since);
        let status = self.status_of(&tally);
        let has_only_pages = self.page_link.packets > 0 && self.link.packets == 0;
        let ok = match tally.unnamed {
            Some(_) => status.complete == Some(true),
            None => tally.lacking() == 0 && (tally.in_place > 0 || has_only_pages),
        };
        Report {
            ok,
            incomplete: missing_paths(&tally)
                .into_iter()
                .map(String::from)
                .collect(),
            packets: self.file_packets + self.page_packets,
            page_packets: self.page_packets,
            ignored: self.ignored,
            lost: self.collector.losses.lost,
            status,
            files: self.arrivals.into_values().collect(),
        }
    }
}

fn missing_paths(tally: &Tally) -> Vec<&str> {
    let missing = tally.missing.iter().map(FilePath::as_str);
    let mut paths: Vec<&str> = missing
        .chain(tally.refused.iter().map(String::as_str))
        .collect();
    paths.sort_unstable();
    paths
}
