//! Measuring the longest that any receiver would have waited for each file, from the packets
//! received.
//!
//! A file needs its FDT, and either each plain symbol once or enough coded symbols of each block.
//! Each of those is a [`FileNeed`]. A receiver that tunes in just after a packet waits until that
//! packet's need has been met again.
//!
//! The times of the needs take far more memory than a report, so they are dropped once a version
//! has left the air.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use serde::Serialize;

use crate::air::flute::{Description, FdtReassembler, FlutePacket};
use crate::api::files::FileLayout;
use crate::file::Scheme;

/// How many of a block's symbols are remembered until its FDT says how many it needs.
const UNDESCRIBED_SYMBOLS: usize = 1_000;
/// A file's version is taken to have left the air once it has been silent for two windows plus this
/// long.
const SILENCE_MARGIN: Duration = Duration::from_secs(60);
/// If a file's window is unknown, the time from its first packet to its last stands in for it, once
/// this many packets have arrived.
const PACKETS_TO_ESTIMATE_WINDOW: u64 = 16;
/// The fewest packets between two searches for versions that are silent.
const SWEEP_PACKETS: usize = 1_000;

/// The monitor's measurements of one version of a file, and its verdict on whether the version kept
/// its window.
#[derive(Clone, Debug, Serialize)]
pub struct FileReport {
    pub path: String,
    /// The version's number, or `None` if no server has listed it.
    pub version: Option<u64>,
    /// The time within which the whole file is promised, or `None` if neither a server nor the FDT
    /// gives it.
    pub window_us: Option<u64>,
    /// How many of the version's scheduled packets were received. A whole FDT counts as one.
    pub received: u64,
    /// The wait for the whole file of a receiver that tuned in at the worst moment, counting only
    /// scheduled packets. A wait that had not ended when the watch did counts too.
    pub worst_wait_us: u64,
    /// The worst wait for the whole file when extras count too. `None` unless extras came and the
    /// file was received whole.
    pub real_wait_us: Option<u64>,
    /// True if enough scheduled packets arrived to rebuild the file at least once.
    pub whole: bool,
    /// True if the worst wait exceeded the window by more than one slot and the tolerance.
    pub missed: bool,
}

/// One of the things that a receiver must get before it has a whole file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum FileNeed {
    /// The FDT that describes the file.
    Fdt,
    /// One symbol of an uncoded file, by its block and its id in the block.
    Symbol(u32, u32),
    /// Enough distinct RaptorQ symbols to decode the block with this number.
    Block(u32),
}

impl FileNeed {
    /// Whether the file really has this need. A packet can name any block and symbol, in either FEC
    /// scheme.
    fn belongs_to(self, file: &Description) -> bool {
        let blocks = file.blocks;
        match (self, file.scheme) {
            (Self::Fdt, _) => true,
            // An empty file has one empty symbol.
            (Self::Symbol(block, symbol), Scheme::NoCode) => {
                block < blocks.count && symbol < blocks.len(block).max(1)
            }
            (Self::Block(block), Scheme::RaptorQ) => block < blocks.count,
            _ => false,
        }
    }
}

/// The server's record of one version of a file, as far as the monitor needs it.
struct ListedFile {
    path: String,
    version: u64,
    window: u32,
    first_slot: u64,
    end_slot: Option<u64>,
}

impl ListedFile {
    /// Converts the version's window from slots to time.
    fn window(&self, slot_us: u64) -> Duration {
        Duration::from_micros(slot_us.saturating_mul(self.window.into()))
    }
}

/// All that the monitor knows of one version of a file: its packets so far, its FDT's description,
/// and the server's record of it.
#[derive(Default)]
struct FileTrack {
    description: Option<Description>,
    /// For each need, the arrival times of the latest packets that serve it.
    needs: HashMap<FileNeed, VecDeque<Duration>>,
    /// For each RaptorQ block, the ids of its latest symbols, as many as decoding takes. They keep
    /// a second transmitter's copies from counting twice.
    last_symbols: HashMap<u32, VecDeque<u32>>,
    received: u64,
    /// The arrival times of the version's first packet and of its last.
    heard: Option<(Duration, Duration)>,
    /// The longest time so far that any one need took to be met again.
    worst_wait: Duration,
    /// When the last of the file's needs was met for the first time.
    first_met: Duration,
    /// The result of `whole_since` at the moment when the needs were dropped.
    was_whole_since: Option<Duration>,
    listed: Option<ListedFile>,
}

impl FileTrack {
    /// Stores the FDT's description of the version, and drops the needs that do not fit it.
    fn describe(&mut self, file: Description) {
        if self.description.as_ref() != Some(&file) {
            self.needs.retain(|need, _| need.belongs_to(&file));
            self.description = Some(file);
        }
    }

    /// Whether a packet that serves `need` counts for this version. All count until its FDT has
    /// arrived.
    fn accepts(&self, need: FileNeed) -> bool {
        self.description
            .as_ref()
            .is_none_or(|file| need.belongs_to(file))
    }

    /// Returns how many packets it takes to meet a need. `None` for a block whose size is not known
    /// yet.
    fn packets_for(&self, need: FileNeed) -> Option<usize> {
        match need {
            FileNeed::Block(block) => Some(self.description.as_ref()?.blocks.len(block) as usize),
            _ => Some(1),
        }
    }

    /// Records the arrival of a RaptorQ symbol, unless it repeats one of its block's latest.
    fn record_coded_symbol(&mut self, block: u32, symbol: u32, at: Duration) {
        let needed = self
            .packets_for(FileNeed::Block(block))
            .unwrap_or(UNDESCRIBED_SYMBOLS);
        let last = self.last_symbols.entry(block).or_default();
        if !last.contains(&symbol) {
            last.push_front(symbol);
            last.truncate(needed);
            self.record_packet(FileNeed::Block(block), at);
        }
    }

    /// Records that a packet which serves `need` arrived at `at`, and updates the worst wait.
    fn record_packet(&mut self, need: FileNeed, at: Duration) {
        self.received += 1;
        self.heard = Some((self.heard.map_or(at, |(first, _)| first), at));
        let packets = self.packets_for(need);
        let times = self.needs.entry(need).or_default();
        let was_short = packets.is_some_and(|packets| times.len() < packets);
        times.push_back(at);
        let Some(packets) = packets else { return };
        match self.was_whole_since {
            _ if !was_short => {}
            // The version is back, and the need was last met no earlier than this.
            Some(since) => self.worst_wait = self.worst_wait.max(at.saturating_sub(since)),
            None => self.first_met = at,
        }
        while times.len() > packets {
            self.worst_wait = self.worst_wait.max(times[packets].saturating_sub(times[0]));
            times.pop_front();
        }
    }

    /// Returns the latest time at which a receiver could have tuned in and have the whole file by
    /// now. `None` if the file has never been received whole.
    fn whole_since(&self) -> Option<Duration> {
        self.needs_met_since().or(self.was_whole_since)
    }

    /// Returns the latest time since which every need has been met, judging only by the arrival
    /// times that are still kept. `None` if some need is unmet.
    fn needs_met_since(&self) -> Option<Duration> {
        let file = self.description.as_ref()?;
        let needs = match file.scheme {
            Scheme::NoCode => file.blocks.symbols.max(1),
            Scheme::RaptorQ => file.blocks.count,
        };
        let since = self.needs.iter().map(|(need, times)| {
            let first = times.len().checked_sub(self.packets_for(*need)?)?;
            times.get(first).copied()
        });
        since
            .min()
            .flatten()
            .filter(|_| self.needs.len() > needs as usize)
    }

    /// Frees the arrival times of single packets, and keeps only what the report needs. If this
    /// version returns, its worst wait may then be overstated by up to one window.
    fn drop_needs(&mut self) {
        self.was_whole_since = self.whole_since();
        self.needs = HashMap::new();
        self.last_symbols = HashMap::new();
    }

    /// Whether the version has had no packet for two windows and `SILENCE_MARGIN`, and so is taken
    /// to have left the air.
    fn has_long_been_silent(&self, now: Duration, slot_us: Option<u64>) -> bool {
        let Some((first, last)) = self.heard else {
            return false;
        };
        let listed = self.listed.as_ref().zip(slot_us);
        let window = listed
            .map(|(listed, slot_us)| listed.window(slot_us))
            .or_else(|| self.description.as_ref()?.window)
            .or_else(|| {
                (self.received >= PACKETS_TO_ESTIMATE_WINDOW).then(|| last.saturating_sub(first))
            });
        window.is_some_and(|window| now.saturating_sub(last) > 2 * window + SILENCE_MARGIN)
    }
}

/// Measures, for each version of each file, the longest that a receiver would have waited to get it
/// whole. Times count from the start of the watch.
#[derive(Default)]
pub struct WaitTracker {
    /// The versions of files, by their TOI.
    tracks: BTreeMap<u64, FileTrack>,
    /// The latest versions of each path: each one's TOI, and when its FDT first arrived.
    versions: HashMap<String, Vec<(u64, Duration)>>,
    instances: FdtReassembler,
    packets_since_sweep: usize,
    /// When the first packet of any kind arrived.
    pub first_heard: Option<Duration>,
    /// The slot duration, and the time on the server's slot clock when the watch began, both in
    /// microseconds. `None` without a server.
    pub server_us: Option<(u64, i64)>,
}

impl WaitTracker {
    /// Records a packet of an FDT or of a file's data that arrived at the time `at`.
    pub fn handle_flute_packet(&mut self, packet: &FlutePacket, at: Duration) {
        if packet.is_fdt() {
            let xml = self.instances.hear(packet);
            let files = xml
                .and_then(|xml| Description::read_all(packet.object.tsi, &xml))
                .unwrap_or_default();
            for file in files.into_iter().flatten() {
                self.handle_description(file, at);
            }
        } else {
            self.handle_symbol(packet, at);
        }
        self.packets_since_sweep += 1;
        if self.packets_since_sweep > self.tracks.len().max(SWEEP_PACKETS) {
            self.sweep(at);
        }
    }

    fn handle_description(&mut self, file: Description, at: Duration) {
        if self
            .tracks
            .entry(file.object.toi)
            .or_default()
            .description
            .is_none()
        {
            self.record_version(&file, at);
        }
        let track = self.tracks.entry(file.object.toi).or_default();
        track.describe(file);
        track.record_packet(FileNeed::Fdt, at);
    }

    fn handle_symbol(&mut self, packet: &FlutePacket, at: Duration) {
        let track = self.tracks.entry(packet.object.toi).or_default();
        let need = match packet.scheme {
            Scheme::NoCode => FileNeed::Symbol(packet.block, packet.symbol),
            Scheme::RaptorQ => FileNeed::Block(packet.block),
        };
        match need {
            _ if !track.accepts(need) => {}
            FileNeed::Block(block) => track.record_coded_symbol(block, packet.symbol, at),
            _ => track.record_packet(need, at),
        }
    }

    /// Records a new version of a path, and frees the needs of older ones that have left the air. A
    /// version has left if it was silent for the whole life of a later one. Its successor's start
    /// is not enough, since a second transmitter may lag.
    fn record_version(&mut self, file: &Description, at: Duration) {
        let versions = self.versions.entry(file.path.to_string()).or_default();
        let previous_began = versions.last().map_or(at, |(_, began)| *began);
        versions.retain(|(toi, _)| {
            let track = self.tracks.entry(*toi).or_default();
            let has_left = track.heard.is_some_and(|(_, last)| last < previous_began);
            if has_left {
                track.drop_needs();
            }
            !has_left
        });
        versions.push((file.object.toi, at));
    }

    /// Frees the needs of versions that have long been silent. This catches the versions that no
    /// later one follows: those of deleted files, and those whose FDT never arrived.
    fn sweep(&mut self, now: Duration) {
        self.packets_since_sweep = 0;
        let slot_us = self.server_us.map(|(slot_us, _)| slot_us);
        for track in self.tracks.values_mut() {
            if track.has_long_been_silent(now, slot_us) {
                track.drop_needs();
            }
        }
    }

    /// Returns how many needs and blocks the tracker has allocated memory for.
    #[cfg(test)]
    pub fn capacity(&self) -> usize {
        let of_track = |track: &FileTrack| track.needs.capacity() + track.last_symbols.capacity();
        self.tracks.values().map(of_track).sum()
    }

    /// Records a version that the server lists, so that it is judged even if it never arrives.
    pub fn expect(&mut self, layout: FileLayout, end_slot: Option<u64>) {
        let toi = (layout.object as u32).into();
        self.tracks.entry(toi).or_default().listed = Some(ListedFile {
            path: layout.path,
            version: layout.version,
            window: layout.window,
            first_slot: layout.first_slot,
            end_slot,
        });
    }

    /// Judges every version for a watch that ends at `now`, sorted by path and version.
    /// `with_extras` is a second tracker that was given the extras too, and supplies
    /// `real_wait_us`.
    pub fn report(
        &self,
        now: Duration,
        tolerance: Duration,
        with_extras: Option<&Self>,
    ) -> Vec<FileReport> {
        let mut reports = Vec::new();
        let unheard = FileTrack::default();
        let extra_tois = with_extras
            .iter()
            .flat_map(|with_extras| with_extras.tracks.keys());
        for toi in self
            .tracks
            .keys()
            .chain(extra_tois)
            .collect::<BTreeSet<_>>()
        {
            let report_with_extras = with_extras.and_then(|with_extras| {
                with_extras.judge(with_extras.tracks.get(toi)?, now, tolerance)
            });
            let promised = self.judge(self.tracks.get(toi).unwrap_or(&unheard), now, tolerance);
            let real_wait_us = report_with_extras
                .as_ref()
                .filter(|file| file.whole)
                .map(|file| file.worst_wait_us);
            // A file of which only extras were heard has nothing to be judged by.
            let unjudged = report_with_extras.map(|file| FileReport {
                received: 0,
                worst_wait_us: 0,
                whole: false,
                missed: false,
                ..file
            });
            reports.extend(promised.or(unjudged).map(|file| FileReport {
                real_wait_us,
                ..file
            }));
        }
        reports.sort_by(|a, b| (&a.path, a.version).cmp(&(&b.path, b.version)));
        reports
    }

    /// Makes the report of one version. `None` if it was never due during the watch, or if neither
    /// a server nor an FDT names it. With no server, a file is due from its first packet to its
    /// last.
    fn judge(&self, track: &FileTrack, now: Duration, tolerance: Duration) -> Option<FileReport> {
        let (path, window, start, end) = match (&track.listed, self.server_us) {
            (Some(listed), Some((slot_us, began_us))) => {
                let time = |slot: u64| {
                    Duration::from_micros(
                        slot.saturating_mul(slot_us)
                            .saturating_add_signed(-began_us),
                    )
                };
                let start = time(listed.first_slot).max(self.first_heard.unwrap_or_default());
                (
                    listed.path.clone(),
                    Some(listed.window(slot_us)),
                    start,
                    listed.end_slot.map_or(now, time).min(now),
                )
            }
            _ => {
                let (file, (first, last)) = track.description.as_ref().zip(track.heard)?;
                (file.path.to_string(), file.window, first, last)
            }
        };
        if track.heard.is_none() && end <= start {
            return None;
        }
        let whole_since = track.whole_since();
        let worst_wait = track
            .worst_wait
            .max(track.first_met.saturating_sub(start))
            .max(end.saturating_sub(whole_since.unwrap_or(start)));
        let slot = Duration::from_micros(self.server_us.map_or(0, |(slot_us, _)| slot_us));
        Some(FileReport {
            path,
            version: track.listed.as_ref().map(|listed| listed.version),
            window_us: window.map(|window| window.as_micros() as u64),
            received: track.received,
            worst_wait_us: worst_wait.as_micros() as u64,
            real_wait_us: None,
            whole: whole_since.is_some(),
            missed: window.is_some_and(|window| worst_wait > window + slot + tolerance),
        })
    }
}
