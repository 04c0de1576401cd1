//! The longest that any receiver would have waited for each file, measured on what was delivered.
//!
//! A file needs its FDT, and either each plain symbol once or so many coded symbols of each block. Each of
//! those is a need. Whoever tunes in just after a packet waits until its need has been met again.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use serde::Serialize;

use crate::air::flute::{Description, FlutePacket};
use crate::api::files::FileLayout;
use crate::file::Scheme;

/// How many of a block's symbols are remembered until its FDT says how many it needs.
const UNDESCRIBED_SYMBOLS: usize = 1_000;

#[derive(Clone, Debug, Serialize)]
pub struct FileReport {
    pub path: String,
    /// Unknown with no server.
    pub version: Option<u64>,
    pub window_us: Option<u64>,
    pub received: u64,
    /// For a receiver that tuned in at the worst moment. It counts a wait that had not ended when the watch did.
    pub worst_wait_us: u64,
    /// It was heard whole at least once.
    pub whole: bool,
    pub missed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Need {
    Fdt,
    Symbol(u32, u32),
    Block(u32),
}

#[derive(Default)]
struct Track {
    description: Option<Description>,
    /// The times of each need's last packets.
    needs: HashMap<Need, VecDeque<Duration>>,
    /// As many of each block's last symbols as it needs, so that a second transmitter's copies do not count.
    last_symbols: HashMap<u32, VecDeque<u32>>,
    received: u64,
    heard: Option<(Duration, Duration)>,
    worst_wait: Duration,
    /// When the slowest need was first met.
    first_met: Duration,
    /// What the server says: the layout, and its end.
    listed: Option<(FileLayout, Option<u64>)>,
}

impl Track {
    fn packets_for(&self, need: Need) -> Option<usize> {
        match need {
            Need::Block(block) => Some(self.description.as_ref()?.blocks.len(block) as usize),
            _ => Some(1),
        }
    }

    fn note_coded(&mut self, block: u32, symbol: u32, at: Duration) {
        let needed = self
            .packets_for(Need::Block(block))
            .unwrap_or(UNDESCRIBED_SYMBOLS);
        let last = self.last_symbols.entry(block).or_default();
        if !last.contains(&symbol) {
            last.push_front(symbol);
            last.truncate(needed);
            self.note(Need::Block(block), at);
        }
    }

    fn note(&mut self, need: Need, at: Duration) {
        self.received += 1;
        self.heard = Some((self.heard.map_or(at, |(first, _)| first), at));
        let packets = self.packets_for(need);
        let times = self.needs.entry(need).or_default();
        let was_short = packets.is_some_and(|packets| times.len() < packets);
        times.push_back(at);
        let Some(packets) = packets else { return };
        if was_short {
            self.first_met = at;
        }
        while times.len() > packets {
            self.worst_wait = self.worst_wait.max(times[packets].saturating_sub(times[0]));
            times.pop_front();
        }
    }

    /// The earliest packet that the last whole hearing rests on, if there has been one.
    fn whole_since(&self) -> Option<Duration> {
        let file = self.description.as_ref()?;
        let needs = match file.scheme {
            Scheme::NoCode => file.blocks.symbols.max(1),
            Scheme::RaptorQ => file.blocks.count,
        };
        let since = self
            .needs
            .iter()
            .map(|(need, times)| Some(times[times.len().checked_sub(self.packets_for(*need)?)?]));
        since
            .min()
            .flatten()
            .filter(|_| self.needs.len() > needs as usize)
    }
}

/// The files, by their TOI.
#[derive(Default)]
pub struct Files {
    tracks: BTreeMap<u64, Track>,
    /// When anything at all was first heard.
    pub first_heard: Option<Duration>,
    /// The slot duration, and the server's clock when the watch began.
    pub server_us: Option<(u64, i64)>,
}

impl Files {
    pub fn hear(&mut self, packet: &FlutePacket, at: Duration) {
        if packet.is_fdt() {
            for file in Description::read_all(packet.payload)
                .into_iter()
                .flatten()
                .flatten()
            {
                let track = self.tracks.entry(file.toi).or_default();
                track.description = Some(file);
                track.note(Need::Fdt, at);
            }
            return;
        }
        let track = self.tracks.entry(packet.object.toi).or_default();
        match packet.scheme {
            Scheme::NoCode => track.note(Need::Symbol(packet.block, packet.symbol), at),
            Scheme::RaptorQ => {
                let is_known = track
                    .description
                    .as_ref()
                    .is_none_or(|file| packet.block < file.blocks.count);
                if is_known {
                    track.note_coded(packet.block, packet.symbol, at);
                }
            }
        }
    }

    /// Takes the server's word that the file is due.
    pub fn expect(&mut self, layout: FileLayout, end_slot: Option<u64>) {
        let toi = (layout.object as u32).into();
        self.tracks.entry(toi).or_default().listed = Some((layout, end_slot));
    }

    pub fn report(&self, now: Duration, tolerance: Duration) -> Vec<FileReport> {
        let mut reports: Vec<_> = self
            .tracks
            .values()
            .filter_map(|track| self.judge(track, now, tolerance))
            .collect();
        reports.sort_by(|a, b| (&a.path, a.version).cmp(&(&b.path, b.version)));
        reports
    }

    /// With no server, a file is due from its first packet to its last.
    fn judge(&self, track: &Track, now: Duration, tolerance: Duration) -> Option<FileReport> {
        let (path, window, start, end) = match (&track.listed, self.server_us) {
            (Some((layout, end_slot)), Some((slot_us, began_us))) => {
                let time = |slot: u64| {
                    Duration::from_micros(
                        slot.saturating_mul(slot_us)
                            .saturating_add_signed(-began_us),
                    )
                };
                let window = Duration::from_micros(slot_us.saturating_mul(layout.window.into()));
                let start = time(layout.first_slot).max(self.first_heard.unwrap_or_default());
                (
                    layout.path.clone(),
                    Some(window),
                    start,
                    end_slot.map_or(now, time).min(now),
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
            version: track.listed.as_ref().map(|(layout, _)| layout.version),
            window_us: window.map(|window| window.as_micros() as u64),
            received: track.received,
            worst_wait_us: worst_wait.as_micros() as u64,
            whole: whole_since.is_some(),
            missed: window.is_some_and(|window| worst_wait > window + slot + tolerance),
        })
    }
}
