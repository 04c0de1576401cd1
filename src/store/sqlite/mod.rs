//! Opening a SQLite file.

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

/// The file header's application id: "lace" in ASCII.
const APPLICATION_ID: &[u8; 4] = b"lace";
const SET_APPLICATION_ID: &str = "PRAGMA application_id = 0x6c616365";

impl Dialect for Sqlite {
    const SHARED: bool = false;
    const MIGRATIONS: &[&str] = &[
        include_str!("../../../migrations/sqlite/0001_initial.sql"),
        include_str!("../../../migrations/sqlite/0002_changes.sql"),
        include_str!("../../../migrations/sqlite/0003_far_end.sql"),
    ];
    // Each trip is a switch to the connection's thread and back. A small commit fits in one.
    const STATEMENTS_PER_TRIP: usize = 4;
    const BEGIN_WRITE: &str = "BEGIN IMMEDIATE";
    const BEGIN_READ: &str = "BEGIN";
    const COMMIT: &str = "COMMIT";
    // Once the log is folded into the file, its space is used again.
    const RECOVER: &str = "PRAGMA wal_checkpoint(PASSIVE)";
    const SHRINK: Option<&str> = Some("PRAGMA incremental_vacuum(1280)");
    // The file shrinks only then.
    const RECLAIM: &str = "PRAGMA wal_checkpoint(PASSIVE)";
    const COUNT_TABLES: &str =
        "SELECT count(*) FROM sqlite_schema WHERE type = 'table' AND name = $1";
    const NOW_US: Option<&str> = None;
    const INTEGRITY_CHECK: Option<&str> = Some("PRAGMA integrity_check(3)");
    // A local disk is slow or fails, and then says so; it does not go missing like a network.
    const TIMEOUT: Duration = Duration::from_secs(3600);
}

pub async fn open(path: &Path, purpose: Purpose) -> Result<Arc<dyn Store>> {
    check_header(path, purpose)?;
    let lock = DatabaseLock::take(path, purpose).await?;
    let options = SqliteConnectOptions::new()
        .filename(&lock.path)
        .immutable(lock.immutable)
        .read_only(!purpose.writes())
        // With the log this is FULL. Without it, the folder is synced as well.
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
            // Only a new file can be made one that shrinks.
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

/// Looks at the file without SQLite, which might change one that is not ours.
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
