//! Durable storage, in SQLite or PostgreSQL, behind one interface.

mod dialect;
mod disk;
mod files;
mod interface;
mod location;
mod pool;
mod postgres;
mod records;
mod rows;
mod single_statement;
mod snapshot;
mod splits;
mod sql;
mod sqlite;
mod statements;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use anyhow::{Context, Result};

pub use interface::{IDS_AT_ONCE, Purpose, SWEPT_PIECES, Store};
pub use location::Location;
#[cfg(test)]
pub use records::Loaded;
pub use records::{
    Changes, ClockAnchor, Forgotten, Head, HistoryBranch, LooseUpload, PageRow, Piece, Sample,
    Since,
};

pub async fn open(location: &Location, purpose: Purpose) -> Result<Arc<dyn Store>> {
    let opened = match location {
        Location::Sqlite(path) => sqlite::open(path, purpose).await,
        Location::Postgres(url) => postgres::open(url, purpose).await,
    };
    opened.with_context(|| format!("cannot open database {location}"))
}
