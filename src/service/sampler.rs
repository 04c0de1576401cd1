//! The record of usage over time, and the watch on the wall clock.

use super::clock::Clock;
use super::state::State;
use crate::store::{Changes, Sample};

/// Usage is sampled when it has changed, this many seconds apart at the least.
const MIN_SPACING_S: i64 = 5;
const HOUR_S: i64 = 3_600;
/// Samples older than this are thinned to one an hour.
const FULL_DETAIL_S: i64 = 24 * HOUR_S;
/// A wall clock this far from the slot clock is worth a warning.
const LARGE_OFFSET_S: f64 = 1.0;

#[derive(Default)]
pub struct Sampler {
    last: Option<Sample>,
    warned_of_clock: bool,
}

impl Sampler {
    pub fn due(&self, state: &State, clock: &Clock) -> Option<Sample> {
        let schedule = &state.schedule;
        let sample = Sample {
            at_s: clock.unix_s(clock.now_us()),
            pages: state.live_pages(),
            channels: schedule.channels(),
            min_channels: schedule.min_channels(),
            load: schedule.load.share().to_f64(),
        };
        let is_due = |last: Sample| {
            sample.at_s >= last.at_s + MIN_SPACING_S
                && last
                    != Sample {
                        at_s: last.at_s,
                        ..sample
                    }
        };
        self.last.is_none_or(is_due).then_some(sample)
    }

    pub fn add_to(&self, changes: &mut Changes, state: &State, clock: &Clock) {
        if let Some(sample) = self.due(state, clock) {
            let new_hour = self
                .last
                .is_none_or(|last| last.at_s / HOUR_S < sample.at_s / HOUR_S);
            if new_hour {
                changes.thin_samples_before_s = Some(sample.at_s - FULL_DETAIL_S);
            }
            changes.samples.push(sample);
        }
    }

    pub fn handle_committed(&mut self, changes: &Changes) {
        self.last = changes.samples.last().copied().or(self.last);
    }

    pub fn watch_clock(&mut self, clock: &Clock) {
        let offset_s = clock.wall_offset_s();
        let large = offset_s.abs() > LARGE_OFFSET_S;
        if large && !self.warned_of_clock {
            tracing::warn!(
                "the wall clock is {offset_s:+.1} s from the slot clock; slots keep their pace, and their times are off by that much"
            );
        }
        self.warned_of_clock = large;
    }
}
