//! The errors with which a schedule refuses a page.

use super::types::{ChannelId, Period, Window};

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
