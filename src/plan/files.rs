//! How many channels files need at a rate, and what rate they need on so many channels.

use std::iter;

use crate::file::fit::{self, Trial, UnplacedFile};
use crate::file::{Coding, rate_of, slot_at_rate};
use crate::limits;
use crate::schedule::{Policy, Schedule, Window};
use crate::units::{Micros, Rate, SlotDuration};

/// What rounding wastes on this many files is much the same at any rate, so a trial that fails shows what rate is lacking.
const MANY_FILES: usize = 100;

/// Files on an empty schedule, each with its window as a time.
pub struct FileSet {
    pub files: Vec<(Coding, Micros)>,
    pub part_size: u16,
    pub policy: Policy,
}

impl FileSet {
    /// `None` if a window is shorter than a slot.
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

    /// The channels that they take; or if that is over the limit, the channels' worth of slots that is lacking.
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

    /// The channels' worth of slots that they ask for.
    pub fn load(&self, slot: SlotDuration) -> f64 {
        self.unplaced_files(slot)
            .iter()
            .flatten()
            .map(UnplacedFile::share)
            .sum()
    }

    /// The lowest limit on channels at which they fit.
    pub fn channels(&self, slot: SlotDuration) -> Option<u32> {
        let unlimited = self.try_place(slot, limits::CHANNELS).ok()?;
        let mut lower = self.load(slot).ceil() as u32..unlimited;
        Some(
            lower
                .find(|channels| self.try_place(slot, *channels).is_ok())
                .unwrap_or(unlimited),
        )
    }

    /// In three digits, and tried as it is given.
    pub fn lowest_rate(&self, channels: u32) -> Option<Rate> {
        // No rate can do that is below the files' own, which is a share of that of a packet each microsecond.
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

/// The shortest wait, in three digits, at which the files of a film fit on one channel.
pub fn shortest_wait(
    slot: SlotDuration,
    longest: Micros,
    set_for: impl Fn(Micros) -> FileSet,
) -> Option<Micros> {
    // The load falls as the wait grows, and takes no trial to work out.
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

fn next_in_three_digits(number: u64) -> u64 {
    let step = 10u64.pow(number.max(1).ilog10().saturating_sub(2));
    (number / step + 1) * step
}
