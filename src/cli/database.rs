//! The `--database` flag, and parsing a database's location.

use anyhow::Result;
use clap::Args;

use super::input::BadInput;
use super::terminal;
use crate::store::Location;

/// The `--database` flag of the subcommands that open a database themselves.
#[derive(Args)]
#[group(skip)]
pub struct DatabaseFlag {
    /// A SQLite file or postgres://...
    #[arg(
        long,
        env = "LACECAST_DATABASE",
        hide_env_values = true,
        default_value = "lacecast.db"
    )]
    database: String,
}

impl DatabaseFlag {
    /// Parses `--database` into a SQLite path or a PostgreSQL address, and prints any warnings
    /// about it.
    pub fn location(&self) -> Result<Location> {
        parse_location(&self.database)
    }
}

/// Parses a SQLite path or a `postgres://` URL, and warns of any parts of it that have no effect.
pub fn parse_location(text: &str) -> Result<Location> {
    let location: Location = text.parse().map_err(|error| BadInput(format!("{error}")))?;
    for warning in location.warnings() {
        terminal::warn(warning);
    }
    Ok(location)
}
