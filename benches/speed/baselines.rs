//! What the service is measured against.

use std::process::{Command, Stdio};
use std::time::Instant;

use axum::serve::ListenerExt;
use futures_util::TryStreamExt;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, QueryBuilder, Row, SqliteConnection};

use crate::harness::{Database, Process, eventually};
use crate::load::SECONDS;
use crate::workload::name;

/// With this set, the benchmark's own binary is the bare server.
pub const BARE_BODY: &str = "LACECAST_BENCH_BARE_BODY";

pub async fn serve_bare(body: String) {
    let body: &str = body.leak();
    let router = axum::Router::new().route(
        "/",
        axum::routing::get(async move || ([("content-type", "application/json")], body)),
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    eprintln!("listening on http://{}/", listener.local_addr().unwrap());
    axum::serve(
        listener.tap_io(|socket| socket.set_nodelay(true).unwrap()),
        router,
    )
    .await
    .unwrap();
}

/// A process that answers its URL with `body`, from a bare axum route.
pub async fn bare(body: &str) -> (Process, String) {
    let mut process = Process::start(
        Command::new(std::env::current_exe().unwrap())
            .env(BARE_BODY, body)
            .stderr(Stdio::piped()),
    );
    let url = process.logged("listening on ").await;
    (process, url)
}

/// Likewise from nginx. Stop it with SIGTERM, so that it takes its workers along.
pub async fn nginx(body: &str, folder: &std::path::Path) -> (Process, String) {
    let address = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let config = format!(
        "daemon off; worker_processes auto; pid nginx.pid; events {{}} http {{ access_log off; keepalive_requests 100000000; \
         server {{ listen {address} reuseport; default_type application/json; return 200 '{body}'; }} }}"
    );
    std::fs::write(folder.join("nginx.conf"), config).unwrap();
    let process = Process::start(
        Command::new("nginx")
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder)
            .stderr(Stdio::piped()),
    );
    eventually("nginx listens", async || {
        std::net::TcpStream::connect(address).ok()
    })
    .await;
    (process, format!("http://{address}/"))
}

async fn connect(database: &Database) -> SqliteConnection {
    let options = SqliteConnectOptions::new()
        .filename(&database.location)
        .create_if_missing(true);
    options
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .connect()
        .await
        .unwrap()
}

/// A new file, as durable as the service's, with a plain table of a page's values and no index.
async fn plain_table(database: &Database) -> SqliteConnection {
    let mut connection = connect(database).await;
    let table = "CREATE TABLE pages (id INTEGER PRIMARY KEY, name, window, channel, period, offset, first_slot)";
    sqlx::raw_sql(table).execute(&mut connection).await.unwrap();
    connection
}

async fn insert(connection: &mut SqliteConnection, ids: impl Iterator<Item = i64>) {
    let mut statement = QueryBuilder::new("INSERT INTO pages ");
    statement.push_values(ids, |mut row, id| {
        row.push_bind(id)
            .push_bind(name(id as u64))
            .push_bind(10_000)
            .push_bind(id % 200)
            .push_bind(8_192)
            .push_bind(id % 8_192)
            .push_bind(id);
    });
    statement.build().execute(connection).await.unwrap();
}

/// One-row commits a second.
pub async fn commit_loop() -> f64 {
    let database = Database::sqlite();
    let mut connection = plain_table(&database).await;
    let started = Instant::now();
    let mut rows = 0;
    while started.elapsed().as_secs() < SECONDS {
        rows += 1;
        insert(&mut connection, rows..=rows).await;
    }
    rows as f64 / started.elapsed().as_secs_f64()
}

/// Milliseconds to insert the rows, 100 to a statement and 100,000 to a transaction.
pub async fn bulk_insert(rows: u64) -> f64 {
    let database = Database::sqlite();
    let mut connection = plain_table(&database).await;
    let started = Instant::now();
    for from in (0..rows.cast_signed()).step_by(100_000) {
        let mut transaction = connection.begin().await.unwrap();
        for from in (from..from + 100_000).step_by(100) {
            insert(&mut transaction, from..from + 100).await;
        }
        transaction.commit().await.unwrap();
    }
    started.elapsed().as_secs_f64() * 1e3
}

/// Milliseconds to read the service's own rows, and drop them.
pub async fn scan(database: &Database) -> f64 {
    let started = Instant::now();
    let mut connection = connect(database).await;
    let mut rows = sqlx::query("SELECT * FROM pages").fetch(&mut connection);
    while let Some(row) = rows.try_next().await.unwrap() {
        std::hint::black_box((row.get::<i64, _>(0), row.get::<&str, _>(1)));
    }
    let elapsed = started.elapsed();
    drop(rows);
    connection.close().await.unwrap();
    elapsed.as_secs_f64() * 1e3
}
