//! A typed client for the HTTP interface.

mod connection;
mod files;

pub use connection::{Client, Error, ListRequest, PageRequest, Result};
