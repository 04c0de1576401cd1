//! The transmitter, which puts pages on the air, and the monitor, which checks that they arrive.

pub mod monitor;
pub mod packet;
pub mod transmit;
pub mod udp;
