//! The rules that a page can add to its window, and the request that a schedule decides on.

use super::types::{ChannelId, Leaf, PageId, Period, Slot, Window};

/// A page's placement rules: a shortest period and a channel. The default is no rule.
///
/// ```
/// use lacecast::schedule::{ChannelId, PageId, Policy, Rules, Schedule, Window};
///
/// let window = Window::new(60).unwrap();
/// let rules = Rules::NONE.with_min_period(window.into()).with_channel(ChannelId(2));
/// let leaf = Schedule::new(Policy::Dynamic).place_with_rules(PageId(1), window, rules)?;
/// assert_eq!((leaf.period.get(), leaf.channel), (60, ChannelId(2)));
/// # Ok::<(), lacecast::schedule::Refusal>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The shortest period that the page may have. If it equals the window, the period is exact.
    pub min_period: Option<Period>,
    /// The channel that the page must be on: at most 1,000, and at most the channel limit.
    pub on_channel: Option<ChannelId>,
}

impl Rules {
    /// No rule: any leaf that serves the window will do.
    pub const NONE: Self = Self {
        min_period: None,
        on_channel: None,
    };

    /// The highest channel that a page may ask for. Asking creates all the channels below it too.
    pub(crate) const LAST_CHANNEL: u32 = 1_000;

    /// Adds the rule that the period is at least `min_period`.
    #[must_use]
    pub fn with_min_period(self, min_period: Period) -> Self {
        Self {
            min_period: Some(min_period),
            ..self
        }
    }

    /// Adds the rule that the page is on `channel`.
    #[must_use]
    pub fn with_channel(self, channel: ChannelId) -> Self {
        Self {
            on_channel: Some(channel),
            ..self
        }
    }

    /// Whether there is no rule.
    pub fn is_none(self) -> bool {
        self == Self::NONE
    }

    /// Whether the leaf obeys the rules. [`verify`](super::verify) checks all else about a leaf.
    pub fn allows(self, leaf: Leaf) -> bool {
        self.min_period.is_none_or(|least| leaf.period >= least)
            && self
                .on_channel
                .is_none_or(|channel| leaf.channel == channel)
    }

    /// Whether the rules leave a page with this window only one period.
    pub(crate) fn is_exact(self, window: Window) -> bool {
        self.min_period == Some(window.into())
    }
}

/// All that a schedule is told about a page that it is to place.
#[derive(Clone, Copy, Debug)]
pub struct PlacementRequest {
    pub page: PageId,
    pub window: Window,
    pub rules: Rules,
    /// The slot from which the page may be on air. Among leaves that are otherwise alike, the page
    /// gets the one that comes soonest from this slot.
    pub start: Slot,
    /// The slot that an exact page was asked to start in, which may have passed. The page gets the
    /// first slot from then on that can repeat with its period. `None` for any other page.
    pub phase: Option<Slot>,
    /// Whether the page is one of so many in its request that the search for `phase` must be short.
    pub is_in_large_batch: bool,
}

impl PlacementRequest {
    /// A request with no preference for an offset.
    pub fn new(page: PageId, window: Window, rules: Rules) -> Self {
        Self {
            page,
            window,
            rules,
            start: Slot(0),
            phase: None,
            is_in_large_batch: false,
        }
    }

    /// The shortest period that the page may have, in slots.
    pub fn least_slots(&self) -> u32 {
        self.rules.min_period.map_or(1, Period::get)
    }
}
