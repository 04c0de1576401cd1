//! `dynamic`: the paper's `W*_dyn` (section 5.2), the default policy.
//!
//! It is `W*_k` with a k that grows as the square root of the load. Few classes leave few channels
//! half empty while the load is small, and many classes lose little to rounding (Lemma 5.6) once it
//! is large. Theorem 5.9: at most `H + 4 sqrt(H)` channels are used.

use super::fixed::w_star_k;
use crate::schedule::forest::{Forest, Placement};
use crate::schedule::load::Load;
use crate::schedule::types::Window;

/// `W*_dyn`. `load` is that of the pages before this one.
pub fn w_star_dyn(forest: &Forest, load: &Load, window: Window) -> Placement {
    w_star_k(forest, window, load.k())
}

/// `H + 4 sqrt(H)`, rounded down (Theorem 5.9, and Theorem 4.10 for bins).
pub fn bound(h: u32) -> u64 {
    u64::from(h) + (16 * u64::from(h)).isqrt()
}
