//! The SQLite back end: its dialect, and how a database file is opened.
//!
//! [`open`] checks the file's header, takes the file locks (`lock.rs`), migrates the schema if it
//! may write, and hands over to [`SqlStore`]. A file that is not lacecast's is never changed, only
//! one process writes at a time, and every commit is synced to disk.

mod lock;

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, Sqlite};

use super::dialect::{Dialect, QueryRunner, with_timeout};
use super::disk::RESERVE_BYTES;
use super::interface::{Purpose, Store};
use super::snapshot::NEVER_STARTED;
use super::sql::{SqlStore, StoreSetup};
use super::statements::CACHED_STATEMENTS;
use lock::DatabaseLock;

/// The application id in the header of every lacecast SQLite file: "lace" in ASCII.
const APPLICATION_ID: &[u8; 4] = b"lace";
const SET_APPLICATION_ID: &str = "PRAGMA application_id = 0x6c616365";

impl Dialect for Sqlite {
    const SHARED: bool = false;
    const MIGRATIONS: &[&str] = &[
        include_str!("../../../migrations/sqlite/0001_initial.sql"),
        include_str!("../../../migrations/sqlite/0002_changes.sql"),
        include_str!("../../../migrations/sqlite/0003_far_end.sql"),
        include_str!("../../../migrations/sqlite/0004_rules_and_audit.sql"),
    ];
    // Each trip is a switch to the connection's thread and back. A small commit fits in one:
    // BEGIN, its pages, the two tables of the audit log, the head and COMMIT.
    const STATEMENTS_PER_TRIP: usize = 6;
    const NUMBERS_PLACEHOLDERS: bool = false;
    const BEGIN_WRITE: &str = "BEGIN IMMEDIATE";
    const BEGIN_READ: &str = "BEGIN";
    const COMMIT: &str = "COMMIT";
    // After a checkpoint the log's space is reused, which may cure a full disk.
    const RECOVER: &str = "PRAGMA wal_checkpoint(PASSIVE)";
    const SHRINK: Option<&str> = Some("PRAGMA incremental_vacuum(1280)");
    // The file shrinks only at a checkpoint.
    const RECLAIM: &str = "PRAGMA wal_checkpoint(PASSIVE)";
    const COUNT_TABLES: &str =
        "SELECT count(*) FROM sqlite_schema WHERE type = 'table' AND name = $1";
    const NOW_US: Option<&str> = None;
    const INTEGRITY_CHECK: Option<&str> = Some("PRAGMA integrity_check(3)");
    // A local disk may be slow, but it reports its failures and does not go silent like a network.
    const TIMEOUT: Duration = Duration::from_secs(3600);
}

/// Opens and locks the SQLite database at `path`. Creates and migrates it if `purpose` writes.
pub async fn open(path: &Path, purpose: Purpose) -> Result<Arc<dyn Store>> {
    check_header(path, purpose)?;
    let lock = DatabaseLock::take(path, purpose).await?;
    let options = SqliteConnectOptions::new()
        .filename(&lock.path)
        .immutable(lock.immutable)
        .read_only(!purpose.writes())
        // With a write-ahead log, EXTRA is the same as FULL. Without one, it also syncs the folder.
        .synchronous(SqliteSynchronous::Extra)
        .pragma("fullfsync", "ON")
        .pragma("journal_size_limit", RESERVE_BYTES.to_string())
        .statement_cache_capacity(CACHED_STATEMENTS)
        .disable_statement_logging();

    let mut connection = with_timeout::<Sqlite, _>(options.connect()).await?;
    let mut version = Sqlite::version(&mut connection).await?;
    if purpose.writes() {
        // The id goes in before the log is turned on, so that it is in the file itself at once.
        if version == 0 {
            // Auto-vacuum, which lets the file shrink, can only be turned on in a new file.
            Sqlite::script(&mut connection, "PRAGMA auto_vacuum = INCREMENTAL").await?;
            Sqlite::script(&mut connection, SET_APPLICATION_ID).await?;
        }
        // A copy is one transaction and needs no log, so it ends as a single file.
        if purpose == Purpose::Serve {
            Sqlite::script(&mut connection, "PRAGMA journal_mode = WAL").await?;
        }
        Sqlite::migrator()
            .run_direct(None, &mut connection, false)
            .await?;
        version = Sqlite::MIGRATIONS.len();
    }

    ensure!(version > 0, NEVER_STARTED);
    let setup = StoreSetup {
        version,
        usage_lock_sql: "",
        uses_single_statement: purpose == Purpose::Serve,
        remote_commits: Arc::default(),
        file: (purpose == Purpose::Serve).then(|| lock.path.clone()),
        narrow_encoding: None,
        _keep_alive: Box::new(lock.opened()?),
    };
    let store = SqlStore::<Sqlite>::open(options, setup).await?;
    connection.close().await?;
    Ok(store)
}

/// Fails unless the file is a lacecast database, or is missing or empty and `purpose` may create
/// one. Reads the header directly, because SQLite might change another program's file.
fn check_header(path: &Path, purpose: Purpose) -> Result<()> {
    let mut header = Vec::new();
    match File::options()
        .read(true)
        .write(purpose.writes())
        .open(path)
    {
        Err(error) if error.kind() == ErrorKind::NotFound && purpose.writes() => return Ok(()),
        file => file?.take(72).read_to_end(&mut header)?,
    };
    let ours = header.starts_with(b"SQLite format 3\0") && header.get(68..) == Some(APPLICATION_ID);
    ensure!(
        ours || header.is_empty() && purpose.writes(),
        "it is not a lacecast database; name another file"
    );
    Ok(())
}
