//! Plans for files: the channels that they need at a bit rate, the rate that they need on a number
//! of channels, and the shortest wait before a film can start.

use std::iter;

use crate::file::fit::{self, Trial, UnplacedFile};
use crate::file::{Coding, rate_of, slot_at_rate};
use crate::limits;
use crate::schedule::{Policy, Schedule, Window};
use crate::units::{Micros, Rate, SlotDuration};

/// The number of files from which the search for the lowest rate skips ahead. With so many,
/// rounding wastes about the same share at any rate, so a failed trial shows how much more rate is
/// needed.
const MANY_FILES: usize = 100;

/// A set of files to plan for. Its methods place the files on an empty trial schedule, to find the
/// channels or the bit rate that they need.
pub struct FileSet {
    /// How each file is split into parts, and its window as a duration.
    pub files: Vec<(Coding, Micros)>,
    /// The bytes of a file that go out in one slot.
    pub part_size: u16,
    pub policy: Policy,
}

impl FileSet {
    /// Returns the files with their windows converted to slots of length `slot`. `None` if a window
    /// is shorter than one slot.
    fn unplaced_files(&self, slot: SlotDuration) -> Option<Vec<UnplacedFile>> {
        let unplaced = |(coding, window): &(Coding, Micros)| {
            let window = Window::new(u32::try_from(window.0 / slot.micros()).unwrap_or(u32::MAX))?;
            Some(UnplacedFile {
                coding: *coding,
                window,
                old: None,
            })
        };
        self.files.iter().map(unplaced).collect()
    }

    /// Places the files on an empty schedule of at most `max_channels`, and returns the channels
    /// that they take. If they do not fit, the error estimates the missing capacity, in channels.
    /// That estimate can be 0.
    fn try_place(&self, slot: SlotDuration, max_channels: u32) -> Result<u32, f64> {
        let mut trial = Trial {
            schedule: Schedule::new(self.policy.clone()).with_max_channels(max_channels),
            slot,
        };
        let unplaced_files = self.unplaced_files(slot).ok_or(0.0)?;
        let order = fit::order(&unplaced_files);
        for (turn, index) in order.iter().enumerate() {
            let used = trial.schedule.forest.used().to_f64();
            if trial.seat(&unplaced_files[*index]).is_none() {
                let unplaced_load: f64 = order[turn..]
                    .iter()
                    .map(|index| unplaced_files[*index].share())
                    .sum();
                return Err((used + unplaced_load - f64::from(max_channels)).max(0.0));
            }
        }
        Ok(trial.schedule.channels())
    }

    /// Returns the bandwidth that the files need, in channels, with slots of length `slot`. The
    /// result is 0 if a window is shorter than one slot.
    pub fn load(&self, slot: SlotDuration) -> f64 {
        self.unplaced_files(slot)
            .iter()
            .flatten()
            .map(UnplacedFile::share)
            .sum()
    }

    /// Returns the fewest channels on which the files fit, with slots of length `slot`. `None` if
    /// they fit on no allowed number.
    pub fn channels(&self, slot: SlotDuration) -> Option<u32> {
        let unlimited = self.try_place(slot, limits::CHANNELS).ok()?;
        let mut lower = self.load(slot).ceil() as u32..unlimited;
        Some(
            lower
                .find(|channels| self.try_place(slot, *channels).is_ok())
                .unwrap_or(unlimited),
        )
    }

    /// Searches for the lowest bit rate of a channel at which the files fit on `channels` channels.
    /// The rate has three significant digits, and exactly that rate has been tried. `None` if no
    /// rate is enough.
    pub fn lowest_rate(&self, channels: u32) -> Option<Rate> {
        // Start from a lower bound: the files' parts per microsecond, times the bit rate of one
        // packet per microsecond, spread over the channels.
        let fastest = rate_of(SlotDuration::from_micros(1).ok()?, self.part_size);
        let share: f64 = self
            .files
            .iter()
            .map(|(coding, window)| f64::from(coding.parts) / window.0 as f64)
            .sum();
        let mut rate = (share * fastest.0 as f64 / f64::from(channels)) as u64;
        let mut last_tried = None;
        while rate <= fastest.0 {
            rate = next_in_three_digits(rate);
            let slot = slot_at_rate(Rate(rate), self.part_size).ok();
            let placed = slot
                .filter(|_| slot != last_tried)
                .map(|slot| self.try_place(slot, channels));
            match placed {
                Some(Ok(_)) => return Some(Rate(rate)),
                Some(Err(lacking)) if self.files.len() >= MANY_FILES => {
                    rate += (rate as f64 * lacking / f64::from(channels)) as u64;
                }
                _ => {}
            }
            last_tried = slot;
        }
        None
    }
}

/// Returns the shortest wait before a film can start playing, to three significant digits, at which
/// its files fit on one channel. `set_for` gives the files and their windows for a wait. `None` if
/// no wait up to `longest` is enough.
pub fn shortest_wait(
    slot: SlotDuration,
    longest: Micros,
    set_for: impl Fn(Micros) -> FileSet,
) -> Option<Micros> {
    // The load falls as the wait grows and is cheap to compute, so bisect on it first. Then try
    // placing the files at each wait from there up.
    let (mut too_short_us, mut enough_us) = (slot.micros(), longest.0);
    while too_short_us + 1 < enough_us {
        let middle_us = too_short_us.midpoint(enough_us);
        let set = set_for(Micros(middle_us));
        if set.unplaced_files(slot).is_some() && set.load(slot) <= 1.0 {
            enough_us = middle_us;
        } else {
            too_short_us = middle_us;
        }
    }
    let waits = iter::successors(Some(next_in_three_digits(too_short_us)), |us| {
        Some(next_in_three_digits(*us))
    });
    waits
        .map(Micros)
        .take_while(|wait| *wait <= longest)
        .find(|wait| set_for(*wait).try_place(slot, 1).is_ok())
}

/// Returns the next number above `number` that has at most three significant digits: 1234 gives
/// 1240.
fn next_in_three_digits(number: u64) -> u64 {
    let step = 10u64.pow(number.max(1).ilog10().saturating_sub(2));
    (number / step + 1) * step
}
