//! The programs at both ends of the broadcast link, and the formats of what travels on it.
//!
//! - `transmit` follows a server's schedule and sends each page in its slots.
//! - `receive` turns the packets back into files and pages.
//! - `monitor` checks that each page and file arrives within its window.
//! - `packet` (pages), `flute` (files) and `signing` are the formats, and `udp` opens the sockets.
//!
//! The link is one-way, so a receiver can never ask for anything again, and must treat every packet
//! as untrusted input. Code here reaches a server only through the HTTP client, and imports nothing
//! from `http`, `service` or `store`.

pub mod flute;
pub mod monitor;
pub mod packet;
pub mod receive;
pub mod signing;
pub mod transmit;
pub mod udp;
