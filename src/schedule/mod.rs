//! Windows scheduling on lace trees, with no clock and no I/O.
//!
//! A [`Schedule`] gives each page a [`Leaf`]: a channel and the slots `offset`, `offset + period`,
//! ... Lemma and theorem numbers refer to Bar-Noy, Ladner and Tamir, *Windows Scheduling as a
//! Restricted Version of Bin Packing* (ACM Transactions on Algorithms, 2007).

mod batch;
pub(crate) mod compaction;
mod diagnosis;
mod factors;
mod forest;
pub(crate) mod load;
pub(crate) mod policy;
mod refusal;
mod rules;
mod scheduler;
pub(crate) mod sorted;
mod splits;
pub(crate) mod succession;
#[cfg(all(test, feature = "service"))]
pub(crate) mod tests;
pub(crate) mod tree;
mod types;
mod verify;

pub use batch::Order;
pub(crate) use forest::{Channel, Placement, Zone};
pub use policy::Policy;
pub use policy::ladder::Rungs;
pub use refusal::Refusal;
pub(crate) use rules::PlacementRequest;
pub use rules::Rules;
pub use scheduler::Schedule;
pub(crate) use splits::Splits;
pub use types::{ChannelId, Leaf, PageId, Period, Slot, Window};
pub use verify::{Fault, verify};
