//! A forest under a policy: decide, then apply.

use super::forest::{Forest, Placement, Zone};
use super::load::{Load, Share};
use super::policy::{dynamic_bound, fixed_bound};
use super::{ChannelId, Leaf, Order, PageId, Policy, Slot, Window, lace, offline, tight};

/// Why a page got no leaf.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The page needs a channel past the limit.
    #[error("window {window} needs one more channel than the limit of {max_channels}; {}", cure(*.shortest_window, *.tight_has_room))]
    NoCapacity {
        /// The window that was refused.
        window: Window,
        /// The limit.
        max_channels: u32,
        /// The shortest window that would be accepted now, if any.
        shortest_window: Option<Window>,
        /// Whether the policy is `Dynamic` and `Tight` would have found a leaf.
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
}

fn cure(shortest_window: Option<Window>, tight_has_room: bool) -> String {
    let fits = match shortest_window {
        Some(window) => format!("the shortest window that fits now is {window} slots"),
        None => "no window fits now, so retire a page or raise the limit".into(),
    };
    fits + if tight_has_room { "; the tight policy would have found room" } else { "" }
}

/// The leaves of all pages. No page ever moves.
///
/// Cloning is O(1), so a clone serves as a snapshot or as a draft to throw away.
#[derive(Clone, Debug)]
pub struct Schedule {
    pub(crate) policy: Policy,
    pub(crate) max_channels: u32,
    pub(crate) forest: Forest,
    pub(crate) load: Load,
    /// The bounds are proven for arrivals only.
    pub(crate) any_retired: bool,
}

impl Schedule {
    /// An empty schedule that opens as many channels as it needs.
    pub fn new(policy: Policy) -> Self {
        Self { policy, max_channels: u32::MAX, forest: Forest::default(), load: Load::default(), any_retired: false }
    }

    /// Refuses pages that would put more than `max_channels` in use.
    #[must_use]
    pub fn with_max_channels(self, max_channels: u32) -> Self {
        Self { max_channels, ..self }
    }

    /// Gives a page its leaf, for good. `page` must not be in the schedule.
    pub fn place(&mut self, page: PageId, window: Window) -> Result<Leaf, Refusal> {
        let placement = self.decide(window)?;
        self.apply(page, window, &placement);
        Ok(placement.leaf())
    }

    /// Places all the pages or none, with ids from `first` on, and returns their leaves in the
    /// same order. The error has the index of a page that was refused.
    pub fn place_all(
        &mut self,
        first: PageId,
        windows: &[Window],
        order: Order,
    ) -> Result<Vec<Leaf>, (usize, Refusal)> {
        let leaves;
        (*self, leaves) = offline::arrange(self, first, windows, order)?;
        Ok(leaves)
    }

    /// Frees the leaf that `page` got for `window`. Returns false, and changes nothing, if the
    /// page does not hold that leaf.
    pub fn retire(&mut self, page: PageId, window: Window, leaf: Leaf) -> bool {
        let node = self.forest.channel(leaf.channel).and_then(|channel| channel.tree.find(leaf.period, leaf.offset));
        let held = node.is_some_and(|node| node.page() == Some(page)) && self.load.pages_of(window) > 0;
        if held {
            self.forest.remove(window, leaf);
            self.load.remove(window);
            self.any_retired = true;
        }
        held
    }

    /// The page that has this slot of the channel.
    pub fn page_at(&self, channel: ChannelId, slot: Slot) -> Option<PageId> {
        self.forest.channel(channel)?.tree.page_at(slot)
    }

    /// How many channels carry a page.
    pub fn channels(&self) -> u32 {
        self.forest.in_use()
    }

    /// H, the sum of `1/window` rounded up: no schedule of these pages has fewer channels.
    pub fn min_channels(&self) -> u32 {
        self.load.ceiling()
    }

    /// The most channels that the policy can have in use for this H, or `None` once its proof has
    /// stopped applying.
    pub fn channel_bound(&self) -> Option<u64> {
        let h = self.min_channels();
        match &self.policy {
            _ if self.any_retired => None,
            Policy::Dynamic => Some(dynamic_bound(h)),
            // At the limit `tight` may take a leaf that the guard forbids, but it opens no more channels.
            Policy::Tight => Some(dynamic_bound(h))
                .filter(|bound| tight::within_guard(self) || self.at_limit() && u64::from(self.channels()) <= *bound),
            Policy::Fixed(k) => Some(fixed_bound(h, *k)),
            // Theorem 5.4, on the windows as rounded. All periods divide the longest, so a sum
            // that is not an integer misses one by 2^-32 or more, which fixed point can see.
            Policy::Ladder(_) => Some(self.used().0.div_ceil(Share::ONE.0) as u64),
        }
    }

    /// The slots that pages take, in channels.
    pub(crate) fn used(&self) -> Share {
        Share(self.forest.zone(Zone::Lace).used.0 + self.forest.zone(Zone::General).used.0)
    }

    /// The placement that gave a seated page its leaf.
    pub(crate) fn placement_of(&self, leaf: Leaf) -> Placement {
        let zone = self.forest.channel(leaf.channel).map(|channel| channel.zone).unwrap_or_default();
        self.forest.placement(zone, leaf, [])
    }

    /// Seats a page where it was once placed, without asking the policy.
    pub(crate) fn restore(&mut self, page: PageId, window: Window, placement: &Placement) -> Result<(), &'static str> {
        self.forest.insert(page, window, placement)?;
        self.load.add(window);
        Ok(())
    }

    /// Applies a decision that was made on this very forest.
    pub(super) fn apply(&mut self, page: PageId, window: Window, placement: &Placement) {
        self.restore(page, window, placement).expect("a policy takes an open leaf that serves the window");
    }

    pub(super) fn at_limit(&self) -> bool {
        self.channels() >= self.max_channels
    }

    pub(super) fn decide(&self, window: Window) -> Result<Placement, Refusal> {
        self.within_limit(window)?.ok_or_else(|| self.no_capacity(window))
    }

    /// The policy's choice, or `None` if that needs a channel past the limit.
    fn within_limit(&self, window: Window) -> Result<Option<Placement>, Refusal> {
        let placement = match &self.policy {
            Policy::Dynamic => lace::with_classes(&self.forest, window, self.load.k()),
            Policy::Fixed(k) => lace::with_classes(&self.forest, window, k.get()),
            Policy::Tight => return Ok(tight::decide(self, window)),
            Policy::Ladder(rungs) => match rungs.up_to(window) {
                [] => return Err(Refusal::BelowLadder { window, lowest: rungs.lowest() }),
                rungs => lace::on_rungs(&self.forest, rungs),
            },
        };
        Ok(Some(placement)
            .filter(|placement| !self.at_limit() || placement.channel != self.forest.spare_root().channel))
    }

    pub(super) fn no_capacity(&self, window: Window) -> Refusal {
        // A window that is accepted takes a leaf whose own period would be accepted too.
        let shortest_in = |zone| {
            let mut windows = self.forest.zone(zone).periods_up().map(Window::from);
            windows.find(|window| matches!(self.within_limit(*window), Ok(Some(_))))
        };
        Refusal::NoCapacity {
            window,
            max_channels: self.max_channels,
            shortest_window: [Zone::Lace, Zone::General].into_iter().filter_map(shortest_in).min(),
            tight_has_room: self.policy == Policy::Dynamic && tight::decide(self, window).is_some(),
        }
    }
}
