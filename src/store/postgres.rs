//! Opening a PostgreSQL database, which several servers share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, Postgres};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::dialect::{Dialect, Statements, patiently};
use super::interface::{Purpose, Store};
use super::sql::Sql;
use super::statements::CACHED_STATEMENTS;

// Advisory locks are keyed by the table's oid, so services in different schemas do not meet.
// Lock 0 is the writer's. Lock 1 is shared by running servers, and exclusive during a copy.
const GREET_AS_SERVER: &str = "SELECT 'lacecast copy is using it; wait for that to finish' \
    WHERE NOT pg_try_advisory_lock_shared('lacecast'::regclass::oid::int, 1)";
const GREET_ALONE: &str = "SELECT 'another lacecast process is using it; stop that one first' \
    WHERE NOT pg_try_advisory_lock('lacecast'::regclass::oid::int, 1)";

impl Dialect for Postgres {
    const SHARED: bool = true;
    const MIGRATIONS: &[&str] = &[include_str!("../../migrations/postgres/0001_initial.sql")];
    const STATEMENTS_A_TRIP: usize = 1;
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
    const MAKE_ROOM: Option<&str> = None;
    const COUNT_TABLES: &str =
        "SELECT count(*) FROM pg_tables WHERE schemaname = current_schema() AND tablename = $1";
    const NOW_US: Option<&str> =
        Some("SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint");
    const INTEGRITY_CHECK: Option<&str> = None;
    const PATIENCE: Duration = Duration::from_secs(10);
}

pub async fn open(options: &PgConnectOptions, purpose: Purpose) -> Result<Arc<dyn Store>> {
    let options = options
        .clone()
        .statement_cache_capacity(CACHED_STATEMENTS)
        .disable_statement_logging();
    let options = if options.get_application_name().is_none() {
        options.application_name("lacecast")
    } else {
        options
    };

    let mut connection = patiently::<Postgres, _>(options.connect()).await?;
    let current = Postgres::is_current(&mut connection).await?;
    if purpose.writes() {
        Postgres::migrator()
            .run_direct(None, &mut connection, false)
            .await?;
    } else {
        ensure!(
            current,
            "it has no lacecast tables of this program's version; start the server on it once"
        );
    }
    connection.close().await?;

    let hints = Arc::new(Notify::new());
    let listener = (purpose == Purpose::Serve)
        .then(|| AbortOnDropHandle::new(tokio::spawn(listen(options.clone(), hints.clone()))));
    let greeting = match purpose {
        Purpose::Serve => GREET_AS_SERVER,
        Purpose::Fill | Purpose::Drain => GREET_ALONE,
        Purpose::Inspect => "",
    };
    Sql::open(
        pool(4).connect_lazy_with(options),
        greeting,
        hints,
        listener,
    )
    .await
}

fn pool(connections: u32) -> PgPoolOptions {
    PgPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(Duration::from_secs(2))
}

/// Passes on notifications. Those lost while the connection is down cost one poll's delay.
async fn listen(options: PgConnectOptions, hints: Arc<Notify>) {
    let pool = pool(1).connect_lazy_with(options);
    loop {
        let listening = async {
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.listen("lacecast").await?;
            loop {
                listener.recv().await?;
                hints.notify_one();
            }
        };
        let Err::<std::convert::Infallible, sqlx::Error>(error) = listening.await;
        tracing::debug!("no notifications from the database: {error}");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
