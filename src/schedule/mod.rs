//! Windows scheduling on lace trees, with no clock and no I/O.
//!
//! A [`Schedule`] gives each page a [`Leaf`]: a channel and the slots `offset`, `offset + period`, ...
//! Lemma and theorem numbers refer to Bar-Noy, Ladner and Tamir, *Windows Scheduling as a
//! Restricted Version of Bin Packing* (ACM Transactions on Algorithms, 2007).
//!
//! ```
//! use lacecast::schedule::{PageId, Policy, Schedule, Slot, Window};
//!
//! let mut schedule = Schedule::new(Policy::Dynamic);
//! let leaf = schedule.place(PageId(1), Window::new(5).unwrap())?;
//! assert_eq!(leaf.period.get(), 4);
//! assert_eq!(schedule.page_at(leaf.channel, Slot(8)), Some(PageId(1)));
//! # Ok::<(), lacecast::schedule::Refusal>(())
//! ```

mod factors;
mod forest;
mod lace;
pub(crate) mod load;
mod offline;
pub(crate) mod policy;
mod scheduler;
mod search;
pub(crate) mod sorted;
mod splits;
#[cfg(test)]
pub(crate) mod tests;
mod tight;
pub(crate) mod tree;
mod types;
pub(crate) mod units;
mod verify;

pub(crate) use forest::{Channel, Placement, Zone};
pub use offline::Order;
pub use policy::{Policy, Rungs};
pub use scheduler::{Refusal, Schedule};
pub use types::{ChannelId, Leaf, PageId, Period, Slot, Window};
pub use verify::{Fault, verify};
