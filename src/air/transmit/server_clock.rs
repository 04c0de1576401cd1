//! The server's slot clock, as far as its answers tell.

/// A smaller disagreement is put down to drift.
const STEP_US: i64 = 5_000;
/// The two machines' clocks may part by one microsecond in this many.
const DRIFT: u64 = 10_000;

/// What one answer shows: the server read `server_us` between these two times of ours.
#[derive(Clone, Copy)]
pub struct ClockReading {
    pub server_us: u64,
    pub earliest_us: u64,
    pub latest_us: u64,
}

/// Bounds on the server's time minus ours. Each answer narrows them and time widens them, so a slow
/// answer moves nothing, and drift is followed.
pub struct ServerClock {
    least_us: i64,
    most_us: i64,
    read_at_us: u64,
    offset_us: i64,
}

impl ServerClock {
    pub fn new(reading: ClockReading) -> Self {
        let offset_at = |local_us: u64| reading.server_us.wrapping_sub(local_us).cast_signed();
        let least_us = offset_at(reading.latest_us);
        let most_us = offset_at(reading.earliest_us.min(reading.latest_us));
        let mut clock = Self {
            least_us,
            most_us,
            read_at_us: reading.latest_us,
            offset_us: 0,
        };
        clock.choose_offset();
        clock
    }

    /// The middle of the bounds. While they are far apart it stays near the lower, which sends nothing early.
    fn choose_offset(&mut self) {
        self.offset_us = self.least_us + ((self.most_us - self.least_us) / 2).min(STEP_US / 2);
    }

    /// Takes in a reading. Returns how far the server's clock has jumped, if it has.
    pub fn adjust(&mut self, reading: ClockReading) -> Option<i64> {
        let mut next = Self::new(reading);
        let drift_us = (reading.latest_us.saturating_sub(self.read_at_us) / DRIFT).cast_signed();
        let least_us = next.least_us.max(self.least_us - drift_us);
        let most_us = next.most_us.min(self.most_us + drift_us);
        if least_us <= most_us {
            next.least_us = least_us;
            next.most_us = most_us;
            next.choose_offset();
        }
        let moved_us = next.offset_us - self.offset_us;
        *self = next;
        (least_us - most_us > STEP_US).then_some(moved_us)
    }

    pub fn server_us(&self, local_us: u64) -> u64 {
        local_us.saturating_add_signed(self.offset_us)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A reading at `local_us` of a server that is `offset_us` ahead, whose answer takes `delay_us`.
    fn reading(local_us: u64, offset_us: u64, delay_us: u64) -> ClockReading {
        ClockReading {
            server_us: local_us + offset_us,
            earliest_us: local_us - 100,
            latest_us: local_us + delay_us,
        }
    }

    #[test]
    fn a_slow_answer_moves_nothing_drift_is_followed_and_a_jump_is_told() {
        let mut clock = ServerClock::new(reading(1_000, 9_000_000, 100));
        assert_eq!(clock.adjust(reading(2_000, 9_000_000, 100)), None);
        assert_eq!(clock.adjust(reading(3_000, 9_000_000, 300_000)), None);
        assert!(clock.server_us(0).abs_diff(9_000_000) < 20);
        for second in 1..=1_000 {
            let drifted_us = 9_000_000 + 300 * second;
            assert_eq!(
                clock.adjust(reading(second * 1_000_000, drifted_us, 100)),
                None
            );
            assert!(clock.server_us(0).abs_diff(drifted_us) <= 100);
        }
        assert_eq!(
            clock
                .adjust(reading(1_001_000_000, 2_300_000, 100))
                .map(|us| (us - 500) / 1_000),
            Some(-7_000)
        );
    }
}
