//! Providers: the teams or devices that share a service. Each owns the names and paths that start
//! with its prefix, and has its own tokens, permissions and limits.
//!
//! Providers come from a settings file, and are not stored in the database. This module only
//! describes them. `service/usage.rs` counts what they use, and `service/provider_check.rs`
//! enforces their limits.

mod file;
mod provider;

pub use file::parse;
pub use provider::{Permission, Provider, Providers};
