//! Unit-fraction bin packing (sections 3 and 4): a page is an item of width 1/window.

use std::collections::HashMap;
use std::num::NonZeroU32;

use crate::schedule::Window;
use crate::schedule::load::{Load, Share};
use crate::schedule::policy::{dynamic, fixed};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PackingRule {
    NextFit,
    FirstFit,
    /// `B*_k`: windows up to k have bins of their own, and the rest go by first fit.
    Dedicated(NonZeroU32),
    /// `B*_dyn`: `B*_k` with k the square root of the load so far.
    DedicatedDynamic,
    /// First fit, widest item first.
    AnyFitDecreasing,
}

pub struct Packer {
    rule: PackingRule,
    total: Load,
    bins: u32,
    /// The bins that take any item, each with its number.
    mixed: Vec<(u32, Load)>,
    /// For each mixed bin, a window below which none fits. Fixed point can make it too small.
    min_window: MinTree,
    /// For each window, its open dedicated bin and the items that still fit there.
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

    /// The bin of each item, in the order given, unless the work is abandoned first.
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
                let min_window = Share::ONE.0 / (Share::ONE.0 - load.share().0 + 1) + 1;
                self.min_window
                    .set(at, u64::try_from(min_window).unwrap_or(u64::MAX));
                return *bin;
            }
            load.remove(window);
            self.min_window.set(at, slots + 1);
        }
    }

    fn open_mixed(&mut self) -> usize {
        if self.rule == PackingRule::NextFit {
            self.mixed.clear();
        }
        self.mixed.push((self.bins, Load::default()));
        self.bins += 1;
        self.mixed.len() - 1
    }
}

/// A growing array that finds its first value under a limit in logarithmic time. Each level holds
/// the minima of pairs in the level below.
#[derive(Default)]
struct MinTree {
    levels: Vec<Vec<u64>>,
}

impl MinTree {
    /// `at` may be one past the end.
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
