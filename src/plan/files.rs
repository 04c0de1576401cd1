//! How many channels files need at a rate, and what rate they need on so many channels.

use crate::file::fit::{Trial, Wish};
use crate::file::{Coding, rate_of, slot_at_rate};
use crate::limits;
use crate::schedule::{Policy, Schedule, Window};
use crate::units::{Micros, Rate, SlotDuration};

/// Files on an empty schedule, each with its window as a time.
pub struct FileSet {
    pub files: Vec<(Coding, Micros)>,
    pub part_size: u16,
    pub policy: Policy,
}

impl FileSet {
    /// `None` if a window is shorter than a slot.
    fn wishes(&self, slot: SlotDuration) -> Option<Vec<Wish>> {
        let wish = |(coding, window): &(Coding, Micros)| {
            let window = Window::new(u32::try_from(window.0 / slot.micros()).unwrap_or(u32::MAX))?;
            Some(Wish {
                coding: *coding,
                window,
                old: None,
            })
        };
        self.files.iter().map(wish).collect()
    }

    /// The channels that they take, if that is within the limit.
    fn seat(&self, slot: SlotDuration, max_channels: u32) -> Option<u32> {
        let mut trial = Trial {
            schedule: Schedule::new(self.policy.clone()).with_max_channels(max_channels),
            slot,
        };
        trial
            .seat_all(&self.wishes(slot)?)
            .then(|| trial.schedule.channels())
    }

    /// The channels' worth of slots that they ask for.
    pub fn load(&self, slot: SlotDuration) -> f64 {
        self.wishes(slot).iter().flatten().map(Wish::share).sum()
    }

    /// The lowest limit on channels at which they fit.
    pub fn channels(&self, slot: SlotDuration) -> Option<u32> {
        let unlimited = self.seat(slot, limits::CHANNELS)?;
        let mut lower = self.load(slot).ceil() as u32..unlimited;
        Some(
            lower
                .find(|channels| self.seat(slot, *channels).is_some())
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
            let step = 10u64.pow(rate.max(1).ilog10().saturating_sub(2));
            rate = (rate / step + 1) * step;
            let slot = slot_at_rate(Rate(rate), self.part_size).ok();
            if slot != last_tried && slot.is_some_and(|slot| self.seat(slot, channels).is_some()) {
                return Some(Rate(rate));
            }
            last_tried = slot;
        }
        None
    }
}
