//! How a page's leaf is chosen: a file for each algorithm.
//!
//! | file | in the paper | proves |
//! | --- | --- | --- |
//! | `ladder` | `W_d` | Lemma 5.3, Theorem 5.4 |
//! | `fixed` | `W*_k` | Lemmas 5.6 and 5.7 |
//! | `dynamic` | `W*_dyn` | Theorem 5.9 |
//! | `tight` | not in it | the bound of `W*_dyn`, by `docs/reference/tight.md` |
//! | `fallback` | not in it | nothing: it serves pages with rules, and pages at the channel limit |
//! | `offline` | not in it | nothing: it is the search behind best-order batches |

pub mod dynamic;
pub mod fallback;
pub mod fixed;
pub mod ladder;
pub mod offline;
pub mod tight;

use std::fmt;
use std::num::NonZeroU32;

use ladder::Rungs;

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

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dynamic => f.write_str("dynamic"),
            Self::Tight => f.write_str("tight"),
            Self::Fixed(k) => write!(f, "fixed:{k}"),
            Self::Ladder(rungs) => {
                let rungs: Vec<String> = rungs.periods().iter().map(ToString::to_string).collect();
                write!(f, "ladder:{}", rungs.join(","))
            }
        }
    }
}
