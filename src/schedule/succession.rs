//! Where the successor of a page goes, so that their name is never away for longer than the old
//! window.

use super::forest::{Placement, Zone};
use super::policy::{Policy, fixed, ladder, tight};
use super::scheduler::{Refusal, Schedule};
use super::types::{Leaf, Period, Slot, Window};

/// A page that is to be replaced.
#[derive(Clone, Copy)]
pub struct Predecessor {
    pub window: Window,
    pub leaf: Leaf,
    /// The old page's first broadcast that a change can still take away.
    pub next: Slot,
    /// The last slot in which the name must be on air again, if the broadcast in `next` is taken
    /// away.
    pub deadline: Slot,
}

/// The decision on where a page's successor goes, and how the old page hands over.
pub struct Succession {
    pub placement: Placement,
    /// Whether the old page keeps its leaf until the successor's first slot. Otherwise it gives the
    /// leaf up at once.
    pub overlaps: bool,
}

impl Schedule {
    /// Decides where a successor goes, and changes nothing. The successor may start in slot
    /// `start`.
    ///
    /// A receiver may be tuned to the old page's channel alone, so the successor leaves that
    /// channel only if no open leaf there serves the window. In order of preference, the successor
    /// goes:
    ///
    /// 1. where the policy puts it beside the old page, if that is on the same channel;
    /// 2. inside or around the old leaf;
    /// 3. on another open leaf of the same channel;
    /// 4. where the policy puts it, on another channel.
    ///
    /// An overlap takes room for both pages for a while. `sparingly` avoids that wherever it can.
    pub(crate) fn succession(
        &self,
        old: Predecessor,
        window: Window,
        start: Slot,
        sparingly: bool,
    ) -> Result<Succession, Refusal> {
        let channel = old.leaf.channel;
        let mut both = self.clone();
        both.discount(old.window);
        both.forest.soonest_from = start;
        let mut by_policy = both.within_limit(window)?;
        if let Some(placement) = by_policy.take_if(|it| it.channel == channel && !sparingly) {
            return Ok(Succession {
                placement,
                overlaps: true,
            });
        }

        let mut alone = both.clone();
        alone.forest.remove(old.window, old.leaf);
        // Whatever hangs from this leaf is on air by the old page's next turn.
        let vacated = alone
            .forest
            .open_around(channel, old.next)
            .expect("the old leaf has just opened");
        if let Some(placement) = alone.place_under(vacated, window) {
            return Ok(Succession {
                placement,
                overlaps: false,
            });
        }

        let same_channel = both
            .forest
            .longest_open_on(channel, window.into())
            .and_then(|open| both.place_under(open, window));
        if let Some(placement) = same_channel.or(by_policy) {
            let is_soon_enough = placement.leaf().first_from(start) <= old.deadline;
            return Ok(Succession {
                placement,
                overlaps: !(sparingly && is_soon_enough),
            });
        }
        let mut refusal = both.no_capacity(window);
        if let Refusal::NoCapacity {
            shortest_window, ..
        } = &mut refusal
        {
            let in_place = Window::from(vacated.period);
            *shortest_window =
                Some(shortest_window.map_or(in_place, |elsewhere| elsewhere.min(in_place)));
        }
        Err(refusal)
    }

    /// A placement under an open leaf, unless the leaf's period is longer than the window.
    fn place_under(&self, open: Leaf, window: Window) -> Option<Placement> {
        self.by_policy_under(open, window)
            .or_else(|| self.in_class_under(open, window))
    }

    /// The placement under an open leaf that the policy itself might have made.
    fn by_policy_under(&self, open: Leaf, window: Window) -> Option<Placement> {
        let is_root = open.period == Period::ONE;
        let rungs = match &self.policy {
            Policy::Dynamic => fixed::rungs_to(fixed::period_for(window, self.load.k())).to_vec(),
            Policy::Fixed(k) => fixed::rungs_to(fixed::period_for(window, k.get())).to_vec(),
            Policy::Ladder(rungs) => rungs.up_to(window).to_vec(),
            Policy::Tight => {
                let is_general =
                    is_root || self.forest.channel(open.channel)?.zone == Zone::General;
                return (is_general && open.period <= window.into())
                    .then(|| tight::split(&self.forest, &self.load, open, window));
            }
        };
        if !is_root && !rungs.contains(&open.period) {
            return None;
        }
        Some(ladder::hang(&self.forest, open, &rungs))
    }

    /// Halves an open leaf of a lace tree as often as the window allows.
    fn in_class_under(&self, open: Leaf, window: Window) -> Option<Placement> {
        let halvings = (window.get() / open.period.get()).checked_ilog2()?;
        Some(
            self.forest
                .placement(Zone::Lace, open, (0..halvings).map(|_| 2)),
        )
    }
}
