//! Works out the [`Refusal`] for a page: the rule at fault, and the nearest thing that would fit.

use super::policy::Policy;
use super::refusal::Refusal;
use super::rules::{PlacementRequest, Rules};
use super::scheduler::Schedule;
use super::types::{ChannelId, Period, Window};

/// How many of the shortest open periods are used to find the nearest periods that would fit.
const ADVISING_PERIODS: usize = 1_024;

impl Schedule {
    /// Refuses a page that not even an empty schedule with this policy and limit could take.
    pub(super) fn check(&self, window: Window, rules: Rules) -> Result<(), Refusal> {
        let lowest = self.lowest_window();
        if window < lowest {
            return Err(Refusal::BelowLadder { window, lowest });
        }
        if let Some(min_period) = rules.min_period.filter(|least| *least > window.into()) {
            return Err(Refusal::MinPeriodOverWindow { window, min_period });
        }
        let last = self.max_channels.min(Rules::LAST_CHANNEL);
        match rules.on_channel {
            Some(channel) if !(1..=last).contains(&channel.0) => {
                Err(Refusal::NoSuchChannel { channel, last })
            }
            _ => Ok(()),
        }
    }

    /// The shortest window that the policy takes at all.
    fn lowest_window(&self) -> Window {
        match &self.policy {
            Policy::Ladder(rungs) => rungs.lowest(),
            _ => Period::ONE.into(),
        }
    }

    /// The shortest window that a page with no rule could have now; every longer one is accepted
    /// too. `None` if no window is.
    pub(crate) fn shortest_window(&self) -> Option<Window> {
        if self.at_limit() {
            self.shortest_open_window(None)
        } else {
            Some(self.lowest_window())
        }
    }

    /// The shortest window that an open leaf serves, on any channel in use or `only` on one.
    fn shortest_open_window(&self, only: Option<ChannelId>) -> Option<Window> {
        let period = self.forest.open_periods(only).next()?;
        Some(Window::from(period).max(self.lowest_window()))
    }

    /// Explains why a page that may open no channel found no open leaf.
    pub(super) fn no_room(&self, request: PlacementRequest) -> Refusal {
        let PlacementRequest { window, rules, .. } = request;
        let open_periods = || self.forest.open_periods(rules.on_channel);
        let shortest_window = self.shortest_open_window(rules.on_channel);
        if let Some(min_period) = rules.min_period {
            let multiples_around = |open: Period| {
                let below = window.get() - window.get() % open.get();
                (below, below.checked_add(open.get()))
            };
            let nearest = || open_periods().take(ADVISING_PERIODS).map(multiples_around);
            if let Some(shorter) = nearest().filter_map(|(below, _)| Period::new(below)).max() {
                return Refusal::NoPeriod {
                    window,
                    min_period,
                    shorter,
                    longer: nearest().filter_map(|(_, above)| Period::new(above?)).min(),
                };
            }
        }
        match rules.on_channel {
            Some(channel) if !self.forest.is_spare(channel) => {
                let mut anywhere = request;
                anywhere.rules.on_channel = None;
                let elsewhere = self.choose(anywhere);
                Refusal::ChannelFull {
                    window,
                    channel,
                    shortest_window,
                    other_channel: elsewhere
                        .map(|placement| placement.channel)
                        .filter(|other| self.check(window, rules.with_channel(*other)).is_ok()),
                }
            }
            _ => Refusal::NoCapacity {
                window,
                max_channels: self.max_channels,
                shortest_window,
                tight_has_room: false,
            },
        }
    }
}
