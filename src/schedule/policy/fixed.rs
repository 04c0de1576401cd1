//! `fixed:K`: the paper's `W*_k` (section 5.2), which runs one `W_d` for each of k classes.
//!
//! Lemma 5.6: rounding a window into a class costs less than `1/k` of its share. Each class leaves
//! less than one channel open, so (Lemma 5.7) at most `H (k + 1) / k + k` channels are used.

use std::num::NonZeroU32;

use arrayvec::ArrayVec;

use super::ladder::w_d;
use crate::schedule::forest::{Forest, Placement};
use crate::schedule::types::{Period, Window};

/// `W*_k`: rounds the window down into a class, and places it by that class's `W_c`.
pub fn w_star_k(forest: &Forest, window: Window, k: u32) -> Placement {
    w_c(forest, period_for(window, k))
}

/// The period that `W*_k` gives a window.
pub fn period_for(window: Window, k: u32) -> Period {
    Period::new(round_down(window.get(), k)).unwrap_or(Period::ONE)
}

/// `W_c` for a period `c * 2^v`: `W_d` on the rungs c, 2c, 4c, ... The odd part of an open leaf's
/// period names its class, so the classes keep to their own channels.
pub fn w_c(forest: &Forest, period: Period) -> Placement {
    w_d(forest, &rungs_to(period))
}

/// The rungs of a period's class, down to that period.
pub fn rungs_to(period: Period) -> ArrayVec<Period, 32> {
    let doublings = period.get().trailing_zeros();
    (0..=doublings)
        .rev()
        .filter_map(|shift| Period::new(period.get() >> shift))
        .collect()
}

/// Rounds down to the nearest `c * 2^v` with odd `c < 2k` (Lemma 5.6).
pub fn round_down(slots: u32, k: u32) -> u32 {
    let most = k.saturating_mul(2);
    let mut shift = most.leading_zeros().saturating_sub(slots.leading_zeros());
    if slots >> shift > most {
        shift += 1;
    }
    slots >> shift << shift
}

/// `H (k + 1) / k + k`, rounded down (Lemma 5.7, and Lemma 4.8 for bins).
pub fn bound(h: u32, k: NonZeroU32) -> u64 {
    u64::from(h) + u64::from(h / k) + u64::from(k.get())
}
