//! What the slices heard so far say of each broadcast's files.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::air::flute::Description;
use crate::air::flute::roll::Slice;
use crate::limits;

/// What contradicts newer news is a late packet, unless it goes on for this long while the news stays away.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A clock has been set back only if this many slices in a row say so.
const SLICES_BEHIND: u32 = 3;
const CIRCLE: u128 = 1 << 64;

/// A listed file, and the arc after it on which there is no other.
#[derive(Clone, Copy)]
struct HeardArc {
    /// An empty roll has one arc with no file.
    toi: Option<u32>,
    length: u128,
    time_ms: u64,
    heard_at: Duration,
}

#[derive(Default)]
struct Roll {
    /// By the hash that each starts with. They never overlap.
    arcs: BTreeMap<u64, HeardArc>,
    covered: u128,
    /// These three are the latest slice's.
    time_ms: u64,
    files: u32,
    is_changing: bool,
    heard_at: Duration,
    first_heard_at: Duration,
    /// The next slice is due within this.
    shortest_window: Option<Duration>,
    /// Since when, and for how many slices, only earlier times have been heard.
    behind: Option<(Duration, u32)>,
}

impl Roll {
    /// The arc that has this hash on it, with its start.
    fn arc_at(&self, hash: u64) -> Option<(u64, HeardArc)> {
        let before = self.arcs.range(..=hash).next_back();
        let (start, arc) = before.or_else(|| self.arcs.last_key_value())?;
        (u128::from(hash.wrapping_sub(*start)) < arc.length).then_some((*start, *arc))
    }

    fn set(&mut self, start: u64, arc: Option<HeardArc>) {
        let old = match arc {
            Some(arc) => self.arcs.insert(start, arc),
            None => self.arcs.remove(&start),
        };
        self.covered += arc.map_or(0, |arc| arc.length);
        self.covered -= old.map_or(0, |old| old.length);
    }

    fn note_time(&mut self, slice: &Slice, now: Duration) {
        if slice.time_ms < self.time_ms {
            let (since, slices) = self.behind.unwrap_or((now, 0));
            self.behind = Some((since, slices + 1));
            if now < since + PATIENCE || slices + 1 < SLICES_BEHIND {
                return;
            }
            tracing::warn!("the sender's clock has gone back; following what is on air now");
            (self.arcs, self.covered) = Default::default();
        }
        self.behind = None;
        (self.time_ms, self.files) = (slice.time_ms, slice.files);
        self.is_changing = slice.is_changing;
    }

    /// Returns false if later news of its arc has come already.
    fn take(&mut self, slice: &Slice, now: Duration) -> bool {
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

    fn is_whole(&self) -> bool {
        self.covered == CIRCLE && self.arcs.len() == self.files.max(1) as usize
    }
}

#[derive(Default)]
pub struct Rolls {
    rolls: BTreeMap<u32, Roll>,
    /// When any FDT last came, with a slice or without.
    pub last_fdt: Duration,
    /// With `--trust`, the time of the latest slice of this run or any before it, or 0. Then only signed times count.
    pub trusted_ms: Option<u64>,
}

impl Rolls {
    /// Returns whether the slice is news.
    pub fn hear(&mut self, slice: &Slice, now: Duration) -> bool {
        if self.rolls.len() == limits::RECEIVED_ROLLS && !self.rolls.contains_key(&slice.broadcast)
        {
            return false;
        }
        let roll = self.rolls.entry(slice.broadcast).or_insert_with(|| Roll {
            first_heard_at: now,
            ..Roll::default()
        });
        roll.heard_at = now;
        if roll.arcs.len() > limits::RECEIVED_PATHS {
            (roll.arcs, roll.covered) = Default::default();
        }
        roll.note_time(slice, now);
        roll.take(slice, now)
    }

    /// When this version started, by the receiver's own clock.
    pub fn start_of(&self, file: &Description) -> Option<Duration> {
        let version = file.version?;
        let roll = self.rolls.get(&version.broadcast)?;
        let start = roll.heard_at + Duration::from_micros(version.start_us);
        Some(start.saturating_sub(Duration::from_millis(roll.time_ms)))
    }

    /// After a silence, what the slices said may be long out of date. It still shows what had left the air by then.
    pub fn is_whole_since(&self, since: Duration) -> bool {
        let is_recent = |roll: &Roll| roll.arcs.values().all(|arc| arc.heard_at >= since);
        !self.rolls.is_empty()
            && self
                .rolls
                .values()
                .all(|roll| roll.is_whole() && is_recent(roll))
    }

    pub fn note_window(&mut self, file: &Description) {
        let roll = file
            .version
            .and_then(|version| self.rolls.get_mut(&version.broadcast));
        if let Some((roll, window)) = roll.zip(file.window) {
            roll.shortest_window = Some(roll.shortest_window.unwrap_or(window).min(window));
        }
    }

    /// Forgets the rolls that have fallen silent while other FDTs keep coming, and returns their broadcasts.
    pub fn forget_ended(&mut self) -> Vec<u32> {
        let has_ended = |_: &u32, roll: &mut Roll| {
            let gap = roll.shortest_window.unwrap_or_default();
            roll.heard_at + PATIENCE + gap < self.last_fdt
        };
        self.rolls
            .extract_if(.., has_ended)
            .map(|(id, _)| id)
            .collect()
    }

    /// How many files are on air, if any roll has been heard.
    pub fn files(&self) -> Option<usize> {
        let counts = self.rolls.values().map(|roll| roll.files as usize);
        counts.reduce(|a, b| a + b)
    }

    pub fn is_changing(&self) -> bool {
        self.rolls.values().any(|roll| roll.is_changing)
    }

    /// The versions of a path that are listed, one for each broadcast that has it, each with when that was last heard.
    pub fn listed(&self, hash: u64) -> impl Iterator<Item = (Duration, u64)> {
        let version = move |roll: &Roll| Some((roll.heard_at, roll.arcs.get(&hash)?.toi?.into()));
        self.rolls.values().filter_map(version)
    }

    pub fn all_listed(&self) -> impl Iterator<Item = u64> {
        let arcs = self.rolls.values().flat_map(|roll| roll.arcs.values());
        arcs.filter_map(|arc| arc.toi.map(u64::from))
    }

    /// Whether only a slice that has not come yet can tell the version from a replay.
    pub fn must_tell(&self, hash: u64, file: &Description) -> bool {
        let is_old = |trusted_ms: u64| trusted_ms > 0 && file.start_us() / 1_000 <= trusted_ms;
        let arc = || self.rolls.get(&file.version?.broadcast)?.arc_at(hash);
        self.trusted_ms.is_some_and(is_old) && arc().is_none()
    }

    /// The time of the slice that lists this version, in microseconds.
    pub fn listed_us(&self, hash: u64, file: &Description) -> Option<u64> {
        let arc = self.rolls.get(&file.version?.broadcast)?.arcs.get(&hash)?;
        (arc.toi.map(u64::from) == Some(file.object.toi)).then(|| arc.time_ms.saturating_mul(1_000))
    }

    /// Whether its own broadcast's roll shows that the version is over.
    pub fn have_dropped(&self, hash: u64, file: &Description, last_heard: Duration) -> bool {
        let proof = || {
            let version = file.version?;
            let roll = self.rolls.get(&version.broadcast)?;
            let (start, arc) = roll.arc_at(hash)?;
            let is_listed = start == hash && arc.toi.map(u64::from) == Some(file.object.toi);
            // A slice from before its start could not know of it, unless a clock has been set back.
            let knows_of_it = arc.time_ms.saturating_mul(1_000) >= version.start_us
                || self.trusted_ms.is_none()
                    && arc.heard_at > last_heard.max(roll.first_heard_at) + patience_with(file);
            Some(!is_listed && knows_of_it)
        };
        proof().unwrap_or(false)
    }
}

/// How long a version must be silent to be taken for gone.
pub fn patience_with(file: &Description) -> Duration {
    PATIENCE.max(file.window.unwrap_or_default())
}
