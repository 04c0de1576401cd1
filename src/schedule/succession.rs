//! Where the successor of a page goes, so that their name is never away for longer than the old
//! window.

use super::forest::{Placement, Zone};
use super::policy::{Policy, fixed, ladder, tight};
use super::refusal::Refusal;
use super::rules::PlacementRequest;
use super::scheduler::Schedule;
use super::types::{Leaf, Period, Slot, Window};

/// A page that is to be replaced.
#[derive(Clone, Copy)]
pub struct Predecessor {
    pub window: Window,
    pub leaf: Leaf,
    /// The old page's first broadcast that a change can still take away.
    pub next: Slot,
    /// The last slot in which the name must be on air again, if the broadcast in `next` is taken
    /// away. A page that is waiting for its start has no such slot, and gives the highest.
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
    /// Decides where a successor goes, and changes no leaf.
    ///
    /// A receiver may be tuned to the old page's channel alone, so the successor leaves that
    /// channel only if no open leaf there serves it. In order of preference, the successor goes:
    ///
    /// 1. where the policy puts it beside the old page, if that is on the same channel and the
    ///    successor has no rule;
    /// 2. inside or around the old leaf;
    /// 3. on another open leaf of the same channel;
    /// 4. where a new page would go, on another channel.
    ///
    /// An overlap takes room for both pages for a while. `sparingly` avoids that wherever it can.
    pub(crate) fn succession(
        &mut self,
        old: Predecessor,
        request: PlacementRequest,
        sparingly: bool,
    ) -> Result<Succession, Refusal> {
        let PlacementRequest { window, rules, .. } = request;
        let channel = old.leaf.channel;
        self.prepare(request)?;
        self.forest.index_channel(channel);
        let mut both = self.clone();
        both.discount(old.window);
        if rules.is_none()
            && !sparingly
            && let Some(placement) = both.by_policy(window).filter(|it| it.channel == channel)
        {
            return Ok(Succession {
                placement,
                overlaps: true,
            });
        }

        let mut alone = both.clone();
        alone.forest.remove(old.window, old.leaf);
        let may_stay = rules.on_channel.is_none_or(|wanted| wanted == channel);
        let staying = PlacementRequest {
            rules: rules.with_channel(channel),
            ..request
        };
        if may_stay && let Some(succession) = alone.in_place_of(old, request, staying) {
            return Ok(succession);
        }

        let beside = if rules.is_none() {
            let period = both.forest.longest_open(Some(channel), window.get());
            let open = period.and_then(|it| both.forest.open_leaves(Some(channel), it).next());
            open.and_then(|open| both.place_under(open, window))
        } else if may_stay {
            both.fallback(staying, &both.load).best_open()
        } else {
            None
        };
        let placement = beside
            .or_else(|| both.choose(request))
            .ok_or_else(|| alone.no_room(request))?;
        let is_soon_enough = placement.leaf().first_from(request.start) <= old.deadline;
        Ok(Succession {
            placement,
            overlaps: !(sparingly && is_soon_enough),
        })
    }

    /// The succession that needs no more room than the old page has left, in a schedule that the
    /// old page has just been taken out of. `staying` is `request`, kept to the old channel.
    fn in_place_of(
        &mut self,
        old: Predecessor,
        request: PlacementRequest,
        staying: PlacementRequest,
    ) -> Option<Succession> {
        let at_once = |placement| Succession {
            placement,
            overlaps: false,
        };
        // Whatever hangs from this leaf can be on air by the old page's next turn.
        let vacated = self
            .forest
            .open_around(old.leaf.channel, old.next)
            .expect("the old leaf has just opened");
        if request.rules.is_none() {
            return self.place_under(vacated, request.window).map(at_once);
        }
        if request.phase.is_some() {
            let fallback = self.fallback(staying, &self.load);
            let placement = fallback.best_open().or_else(|| fallback.split(vacated))?;
            if placement.leaf().first_from(request.start) <= old.deadline {
                return Some(at_once(placement));
            }
            if placement.offset % vacated.period.get() != vacated.offset {
                return Some(Succession {
                    placement,
                    overlaps: true,
                });
            }
        }
        // The successor takes the old page's next turn, which spares a short gap.
        self.forest.soonest_from = old.next;
        self.fallback(staying, &self.load)
            .split(vacated)
            .map(at_once)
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
