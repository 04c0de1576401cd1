//! The transmitter, which puts pages on the air, and the monitor, which proves that they arrive.

mod feed;
mod fetch;
mod gaps;
mod link;
pub mod monitor;
mod packet;
mod sender;
pub mod transmitter;
pub mod udp;

pub use gaps::Report;
pub use sender::Output;
