//! The choice of a leaf where the policy's own choice will not do. Every policy shares this code.
//!
//! A page comes here if the policy's choice breaks one of its rules or needs a channel past the
//! limit, and always if its period is exact. It takes the best open leaf that its rules allow,
//! weighed as `tight` weighs leaves, and splits that leaf in any way that it needs. The channel
//! keeps its zone, so the policy goes on using whichever of the new leaves suit it.
//!
//! Each search below makes a bounded number of look-ups, and depends only on the forest and the
//! load, so a restart changes no decision. The bounds cost three rare misses:
//!
//! - If `min_period` is above 99% of the window and not exact, a leaf can be overlooked behind 128
//!   other open periods.
//! - An exact period can overlook a leaf if it has two prime factors above 4,096.
//! - An exact page with `from` can start later than it might, if none of the 256 slots from then on
//!   can take it, counted over the channels that have room. In a batch of over 1,000 pages, that
//!   number is 16.

use super::tight::{self, TieBreak};
use crate::schedule::factors;
use crate::schedule::forest::{Forest, Placement, Zone};
use crate::schedule::load::Load;
use crate::schedule::rules::PlacementRequest;
use crate::schedule::types::{ChannelId, Leaf, Period, Slot};

/// How many open periods are tried in falling order, before only the window's divisors and the
/// periods that are sure to serve are tried. No leaf is overlooked if the period is exact, or if
/// `min_period` is at most 99% of the window.
const SCANNED_PERIODS: u32 = 128;
/// `SCANNED_PERIODS` for an exact period, which only the window's divisors can serve.
const SCANNED_PERIODS_IF_EXACT: u32 = 8;
/// For a page that asks for a start, how many pairs of a period and a channel are compared, and how
/// many slots are looked at one by one on all channels together.
const START_EFFORT: usize = 256;
/// `START_EFFORT` for a page of a large batch, which must be decided before its effect slot is due.
const START_EFFORT_IN_LARGE_BATCH: usize = 16;

/// The search for one page's leaf.
#[derive(Clone, Copy)]
pub struct Fallback<'a> {
    pub forest: &'a Forest,
    /// The load that prices the leaves, and whose windows vote on the order of the splits.
    pub load: &'a Load,
    pub request: PlacementRequest,
    /// The zone that a channel gets if this page opens it.
    pub new_zone: Zone,
}

impl Fallback<'_> {
    /// A placement under the best open leaf on a channel that is in use. `None` if no leaf serves.
    pub fn best_open(&self) -> Option<Placement> {
        let PlacementRequest { window, rules, .. } = self.request;
        let period = if rules.is_exact(window) {
            self.longest_serving(window.get())
        } else {
            let least = self.request.least_slots();
            tight::best_period(self.forest, self.load, window, least, |most| {
                self.longest_serving(most)
            })
        }?;
        let open = match self.request.phase {
            Some(phase) => self.soonest_dividing(period, phase),
            None => self.open_leaves(period).next(),
        };
        self.split(open?)
    }

    /// A placement under this open leaf. `None` if no multiple of its period obeys the rules.
    pub fn split(&self, open: Leaf) -> Option<Placement> {
        let PlacementRequest { window, .. } = self.request;
        let least = self.request.least_slots();
        if !self.serves(open.period) {
            return None;
        }
        let quotient = if self.request.rules.is_exact(window) {
            window.get() / open.period.get()
        } else {
            tight::best_quotient(self.forest, self.load, window, least, open.period)
        };
        let primes = factors::primes_by_division(quotient);
        let arities = tight::arities(self.load, open.period, primes, TieBreak::SmallestPower);
        let zone = self.forest.zone_of(open.channel).unwrap_or(self.new_zone);
        Some(self.forest.placement(zone, open, arities))
    }

    /// Whether some multiple of `open` lies from the shortest allowed period to the window.
    fn serves(&self, open: Period) -> bool {
        let window = self.request.window.get();
        window - window % open.get() >= self.request.least_slots()
    }

    /// The longest period of at most `most` slots that has an open leaf and serves the page.
    fn longest_serving(&self, mut most: u32) -> Option<Period> {
        let PlacementRequest { window, rules, .. } = self.request;
        let longest = |most| self.forest.longest_open(rules.on_channel, most);
        let scanned = if rules.is_exact(window) {
            SCANNED_PERIODS_IF_EXACT
        } else {
            SCANNED_PERIODS
        };
        let window = window.get();
        for _ in 0..scanned {
            let open = longest(most)?;
            if self.serves(open) {
                return Some(open);
            }
            // A shorter period with the same quotient would fall even shorter of the window.
            most = window / (window / open.get() + 1);
        }
        let mut divisors = factors::divisors(window).into_iter().rev();
        let dividing = divisors
            .find_map(|divisor| longest(divisor.min(most)).filter(|open| open.get() == divisor));
        // A period has a multiple in every range of at least its own length.
        dividing.max(longest(most.min(window - self.request.least_slots() + 1)))
    }

    /// An open leaf of this period on each allowed channel that has one.
    fn open_leaves(&self, period: Period) -> impl Iterator<Item = Leaf> {
        self.forest
            .open_leaves(self.request.rules.on_channel, period)
    }

    /// The open leaf that comes soonest from `phase`, among those whose periods divide an exact
    /// window. `longest` is the longest of those periods.
    ///
    /// The index of open leaves has only the first of each run of siblings. The slots just after
    /// `phase` are therefore looked at one by one, in case one lies inside a run.
    fn soonest_dividing(&self, longest: Period, phase: Slot) -> Option<Leaf> {
        let effort = if self.request.is_in_large_batch {
            START_EFFORT_IN_LARGE_BATCH
        } else {
            START_EFFORT
        };
        let periods = std::iter::successors(Some(longest), |period| {
            self.longest_serving(period.get() - 1)
        });
        let leaves: Vec<Leaf> = periods
            .flat_map(|period| self.open_leaves(period))
            .take(effort)
            .collect();
        let indexed = *leaves.iter().min_by_key(|leaf| leaf.first_from(phase))?;
        let mut channels: Vec<ChannelId> = leaves.iter().map(|leaf| leaf.channel).collect();
        channels.sort_unstable();
        channels.dedup();
        let probed = (phase.0..indexed.first_from(phase).0)
            .flat_map(|slot| channels.iter().map(move |channel| (*channel, Slot(slot))))
            .take(effort)
            .filter_map(|(channel, slot)| self.forest.open_around(channel, slot))
            .find(|open| self.serves(open.period));
        Some(probed.unwrap_or(indexed))
    }
}
