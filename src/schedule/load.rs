//! Sums of unit fractions: quick in fixed point, and exact where it matters.

use std::ops::{AddAssign, SubAssign};
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use num_bigint::BigInt;
use num_rational::BigRational;

use super::Window;

/// A number of channels in fixed point. Each term is rounded down by less than 2^-96, and taking
/// it out again undoes it, so a sum does not depend on the order of its terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(pub u128);

impl Share {
    pub const ONE: Self = Self(1 << 96);

    /// One slot in every `slots`.
    pub fn one_in(slots: u32) -> Self {
        Self(Self::ONE.0 / u128::from(slots))
    }

    /// For display and estimates, never for a decision that must be exact.
    pub fn to_f64(self) -> f64 {
        self.0 as f64 / Self::ONE.0 as f64
    }
}

impl AddAssign for Share {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Share {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

/// The sum of `1/w` over a multiset of windows, with its exact ceiling H.
///
/// The true sum exceeds `lower` by less than one last place for each term that was rounded. Only
/// when that interval holds an integer is the sum settled in rationals, starting from the last
/// sum that was settled, so landing on integers again and again stays cheap.
#[derive(Clone, Debug, Default)]
pub struct Load {
    windows: OrdMap<Window, u32>,
    pages: u64,
    lower: Share,
    rounded_terms: u64,
    ceiling: u32,
    settled: Option<Arc<(OrdMap<Window, u32>, BigRational)>>,
}

impl Load {
    pub fn add(&mut self, window: Window) {
        count_in(&mut self.windows, window);
        self.pages += 1;
        self.lower += Share::one_in(window.get());
        self.rounded_terms += u64::from(!window.get().is_power_of_two());
        self.update_ceiling();
    }

    /// Takes out a window that was added.
    pub fn remove(&mut self, window: Window) {
        count_out(&mut self.windows, window);
        self.pages -= 1;
        self.lower -= Share::one_in(window.get());
        self.rounded_terms -= u64::from(!window.get().is_power_of_two());
        self.update_ceiling();
    }

    /// H: no schedule has fewer channels.
    pub fn ceiling(&self) -> u32 {
        self.ceiling
    }

    /// The k of `W*_dyn` and `B*_dyn`: the least k >= 1 with load <= k^2.
    pub fn k(&self) -> u32 {
        self.ceiling.saturating_sub(1).isqrt() + 1
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn share(&self) -> Share {
        self.lower
    }

    /// How many pages have each window.
    pub fn windows(&self) -> &OrdMap<Window, u32> {
        &self.windows
    }

    fn update_ceiling(&mut self) {
        let ceiling = |sum: u128| sum.div_ceil(Share::ONE.0) as u32;
        let least = ceiling(self.lower.0 + u128::from(self.rounded_terms > 0));
        let most = ceiling(self.lower.0 + u128::from(self.rounded_terms));
        self.ceiling = if least == most || self.settle(least) { least } else { most };
    }

    /// Whether the exact sum is at most `integer`.
    fn settle(&mut self, integer: u32) -> bool {
        let (before, sum) = self.settled.take().map(Arc::unwrap_or_clone).unwrap_or_default();
        let changes = before.diff(&self.windows).map(|change| match change {
            DiffItem::Add(window, count) => (*window, i64::from(*count)),
            DiffItem::Remove(window, count) => (*window, -i64::from(*count)),
            DiffItem::Update { old, new } => (*new.0, i64::from(*new.1) - i64::from(*old.1)),
        });
        let sum = add_unreduced(&sum, &exact_sum(&changes.collect::<Vec<_>>()));
        let order = sum.numer().cmp(&(sum.denom() * integer));
        let sum = if order.is_eq() { BigInt::from(integer).into() } else { sum };
        self.settled = Some(Arc::new((self.windows.clone(), sum)));
        order.is_le()
    }
}

/// The sum of `count / window`, not in lowest terms. Halving keeps the operands of equal size.
pub fn exact_sum(terms: &[(Window, i64)]) -> BigRational {
    match terms {
        [] => BigRational::default(),
        [(window, count)] => BigRational::new((*count).into(), window.get().into()),
        _ => {
            let (left, right) = terms.split_at(terms.len() / 2);
            add_unreduced(&exact_sum(left), &exact_sum(right))
        }
    }
}

/// `a + b` without the gcd, which takes quadratic time on long numbers.
fn add_unreduced(a: &BigRational, b: &BigRational) -> BigRational {
    BigRational::new_raw(a.numer() * b.denom() + b.numer() * a.denom(), a.denom() * b.denom())
}

/// Adds one `key` to a multiset.
pub fn count_in<K: Ord + Copy>(counts: &mut OrdMap<K, u32>, key: K) {
    match counts.get_mut(&key) {
        Some(count) => *count += 1,
        None => drop(counts.insert(key, 1)),
    }
}

/// Takes one `key` out of a multiset.
pub fn count_out<K: Ord + Copy>(counts: &mut OrdMap<K, u32>, key: K) {
    match counts.get_mut(&key) {
        Some(count) if *count > 1 => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}
