//! Sums of unit fractions: quick in fixed point, and exact where it matters.

use std::ops::{AddAssign, SubAssign};
use std::sync::Arc;

use imbl::OrdMap;
use num_bigint::BigInt;
use num_rational::BigRational;

use super::sorted::{Keyed, Sorted};
use super::types::Window;

/// A number of channels in fixed point. Each term is rounded down by less than 2^-96, and taking
/// it out again undoes it, so a sum does not depend on the order of its terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FixedShare(pub u128);

impl FixedShare {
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

impl AddAssign for FixedShare {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for FixedShare {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

#[derive(Clone, Copy)]
struct WindowCount {
    window: Window,
    pages: u32,
}

impl Keyed for WindowCount {
    type Key = u32;

    fn key(&self) -> u32 {
        self.window.get()
    }
}

/// An exact sum, and the pages of each window that have come or gone since.
#[derive(Clone, Debug)]
struct Settled {
    sum: Arc<BigRational>,
    since: OrdMap<Window, i64>,
}

/// The sum of `1/w` over a multiset of windows, with its exact ceiling H.
///
/// The true sum exceeds `lower` by less than one last place for each term that was rounded. Only
/// when that interval holds an integer is the sum settled in rationals, starting from the last
/// sum that was settled, so landing on integers again and again stays cheap.
#[derive(Clone, Debug, Default)]
pub struct Load {
    windows: Sorted<WindowCount>,
    pages: u64,
    lower: FixedShare,
    rounded_terms: u64,
    ceiling: u32,
    settled: Option<Settled>,
}

impl Load {
    pub fn add(&mut self, window: Window) {
        match self.windows.get_mut(window.get()) {
            Some(count) => count.pages += 1,
            None => self.windows.insert(WindowCount { window, pages: 1 }),
        }
        self.pages += 1;
        self.lower += FixedShare::one_in(window.get());
        self.rounded_terms += u64::from(!window.get().is_power_of_two());
        self.update_ceiling(window, 1);
    }

    /// Takes out a window that was added.
    pub fn remove(&mut self, window: Window) {
        match self.windows.get_mut(window.get()) {
            Some(count) if count.pages > 1 => count.pages -= 1,
            _ => {
                self.windows.remove(window.get());
            }
        }
        self.pages -= 1;
        self.lower -= FixedShare::one_in(window.get());
        self.rounded_terms -= u64::from(!window.get().is_power_of_two());
        self.update_ceiling(window, -1);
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

    pub fn share(&self) -> FixedShare {
        self.lower
    }

    pub fn pages_of(&self, window: Window) -> u32 {
        self.windows
            .get(window.get())
            .map_or(0, |count| count.pages)
    }

    /// The windows of `least` slots or more, rising, each with its number of pages.
    pub fn windows_from(&self, least: u32) -> impl Iterator<Item = (Window, u32)> {
        self.windows
            .after(least.saturating_sub(1))
            .map(|count| (count.window, count.pages))
    }

    fn update_ceiling(&mut self, window: Window, change: i64) {
        if let Some(settled) = &mut self.settled {
            *settled.since.entry(window).or_default() += change;
            // With this much changed, starting afresh costs little more, and keeps no second list
            // of windows.
            if settled.since.len() > 16 + self.windows.len() / 8 {
                self.settled = None;
            }
        }

        let ceiling = |sum: u128| sum.div_ceil(FixedShare::ONE.0) as u32;
        let least = ceiling(self.lower.0 + u128::from(self.rounded_terms > 0));
        let most = ceiling(self.lower.0 + u128::from(self.rounded_terms));
        self.ceiling = if least == most || self.settle(least) {
            least
        } else {
            most
        };
    }

    /// Whether the exact sum is at most `integer`.
    fn settle(&mut self, integer: u32) -> bool {
        let sum = match self.settled.take() {
            Some(Settled { sum, since }) => {
                add_unreduced(&sum, &exact_sum(&since.into_iter().collect::<Vec<_>>()))
            }
            None => exact_sum(
                &self
                    .windows_from(1)
                    .map(|(window, pages)| (window, pages.into()))
                    .collect::<Vec<_>>(),
            ),
        };
        let order = sum.numer().cmp(&(sum.denom() * integer));
        let sum = Arc::new(if order.is_eq() {
            BigInt::from(integer).into()
        } else {
            sum
        });
        self.settled = Some(Settled {
            sum,
            since: OrdMap::new(),
        });
        order.is_le()
    }
}

/// The sum of `count / window`, not in lowest terms. Halving keeps the operands of equal size.
fn exact_sum(terms: &[(Window, i64)]) -> BigRational {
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
    BigRational::new_raw(
        a.numer() * b.denom() + b.numer() * a.denom(),
        a.denom() * b.denom(),
    )
}
