//! A typed client for the HTTP API, which the command line, the publisher, the transmitter and the
//! monitor use.
//!
//! Build a [`Client`] with [`Client::new`], then call the method for a route. `connection.rs` has
//! the transport, and there is a file of methods for each kind of resource. The client shares only
//! the types in `api/` with the server. It never retries; [`Error::is_transient`] tells a caller
//! whether a retry is worthwhile.

mod channels;
mod connection;
mod error;
mod files;
mod pages;
mod status;

pub use connection::Client;
pub use error::{Error, Result};
pub use pages::{ApplyRequest, PageRequest};
