//! The way from a tree's root to a leaf.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayVec;

use super::Period;

/// The number of children of each node from the root down to a leaf; their product is the leaf's
/// period. A tree is the union of its pages' splits, so storing them stores the forest.
///
/// As text, runs are powers: `3*2^4` is a root of three children and four binary levels, and `1`
/// is the root itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Splits {
    arities: ArrayVec<u32, 31>,
    period: Period,
}

impl Splits {
    pub fn root() -> Self {
        Self { arities: ArrayVec::new(), period: Period::ONE }
    }

    /// Goes one level down, unless `arity` is 1. `None` if the period would outgrow every window.
    pub fn push(&mut self, arity: u32) -> Option<()> {
        self.period = self.period.times(arity)?;
        if arity > 1 {
            self.arities.push(arity);
        }
        Some(())
    }

    pub fn arities(&self) -> &[u32] {
        &self.arities
    }

    pub fn period(&self) -> Period {
        self.period
    }
}

impl fmt::Display for Splits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.arities.is_empty() {
            return f.write_str("1");
        }
        for (index, run) in self.arities.chunk_by(|a, b| a == b).enumerate() {
            let separator = if index == 0 { "" } else { "*" };
            match run.len() {
                1 => write!(f, "{separator}{}", run[0])?,
                power => write!(f, "{separator}{}^{power}", run[0])?,
            }
        }
        Ok(())
    }
}

impl FromStr for Splits {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut splits = Self::root();
        let read = text.split('*').try_for_each(|run| {
            let (arity, power) = run.split_once('^').unwrap_or((run, "1"));
            let arity = arity.parse().ok()?;
            (0..power.parse::<u8>().ok()?).try_for_each(|_| splits.push(arity))
        });
        read.map(|()| splits).ok_or_else(|| format!("splits {text:?} are not a product such as 3*2^4 below 2^32"))
    }
}
