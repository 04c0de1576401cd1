//! `ladder`: the paper's `W_d` (section 5.1.2), for windows that divide each other.
//!
//! Lemma 5.3: at each depth, the forest has fewer open leaves than that depth's ratio. So less than
//! one channel is ever open, and (Theorem 5.4) exactly H channels are used, in any order of
//! arrival.

use std::sync::Arc;

use arrayvec::ArrayVec;

use crate::schedule::forest::{Forest, Placement, Zone};
use crate::schedule::load::FixedShare;
use crate::schedule::types::{Leaf, Period, Window};

/// `W_d`: takes the deepest open leaf on one of the rungs, or else a new channel, and hangs from it
/// a lace tree down to the last rung. Each rung divides the next.
pub fn w_d(forest: &Forest, rungs: &[Period]) -> Placement {
    let deepest = rungs
        .iter()
        .rev()
        .find_map(|rung| forest.open_at(Zone::Lace, *rung));
    let open = deepest.unwrap_or_else(|| forest.spare_root());
    hang(forest, open, rungs)
}

/// Hangs a lace tree from an open leaf that is a root or on one of the rungs, down to the last
/// rung.
pub fn hang(forest: &Forest, open: Leaf, rungs: &[Period]) -> Placement {
    let mut ratios = ArrayVec::<u32, 32>::new();
    let mut above = open.period;
    for rung in rungs.iter().filter(|rung| **rung > open.period) {
        ratios.push(rung.get() / above.get());
        above = *rung;
    }
    forest.placement(Zone::Lace, open, ratios)
}

/// Theorem 5.4, on the windows as rounded. All periods divide the longest, so a sum that is not an
/// integer misses one by 2^-32 or more, which fixed point can see.
pub fn bound(used: FixedShare) -> u64 {
    used.0.div_ceil(FixedShare::ONE.0) as u64
}

/// Periods in rising order, each of which divides the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rungs(Arc<[Period]>);

impl Rungs {
    /// Sorts the windows into a ladder. The error names two that do not divide each other.
    pub fn new(windows: impl IntoIterator<Item = Window>) -> Result<Self, String> {
        let mut rungs: Vec<Period> = windows.into_iter().map(Period::from).collect();
        rungs.sort_unstable();
        rungs.dedup();
        match rungs
            .windows(2)
            .find(|pair| pair[1].get() % pair[0].get() != 0)
        {
            Some(pair) => Err(format!(
                "each rung must divide the next, and {} slots do not divide {}",
                pair[0], pair[1]
            )),
            None if rungs.is_empty() => Err("a ladder needs at least one rung".into()),
            None => Ok(Self(rungs.into())),
        }
    }

    /// The rungs that serve the window; the last is what it rounds down to.
    pub(crate) fn up_to(&self, window: Window) -> &[Period] {
        &self.0[..self.0.partition_point(|rung| *rung <= window.into())]
    }

    pub(crate) fn periods(&self) -> &[Period] {
        &self.0
    }

    pub(crate) fn lowest(&self) -> Window {
        self.0[0].into()
    }
}
