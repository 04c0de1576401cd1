//! A forest under a policy: decide, then apply.

use super::forest::{Forest, Placement, Zone};
use super::load::Load;
use super::policy::{Policy, dynamic, fixed, ladder, tight};
use super::types::{ChannelId, Leaf, PageId, Slot, Window};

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
    fits + if tight_has_room {
        "; the tight policy would have found room"
    } else {
        ""
    }
}

/// The leaves of all pages: which page has each slot of each channel.
///
/// A schedule owns a tree for each channel, the [`Policy`] that chooses leaves, and the exact load
/// of its pages. It knows a page only by its id. The caller chooses the ids, and keeps each page's
/// window and [`Leaf`].
///
/// Create one with [`Schedule::new`], and perhaps [`Schedule::with_max_channels`]. Add pages with
/// [`Schedule::place`] or [`Schedule::place_all`], and take them out with [`Schedule::retire`]. At
/// any time, [`Schedule::page_at`] says what to broadcast, and [`Schedule::channels`] can be
/// compared with [`Schedule::min_channels`] and [`Schedule::channel_bound`].
///
/// These always hold:
///
/// - No slot has two pages, and no page's period is longer than its window.
/// - No page ever moves: it keeps its leaf until it is retired.
/// - A call that is refused changes no page's leaf.
/// - The same calls give the same leaves, since a schedule uses no clock, I/O or outside
///   randomness.
///
/// Cloning is O(1), so a clone serves as a snapshot or as a draft to throw away.
#[derive(Clone, Debug)]
pub struct Schedule {
    pub(crate) policy: Policy,
    pub(crate) max_channels: u32,
    pub(crate) forest: Forest,
    pub(crate) load: Load,
    /// Whether any page has been retired or replaced. The policies' bounds are proven for arrivals
    /// only.
    pub(crate) any_retired: bool,
}

impl Schedule {
    /// An empty schedule that opens as many channels as it needs.
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            max_channels: u32::MAX,
            forest: Forest::default(),
            load: Load::default(),
            any_retired: false,
        }
    }

    /// Refuses pages that would put more than `max_channels` in use.
    #[must_use]
    pub fn with_max_channels(self, max_channels: u32) -> Self {
        Self {
            max_channels,
            ..self
        }
    }

    /// Gives a page its leaf, for good. `page` must not be in the schedule.
    pub fn place(&mut self, page: PageId, window: Window) -> Result<Leaf, Refusal> {
        self.place_from(page, window, Slot(0))
    }

    /// Gives a page its leaf as `place` does, on the offset that comes soonest from `start`. The
    /// leaf's channel and period do not depend on `start`.
    pub(crate) fn place_from(
        &mut self,
        page: PageId,
        window: Window,
        start: Slot,
    ) -> Result<Leaf, Refusal> {
        self.forest.soonest_from = start;
        let placement = self.decide(window)?;
        self.apply(page, window, &placement);
        Ok(placement.leaf())
    }

    /// Frees the leaf that `page` got for `window`. Returns false, and changes nothing, if the
    /// page does not hold that leaf.
    pub fn retire(&mut self, page: PageId, window: Window, leaf: Leaf) -> bool {
        let node = self
            .forest
            .channel(leaf.channel)
            .and_then(|channel| channel.tree.find(leaf.period, leaf.offset));
        let held =
            node.is_some_and(|node| node.page() == Some(page)) && self.load.pages_of(window) > 0;
        if held {
            self.discount(window);
            self.forest.remove(window, leaf);
        }
        held
    }

    /// Takes a page out of the load, while it keeps its leaf.
    pub(crate) fn discount(&mut self, window: Window) {
        self.load.remove(window);
        self.any_retired = true;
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
        if self.any_retired {
            return None;
        }
        let h = self.min_channels();
        match &self.policy {
            Policy::Dynamic => Some(dynamic::bound(h)),
            Policy::Fixed(k) => Some(fixed::bound(h, *k)),
            Policy::Ladder(_) => Some(ladder::bound(self.forest.used())),
            Policy::Tight => {
                let bound = dynamic::bound(h);
                // At the limit `tight` may take a leaf that the guard forbids, but it opens no more
                // channels.
                let held_by_limit = self.at_limit() && u64::from(self.channels()) <= bound;
                (self.within_guard() || held_by_limit).then_some(bound)
            }
        }
    }

    pub(super) fn within_guard(&self) -> bool {
        tight::within_guard(&self.forest, &self.load)
    }

    pub(super) fn decide_by_tight(&self, window: Window) -> Option<Placement> {
        tight::decide(&self.forest, &self.load, self.at_limit(), window)
    }

    /// The placement that gave a seated page its leaf.
    pub(crate) fn placement_of(&self, leaf: Leaf) -> Placement {
        let zone = self
            .forest
            .channel(leaf.channel)
            .map(|channel| channel.zone)
            .unwrap_or_default();
        self.forest.placement(zone, leaf, [])
    }

    /// Seats a page where it was once placed, without asking the policy.
    pub(crate) fn restore(
        &mut self,
        page: PageId,
        window: Window,
        placement: &Placement,
    ) -> Result<(), &'static str> {
        self.forest.insert(page, window, placement)?;
        self.load.add(window);
        Ok(())
    }

    /// Applies a decision that was made on this very forest.
    pub(super) fn apply(&mut self, page: PageId, window: Window, placement: &Placement) {
        self.restore(page, window, placement)
            .expect("a policy takes an open leaf that serves the window");
    }

    pub(super) fn at_limit(&self) -> bool {
        self.channels() >= self.max_channels
    }

    pub(super) fn decide(&self, window: Window) -> Result<Placement, Refusal> {
        self.within_limit(window)?
            .ok_or_else(|| self.no_capacity(window))
    }

    /// The policy's choice, or `None` if that needs a channel past the limit.
    pub(super) fn within_limit(&self, window: Window) -> Result<Option<Placement>, Refusal> {
        let placement = match &self.policy {
            Policy::Dynamic => dynamic::w_star_dyn(&self.forest, &self.load, window),
            Policy::Fixed(k) => fixed::w_star_k(&self.forest, window, k.get()),
            Policy::Tight => return Ok(self.decide_by_tight(window)),
            Policy::Ladder(rungs) => match rungs.up_to(window) {
                [] => {
                    return Err(Refusal::BelowLadder {
                        window,
                        lowest: rungs.lowest(),
                    });
                }
                rungs => ladder::w_d(&self.forest, rungs),
            },
        };
        if self.at_limit() && self.forest.is_spare(placement.channel) {
            return Ok(None);
        }
        Ok(Some(placement))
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
            shortest_window: [Zone::Lace, Zone::General]
                .into_iter()
                .filter_map(shortest_in)
                .min(),
            tight_has_room: self.policy == Policy::Dynamic
                && self.decide_by_tight(window).is_some(),
        }
    }
}
