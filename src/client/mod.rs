//! A typed client for the HTTP interface.

mod connection;
mod files;

pub use connection::{ApplyRequest, Client, Error, PageRequest, Result};
