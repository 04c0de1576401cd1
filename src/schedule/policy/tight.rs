//! `tight`: best fit on general trees, behind a guard that keeps the bound of `W*_dyn`.
//!
//! The costs only rank the choices; the bound rests on the guard alone. `docs/reference/tight.md`
//! has the proof.

use std::cmp::Reverse;

use arrayvec::ArrayVec;

use super::dynamic::w_star_dyn;
use super::fixed::{round_down, w_c};
use crate::schedule::factors::{self, largest_prime};
use crate::schedule::forest::{Forest, Placement, Zone};
use crate::schedule::load::{FixedShare, Load};
use crate::schedule::types::{Leaf, Period, Window};

/// Quotients are cut to 12 leading bits, which costs under 1/2048 of a page's share.
const CLASSES: u32 = 2048;
/// After this many open periods for one page, only one in each octave is weighed.
const CANDIDATES: u32 = 8;
/// How many of the windows in the schedule have a say in the order of a page's splits.
const VOTERS: usize = 16;
/// The cost of a period that is one slot shorter than its window.
const SLOT: u64 = 1 << 16;

/// The leaf for a page, or `None` at the channel limit if no open leaf serves the window.
pub fn decide(forest: &Forest, load: &Load, at_limit: bool, window: Window) -> Option<Placement> {
    let affordable = |more_taken| guard(forest, load, more_taken, FixedShare::one_in(window.get()));
    choose(forest, load, at_limit, window, affordable)
}

/// The cheapest choice among those whose addition to `T + R` is affordable, or else the pool.
pub fn choose(
    forest: &Forest,
    load: &Load,
    at_limit: bool,
    window: Window,
    affordable: impl Fn(FixedShare) -> bool,
) -> Option<Placement> {
    let prices = Prices::new(forest, load, window, 1);

    let best_in = |zone| prices.best(zone, |most| forest.zone(zone).longest_open(most));
    let own = best_in(Zone::General);
    let pooled =
        best_in(Zone::Lace).filter(|fit| at_limit || affordable(FixedShare::one_in(fit.period())));
    let mut best = own.into_iter().chain(pooled).min_by_key(|fit| fit.cost);
    if !at_limit && best.is_none_or(|best| best.cost > prices.channel) {
        let root = prices.fit(Zone::General, Period::ONE);
        if best.is_none_or(|best| best.cost > prices.channel + root.cost)
            && affordable(FixedShare::ONE)
        {
            best = Some(root);
        }
    }
    let fit = match best {
        Some(fit) => fit,
        None if at_limit => return None,
        None => return Some(w_star_dyn(forest, load, window)),
    };

    let open = match (fit.zone, fit.open) {
        (Zone::Lace, open) => return Some(w_c(forest, open.times(fit.quotient)?)),
        (Zone::General, Period::ONE) => forest.spare_root(),
        (Zone::General, open) => forest.open_at(Zone::General, open)?,
    };
    Some(hang(forest, load, open, fit.quotient))
}

/// The cheapest way to split this open leaf of a general tree, which serves the window.
pub fn split(forest: &Forest, load: &Load, open: Leaf, window: Window) -> Placement {
    let fit = Prices::new(forest, load, window, 1).fit(Zone::General, open.period);
    hang(forest, load, open, fit.quotient)
}

/// The placement that splits an open leaf of a general tree `quotient` ways in all.
fn hang(forest: &Forest, load: &Load, open: Leaf, quotient: u32) -> Placement {
    let primes = factors::primes(quotient);
    let arities = arities(load, open.period, primes, TieBreak::SmallestPrime);
    forest.placement(Zone::General, open, arities)
}

/// The open period that is cheapest to split into a period of `least` slots or more. Given a number
/// of slots, `longest_open` must return the longest open period up to that which can be split so.
pub fn best_period(
    forest: &Forest,
    load: &Load,
    window: Window,
    least: u32,
    longest_open: impl Fn(u32) -> Option<Period>,
) -> Option<Period> {
    let fit = Prices::new(forest, load, window, least).best(Zone::General, longest_open)?;
    Some(fit.open)
}

/// The cheapest number of ways to split a leaf of period `open` into `least` slots or more.
pub fn best_quotient(
    forest: &Forest,
    load: &Load,
    window: Window,
    least: u32,
    open: Period,
) -> u32 {
    let fit = Prices::new(forest, load, window, least).fit(Zone::General, open);
    fit.quotient
}

/// Whether `T + R <= B(L)`, from which the bound follows.
pub fn within_guard(forest: &Forest, load: &Load) -> bool {
    guard(forest, load, FixedShare(0), FixedShare(0))
}

/// Whether `T + R <= B(L)` would hold with `T + R` and L grown by these amounts. T counts tight's
/// own channels, R is the share of the slots that the pool's pages take, and L is the whole load.
///
/// The sums are those that the schedule will hold, to the last bit, so what passes here before a
/// page is placed passes after it.
fn guard(forest: &Forest, load: &Load, more_taken: FixedShare, more_load: FixedShare) -> bool {
    let own = u128::from(forest.zone(Zone::General).channels) * FixedShare::ONE.0;
    let pooled = forest.zone(Zone::Lace).used.0;
    own + pooled + more_taken.0 <= budget(load.share().0 + more_load.0)
}

/// B(L): `1 + 2L` up to 1, then straight lines between the points of `L + 3 sqrt(L) - 1` where L is
/// a square. They need no root, and are steep enough to pay for the pool's rounding.
pub fn budget(load: u128) -> u128 {
    let one = FixedShare::ONE.0;
    match u128::from(((load / one) as u32).isqrt()) {
        0 => one + 2 * load,
        root => load + (3 * root - 1) * one + 3 * (load - root * root * one) / (2 * root + 1),
    }
}

/// A way to seat a page: an open leaf of period `open`, split `quotient` ways in all.
#[derive(Clone, Copy)]
struct Fit {
    zone: Zone,
    open: Period,
    quotient: u32,
    cost: u64,
}

impl Fit {
    fn period(self) -> u32 {
        self.open.get() * self.quotient
    }
}

/// The prices that a placement is charged, besides `SLOT` for each slot by which its period falls
/// short. The constants were fitted on seeded workloads, where halving or doubling one changes
/// little.
struct Prices {
    window: u32,
    /// The shortest period that the page may have.
    least: u32,
    /// For each sibling that the widest split leaves open. Only windows near this one or a multiple
    /// of it can use them well, so the price falls as more such pages are to be expected.
    sibling: u64,
    /// For each halving of the leaf. Large leaves are kept for short windows, which have no other.
    halving: u64,
    /// For opening a channel. It falls as `1/k`, like the rounding loss that `W*_dyn` accepts.
    channel: u64,
}

impl Prices {
    fn new(forest: &Forest, load: &Load, window: Window, least: u32) -> Self {
        let whole = SLOT * u64::from(window.get());
        let k = u64::from(load.k());
        let channels = u64::from(forest.in_use());
        // Repeats of the shortest window count for less: if windows are falling, none will use its
        // leaves.
        let shortest = load
            .windows_from(1)
            .next()
            .is_some_and(|(shortest, _)| window == shortest);
        let repeats = u64::from(load.pages_of(window)) * if shortest { 1 } else { 4 };
        // The load so far, counted in pages of this window.
        let alike = (((load.share().0 >> 32) * u128::from(window.get())) >> 64) as u64;
        let expected = 14 + repeats + alike.min(load.pages()).isqrt();
        // Retirements leave more room open than arrivals do, in small leaves. While over k/2
        // channels' worth is open, filling those matters more than a close fit, or the channels
        // would creep up.
        let open =
            channels * SLOT - (forest.used().0 / (FixedShare::ONE.0 / u128::from(SLOT))) as u64;
        let surplus = open.saturating_sub(k * SLOT / 2) / channels.max(1) * u64::from(window.get());
        Self {
            window: window.get(),
            least,
            sibling: whole / expected,
            halving: whole / (32 * k) + whole / (28 * expected.isqrt()) + 2 * surplus,
            channel: 3 * whole / (8 * k),
        }
    }

    /// The cheapest fit among a bounded number of the open periods that `longest_open` gives;
    /// `None` only if none serves.
    fn best(&self, zone: Zone, longest_open: impl Fn(u32) -> Option<Period>) -> Option<Fit> {
        let mut best = self.fit(zone, longest_open(self.window)?);
        let mut open = best.open;
        for weighed in 1.. {
            // A shorter period with the same quotient could only lose more.
            let quotient = self.window / open.get();
            let most = if weighed < CANDIDATES {
                self.window / (quotient + 1)
            } else {
                open.get() / 2
            };
            if self.halving * u64::from((quotient + 1).ilog2()) >= best.cost {
                break;
            }
            let Some(shorter) = longest_open(most) else {
                break;
            };
            open = shorter;
            best = std::cmp::min_by_key(best, self.fit(zone, open), |fit| fit.cost);
        }
        Some(best)
    }

    /// The cheapest way to split a leaf of this period. The quotients weighed are `window / open`
    /// cut to fewer and fewer leading bits; the pool's trees are binary below the root, and get one
    /// bit.
    fn fit(&self, zone: Zone, open: Period) -> Fit {
        let whole = self.window / open.get();
        let mut quotient = round_down(whole, if zone == Zone::Lace { 1 } else { CLASSES });
        if open.get() * quotient < self.least {
            quotient = whole;
        }
        let mut best = Fit {
            zone,
            open,
            quotient,
            cost: u64::MAX,
        };
        while open.get() * quotient >= self.least
            && SLOT * u64::from(self.window - open.get() * quotient) <= best.cost
        {
            let siblings = largest_prime(factors::odd_part(quotient)) - 1;
            let cost = (SLOT * u64::from(self.window - open.get() * quotient)
                + self.halving * u64::from(whole.ilog2()))
            .saturating_add(self.sibling.saturating_mul(siblings.into()));
            if cost <= best.cost {
                best = Fit {
                    quotient,
                    cost,
                    ..best
                };
            }
            quotient &= quotient - 1;
        }
        best
    }
}

/// Which of the primes with the most votes splits a leaf first.
#[derive(Clone, Copy, PartialEq)]
pub enum TieBreak {
    SmallestPrime,
    /// The prime whose power in the period stays smallest: 2, 3, 2, 5, 2 and not 2, 2, 2, 3, 5. The
    /// leaves that this leaves open divide more of the exact periods that may come.
    SmallestPower,
}

impl TieBreak {
    /// The rank of a prime as the next split of a node with this period. The lowest rank wins.
    fn rank(self, prime: u32, period: u32) -> u32 {
        let mut power = prime;
        while self == Self::SmallestPower && period.is_multiple_of(power) {
            // The page's period is a multiple of this, so it cannot overflow.
            power *= prime;
        }
        power
    }
}

/// Puts the rising `primes` that split a leaf of period `open` in the order whose leftover leaves
/// divide the windows of the most pages in `load`.
pub fn arities(
    load: &Load,
    open: Period,
    mut primes: ArrayVec<u32, 31>,
    tie_break: TieBreak,
) -> ArrayVec<u32, 31> {
    if primes.first() == primes.last() {
        return primes;
    }
    // Each voter is a window that the period so far divides: the quotient, and its number of pages.
    let mut period = open.get();
    let near = load.windows_from(period).take(VOTERS);
    let mut voters: ArrayVec<(u32, u32), VOTERS> = near
        .filter(|(window, _)| window.get().is_multiple_of(period))
        .map(|(window, pages)| (window.get() / period, pages))
        .collect();
    for level in 0..primes.len() {
        let votes = |prime: u32| -> u64 {
            voters
                .iter()
                .filter(|(rest, _)| rest.is_multiple_of(prime))
                .map(|(_, pages)| u64::from(*pages))
                .sum()
        };
        let winner = (level..primes.len())
            .filter(|at| *at == level || primes[*at] != primes[at - 1])
            .max_by_key(|at| {
                let prime = primes[*at];
                (votes(prime), Reverse(tie_break.rank(prime, period)))
            })
            .unwrap_or(level);
        primes[level..=winner].rotate_right(1);
        voters.retain(|(rest, _)| rest.is_multiple_of(primes[level]));
        for (rest, _) in voters.iter_mut() {
            *rest /= primes[level];
        }
        period *= primes[level];
        if voters.is_empty() && tie_break == TieBreak::SmallestPrime {
            break;
        }
    }
    primes
}
