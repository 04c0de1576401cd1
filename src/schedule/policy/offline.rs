//! `offline`: the search behind best-order batches.
//!
//! It works on counts, not trees: what can still be placed depends only on how many leaves of each
//! period are open. The search has three stages:
//!
//! 1. A *pass* is given a number of new channels, and takes the windows in rising order. Each
//!    window gets the open leaf and the split that lose the fewest slots, counting a part of what
//!    the following pages would lose in the siblings left over. Seven weights for that part are
//!    tried.
//! 2. Bisection finds a number of channels on which some pass places every page.
//! 3. If the best pass on one channel fewer came close, a *climb* changes one window's choice at a
//!    time, and keeps each change that places no fewer pages.
//!
//! The search stops at the lower bound on channels, or when its [`WORK`] is used up.

use arrayvec::ArrayVec;

use super::fixed::round_down;
use crate::schedule::factors::{self, largest_prime};
use crate::schedule::load::FixedShare;

/// The work that one search may do. A unit is about one period or one quotient weighed.
const WORK: u64 = 60_000_000;
/// Windows are rounded until at most this many differ, which bounds the cost of a pass.
const DISTINCT_WINDOWS: usize = 1 << 14;
/// The k of the finest rounding, both of those windows and of the quotients weighed after the exact
/// one.
const CLASSES: u32 = 2048;
/// After this many open periods for one page, only one in each octave is weighed.
const CANDIDATES: u32 = 256;
/// The work that one climb may do for each distinct window, counting at least 128 of them.
const CLIMB_WORK: u64 = 10_000;
/// The values of `Search::caution` that are tried.
const CAUTIONS: [u64; 7] = [8, 2, 32, 4, 16, 1, 0];

/// The next `pages` pages get the period `open * quotient`, under as few leaves of period `open` as
/// will hold them.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub open: u32,
    pub quotient: u32,
    pub pages: u32,
    twist: u32,
}

impl Step {
    /// The splits from an open leaf down to the pages. Small primes go first, as the leaves that
    /// they leave over suit the most windows, unless a twist moves another to the front.
    pub fn arities(&self) -> ArrayVec<u32, 31> {
        let mut primes = factors::primes(self.quotient);
        if !primes.is_empty() {
            let front = (self.twist >> 8) as usize % primes.len();
            primes[..=front].rotate_right(1);
        }
        primes
    }
}

/// Steps that place all of `windows`, which rise, in the open leaves, given as rising `(period,
/// count)`, and in as few new channels as the search can manage, from `fewest` to `most`.
pub fn plan(
    windows: Vec<u32>,
    open: impl Iterator<Item = (u32, u32)>,
    fewest: u32,
    most: u32,
) -> Option<Vec<Step>> {
    let mut search = Search::new(windows, open);
    let mut low = fewest;
    let mut high = most + 1;
    let mut best = None;
    while low < high {
        // The answer is seldom far above the lower bound, so the probes start there.
        let channels = low + (low - fewest).min((high - low) / 2);
        match search.fit(channels, false) {
            Some(steps) => {
                high = channels;
                best = Some(steps);
            }
            None => low = channels + 1,
        }
    }
    while high > fewest
        && let Some(steps) = search.fit(high - 1, true)
    {
        high -= 1;
        best = Some(steps);
    }
    best
}

/// How many leaves of each period are open, by rising period. An unused channel is a leaf of period
/// 1.
#[derive(Clone, Default)]
struct OpenLeaves(Vec<(u32, u64)>);

impl OpenLeaves {
    fn add(&mut self, period: u32, count: u32) {
        match self.0.binary_search_by_key(&period, |entry| entry.0) {
            Ok(at) => self.0[at].1 += u64::from(count),
            Err(at) if count > 0 => self.0.insert(at, (period, count.into())),
            Err(_) => {}
        }
    }

    /// The index of the longest period up to `most`, among the first `before`.
    fn longest(&self, most: u32, before: usize) -> Option<usize> {
        match self.0[..before].last()? {
            (period, _) if *period <= most => Some(before - 1),
            _ => self.0[..before]
                .partition_point(|entry| entry.0 <= most)
                .checked_sub(1),
        }
    }
}

struct Search {
    windows: Vec<u32>,
    /// For each distinct window, the index after its last page.
    ends: Vec<usize>,
    leaves: OpenLeaves,
    /// How much a wide split is feared, in 32nds; see `choose`.
    caution: u64,
    /// For each distinct window, 0 or the seed of a departure from the greedy choice.
    twists: Vec<u32>,
    /// The steps of the last pass.
    steps: Vec<Step>,
    work: u64,
}

impl Search {
    fn new(mut windows: Vec<u32>, open: impl Iterator<Item = (u32, u32)>) -> Self {
        let mut classes = CLASSES;
        while windows.chunk_by(u32::eq).count() > DISTINCT_WINDOWS {
            for window in windows.iter_mut() {
                *window = round_down(*window, classes);
            }
            classes /= 2;
        }
        let ends: Vec<usize> = (1..=windows.len())
            .filter(|end| windows.get(*end) != windows.get(end - 1))
            .collect();
        let mut leaves = OpenLeaves::default();
        for (period, count) in open {
            leaves.add(period, count);
        }
        Self {
            twists: vec![0; ends.len()],
            windows,
            ends,
            leaves,
            caution: 0,
            steps: Vec::new(),
            work: 0,
        }
    }

    /// Tries each caution on this many new channels and then, if asked, climbs from the best.
    fn fit(&mut self, channels: u32, climb: bool) -> Option<Vec<Step>> {
        self.twists.fill(0);
        let mut best = (0, 0);
        for caution in CAUTIONS {
            self.caution = caution;
            best = best.max((self.pass(channels), caution));
            if best.0 == self.windows.len() {
                return Some(std::mem::take(&mut self.steps));
            }
        }
        self.caution = best.1;
        if climb && self.climb(channels, best.0) {
            return Some(std::mem::take(&mut self.steps));
        }
        None
    }

    /// Twists one window's choice at a time, and keeps each twist that places no fewer pages.
    fn climb(&mut self, channels: u32, mut placed: usize) -> bool {
        let load = |windows: &[u32]| {
            windows
                .iter()
                .map(|window| FixedShare::one_in(*window).0)
                .sum::<u128>()
        };
        let open = self
            .leaves
            .0
            .iter()
            .map(|(period, count)| FixedShare::one_in(*period).0 * u128::from(*count));
        let slack = (u128::from(channels) * FixedShare::ONE.0 + open.sum::<u128>())
            .saturating_sub(load(&self.windows));
        // A pass wastes the slack and the load that it leaves out. Climbing seldom removes three
        // quarters of that.
        if load(&self.windows[placed..]) / 3 > slack {
            return false;
        }
        let mut random = 0;
        let until = WORK.min(self.work + CLIMB_WORK * self.ends.len().max(128) as u64);
        while placed < self.windows.len() && self.work < until {
            random = scramble(random);
            // Short windows weigh the most, so each octave of the list is picked equally often.
            let octave = (random >> 56) as u32 % (self.ends.len().ilog2() + 1);
            let at = (random >> 32) as usize % self.ends.len().min(2 << octave);
            let twist = if self.twists[at] != 0 && random & 1 << 31 == 0 {
                0
            } else {
                random as u32
            };
            let before = self.twists[at];
            self.twists[at] = twist;
            let now = self.pass(channels);
            if now >= placed {
                placed = now;
            } else {
                self.twists[at] = before;
            }
        }
        placed == self.windows.len()
    }

    /// Places pages until leaves or work run out, and returns how many.
    fn pass(&mut self, channels: u32) -> usize {
        self.steps.clear();
        let mut leaves = self.leaves.clone();
        self.work += leaves.0.len() as u64;
        leaves.add(1, channels);
        let mut placed = 0;
        let mut group = 0;
        while group < self.ends.len() && self.work < WORK {
            let twist = self.twists[group];
            let Some((at, quotient)) = self.choose(&leaves, placed, twist) else {
                break;
            };
            let (open, count) = leaves.0[at];
            let waiting = u32::try_from(self.ends[group] - placed).unwrap_or(u32::MAX);
            let taken = count.min((waiting / quotient).max(1).into()) as u32;
            let step = Step {
                open,
                quotient,
                pages: waiting.min(taken * quotient),
                twist,
            };
            leaves.0[at].1 -= u64::from(taken);
            if leaves.0[at].1 == 0 {
                leaves.0.remove(at);
            }
            // The places left over, written in the mixed radix of the splits, are the leaves left
            // open.
            let mut spare = taken * quotient - step.pages;
            let mut period = open * quotient;
            for arity in step.arities().into_iter().rev() {
                leaves.add(period, spare % arity);
                spare /= arity;
                period /= arity;
            }
            self.steps.push(step);
            self.work += 16 + leaves.0.len() as u64 / 64;
            placed += step.pages as usize;
            if placed == self.ends[group] {
                group += 1;
            }
        }
        placed
    }

    /// The entry of `leaves` and the quotient that cost this page least, the longest period on a
    /// tie.
    ///
    /// The cost is the slots by which the period falls short of the window. A split into r also
    /// binds the next r - 1 pages to that period, so a part of what the last of them would lose is
    /// added.
    fn choose(&mut self, leaves: &OpenLeaves, page: usize, twist: u32) -> Option<(usize, u32)> {
        let window = self.windows[page];
        let mut best = None;
        let mut least = u64::MAX;
        let mut most = window;
        let mut before = leaves.0.len();
        let mut weighed = 0;
        while least > 0
            && let Some(at) = leaves.longest(most, before)
        {
            let open = leaves.0[at].0;
            let whole = window / open;
            let mut quotient = whole;
            while quotient > 0 && 32 * u64::from(window - open * quotient) < least {
                let last = self.windows[page..].get(largest_prime(quotient) as usize - 1);
                let bound = last.map_or(window, |last| window.min(last - window));
                let mut cost =
                    32 * u64::from(window - open * quotient) + self.caution * u64::from(bound);
                if twist != 0 {
                    let spread = (8 * u64::from(window)) >> (twist % 8);
                    cost += scramble(
                        u64::from(twist) << 32 ^ u64::from(open) << 16 ^ u64::from(quotient),
                    ) % (spread + 1);
                }
                if cost < least {
                    best = Some((at, quotient));
                    least = cost;
                }
                quotient = round_down(quotient - 1, CLASSES);
                self.work += 1;
            }
            // A shorter period with the same quotient could only lose more.
            weighed += 1;
            most = if weighed < CANDIDATES {
                window / whole.saturating_add(1)
            } else {
                open / 2
            };
            before = at;
            self.work += 1;
        }
        best
    }
}

/// SplitMix64's output function. The search carries its own, so no upgrade can change a result.
fn scramble(seed: u64) -> u64 {
    let mixed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}
