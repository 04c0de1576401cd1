//! Unit-fraction bin packing (sections 3 and 4 of the paper). A page is an item of width 1/window,
//! and a channel is a bin of width 1.

use std::collections::HashMap;
use std::num::NonZeroU32;

use crate::schedule::Window;
use crate::schedule::load::{FixedShare, Load};
use crate::schedule::policy::{dynamic, fixed};

/// A bin-packing algorithm: the rule that chooses the bin for each item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PackingRule {
    /// Puts an item in the newest bin, or opens a bin if it does not fit there.
    NextFit,
    /// Puts an item in the oldest bin that has room for it.
    FirstFit,
    /// The paper's `B*_k`: each window up to k has bins of its own, and the other items go by first
    /// fit.
    Dedicated(NonZeroU32),
    /// The paper's `B*_dyn`: like `Dedicated`, with k the square root of the load so far.
    DedicatedDynamic,
    /// Sorts the items, widest first, and then packs them by first fit.
    AnyFitDecreasing,
}

/// Packs items of width 1/window into bins by one `PackingRule`. Call `pack` for each item or
/// `pack_all` for a list, and then read `bins` and `bound`. No bin's exact load ever exceeds 1.
pub struct Packer {
    rule: PackingRule,
    /// The sum of the widths of all items packed so far.
    total: Load,
    /// The number of bins opened so far.
    bins: u32,
    /// The bins that take items of any window: each bin's number and its load.
    mixed: Vec<(u32, Load)>,
    /// For each bin in `mixed`, a lower bound on the window of an item that still fits. Fixed-point
    /// rounding can make the bound too low, so `pack_mixed` checks the exact load.
    min_window: MinTree,
    /// For each window that has bins of its own, the number of its open bin and how many more items
    /// fit there.
    dedicated: HashMap<Window, (u32, u32)>,
}

impl Packer {
    pub fn new(rule: PackingRule) -> Self {
        Self {
            rule,
            total: Load::default(),
            bins: 0,
            mixed: Vec::new(),
            min_window: MinTree::default(),
            dedicated: HashMap::new(),
        }
    }

    /// Returns the number of bins used so far.
    pub fn bins(&self) -> u32 {
        self.bins
    }

    /// The most bins that the rule is proven to take for the items so far.
    pub fn bound(&self) -> u64 {
        let h = self.total.ceiling();
        match self.rule {
            PackingRule::NextFit => 2 * u64::from(h), // Theorem 4.6
            PackingRule::FirstFit => 6 * u64::from(h) / 5 + 4, // Theorem 4.7
            PackingRule::Dedicated(k) => fixed::bound(h, k),
            PackingRule::DedicatedDynamic => dynamic::bound(h),
            PackingRule::AnyFitDecreasing => u64::from(h) + 1, // Theorem 3.1
        }
    }

    /// Packs all the items, and returns the bin of each, in the order given. `None` if `abandoned`
    /// returns true before the work is done.
    pub fn pack_all(
        &mut self,
        windows: &[Window],
        abandoned: &impl Fn() -> bool,
    ) -> Option<Vec<u32>> {
        let mut order: Vec<usize> = (0..windows.len()).collect();
        if self.rule == PackingRule::AnyFitDecreasing {
            order.sort_by_key(|index| windows[*index]);
        }
        let mut bins = vec![0; windows.len()];
        for index in order {
            if abandoned() {
                return None;
            }
            bins[index] = self.pack(windows[index]);
        }
        Some(bins)
    }

    /// Packs one item of width 1/window, and returns the number of its bin, counted from 0.
    pub fn pack(&mut self, window: Window) -> u32 {
        let dedicated_up_to = match self.rule {
            PackingRule::Dedicated(k) => k.get(),
            PackingRule::DedicatedDynamic => self.total.k(),
            _ => 0,
        };
        self.total.add(window);
        if window.get() > dedicated_up_to {
            return self.pack_mixed(window);
        }
        let (bin, room) = self.dedicated.entry(window).or_default();
        if *room == 0 {
            *bin = self.bins;
            *room = window.get();
            self.bins += 1;
        }
        *room -= 1;
        *bin
    }

    /// Puts an item in the first mixed bin that has room, opening one if needed, and returns the
    /// bin's number.
    fn pack_mixed(&mut self, window: Window) -> u32 {
        let slots = u64::from(window.get());
        loop {
            let at = self
                .min_window
                .first_at_most(slots)
                .unwrap_or_else(|| self.open_mixed());
            let (bin, load) = &mut self.mixed[at];
            load.add(window);
            if load.ceiling() <= 1 {
                let min_window = FixedShare::ONE.0 / (FixedShare::ONE.0 - load.share().0 + 1) + 1;
                self.min_window
                    .set(at, u64::try_from(min_window).unwrap_or(u64::MAX));
                return *bin;
            }
            load.remove(window);
            self.min_window.set(at, slots + 1);
        }
    }

    /// Opens an empty bin for items of any window, and returns its index in `mixed`. Under next
    /// fit, this closes the earlier bin.
    fn open_mixed(&mut self) -> usize {
        if self.rule == PackingRule::NextFit {
            self.mixed.clear();
        }
        self.mixed.push((self.bins, Load::default()));
        self.bins += 1;
        self.mixed.len() - 1
    }
}

/// A growing array that finds its first value at or below a limit in logarithmic time.
#[derive(Default)]
struct MinTree {
    /// Level 0 is the array itself. Each further level holds the minimum of each pair in the level
    /// before.
    levels: Vec<Vec<u64>>,
}

impl MinTree {
    /// Sets the value at index `at`, which may be one past the end to append it.
    fn set(&mut self, mut at: usize, mut value: u64) {
        for depth in 0.. {
            if depth == self.levels.len() {
                self.levels.push(Vec::new());
            }
            let level = &mut self.levels[depth];
            level.resize(level.len().max(at + 1), u64::MAX);
            level[at] = value;
            if level.len() == 1 {
                return;
            }
            value = value.min(level.get(at ^ 1).copied().unwrap_or(u64::MAX));
            at /= 2;
        }
    }

    /// Returns the index of the first value that is at most `limit`, or `None` if there is none.
    fn first_at_most(&self, limit: u64) -> Option<usize> {
        if self.levels.last()?[0] > limit {
            return None;
        }
        let mut at = 0;
        for level in self.levels.iter().rev() {
            at *= 2;
            if level[at] > limit {
                at += 1;
            }
        }
        Some(at)
    }
}
