//! Durable storage, in SQLite or PostgreSQL, behind the [`Store`] trait.
//!
//! This folder owns the schema, all SQL and all database connections. It stores what the service
//! has decided, and knows nothing of policies. Parse a [`Location`], [`open`] it for a [`Purpose`],
//! use the store, and close it. [`Store`] gives the order of calls and the invariants.
//!
//! - `interface.rs` and `records.rs` are what callers see: the trait, and the data that it takes
//!   and returns.
//! - `sql.rs` implements the trait once for both databases. `dialect.rs` lists what differs between
//!   them, and `sqlite/` and `postgres/` fill that in and open the database.
//! - To write, `statements.rs` turns [`Changes`] and a [`Head`] into SQL. For SQLite,
//!   `single_statement.rs` is a fast path and `disk.rs` guards against a full disk.
//! - To read, `pool.rs` lends a connection, `snapshot.rs` reads at one revision, and `rows.rs` and
//!   `files.rs` decode the rows and reject damaged ones. `audit.rs` searches the audit log.
//!
//! A released migration is never edited. A database that is opened only for reading is not
//! migrated, so the code that loads, copies and checks must understand every older schema.

mod audit;
mod audit_entry;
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

pub use audit_entry::{AuditEntry, AuditPart, AuditQuery, AuditSummary, Caller};
pub use interface::{MAX_IDS_PER_QUERY, PIECES_PER_SWEEP, Purpose, Store};
pub use location::Location;
#[cfg(test)]
pub use records::ReadSummary;
pub use records::{
    Changes, ClockAnchor, Forgotten, Head, HistoryBranch, LooseUpload, PageRow, Piece, Reservation,
    Since, UsageSample,
};

/// Opens the database at `location`, creating and migrating it if `purpose` writes. Fails if the
/// database belongs to another program or a newer release, or if another process uses it in a way
/// that conflicts with `purpose`.
pub async fn open(location: &Location, purpose: Purpose) -> Result<Arc<dyn Store>> {
    let opened = match location {
        Location::Sqlite(path) => sqlite::open(path, purpose).await,
        Location::Postgres(url) => postgres::open(url, purpose).await,
    };
    opened.with_context(|| format!("cannot open database {location}"))
}
