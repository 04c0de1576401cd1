//! Durable registration, one page at a time and in bulk; restarts; and PostgreSQL.

use std::time::Instant;

use reqwest::Method;

use crate::baselines;
use crate::harness::{Database, Signal, json, send};
use crate::load::registering;
use crate::reads::next_rate;
use crate::report::{LONG_ROUNDS, ROUNDS, Target, figure, quantile, ratio, rounds};
use crate::workload::{
    MILLION, TOKEN, Windows, fill, filled, resident_bytes, resting_bytes, start,
};

pub async fn single() {
    let databases = [Database::sqlite(), Database::sqlite()];
    for (what, server) in [
        ("new", start(&databases[0], &[]).await),
        ("a million pages", filled(&databases[1], MILLION).await),
    ] {
        let round = async || {
            [
                registering(&server.url, 1).await,
                baselines::commit_loop().await,
                registering(&server.url, 64).await,
            ]
        };
        let [one, commits, many] = rounds(ROUNDS, round).await;
        ratio(
            &format!("{what}: POST /v1/pages, 64 clients / one-row commits"),
            &many,
            &commits,
            "a second",
            Target::AtLeast(6.0),
        );
        ratio(
            &format!("{what}: POST /v1/pages, one client / one-row commits"),
            &one,
            &commits,
            "a second",
            Target::AtLeast(0.5),
        );
    }
}

pub async fn bulk() {
    for windows in Windows::ALL {
        let round = async || {
            let database = Database::sqlite();
            let inserted = baselines::bulk_insert(MILLION).await;
            let server = start(&database, &[]).await;
            let registered = fill(&server, windows, MILLION).await;
            let after_batches = resident_bytes(&server);
            let at_rest = resting_bytes(&server).await;
            [inserted, registered, after_batches / 1e6, at_rest / 1e6]
        };
        let [inserted, registered, after_batches, at_rest] = rounds(LONG_ROUNDS, round).await;
        ratio(
            &format!("{windows:?}: a million pages by batches / a bulk insert"),
            &registered,
            &inserted,
            "ms",
            Target::AtMost(3.0),
        );
        bytes_a_page(windows, "after the batches", &after_batches);
        bytes_a_page(windows, "2 s later", &at_rest);
    }
}

pub async fn restart() {
    for windows in Windows::ALL {
        let database = Database::sqlite();
        let mut server = start(&database, &[]).await;
        fill(&server, windows, MILLION).await;
        let round = async || {
            server.process.stop(Signal::TERM).await;
            let scanned = baselines::scan(&database).await;
            let started = Instant::now();
            server = start(&database, &[]).await;
            let restarted = started.elapsed().as_secs_f64() * 1e3;
            [scanned, restarted, resident_bytes(&server) / 1e6]
        };
        let [scanned, restarted, resident] = rounds(3, round).await;
        ratio(
            &format!("{windows:?}: restart / a scan"),
            &restarted,
            &scanned,
            "ms",
            Target::AtMost(1.5),
        );
        bytes_a_page(windows, "after the restart", &resident);
    }
}

fn bytes_a_page(windows: Windows, when: &str, values: &[f64]) {
    figure(
        &format!("{windows:?}: resident {when}"),
        values,
        "bytes a page",
        Target::AtMost(250.0),
    );
}

pub async fn postgres() {
    let file = Database::sqlite();
    let shared = Database::postgres().await;
    let sqlite = filled(&file, MILLION).await;
    let first = filled(&shared, MILLION).await;
    let [by_sqlite, by_postgres] = rounds(ROUNDS, async || {
        [next_rate(&sqlite).await, next_rate(&first).await]
    })
    .await;
    ratio(
        "next on PostgreSQL / on SQLite",
        &by_postgres,
        &by_sqlite,
        "requests/s",
        Target::AtLeast(0.95),
    );

    let second = start(&shared, &[]).await;
    let round = async || {
        let (a, b) = tokio::join!(registering(&first.url, 32), registering(&second.url, 32));
        [
            a + b,
            registering(&first.url, 64).await,
            registering(&first.url, 1).await,
            registering(&sqlite.url, 64).await,
            registering(&sqlite.url, 1).await,
        ]
    };
    let [both, many, one, sqlite_many, sqlite_one] = rounds(ROUNDS, round).await;
    ratio(
        "POST /v1/pages, 64 clients on one of two servers / SQLite",
        &many,
        &sqlite_many,
        "a second",
        Target::None,
    );
    ratio(
        "POST /v1/pages, 32 clients on each / SQLite",
        &both,
        &sqlite_many,
        "a second",
        Target::None,
    );
    ratio(
        "POST /v1/pages, one client / SQLite",
        &one,
        &sqlite_one,
        "a second",
        Target::None,
    );

    let mut delays = Vec::new();
    for index in 0..1_000 {
        let written = send(
            first
                .posting(
                    "/v1/pages",
                    json!({"name": index.to_string(), "window": 100_000}),
                )
                .bearer_auth(TOKEN),
        )
        .await;
        let read = second
            .request(Method::GET, "/healthz")
            .header("lacecast-revision", written.header("lacecast-revision"));
        let started = Instant::now();
        send(read).await.expect(200);
        delays.push(started.elapsed().as_secs_f64() * 1e6);
    }
    for (what, share) in [("median", 0.5), ("p99", 0.99)] {
        figure(
            &format!("from a change's answer until the other server has it, {what}"),
            &[quantile(&delays, share)],
            "us",
            Target::None,
        );
    }
}
