//! The way from a tree's root to a leaf.

use arrayvec::ArrayVec;

use super::types::Period;

/// The number of children of each node from the root down to a leaf; their product is the leaf's
/// period. A tree is the union of its pages' splits, so storing them stores the forest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Splits {
    arities: ArrayVec<u32, 31>,
    period: Period,
}

impl Splits {
    pub fn root() -> Self {
        Self {
            arities: ArrayVec::new(),
            period: Period::ONE,
        }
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
