//! One broadcast's roll, pieced together from the slices heard so far.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::air::flute::roll::Slice;
use crate::limits;

/// Older data counts as delayed for this long. If only older data arrives for longer, the sender's
/// clock has gone back, or with `--trust` the data is a recording.
pub const LONGEST_DELAY: Duration = Duration::from_secs(5);
/// The sender's clock has gone back only if this many slices in a row are older than the latest.
const SLICES_BEHIND: u32 = 3;
/// The number of 64-bit path hashes, which a roll treats as a circle.
const CIRCLE_LENGTH: u128 = 1 << 64;

/// A range of path hashes that a roll slice has covered. It starts at a listed file's hash, and
/// holds no other file.
#[derive(Clone, Copy)]
pub struct HeardArc {
    /// The TOI of the listed version. An empty roll has one arc with no file.
    pub toi: Option<u32>,
    /// How many hashes the arc covers.
    length: u128,
    /// The slice's time by the sender's clock, in Unix milliseconds.
    pub time_ms: u64,
    pub heard_at: Duration,
}

/// One broadcast's list of the files on air, pieced together from the slices heard so far.
#[derive(Default)]
pub struct ReceivedRoll {
    /// The arcs, by the hash that each starts with. They never overlap.
    arcs: BTreeMap<u64, HeardArc>,
    /// The total length of the arcs. It equals `CIRCLE_LENGTH` once every hash is covered.
    covered: u128,
    /// The time of the latest slice by the sender's clock, in Unix milliseconds.
    pub time_ms: u64,
    /// How many files the whole roll lists, according to the latest slice.
    pub files: u32,
    /// True if the latest slice says that some file has a new version about to take over.
    pub is_changing: bool,
    pub first_heard_at: Option<Duration>,
    pub heard_at: Duration,
    /// Since when only slices older than the latest have come, and how many of them.
    behind: Option<(Duration, u32)>,
}

impl ReceivedRoll {
    /// Merges a slice into the roll. Returns false, and changes no arc, if a later slice has
    /// covered some of its range already.
    pub fn handle_slice(&mut self, slice: &Slice, now: Duration) -> bool {
        self.first_heard_at.get_or_insert(now);
        self.heard_at = now;
        if self.arcs.len() > limits::RECEIVED_PATHS {
            (self.arcs, self.covered) = Default::default();
        }
        self.note_time(slice, now);
        self.replace_arcs(slice, now)
    }

    /// Returns the latest that the roll has said of a path's hash. The arc's `toi` is `None` if the
    /// path was not listed. The result is `None` if no slice has covered the hash.
    pub fn look_up(&self, hash: u64) -> Option<HeardArc> {
        let (start, arc) = self.arc_at(hash)?;
        let toi = arc.toi.filter(|_| start == hash);
        Some(HeardArc { toi, ..arc })
    }

    /// The hash and the TOI of each listed file.
    pub fn entries(&self) -> impl Iterator<Item = (u64, u64)> {
        let arcs = self.arcs.iter();
        arcs.filter_map(|(hash, arc)| Some((*hash, arc.toi?.into())))
    }

    /// Returns when the least recently heard arc was heard. `None` unless the whole roll is known.
    pub fn whole_since(&self) -> Option<Duration> {
        let is_whole =
            self.covered == CIRCLE_LENGTH && self.arcs.len() == self.files.max(1) as usize;
        let times = self.arcs.values().map(|arc| arc.heard_at);
        is_whole.then(|| times.min())?
    }

    /// Returns the arc that covers a hash, with the hash at which the arc starts.
    fn arc_at(&self, hash: u64) -> Option<(u64, HeardArc)> {
        let before = self.arcs.range(..=hash).next_back();
        let (start, arc) = before.or_else(|| self.arcs.last_key_value())?;
        (u128::from(hash.wrapping_sub(*start)) < arc.length).then_some((*start, *arc))
    }

    /// Stores the arc that starts at a hash, or removes it for `None`, and keeps `covered` right.
    fn set(&mut self, start: u64, arc: Option<HeardArc>) {
        let old = match arc {
            Some(arc) => self.arcs.insert(start, arc),
            None => self.arcs.remove(&start),
        };
        self.covered += arc.map_or(0, |arc| arc.length);
        self.covered -= old.map_or(0, |old| old.length);
    }

    /// Takes the time, the file count and the change flag from a slice, unless it is delayed. Drops
    /// all arcs if the sender's clock has gone back.
    fn note_time(&mut self, slice: &Slice, now: Duration) {
        if slice.time_ms < self.time_ms {
            let (since, slices) = self.behind.unwrap_or((now, 0));
            self.behind = Some((since, slices + 1));
            if now < since + LONGEST_DELAY || slices + 1 < SLICES_BEHIND {
                return;
            }
            tracing::warn!("the sender's clock has gone back; following what is on air now");
            (self.arcs, self.covered) = Default::default();
        }
        self.behind = None;
        (self.time_ms, self.files) = (slice.time_ms, slice.files);
        self.is_changing = slice.is_changing;
    }

    /// Replaces the arcs in a slice's range with the slice's own. Returns false, and changes
    /// nothing, if any of them is from a later slice.
    fn replace_arcs(&mut self, slice: &Slice, now: Duration) -> bool {
        let first = slice.first();
        let within = slice.arc().flat_map(|piece| self.arcs.range(piece));
        let within: Vec<(u64, HeardArc)> = within.map(|(start, arc)| (*start, *arc)).collect();
        let reaching_in = self.arc_at(first);
        let mut overlapped = within.iter().chain(&reaching_in);
        if overlapped.any(|(_, arc)| arc.time_ms > slice.time_ms) {
            return false;
        }
        if let Some((start, arc)) = reaching_in {
            let length = first.wrapping_sub(start).into();
            self.set(start, arc.toi.map(|_| HeardArc { length, ..arc }));
        }
        for (start, _) in within {
            self.set(start, None);
        }
        let arc = |start: u64, toi: Option<u32>, end: u64| HeardArc {
            toi,
            length: u128::from(end.wrapping_sub(start).wrapping_sub(1)) + 1,
            time_ms: slice.time_ms,
            heard_at: now,
        };
        if slice.entries.is_empty() {
            self.set(first, Some(arc(first, None, first)));
        }
        for (index, &(start, toi)) in slice.entries.iter().enumerate() {
            let end = slice
                .entries
                .get(index + 1)
                .map_or(slice.next, |next| next.0);
            self.set(start, Some(arc(start, Some(toi), end)));
        }
        true
    }
}
