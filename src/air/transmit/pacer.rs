//! Deciding when each slot goes out. The pacer reads no clock: every time is an argument, in
//! microseconds of the slot clock.
//!
//! A slot that is 30 ms late costs its page 30 ms, and one that is dropped costs a whole period. So
//! late slots go out in order, at no more than twice the usual rate, and only old ones are dropped.

/// Slots shorter than a millisecond go out in groups, this far apart, to spare wake-ups and system
/// calls.
const GROUP_US: u64 = 500;

/// Decides when each slot may go out, which slots are sent together as one group, and which are too
/// old to send. Times are in microseconds since slot 0 began.
pub struct Pacer {
    slot_us: u64,
    /// How long after its start a slot may still go out.
    max_late_us: u64,
    /// The least time between two groups of slots.
    group_us: u64,
    /// The first slot of the last group, and the time at which that group went out.
    last: Option<(u64, u64)>,
}

impl Pacer {
    pub fn new(slot_us: u64, max_late_us: u64) -> Self {
        // Waiting for a group must not be what makes a slot too late.
        let group_us = GROUP_US.min(max_late_us / 4);
        Self {
            slot_us,
            max_late_us,
            group_us,
            last: None,
        }
    }

    /// Returns the slot that is in progress at `now_us`.
    pub fn slot_at(&self, now_us: u64) -> u64 {
        now_us / self.slot_us
    }

    /// Returns the time at which `slot` starts, in microseconds since slot 0 began.
    pub fn start_us(&self, slot: u64) -> u64 {
        slot.saturating_mul(self.slot_us)
    }

    /// Returns the oldest slot that may still go out: the first that is not over, or that started
    /// no more than `max_late_us` ago.
    pub fn oldest_sendable(&self, now_us: u64) -> u64 {
        let within_limit = now_us
            .saturating_sub(self.max_late_us)
            .div_ceil(self.slot_us);
        within_limit.min(self.slot_at(now_us))
    }

    /// Returns the earliest time at which `slot` may go out as the start of the next group. That is
    /// the slot's start, or later if the last group went out too recently.
    pub fn time_for(&self, slot: u64) -> u64 {
        let Some((last_slot, last_us)) = self.last else {
            return self.start_us(slot);
        };
        let at_double_rate = self.start_us(slot.saturating_sub(last_slot)).div_ceil(2);
        self.start_us(slot)
            .max(last_us.saturating_add(at_double_rate.max(self.group_us)))
    }

    /// Records that a group goes out now with `first` as its first slot, and returns the last slot
    /// that may be in the group.
    pub fn start_group(&mut self, first: u64, now_us: u64) -> u64 {
        self.last = Some((first, now_us));
        let most = (2 * self.group_us).div_ceil(self.slot_us).max(1);
        self.slot_at(now_us).min(first + most - 1)
    }

    /// Whether the slot is over, by more than grouping explains.
    pub fn is_late(&self, slot: u64, now_us: u64) -> bool {
        slot < self.first_on_time(now_us)
    }

    /// Returns the oldest slot that would not count as late if it went out at `now_us`.
    pub fn first_on_time(&self, now_us: u64) -> u64 {
        let over = now_us.checked_sub(self.on_time_us());
        over.map_or(0, |time_us| self.slot_at(time_us) + 1)
    }

    /// Returns how long after its start a slot still counts as on time.
    fn on_time_us(&self) -> u64 {
        self.slot_us.max(2 * self.group_us)
    }

    /// Returns how long the group that starts with the slot `first` may take to send. The limit
    /// keeps the next group on time, and leaves a quarter of the time to the rest of the machine.
    pub fn spare_us(&self, first: u64, now_us: u64) -> u64 {
        let span_us = self.slot_us.max(self.group_us);
        let next_is_late_us = self.start_us(first) + span_us + self.on_time_us();
        (span_us * 3)
            .div_ceil(4)
            .min(next_is_late_us.saturating_sub(now_us))
    }

    /// Forgets when the last group went out, which means nothing after the clock has stepped back.
    pub fn reset(&mut self) {
        self.last = None;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::schedule::tests::seeded;

    /// Sends a full channel, waking late by each delay in turn. Returns each slot with its time.
    fn send(
        slot_us: u64,
        max_late_us: u64,
        delays_us: impl IntoIterator<Item = u64>,
    ) -> Vec<(u64, u64)> {
        let mut pacer = Pacer::new(slot_us, max_late_us);
        let mut sent = Vec::new();
        let mut next = 0;
        for delay_us in delays_us {
            let now_us = pacer.time_for(next) + delay_us;
            next = next.max(pacer.oldest_sendable(now_us));
            if pacer.time_for(next) <= now_us {
                let last = pacer.start_group(next, now_us);
                sent.extend((next..=last).map(|slot| (slot, now_us)));
                next = last + 1;
            }
        }
        sent
    }

    #[test]
    fn late_slots_go_out_at_twice_the_rate_until_they_are_on_time() {
        let sent = send(20_000, 1_000_000, [0, 30_000, 0, 0, 0, 0]);
        let times_ms: Vec<_> = sent
            .iter()
            .map(|(slot, at_us)| (*slot, at_us / 1_000))
            .collect();
        assert_eq!(
            times_ms,
            [(0, 0), (1, 50), (2, 60), (3, 70), (4, 80), (5, 100)]
        );
    }

    #[test]
    fn only_what_is_older_than_the_limit_is_dropped() {
        let first_slot = |max_late_us, delay_us| send(5_000, max_late_us, [delay_us])[0].0;
        assert_eq!(first_slot(1_000_000, 1_000_000), 0);
        assert_eq!(first_slot(1_000_000, 1_000_001), 1);
        assert_eq!(first_slot(1_000_000, 10_000_000), 1_800);
        assert_eq!(first_slot(0, 4_999), 0);
        assert_eq!(first_slot(0, 5_000), 1);
    }

    #[test]
    fn short_slots_go_out_in_groups() {
        let sent = send(12, 1_000_000, [50; 1_000]);
        assert!(
            sent.iter()
                .map(|(slot, _)| *slot)
                .eq(0..=(50 + 999 * 550) / 12)
        );
        assert!(
            sent.iter()
                .all(|(slot, at_us)| at_us - slot * 12 <= GROUP_US + 50)
        );
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn nothing_is_early_repeated_too_late_or_in_a_burst(
            slot_us in prop_oneof![1u64..40, 300u64..1_200, 1_000u64..50_000],
            max_late_us in prop_oneof![Just(0u64), 0u64..5_000, Just(1_000_000u64)],
            delays_us in prop::collection::vec(prop_oneof![20 => 0u64..100, 1 => 0u64..2_000_000], 60),
        ) {
            let sent = send(slot_us, max_late_us, delays_us);
            prop_assert!(sent.is_sorted_by(|a, b| a.0 < b.0));
            for (slot, at_us) in &sent {
                prop_assert!(at_us - slot * slot_us <= max_late_us.max(slot_us - 1));
            }
            let groups: Vec<_> = sent.chunk_by(|a, b| a.1 == b.1).collect();
            for pair in groups.windows(2) {
                prop_assert!((pair[0].len() as u64 - 1) * slot_us < 2 * GROUP_US);
                prop_assert!(pair[0].len() as u64 * slot_us <= 2 * (pair[1][0].1 - pair[0][0].1));
            }
        }
    }
}
