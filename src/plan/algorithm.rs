//! The algorithms that a plan can compare: their names, and how to run each.

use std::fmt;
use std::num::NonZeroU32;

use super::packing::{Packer, PackingRule};
use super::pages::PlanPages;
use crate::policy_name;
use crate::schedule::{Leaf, Order, PageId, Policy, Rungs, Schedule, Window};
use crate::text::quoted;
use crate::units::SlotDuration;

/// An algorithm that a plan can run on a list of windows: a way to schedule them, or a rule of bin
/// packing.
#[derive(Clone, Debug, PartialEq)]
pub enum Algorithm {
    /// A scheduling policy that places the pages one at a time, in the order given.
    Online(Policy),
    /// The ladder policy, with the pages' own windows as its rungs. It applies only if each window
    /// divides the next longer one.
    Ladder,
    /// Places all the pages together on an empty `tight` schedule, in the best order that a search
    /// finds, as a batch with `Order::Best` does.
    Offline,
    /// Bin packing, which counts only bandwidth and gives no schedule.
    Packing(PackingRule),
}

/// The algorithms that take no parameter, with their names, in the order of the report.
const WITHOUT_PARAMETER: [(&str, Algorithm); 8] = [
    ("dynamic", Algorithm::Online(Policy::Dynamic)),
    ("tight", Algorithm::Online(Policy::Tight)),
    ("ladder", Algorithm::Ladder),
    ("offline", Algorithm::Offline),
    ("next-fit", Algorithm::Packing(PackingRule::NextFit)),
    ("first-fit", Algorithm::Packing(PackingRule::FirstFit)),
    (
        "dedicated-dynamic",
        Algorithm::Packing(PackingRule::DedicatedDynamic),
    ),
    (
        "any-fit-decreasing",
        Algorithm::Packing(PackingRule::AnyFitDecreasing),
    ),
];

/// How many pages are placed between two checks of whether the caller has abandoned the plan.
const PAGES_PER_ABANDON_CHECK: usize = 16_384;
/// The error message of a run that stopped because its caller no longer wants the result.
const ABANDONED: &str = "the plan was abandoned";

/// The result of running one algorithm: the channels that it took, and where it put each page.
pub struct AlgorithmRun {
    pub channels: u32,
    /// The most channels that the algorithm is proven to take for this load. `None` if it has no
    /// such bound.
    pub bound: Option<u64>,
    pub assignment: Assignment,
}

/// Where an algorithm put each page, in the order in which the pages were given.
pub enum Assignment {
    /// The channel, period and offset of each page, from a scheduling algorithm.
    Leaves(Vec<Leaf>),
    /// The bin of each page, counted from 0, from bin packing.
    Bins(Vec<u32>),
}

impl Algorithm {
    /// Parses an algorithm's name, such as `tight`, `fixed:2` or `first-fit`. `slot` converts a
    /// ladder's rungs that are durations. The error is a message for the user.
    pub fn parse(text: &str, slot: SlotDuration) -> Result<Self, String> {
        if let Some((_, algorithm)) = WITHOUT_PARAMETER.iter().find(|(name, _)| *name == text) {
            return Ok(algorithm.clone());
        }
        match text.split_once(':').unwrap_or((text, "")) {
            ("fixed" | "ladder", _) => policy_name::parse(text, slot).map(Self::Online),
            ("dedicated", k) => match k.trim().parse() {
                Ok(k) => Ok(Self::Packing(PackingRule::Dedicated(k))),
                Err(_) => Err(format!(
                    "algorithm {}: K must be a whole number from 1, as in dedicated:3",
                    quoted(text)
                )),
            },
            _ => {
                let names = WITHOUT_PARAMETER.map(|(name, _)| name).join(", ");
                Err(format!(
                    "there is no algorithm {}; choose from {names}, fixed:K, ladder:R1,R2,... and dedicated:K",
                    quoted(text)
                ))
            }
        }
    }

    /// Returns the algorithms to compare when the user names none: `fixed:1`, and each one that
    /// takes no parameter and applies to these windows. Bin packing does not apply to pages with
    /// rules.
    pub(super) fn defaults(windows: impl Iterator<Item = Window>, has_rules: bool) -> Vec<Self> {
        let divisible = Rungs::new(windows).is_ok();
        let algorithm = WITHOUT_PARAMETER
            .into_iter()
            .map(|(_, algorithm)| algorithm)
            .filter(|algorithm| divisible || *algorithm != Self::Ladder)
            .filter(|algorithm| !has_rules || !matches!(algorithm, Self::Packing(_)));
        std::iter::once(Self::Online(Policy::Fixed(NonZeroU32::MIN)))
            .chain(algorithm)
            .collect()
    }

    /// Places the pages by their windows and rules, starting from nothing. Fails with a message if
    /// the algorithm cannot place them, or soon after `abandoned` returns true.
    pub(super) fn run(
        &self,
        pages: &PlanPages,
        abandoned: &impl Fn() -> bool,
    ) -> Result<AlgorithmRun, String> {
        let windows = pages.windows();
        let (policy, order) = match self {
            Self::Online(policy) => (policy.clone(), Order::Given),
            Self::Offline => (Policy::Tight, Order::Best),
            Self::Ladder => {
                let rungs = Rungs::new(windows.iter().copied())
                    .map_err(|why| format!("ladder does not apply: {why}"))?;
                (Policy::Ladder(rungs), Order::Given)
            }
            Self::Packing(_) if pages.has_rules() => {
                return Err(format!(
                    "{self} counts only bandwidth, and cannot obey min_period or on_channel; choose an algorithm that gives a schedule, such as tight or offline"
                ));
            }
            Self::Packing(rule) => {
                let mut packer = Packer::new(*rule);
                let bins = packer.pack_all(windows, abandoned).ok_or(ABANDONED)?;
                return Ok(AlgorithmRun {
                    channels: packer.bins(),
                    bound: Some(packer.bound()),
                    assignment: Assignment::Bins(bins),
                });
            }
        };
        let mut schedule = Schedule::new(policy);
        let mut leaves = Vec::with_capacity(windows.len());
        // The search for the best order needs all the pages at once, so it gets one chunk.
        let step = if order == Order::Given {
            PAGES_PER_ABANDON_CHECK
        } else {
            windows.len().max(1)
        };
        for some in windows.chunks(step) {
            if abandoned() {
                return Err(ABANDONED.into());
            }
            let done = leaves.len();
            let first = PageId(done as u64 + 1);
            let outcome = if pages.has_rules() {
                let rules = (done..).map(|index| pages.rules(index));
                let some: Vec<_> = some.iter().copied().zip(rules).collect();
                schedule.place_all_with_rules(first, &some, order)
            } else {
                schedule.place_all(first, some, order)
            };
            match outcome {
                Ok(placed) => leaves.extend(placed),
                Err((index, refusal)) => {
                    return Err(format!(
                        "{self} cannot place {}: {refusal}",
                        pages.describe(done + index)
                    ));
                }
            }
        }
        Ok(AlgorithmRun {
            channels: schedule.channels(),
            bound: schedule.channel_bound(),
            assignment: Assignment::Leaves(leaves),
        })
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Online(policy) => policy.fmt(f),
            Self::Packing(PackingRule::Dedicated(k)) => write!(f, "dedicated:{k}"),
            _ => {
                let named = WITHOUT_PARAMETER
                    .iter()
                    .find(|(_, algorithm)| algorithm == self);
                f.write_str(named.map_or("", |(name, _)| name))
            }
        }
    }
}
