//! Placing many pages at once.

use super::forest::Zone;
use super::load::{FixedShare, Load};
use super::policy::Policy;
use super::policy::offline::{self, Step};
use super::refusal::Refusal;
use super::rules::{PlacementRequest, Rules};
use super::scheduler::Schedule;
use super::types::{Leaf, PageId, Period, Window};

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

/// A batch of more pages than this searches less for each page's start.
const LARGE_BATCH_PAGES: usize = 1_000;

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
        let request =
            |at: usize| PlacementRequest::new(nth_id(first, at), windows[at], Rules::NONE);
        self.place_all_requested(windows.len(), &request, order)
    }

    /// Places all the pages or none, as `place_all` does, each on a leaf that obeys its rules.
    pub fn place_all_with_rules(
        &mut self,
        first: PageId,
        pages: &[(Window, Rules)],
        order: Order,
    ) -> Result<Vec<Leaf>, (usize, Refusal)> {
        let request =
            |at: usize| PlacementRequest::new(nth_id(first, at), pages[at].0, pages[at].1);
        self.place_all_requested(pages.len(), &request, order)
    }

    /// Places `len` pages or none, as `place_all` does. `request` gives the page for each index.
    pub(crate) fn place_all_requested(
        &mut self,
        len: usize,
        request: &dyn Fn(usize) -> PlacementRequest,
        order: Order,
    ) -> Result<Vec<Leaf>, (usize, Refusal)> {
        let batch = Batch {
            start: self,
            len,
            request: &|index| PlacementRequest {
                is_in_large_batch: len > LARGE_BATCH_PAGES,
                ..request(index)
            },
        };
        let (schedule, leaves) = arrange(batch, order)?;
        *self = schedule;
        Ok(leaves)
    }
}

fn nth_id(first: PageId, index: usize) -> PageId {
    PageId(first.0 + index as u64)
}

/// Places the batch's pages on a clone of its `start`.
fn arrange(batch: Batch, order: Order) -> BatchAttempt {
    let start = batch.start;
    let mut best = batch.in_sequence(0..batch.len, None);
    if order == Order::Given {
        return best;
    }
    let windows: Vec<Window> = batch.requests().map(|request| request.window).collect();
    // No page moves, so what the old ones lost to rounding is lost for good.
    let mut load = start.forest.used();
    for window in &windows {
        load += FixedShare::one_in(window.get());
    }
    let fewest = start
        .channels()
        .max(load.0.div_ceil(FixedShare::ONE.0) as u32);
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

    if batch.requests().any(|request| !request.rules.is_none()) {
        for other in batch.with_rules(rising) {
            if to_beat(&best).is_some_and(|most| other.0.channels() <= most) {
                best = Ok(other);
            }
        }
        return best;
    }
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
            batch.in_sequence(rising.iter().rev().copied(), None)
        } else {
            batch.in_sequence(rising.iter().copied(), None)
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

/// The pages to place, and the schedule to place them on.
#[derive(Clone, Copy)]
struct Batch<'a> {
    start: &'a Schedule,
    len: usize,
    /// Gives the page for each index below `len`.
    request: &'a dyn Fn(usize) -> PlacementRequest,
}

impl Batch<'_> {
    fn requests(&self) -> impl Iterator<Item = PlacementRequest> {
        (0..self.len).map(self.request)
    }

    /// A clone of the schedule, and a placeholder for the leaf of each page.
    fn draft(&self) -> (Schedule, Vec<Leaf>) {
        (
            self.start.clone(),
            vec![self.start.forest.spare_root(); self.len],
        )
    }

    /// Places the pages with these indices one by one. `expected` is as for `place_requested`.
    fn in_sequence(
        &self,
        sequence: impl Iterator<Item = usize>,
        expected: Option<&Load>,
    ) -> BatchAttempt {
        let (mut schedule, mut leaves) = self.draft();
        for index in sequence {
            leaves[index] = schedule
                .place_requested((self.request)(index), expected)
                .map_err(|refusal| (index, refusal))?;
        }
        Ok((schedule, leaves))
    }

    /// The arrangements that are tried for a batch with rules, which the offline search does not
    /// know. In each, pages that ask for a channel go first, and all windows vote on every split.
    /// One takes the other pages in `rising` order. Another takes all pages with rules before the
    /// rest, which then get their own best order.
    fn with_rules(&self, mut rising: Vec<usize>) -> impl Iterator<Item = (Schedule, Vec<Leaf>)> {
        let rules = |index: &usize| (self.request)(*index).rules;
        let mut expected = self.start.load.clone();
        for request in self.requests() {
            expected.add(request.window);
        }
        rising.sort_by_key(|index| rules(index).on_channel.is_none());
        let mixed = self.in_sequence(rising.iter().copied(), Some(&expected));

        let (plain, ruled): (Vec<usize>, _) = rising.iter().partition(|at| rules(at).is_none());
        let rules_first = || {
            let (start, mut leaves) = self.in_sequence(ruled.into_iter(), Some(&expected)).ok()?;
            let rest = Batch {
                start: &start,
                len: plain.len(),
                request: &|nth| (self.request)(plain[nth]),
            };
            let (schedule, more) = arrange(rest, Order::Best).ok()?;
            for (index, leaf) in plain.iter().zip(more) {
                leaves[*index] = leaf;
            }
            Some((schedule, leaves))
        };
        let rules_first = (!plain.is_empty()).then(rules_first).flatten();
        mixed.into_iter().chain(rules_first)
    }

    /// The best arrangement that the offline search finds with `fewest` to `most` new channels.
    /// `None` if there is none, or if it would take the schedule past the guard of `tight`.
    fn searched(&self, rising: &[usize], fewest: u32, most: u32) -> Option<(Schedule, Vec<Leaf>)> {
        let windows = rising
            .iter()
            .map(|index| (self.request)(*index).window.get())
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

    /// Places the pages as the offline search's steps say. A step names only a period, so it may
    /// take any open leaf that has it.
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
                let request = (self.request)(index);
                schedule.forest.soonest_from = request.start;
                let forest = &schedule.forest;
                let open = match Period::new(step.open * (step.quotient / below))? {
                    Period::ONE => forest.spare_root(),
                    period => forest.open_at(Zone::General, period)?,
                };
                let placement =
                    forest.placement(Zone::General, open, arities[depth..].iter().copied());
                schedule.apply(request.page, request.window, &placement);
                leaves[index] = placement.leaf();
            }
        }
        Some((schedule, leaves))
    }
}
