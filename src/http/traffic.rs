//! What the transmitters have sent in the last hour, in steps. Times are on the slot clock.

use std::collections::BTreeMap;

use crate::api::changes::{Traffic, TransmitterCounts};

/// The length of one step of the traffic history, in microseconds.
pub const STEP_US: u64 = 5_000_000;
/// How many steps of traffic are kept: one hour's worth.
const STEPS: u64 = 720;

/// The rates at which all transmitters together sent in the last hour. The key is the number of the
/// step: its start on the slot clock, divided by `STEP_US`.
#[derive(Default)]
pub struct TrafficLog(BTreeMap<u64, Traffic>);

impl TrafficLog {
    /// Adds the traffic between two consecutive reports of one transmitter, each a time with its
    /// counters, spread evenly over the steps between them. Drops steps that are over an hour old.
    pub fn add(
        &mut self,
        (from_us, before): (u64, TransmitterCounts),
        (to_us, after): (u64, TransmitterCounts),
    ) {
        // Counters that went down mean that the transmitter has restarted.
        if after.sent < before.sent || after.skipped_slots < before.skipped_slots {
            return;
        }
        let to_us = to_us.max(from_us + 1);
        let oldest = (to_us / STEP_US).saturating_sub(STEPS);
        for step in oldest.max(from_us / STEP_US)..=to_us / STEP_US {
            let within_us = to_us.min((step + 1) * STEP_US) - from_us.max(step * STEP_US);
            let share = within_us as f64 / (to_us - from_us) as f64;
            let rate = |count: fn(TransmitterCounts) -> u64| {
                count(after).saturating_sub(count(before)) as f64 * share * 1e6 / STEP_US as f64
            };
            let traffic = self.0.entry(step).or_default();
            traffic.sent_bits += 8.0 * rate(|counts| counts.sent_bytes);
            traffic.extra_bits += 8.0 * rate(|counts| counts.extra_bytes);
            traffic.sent += rate(|counts| counts.sent);
            traffic.late_slots += rate(|counts| counts.late_slots);
            traffic.skipped_slots += rate(|counts| counts.skipped_slots);
        }
        while let Some(step) = self.0.first_entry().filter(|step| *step.key() < oldest) {
            step.remove();
        }
    }

    /// Returns the traffic of the current step and of the two steps before it.
    pub fn recent(&self, now_us: u64) -> impl Iterator<Item = &Traffic> {
        let first = (now_us / STEP_US).saturating_sub(2);
        self.0.range(first..).map(|(_, traffic)| traffic)
    }

    /// Returns the traffic of each finished step, oldest first, with the step's start in
    /// microseconds. A step is finished one second after its end, when its last reports have had
    /// time to arrive.
    pub fn finished(&self, now_us: u64) -> Vec<(u64, Traffic)> {
        let end = now_us.saturating_sub(1_000_000) / STEP_US;
        let first = self
            .0
            .keys()
            .next()
            .map_or(end, |first| end.saturating_sub(STEPS).max(*first));
        let step = |step: u64| {
            (
                step * STEP_US,
                self.0.get(&step).copied().unwrap_or_default(),
            )
        };
        (first..end).map(step).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_become_steady_rates_through_a_pause_and_a_restart_and_are_kept_for_an_hour() {
        let report = |second: u64, sent: u64| {
            let counts = TransmitterCounts {
                sent,
                sent_bytes: 100 * sent,
                ..Default::default()
            };
            (1_000_000 * second, counts)
        };
        let reports = [
            report(10, 7_000),
            report(13, 7_030),
            report(25, 7_150),
            report(30, 25),
        ];
        let mut log = TrafficLog::default();
        for pair in reports.windows(2) {
            log.add(pair[0], pair[1]);
        }
        let steps = log.finished(36_000_000);
        let found: Vec<_> = steps
            .iter()
            .map(|(us, it)| (us / 1_000_000, it.sent_bits.round()))
            .collect();
        assert_eq!(
            found,
            [(10, 8e3), (15, 8e3), (20, 8e3), (25, 0.0), (30, 0.0)]
        );
        log.add(report(30, 25), report(90_000, 25));
        assert_eq!(
            (log.0.len(), log.finished(99_000_000_000).len()),
            (721, 720)
        );
    }
}
