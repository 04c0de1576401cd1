//! Sampling the schedule's usage over time, and warning when the wall clock drifts.

use super::clock::Clock;
use super::state::State;
use crate::store::{Changes, UsageSample};

/// The least time between two samples of usage, in seconds. Usage is sampled only when it has
/// changed.
const MIN_SPACING_S: i64 = 5;
const HOUR_S: i64 = 3_600;
/// For how many seconds all samples of usage are kept. Older ones are thinned to one an hour.
const FULL_DETAIL_S: i64 = 24 * HOUR_S;
/// A warning is logged if the wall clock is more than this many seconds from the slot clock.
const LARGE_OFFSET_S: f64 = 1.0;

/// Decides when the writer stores a sample of usage (pages, channels and load), and warns when the
/// wall clock drifts from the slot clock.
#[derive(Default)]
pub struct Sampler {
    /// The latest sample that this run has committed.
    last: Option<UsageSample>,
    /// Whether the wall clock's present drift has been logged already.
    warned_of_clock: bool,
}

impl Sampler {
    /// The sample of usage to store now. `None` if usage is unchanged, or the last sample is too
    /// recent.
    pub fn due(&self, state: &State, clock: &Clock) -> Option<UsageSample> {
        let schedule = &state.schedule;
        let sample = UsageSample {
            at_s: clock.unix_s(clock.now_us()),
            pages: state.live_pages(),
            channels: schedule.channels(),
            min_channels: schedule.min_channels(),
            load: schedule.load.share().to_f64(),
        };
        let is_due = |last: UsageSample| {
            sample.at_s >= last.at_s + MIN_SPACING_S
                && last
                    != UsageSample {
                        at_s: last.at_s,
                        ..sample
                    }
        };
        self.last.is_none_or(is_due).then_some(sample)
    }

    /// Adds a sample of usage to `changes` if one is due. The first sample of each hour also asks
    /// for old samples to be thinned.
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

    /// Remembers the sample in `changes`, if there is one, now that they have been committed.
    pub fn handle_committed(&mut self, changes: &Changes) {
        self.last = changes.samples.last().copied().or(self.last);
    }

    /// Logs a warning, once for each drift, if the wall clock is far from the slot clock.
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
