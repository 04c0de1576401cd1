//! Why a page got no leaf, and the nearest thing that would get one.

use super::policy::Policy;
use super::rules::{PlacementRequest, Rules};
use super::scheduler::Schedule;
use super::types::{ChannelId, Period, Window};

/// How many of the shortest open periods are used to find the nearest periods that would fit.
const ADVISING_PERIODS: usize = 1_024;

/// Why a page got no leaf.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The page needs a channel past the limit.
    #[error("window {window} needs one more channel than the limit of {max_channels}; {}", capacity_cure(*.shortest_window))]
    NoCapacity {
        /// The window that was refused.
        window: Window,
        /// The limit.
        max_channels: u32,
        /// Every window from this one up would be accepted now. `None` if no window would.
        shortest_window: Option<Window>,
        /// Always false, since at the limit every policy takes any leaf that `Tight` would.
        tight_has_room: bool,
    },
    /// The policy is a ladder, and no rung serves the window.
    #[error("window {window} is below the ladder's lowest rung; ask for {lowest} slots or more")]
    BelowLadder {
        /// The window that was refused.
        window: Window,
        /// The lowest rung.
        lowest: Window,
    },
    /// The page's `min_period` is longer than its window.
    #[error("min_period {min_period} is longer than window {window}; ask for {window} or less")]
    #[non_exhaustive]
    MinPeriodOverWindow {
        /// The page's window.
        window: Window,
        /// The rule that was refused.
        min_period: Period,
    },
    /// The page's `on_channel` is not a channel that a page may ask for.
    #[error(
        "on_channel {channel} is not a channel that a page can have here; choose from 1 to {last}"
    )]
    #[non_exhaustive]
    NoSuchChannel {
        /// The rule that was refused.
        channel: ChannelId,
        /// The highest channel that a page may ask for.
        last: u32,
    },
    /// An open leaf serves the window, but only with a period below the page's `min_period`.
    #[error("min_period {min_period} cannot be met: no free slots repeat with {}; lower min_period to {shorter}{}",
            allowed_periods(*.min_period, *.window),
            longer.map_or(String::new(), |longer| format!(", or ask for a window of {longer} slots")))]
    #[non_exhaustive]
    NoPeriod {
        /// The page's window.
        window: Window,
        /// The rule that was refused.
        min_period: Period,
        /// The nearest shorter period that would be accepted now.
        shorter: Period,
        /// The nearest period above the window that would be accepted now, if any.
        longer: Option<Period>,
    },
    /// No open leaf of the page's `on_channel` serves its window.
    #[error("on_channel {channel} has no room for window {window}; {}", channel_cure(*.shortest_window, *.other_channel))]
    #[non_exhaustive]
    ChannelFull {
        /// The window that was refused.
        window: Window,
        /// The rule that was refused.
        channel: ChannelId,
        /// The shortest window that would be accepted on that channel now, if any.
        shortest_window: Option<Window>,
        /// A channel on which the page would be accepted now, if any.
        other_channel: Option<ChannelId>,
    },
}

fn capacity_cure(shortest_window: Option<Window>) -> String {
    match shortest_window {
        Some(window) => format!("the shortest window that fits now is {window} slots"),
        None => "no window fits now, so retire a page or raise the limit".into(),
    }
}

fn allowed_periods(min_period: Period, window: Window) -> String {
    if min_period == window.into() {
        format!("a period of exactly {window} slots")
    } else {
        format!("a period of {min_period} to {window} slots")
    }
}

fn channel_cure(shortest_window: Option<Window>, other_channel: Option<ChannelId>) -> String {
    let here = match shortest_window {
        Some(window) => format!("the shortest window that fits there now is {window} slots"),
        None => "that channel is full, so retire one of its pages".into(),
    };
    match other_channel {
        Some(other) => format!("{here}, or use channel {other}"),
        None => here,
    }
}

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

    /// Explains why a page that may open no channel found no open leaf.
    pub(super) fn no_room(&self, request: PlacementRequest) -> Refusal {
        let PlacementRequest { window, rules, .. } = request;
        let open_periods = || self.forest.open_periods(rules.on_channel);
        let shortest_window = open_periods()
            .next()
            .map(|period| Window::from(period).max(self.lowest_window()));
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
