//! A typed client for the HTTP API, which the command line, the publisher, the transmitter and the
//! monitor use.
//!
//! Build a [`Client`] with [`Client::new`], then call the method for a route. `connection.rs` has
//! the transport and the requests about pages and slots, and `files.rs` those about files. The
//! client shares only the types in `api/` with the server. It leaves retrying to its callers, whom
//! [`Error::is_transient`] tells whether that is worthwhile.

mod connection;
mod files;

pub use connection::{ApplyRequest, Client, Error, PageRequest, Result};
