//! Estimating the server's slot clock from the times in its answers.

/// The disagreement with earlier readings beyond which the server's clock counts as having jumped.
/// A smaller one is put down to drift.
const STEP_US: i64 = 5_000;
/// The drift that is allowed for: the two machines' clocks may part by one microsecond in this
/// many.
const DRIFT: u64 = 10_000;

/// One sample of the server's slot clock: it showed `server_us` at some moment between this
/// machine's uptimes `earliest_us` and `latest_us`.
#[derive(Clone, Copy)]
pub struct ClockReading {
    pub server_us: u64,
    pub earliest_us: u64,
    pub latest_us: u64,
}

/// An estimate of the server's slot clock, kept as bounds on the server's time minus this machine's
/// uptime. Each answer narrows the bounds and time widens them, so a slow answer moves nothing, and
/// drift is followed.
pub struct ServerClock {
    /// The lower bound on the server's time minus this machine's uptime.
    least_us: i64,
    /// The upper bound on the server's time minus this machine's uptime.
    most_us: i64,
    /// The uptime at which the last reading arrived.
    read_at_us: u64,
    /// The value between the bounds that is added to the uptime to get the server's time.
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

    /// Sets the offset to the middle of the bounds. While they are far apart, the offset stays near
    /// the lower bound, so that nothing is sent early.
    fn choose_offset(&mut self) {
        self.offset_us = self.least_us + ((self.most_us - self.least_us) / 2).min(STEP_US / 2);
    }

    /// Refines the estimate with a new reading. If the server's clock has jumped, returns the jump
    /// in microseconds, negative for backward.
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

    /// Converts this machine's uptime to the server's time, in microseconds since slot 0 began.
    pub fn server_us(&self, local_us: u64) -> u64 {
        local_us.saturating_add_signed(self.offset_us)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A reading at `local_us` of a server that is `offset_us` ahead, whose answer takes
    /// `delay_us`.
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
