//! The database that the user names.

use anyhow::Result;
use clap::Args;

use super::input::BadInput;
use super::terminal;
use crate::store::Location;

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
    pub fn location(&self) -> Result<Location> {
        parse_location(&self.database)
    }
}

/// Reads where a database is, and warns of what has no effect there.
pub fn parse_location(text: &str) -> Result<Location> {
    let location: Location = text.parse().map_err(|error| BadInput(format!("{error}")))?;
    for warning in location.warnings() {
        terminal::warn(warning);
    }
    Ok(location)
}
