//! A forest under a policy: decide, then apply.

use super::forest::{Forest, Placement, Zone};
use super::load::Load;
use super::policy::fallback::Fallback;
use super::policy::{Policy, dynamic, fixed, ladder, tight};
use super::refusal::Refusal;
use super::rules::{PlacementRequest, Rules};
use super::types::{ChannelId, Leaf, PageId, Slot, Window};

/// The leaves of all pages: which page has each slot of each channel.
///
/// A schedule owns a tree for each channel, the [`Policy`] that chooses leaves, and the exact load
/// of its pages. It knows a page only by its id. The caller chooses the ids, and keeps each page's
/// window and [`Leaf`].
///
/// Create one with [`Schedule::new`], and perhaps [`Schedule::with_max_channels`]. Add pages with
/// [`Schedule::place`] or [`Schedule::place_all`], which also have forms that take [`Rules`], and
/// take them out with [`Schedule::retire`]. At any time, [`Schedule::page_at`] says what to
/// broadcast, and [`Schedule::channels`] can be compared with [`Schedule::min_channels`] and
/// [`Schedule::channel_bound`].
///
/// These always hold:
///
/// - No slot has two pages, no page's period is longer than its window, and each leaf obeys its
///   page's rules.
/// - At the channel limit, a page with no rule is refused only if no open leaf serves its window.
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
    /// Whether any page has had a rule, or has taken a leaf at the channel limit that its policy
    /// would not have. The policies' bounds are not proven for such a schedule.
    pub(crate) is_off_policy: bool,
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
            is_off_policy: false,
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
        self.place_with_rules(page, window, Rules::NONE)
    }

    /// Gives a page a leaf that obeys its rules, for good. `page` must not be in the schedule.
    pub fn place_with_rules(
        &mut self,
        page: PageId,
        window: Window,
        rules: Rules,
    ) -> Result<Leaf, Refusal> {
        self.place_requested(PlacementRequest::new(page, window, rules), None)
    }

    /// Gives a page its leaf. The windows of `expected`, or else those in the schedule, vote on how
    /// a page that the policy does not place splits its leaf.
    pub(crate) fn place_requested(
        &mut self,
        request: PlacementRequest,
        expected: Option<&Load>,
    ) -> Result<Leaf, Refusal> {
        self.prepare(request)?;
        let placement = match self.by_policy_if_allowed(request) {
            Some(placement) => placement,
            None => {
                let found = self.by_fallback(request, expected.unwrap_or(&self.load));
                let placement = found.ok_or_else(|| self.no_room(request))?;
                self.is_off_policy = true;
                placement
            }
        };
        self.is_off_policy |= !request.rules.is_none();
        self.apply(request.page, request.window, &placement);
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
        if self.any_retired || self.is_off_policy {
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

    /// Checks a request, and readies the forest for the searches that it needs. No leaf changes.
    pub(super) fn prepare(&mut self, request: PlacementRequest) -> Result<(), Refusal> {
        self.check(request.window, request.rules)?;
        self.forest.soonest_from = request.phase.unwrap_or(request.start);
        if let Some(channel) = request.rules.on_channel {
            self.forest.index_channel(channel);
        }
        Ok(())
    }

    /// Where a prepared request would be placed. `None` if it would be refused.
    pub(super) fn choose(&self, request: PlacementRequest) -> Option<Placement> {
        self.by_policy_if_allowed(request)
            .or_else(|| self.by_fallback(request, &self.load))
    }

    /// The policy's own choice, or `None` if that needs a channel past the limit. The window must
    /// have passed `check`.
    pub(super) fn by_policy(&self, window: Window) -> Option<Placement> {
        let Self { forest, load, .. } = self;
        let placement = match &self.policy {
            Policy::Dynamic => dynamic::w_star_dyn(forest, load, window),
            Policy::Fixed(k) => fixed::w_star_k(forest, window, k.get()),
            Policy::Tight => return tight::decide(forest, load, self.at_limit(), window),
            Policy::Ladder(rungs) => ladder::w_d(forest, rungs.up_to(window)),
        };
        let is_past_limit = self.at_limit() && forest.is_spare(placement.channel);
        (!is_past_limit).then_some(placement)
    }

    /// The policy's own choice, if it obeys the rules. An exact page never takes it, since the
    /// policy may open a channel while an open leaf divides the period.
    fn by_policy_if_allowed(&self, request: PlacementRequest) -> Option<Placement> {
        let PlacementRequest { window, rules, .. } = request;
        if rules.is_exact(window) {
            return None;
        }
        self.by_policy(window)
            .filter(|placement| rules.allows(placement.leaf()))
    }

    /// The best open leaf that the rules allow, or else an empty channel if the limit allows one.
    fn by_fallback(&self, request: PlacementRequest, load: &Load) -> Option<Placement> {
        let fallback = self.fallback(request, load);
        fallback.best_open().or_else(|| {
            let wanted = request.rules.on_channel;
            let root = wanted.map_or_else(|| self.forest.spare_root(), Leaf::root);
            let may_open = !self.at_limit() && self.forest.is_spare(root.channel);
            may_open.then(|| fallback.split(root))?
        })
    }

    pub(super) fn fallback<'a>(
        &'a self,
        request: PlacementRequest,
        load: &'a Load,
    ) -> Fallback<'a> {
        Fallback {
            forest: &self.forest,
            load,
            request,
            new_zone: match self.policy {
                Policy::Tight => Zone::General,
                _ => Zone::Lace,
            },
        }
    }
}
