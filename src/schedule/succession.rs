//! Where the successor of a page goes, so that their name is never away for longer than the old window.

use super::forest::{Placement, Zone};
use super::policy::{Policy, fixed, ladder, tight};
use super::scheduler::{Refusal, Schedule};
use super::types::{Leaf, Period, Slot, Window};

/// A page that is to be replaced.
#[derive(Clone, Copy)]
pub struct Predecessor {
    pub window: Window,
    pub leaf: Leaf,
    /// Its first broadcast that a change can still take away.
    pub next: Slot,
    /// The last slot in which the name must be on air again, if that broadcast is taken away.
    pub deadline: Slot,
}

pub struct Succession {
    pub placement: Placement,
    /// The old page keeps its leaf until the successor's first slot. Otherwise it gives it up at once.
    pub overlaps: bool,
}

impl Schedule {
    /// Decides, and changes nothing. The successor may start in slot `start`. In order of preference, it goes:
    ///
    /// 1. where the policy puts it beside the old page, in a channel that is in use (make before break),
    ///    unless `sparingly`, since that takes room for both for a while;
    /// 2. inside or around the old leaf, with the period that the policy gives;
    /// 3. where the policy puts it without the old page, if that is soon enough and opens no channel;
    /// 4. beside the old page on a new channel;
    /// 5. inside or around the old leaf, with the longest period that its channel allows.
    pub(crate) fn succession(
        &self,
        old: Predecessor,
        window: Window,
        start: Slot,
        sparingly: bool,
    ) -> Result<Succession, Refusal> {
        let overlapping = |placement| {
            Ok(Succession {
                placement,
                overlaps: true,
            })
        };
        let at_once = |placement| {
            Ok(Succession {
                placement,
                overlaps: false,
            })
        };

        let mut both = self.clone();
        both.discount(old.window);
        both.forest.soonest_from = start;
        let beside = both.within_limit(window)?;
        if let Some(placement) = &beside
            && !sparingly
            && !both.forest.is_spare(placement.channel)
        {
            return overlapping(placement.clone());
        }

        let mut alone = both.clone();
        alone.forest.remove(old.window, old.leaf);
        // Whatever hangs from here is on air by the old page's next turn.
        let open = alone
            .forest
            .open_around(old.leaf.channel, old.next)
            .expect("the old leaf has just opened");
        if let Some(placement) = alone.by_policy_under(open, window) {
            return at_once(placement);
        }
        if let Some(placement) = alone.within_limit(window)?
            && !alone.forest.is_spare(placement.channel)
            && placement.leaf().first_from(start) <= old.deadline
        {
            return at_once(placement);
        }
        if let Some(placement) = beside {
            return overlapping(placement);
        }
        if let Some(placement) = alone.in_class_under(open, window) {
            return at_once(placement);
        }
        let mut refusal = both.no_capacity(window);
        if let Refusal::NoCapacity {
            shortest_window, ..
        } = &mut refusal
        {
            let in_place = Window::from(open.period);
            *shortest_window =
                Some(shortest_window.map_or(in_place, |elsewhere| elsewhere.min(in_place)));
        }
        Err(refusal)
    }

    /// The placement under an open leaf that the policy itself might have made.
    fn by_policy_under(&self, open: Leaf, window: Window) -> Option<Placement> {
        let is_root = open.period == Period::ONE;
        let rungs = match &self.policy {
            Policy::Dynamic => fixed::rungs_to(fixed::period_for(window, self.load.k())).to_vec(),
            Policy::Fixed(k) => fixed::rungs_to(fixed::period_for(window, k.get())).to_vec(),
            Policy::Ladder(rungs) => rungs.up_to(window).to_vec(),
            Policy::Tight if open.period > window.into() => return None,
            Policy::Tight
                if is_root || self.forest.channel(open.channel)?.zone == Zone::General =>
            {
                return Some(tight::split(&self.forest, &self.load, open, window));
            }
            Policy::Tight => return self.in_class_under(open, window),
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
