//! The PostgreSQL back end, which several servers can share: its dialect, and how a database is
//! opened.
//!
//! `url.rs` and `parameters.rs` parse the URL as psql would. [`open`] then starts the TLS tunnel if
//! one is needed (`tunnel.rs`), connects (`fallback.rs`), migrates the schema if it may write, and
//! hands over to [`SqlStore`]. An advisory lock lets one server write at a time, and each commit
//! notifies the others. Every wait has a time-out, because the network or a server can go silent.

mod fallback;
mod parameters;
#[cfg(target_os = "linux")]
mod tunnel;
pub mod url;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, Executor, Postgres};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::dialect::{Dialect, QueryRunner, with_timeout};
use super::interface::{Purpose, Store};
use super::rows::RowCodec;
use super::snapshot::NEVER_STARTED;
use super::sql::{SqlStore, StoreSetup};
use super::statements::CACHED_STATEMENTS;
use url::PostgresUrl;

// Advisory locks are keyed by the table's oid, so services in different schemas do not block each
// other. Lock 0 is the writer's. Lock 1 is shared by running servers, and exclusive during a copy.

/// Takes the advisory lock that running servers share. Selects an error message if a copy holds it.
const TAKE_SHARED_USAGE_LOCK: &str = "SELECT 'lacecast copy is using it; wait for that to finish' \
    WHERE NOT pg_try_advisory_lock_shared('lacecast'::regclass::oid::int, 1)";
/// Takes the servers' advisory lock exclusively, for a copy. Selects an error message if another
/// process holds it.
const TAKE_EXCLUSIVE_USAGE_LOCK: &str = "SELECT 'another lacecast process is using it; stop that one first' \
    WHERE NOT pg_try_advisory_lock('lacecast'::regclass::oid::int, 1)";

/// Selects the database's encoding if that lacks some of Unicode. SQL_ASCII does not count, because
/// it stores any bytes as they come.
const NARROW_ENCODING: &str = "SELECT name FROM current_setting('server_encoding') AS name \
    WHERE name NOT IN ('UTF8', 'SQL_ASCII')";

impl Dialect for Postgres {
    const SHARED: bool = true;
    const MIGRATIONS: &[&str] = &[
        include_str!("../../../migrations/postgres/0001_initial.sql"),
        include_str!("../../../migrations/postgres/0002_changes.sql"),
        include_str!("../../../migrations/postgres/0003_far_end.sql"),
        include_str!("../../../migrations/postgres/0004_rules_and_audit.sql"),
    ];
    const STATEMENTS_PER_TRIP: usize = 1;
    const NUMBERS_PLACEHOLDERS: bool = true;
    // The timeouts end the session of a server that freezes while it holds the lock, between
    // statements or inside one. Read committed lets the statements after the lock see all that the
    // last holder did, whatever the database's default is.
    const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
        SET LOCAL idle_in_transaction_session_timeout = '3s'; \
        SET LOCAL statement_timeout = '8s'; \
        SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'; \
        SELECT pg_advisory_xact_lock('lacecast'::regclass::oid::int, 0)";
    const BEGIN_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
    const COMMIT: &str = "NOTIFY lacecast; COMMIT";
    // Neither timeout runs while PostgreSQL waits for the rest of a statement that has begun to
    // arrive. So whoever has waited out `statement_timeout` for the lock ends such a holder's
    // session.
    const RECOVER: &str = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) \
        WHERE locktype = 'advisory' AND granted AND datname = current_database() \
        AND classid = 'lacecast'::regclass AND objid = 0 AND objsubid = 2 \
        AND wait_event_type = 'Client' AND state_change < clock_timestamp() - interval '6s'";
    const SHRINK: Option<&str> = None;
    // Autovacuum runs only once a minute.
    const RECLAIM: &str = "VACUUM (SKIP_LOCKED) pieces";
    const TAKE_RESERVE: Option<&str> = Some(
        "INSERT INTO reserve SELECT '' FROM generate_series(1, 2500) WHERE NOT EXISTS (SELECT FROM reserve)",
    );
    const FREE_RESERVE: Option<&str> = Some("TRUNCATE reserve");
    const COUNT_TABLES: &str =
        "SELECT count(*) FROM pg_tables WHERE schemaname = current_schema() AND tablename = $1";
    const NOW_US: Option<&str> =
        Some("SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint");
    const INTEGRITY_CHECK: Option<&str> = None;
    const TIMEOUT: Duration = Duration::from_secs(10);
}

/// Opens the PostgreSQL database at `url`, and migrates it if `purpose` writes. For a server, also
/// starts listening for other servers' commits.
pub async fn open(url: &PostgresUrl, purpose: Purpose) -> Result<Arc<dyn Store>> {
    // Poolers refuse `extra_float_digits`, and floats travel in binary anyway.
    let mut options = url
        .options
        .clone()
        .extra_float_digits(None)
        .statement_cache_capacity(CACHED_STATEMENTS)
        .disable_statement_logging();
    if options.get_application_name().is_none() {
        options = options.application_name("lacecast");
    }
    let mut tasks = Vec::new();
    #[cfg(target_os = "linux")]
    if let Some(tls) = &url.tls {
        let task;
        (options, task) = tunnel::start(options, tls)?;
        tasks.push(task);
    }

    let mut connection = with_timeout::<Postgres, _>(fallback::connect(&mut options)).await?;
    let mut version = Postgres::version(&mut connection).await?;
    let narrow_encoding = Postgres::query(&mut connection, NARROW_ENCODING, [])
        .one(|row| Ok(Postgres::text(row, 0)?.to_owned()))
        .await?;
    if purpose.writes() {
        if version == 0
            && let Some(encoding) = &narrow_encoding
        {
            bail!(
                "its encoding is {encoding}, which cannot hold every name; make one with CREATE DATABASE ... ENCODING 'UTF8' TEMPLATE template0"
            );
        }
        Postgres::migrator()
            .run_direct(None, &mut connection, false)
            .await?;
        version = Postgres::MIGRATIONS.len();
    }
    ensure!(version > 0, NEVER_STARTED);
    with_timeout::<Postgres, _>(connection.close()).await?;

    let remote_commits = Arc::new(Notify::new());
    if purpose == Purpose::Serve {
        let listening = listen(options.clone(), remote_commits.clone());
        tasks.push(AbortOnDropHandle::new(tokio::spawn(listening)));
    }
    let usage_lock_sql = match purpose {
        Purpose::Serve => TAKE_SHARED_USAGE_LOCK,
        Purpose::Fill | Purpose::Drain => TAKE_EXCLUSIVE_USAGE_LOCK,
        Purpose::Inspect => "",
    };
    SqlStore::<Postgres>::open(
        options,
        StoreSetup {
            version,
            usage_lock_sql,
            uses_single_statement: false,
            remote_commits,
            file: None,
            narrow_encoding,
            _keep_alive: Box::new(tasks),
        },
    )
    .await
}

/// Notifies `remote_commits` of each commit that PostgreSQL announces, and reconnects after any
/// failure. A notification lost meanwhile only delays the news until the next poll.
async fn listen(options: PgConnectOptions, remote_commits: Arc<Notify>) {
    loop {
        let Err(error) = listen_once(&options, &remote_commits).await;
        tracing::debug!("no notifications from the database: {error}");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Listens for commits on one connection until it fails. Each attempt has a pool of its own,
/// because a silent connection never frees its place in one.
async fn listen_once(options: &PgConnectOptions, remote_commits: &Notify) -> Result<Infallible> {
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .connect_lazy_with(options.clone());
    let mut listener = with_timeout::<Postgres, _>(PgListener::connect_with(&pool)).await?;
    listener.eager_reconnect(false);
    with_timeout::<Postgres, _>(listener.listen("lacecast")).await?;
    loop {
        match tokio::time::timeout(Postgres::TIMEOUT, listener.try_recv()).await {
            Ok(notification) => {
                ensure!(notification?.is_some(), "the connection was lost");
                remote_commits.notify_one();
            }
            Err(_) => {
                with_timeout::<Postgres, _>(listener.execute("SELECT 1")).await?;
            }
        }
    }
}
