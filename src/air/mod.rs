//! The transmitter, the receiver of files, and the monitor, which checks that all arrives in time.

pub mod flute;
pub mod monitor;
pub mod packet;
pub mod receive;
pub mod signing;
pub mod transmit;
pub mod udp;
