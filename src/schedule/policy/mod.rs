//! The policies by name, and what each proves.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::units::{SlotDuration, Unit, quoted};
use super::{Period, Window};

/// How a page's leaf is chosen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// `W*_dyn`: `W*_k` with k the square root of the load so far.
    #[default]
    Dynamic,
    /// `W*_k`: windows round down to `c * 2^v` with odd `c < 2k`.
    Fixed(NonZeroU32),
    /// `W_d`: windows round down to a rung.
    Ladder(Rungs),
    /// Best fit on general trees, within the bound of `Dynamic`.
    Tight,
}

/// Periods in rising order, each of which divides the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rungs(Arc<[Period]>);

impl Rungs {
    /// Sorts the windows into a ladder. The error names two that do not divide each other.
    pub fn new(windows: impl IntoIterator<Item = Window>) -> Result<Self, String> {
        let mut rungs: Vec<Period> = windows.into_iter().map(Period::from).collect();
        rungs.sort_unstable();
        rungs.dedup();
        match rungs.windows(2).find(|pair| pair[1].get() % pair[0].get() != 0) {
            Some(pair) => {
                Err(format!("each rung must divide the next, and {} slots do not divide {}", pair[0], pair[1]))
            }
            None if rungs.is_empty() => Err("a ladder needs at least one rung".into()),
            None => Ok(Self(rungs.into())),
        }
    }

    /// The rungs that serve the window; the last is what it rounds down to.
    pub(crate) fn up_to(&self, window: Window) -> &[Period] {
        &self.0[..self.0.partition_point(|rung| *rung <= window.into())]
    }

    pub(crate) fn lowest(&self) -> Window {
        self.0[0].into()
    }
}

impl Policy {
    /// Reads a policy's name. Rungs may be durations.
    pub(crate) fn parse(text: &str, slot: SlotDuration) -> Result<Self, String> {
        let explain = |why: String| format!("policy {}: {why}", quoted(text));
        match text.split_once(':').unwrap_or((text, "")) {
            ("dynamic", "") => Ok(Self::Dynamic),
            ("tight", "") => Ok(Self::Tight),
            ("fixed", k) => k
                .trim()
                .parse()
                .map(Self::Fixed)
                .map_err(|_| explain("K must be a whole number from 1, as in fixed:2".into())),
            ("ladder", "") => Err(explain("list the rungs, as in ladder:2,6,30 or ladder:1s,5s".into())),
            ("ladder", rungs) => {
                let rungs: Result<Vec<_>, _> = rungs.split(',').map(|rung| slot.window(rung, Unit::Slots)).collect();
                rungs.and_then(Rungs::new).map(Self::Ladder).map_err(explain)
            }
            _ => Err(explain("no such policy; choose dynamic, tight, fixed:K or ladder:R1,R2,...".into())),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dynamic => f.write_str("dynamic"),
            Self::Tight => f.write_str("tight"),
            Self::Fixed(k) => write!(f, "fixed:{k}"),
            Self::Ladder(Rungs(rungs)) => {
                write!(f, "ladder:{}", rungs.iter().map(Period::to_string).collect::<Vec<_>>().join(","))
            }
        }
    }
}

/// `H + 4 sqrt(H)`, rounded down (Theorems 4.10 and 5.9).
pub fn dynamic_bound(h: u32) -> u64 {
    u64::from(h) + (16 * u64::from(h)).isqrt()
}

/// `H (k + 1) / k + k`, rounded down (Lemmas 4.8 and 5.7).
pub fn fixed_bound(h: u32, k: NonZeroU32) -> u64 {
    u64::from(h) + u64::from(h / k) + u64::from(k.get())
}
