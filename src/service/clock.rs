//! The slot clock, which converts between slots and times.

use std::time::Duration;

use jiff::Timestamp;

use crate::limits;
use crate::page::Moment;
use crate::schedule::Slot;
use crate::store::Head;
use crate::units::{Micros, SlotDuration, When};
use crate::uptime::Uptime;

/// The slot clock: tells the time, and converts between times and slots.
///
/// Slot n starts at `epoch + n * slot_duration`. The clock is set once from the wall clock and then
/// runs on the machine's uptime, so a step of the wall clock cannot move it. Times in `_us` are
/// microseconds from the epoch.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub slot_duration: SlotDuration,
    /// When slot 0 starts, in microseconds of Unix time.
    epoch_unix_us: i64,
    uptime: Uptime,
    /// The slot clock's time minus the machine's uptime, in microseconds.
    pub(super) offset_us: i64,
}

impl Clock {
    /// Sets the slot clock from the wall clock's time `unix_us`, but never back: not behind the
    /// last time stored in `head`, nor behind where an earlier run's clock would be by now.
    /// `earlier_offset_us` is that run's `offset_us`, if the machine has not booted since.
    pub fn start(
        head: &Head,
        unix_us: i64,
        uptime: Uptime,
        earlier_offset_us: Option<i64>,
    ) -> Self {
        let wall_us = unix_us.saturating_sub(head.epoch_us);
        let start_us = wall_us.max(head.clock_us.cast_signed());
        let offset_us = start_us - uptime().cast_signed();
        Self {
            slot_duration: head.slot_duration,
            epoch_unix_us: head.epoch_us,
            uptime,
            offset_us: offset_us.max(earlier_offset_us.unwrap_or(i64::MIN)),
        }
    }

    /// The current time, in microseconds from the start of slot 0.
    pub fn now_us(&self) -> u64 {
        (self.uptime)().saturating_add_signed(self.offset_us)
    }

    /// The slot that is on air at `time_us`, in microseconds from the epoch.
    pub fn slot_at(&self, time_us: u64) -> Slot {
        Slot(time_us / self.slot_duration.micros())
    }

    /// When the slot starts, in microseconds from the epoch.
    pub fn start_us(&self, slot: Slot) -> u64 {
        self.slot_duration.times(slot.0).0
    }

    /// The duration as a number of slots, rounded up.
    pub fn slots_in(&self, duration: Duration) -> u64 {
        (duration.as_micros() as u64).div_ceil(self.slot_duration.micros())
    }

    /// The oldest slot that clients may still ask about while `current` is on air.
    pub fn horizon(&self, current: Slot) -> Slot {
        Slot(current.0.saturating_sub(self.slots_in(limits::PAST)))
    }

    /// The oldest slot that clients may still ask about now.
    pub fn horizon_now(&self) -> Slot {
        self.horizon(self.slot_at(self.now_us()))
    }

    /// Converts microseconds from the epoch to a calendar time. `None` past the year 9999, which
    /// RFC 3339 cannot write.
    pub fn timestamp(&self, time_us: u64) -> Option<Timestamp> {
        Timestamp::from_microsecond(self.epoch_unix_us.checked_add_unsigned(time_us)?).ok()
    }

    /// The calendar time at which the slot starts. `None` past the year 9999.
    pub fn starts_at(&self, slot: Slot) -> Option<Timestamp> {
        self.timestamp(self.start_us(slot))
    }

    /// Converts a client's time, or delay from `now_us`, to the first slot that starts then or
    /// later. `None` if that slot is past `last_slot`.
    pub fn moment(&self, when: When, now_us: u64) -> Option<Moment> {
        let (time_us, early_us) = match when {
            When::At(time) => {
                let since_us = time.as_microsecond() - self.epoch_unix_us;
                (
                    since_us.max(0).unsigned_abs(),
                    since_us.min(0).unsigned_abs(),
                )
            }
            When::In(Micros(delay_us)) => (now_us.checked_add(delay_us)?, 0),
        };
        let slot = Slot(time_us.div_ceil(self.slot_duration.micros()));
        (slot <= self.last_slot()).then_some(Moment {
            slot,
            slots_early: early_us / self.slot_duration.micros(),
            is_relative: matches!(when, When::In(_)),
        })
    }

    /// Converts microseconds from the epoch to whole seconds of Unix time.
    pub fn unix_s(&self, time_us: u64) -> i64 {
        self.epoch_unix_us.saturating_add_unsigned(time_us) / 1_000_000
    }

    /// The last slot whose number and start can both be written in JSON.
    pub fn last_slot(&self) -> Slot {
        let last_us = Timestamp::MAX.as_microsecond().abs_diff(self.epoch_unix_us);
        Slot(self.slot_at(last_us).0.min(limits::JSON_INTEGER))
    }

    /// How many seconds this machine's wall clock is ahead of the slot clock; negative if it is
    /// behind.
    pub fn wall_offset_s(&self) -> f64 {
        (Timestamp::now().as_microsecond() as f64
            - self.epoch_unix_us as f64
            - self.now_us() as f64)
            / 1e6
    }
}
