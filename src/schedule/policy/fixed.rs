//! The paper's algorithms: `W_d`, and `W*_k`, which runs one `W_d` for each class.

use super::forest::{Forest, Placement, Zone};
use super::{Period, Window};

/// `W_d` (section 5.1.2): takes the deepest open leaf on one of the rungs, or else a new channel,
/// and hangs from it a lace tree down to the last rung. Each rung divides the next.
pub fn on_rungs(forest: &Forest, rungs: &[Period]) -> Placement {
    let lace = forest.zone(Zone::Lace);
    let open = rungs.iter().rev().find_map(|rung| lace.open_at(*rung)).unwrap_or_else(|| forest.spare_root());
    let mut above = open.period;
    let below = rungs.iter().filter(|rung| **rung > open.period);
    forest.placement(Zone::Lace, open, below.map(|rung| rung.get() / std::mem::replace(&mut above, *rung).get()))
}

/// `W_c` for a period `c * 2^v`: `W_d` on the rungs c, 2c, 4c, ... The odd part of an open leaf's
/// period names its class, so the classes keep to their own channels.
pub fn in_class(forest: &Forest, period: Period) -> Placement {
    let doublings = period.get().trailing_zeros();
    let rungs = (0..=doublings).rev().filter_map(|shift| Period::new(period.get() >> shift));
    on_rungs(forest, &rungs.collect::<arrayvec::ArrayVec<_, 32>>())
}

/// `W*_k` (section 5.2).
pub fn with_classes(forest: &Forest, window: Window, k: u32) -> Placement {
    in_class(forest, Period::new(round_down(window.get(), k)).unwrap_or(Period::ONE))
}

/// Rounds down to the nearest `c * 2^v` with odd `c < 2k`, which loses under `1/k` (Lemma 5.6).
pub fn round_down(slots: u32, k: u32) -> u32 {
    let most = k.saturating_mul(2);
    let shift = most.leading_zeros().saturating_sub(slots.leading_zeros());
    let shift = shift + u32::from(slots >> shift > most);
    slots >> shift << shift
}
