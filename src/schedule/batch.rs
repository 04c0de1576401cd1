//! Placing many pages at once.

use super::forest::Zone;
use super::load::Share;
use super::policy::Policy;
use super::policy::offline::{self, Step};
use super::scheduler::{Refusal, Schedule};
use super::types::{Leaf, PageId, Period, Slot, Window};

/// In which order the pages of a batch are placed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// One by one, as listed.
    #[default]
    Given,
    /// Whichever way a bounded search finds to take the fewest channels; never more than `Given`.
    Best,
}

/// How many runs of open leaves the search is told of, beyond one for each page of the batch.
const SPARE_RUNS: usize = 256;

/// A schedule with the batch in it and the pages' leaves, or the index of a page that was refused.
type BatchAttempt = Result<(Schedule, Vec<Leaf>), (usize, Refusal)>;

impl Schedule {
    /// Places all the pages or none, with ids from `first` on, and returns their leaves in the
    /// same order. The error has the index of a page that was refused.
    pub fn place_all(
        &mut self,
        first: PageId,
        windows: &[Window],
        order: Order,
    ) -> Result<Vec<Leaf>, (usize, Refusal)> {
        self.place_all_from(first, windows, &|_| Slot(0), order)
    }

    /// Places all the pages or none, as `place_all` does, with each page as soon as may be from the
    /// slot that `start` gives for its index.
    pub(crate) fn place_all_from(
        &mut self,
        first: PageId,
        windows: &[Window],
        start: &dyn Fn(usize) -> Slot,
        order: Order,
    ) -> Result<Vec<Leaf>, (usize, Refusal)> {
        let (schedule, leaves) = arrange(
            Batch {
                start: self,
                first,
                windows,
                first_slots: start,
            },
            order,
        )?;
        *self = schedule;
        Ok(leaves)
    }
}

/// Places page `first + i` with window `windows[i]`, for each i, on a clone of `start`.
fn arrange(batch: Batch, order: Order) -> BatchAttempt {
    let Batch { start, windows, .. } = batch;
    let mut best = batch.in_sequence(0..windows.len());
    if order == Order::Given {
        return best;
    }
    // No page moves, so what the old ones lost to rounding is lost for good.
    let mut load = start.forest.used();
    for window in windows {
        load += Share::one_in(window.get());
    }
    let fewest = start.channels().max(load.0.div_ceil(Share::ONE.0) as u32);
    // The most channels that would be an improvement, if one is possible.
    let to_beat = |best: &BatchAttempt| {
        let most = match best {
            Ok((schedule, _)) => schedule.channels().checked_sub(1),
            Err(_) => Some(start.max_channels.max(start.channels())),
        };
        most.filter(|most| *most >= fewest)
    };
    let Some(most) = to_beat(&best) else {
        return best;
    };
    let mut rising: Vec<usize> = (0..windows.len()).collect();
    rising.sort_by_key(|index| windows[*index]);

    if start.policy == Policy::Tight
        && let Some(found) =
            batch.searched(&rising, fewest - start.channels(), most - start.channels())
    {
        best = Ok(found);
        // Only the policy can use the pool's leaves, which the search does not see.
        if start.forest.zone(Zone::Lace).channels == 0 {
            return best;
        }
    }
    // Falling order lets `W*_dyn` place the most pages while it has the fewest classes.
    let orders: &[bool] = if start.policy == Policy::Tight {
        &[false]
    } else {
        &[false, true]
    };
    for &falling in orders {
        let Some(most) = to_beat(&best) else { break };
        let other = if falling {
            batch.in_sequence(rising.iter().rev().copied())
        } else {
            batch.in_sequence(rising.iter().copied())
        };
        if other
            .as_ref()
            .is_ok_and(|(schedule, _)| schedule.channels() <= most)
        {
            best = other;
        }
    }
    best
}

#[derive(Clone, Copy)]
struct Batch<'a> {
    start: &'a Schedule,
    first: PageId,
    windows: &'a [Window],
    /// The slot from which each page may be on air.
    first_slots: &'a dyn Fn(usize) -> Slot,
}

impl Batch<'_> {
    fn id(&self, index: usize) -> PageId {
        PageId(self.first.0 + index as u64)
    }

    fn draft(&self) -> (Schedule, Vec<Leaf>) {
        (
            self.start.clone(),
            vec![self.start.forest.spare_root(); self.windows.len()],
        )
    }

    /// Leaves each page to the policy.
    fn in_sequence(&self, sequence: impl Iterator<Item = usize>) -> BatchAttempt {
        let (mut schedule, mut leaves) = self.draft();
        for index in sequence {
            leaves[index] = schedule
                .place_from(
                    self.id(index),
                    self.windows[index],
                    (self.first_slots)(index),
                )
                .map_err(|refusal| (index, refusal))?;
        }
        Ok((schedule, leaves))
    }

    /// The search's best, if it opens from `fewest` to `most` channels and does not break a guard
    /// that held.
    fn searched(&self, rising: &[usize], fewest: u32, most: u32) -> Option<(Schedule, Vec<Leaf>)> {
        let windows = rising
            .iter()
            .map(|index| self.windows[*index].get())
            .collect();
        let open = self
            .start
            .forest
            .open_runs(Zone::General)
            .take(rising.len() + SPARE_RUNS);
        let steps = offline::plan(
            windows,
            open.map(|run| (run.period.get(), run.count)),
            fewest,
            most,
        )?;
        let (schedule, leaves) = self.replay(rising, &steps)?;
        if self.start.within_guard() && !schedule.within_guard() {
            return None;
        }
        Some((schedule, leaves))
    }

    /// Carries out a plan on the forest. Open leaves of one period are all alike to it.
    fn replay(&self, rising: &[usize], steps: &[Step]) -> Option<(Schedule, Vec<Leaf>)> {
        let (mut schedule, mut leaves) = self.draft();
        let mut pages = rising.iter().copied();
        for step in steps {
            let arities = step.arities();
            for (nth, index) in (0..step.pages).zip(&mut pages) {
                // The pages fill the subtree depth first, so the nth finds open the highest node
                // that it is first in.
                let mut depth = 0;
                let mut below = step.quotient;
                while nth % below != 0 {
                    below /= arities[depth];
                    depth += 1;
                }
                schedule.forest.soonest_from = (self.first_slots)(index);
                let forest = &schedule.forest;
                let open = match Period::new(step.open * (step.quotient / below))? {
                    Period::ONE => forest.spare_root(),
                    period => forest.open_at(Zone::General, period)?,
                };
                let placement =
                    forest.placement(Zone::General, open, arities[depth..].iter().copied());
                schedule.apply(self.id(index), self.windows[index], &placement);
                leaves[index] = placement.leaf();
            }
        }
        Some((schedule, leaves))
    }
}
