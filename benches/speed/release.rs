//! This build beside another `lacecast` program, which `BASELINE_BIN` names: polls, registrations, restart and memory.

use std::process::{Command, Stdio};
use std::time::Instant;

use reqwest::Method;

use crate::harness::{Database, Server, Signal, send};
use crate::load::{reading, registering};
use crate::reads::NEXT;
use crate::report::{LONG_ROUNDS, ROUNDS, Target, ratio, rounds};
use crate::workload::{MILLION, TOKEN, Windows, fill, resident_bytes, resting_bytes};

async fn start(program: &str, database: &Database) -> Server {
    let mut command = Command::new(program);
    command.args([
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--database",
        &database.location,
    ]);
    command
        .env_clear()
        .env("LACECAST_WRITE_TOKEN", TOKEN)
        .stderr(Stdio::piped());
    Server::start(&mut command).await
}

/// The program's milliseconds for a million pages and then for a restart, and its bytes a page after each.
async fn fill_and_restart(program: &str) -> [f64; 4] {
    let database = Database::sqlite();
    let mut server = start(program, &database).await;
    let filled_ms = fill(&server, Windows::Round, MILLION).await;
    let filled_bytes = resting_bytes(&server).await / 1e6;
    server.process.stop(Signal::TERM).await;
    let started = Instant::now();
    let server = start(program, &database).await;
    let restart_ms = started.elapsed().as_secs_f64() * 1e3;
    [
        filled_ms,
        filled_bytes,
        restart_ms,
        resident_bytes(&server) / 1e6,
    ]
}

pub async fn side_by_side() {
    let theirs =
        std::env::var("BASELINE_BIN").expect("BASELINE_BIN names the program to compare with");
    let programs = [env!("CARGO_BIN_EXE_lacecast"), &theirs];
    let both = async || {
        let figures = [
            fill_and_restart(programs[0]).await,
            fill_and_restart(programs[1]).await,
        ];
        std::array::from_fn::<_, 8, _>(|index| figures[index % 2][index / 2])
    };
    let labels = [
        ("a million pages by batches", "ms"),
        ("memory after the batches", "bytes a page"),
        ("restart", "ms"),
        ("memory after the restart", "bytes a page"),
    ];
    for (pair, (what, unit)) in rounds(LONG_ROUNDS, both).await.chunks(2).zip(labels) {
        ratio(what, &pair[0], &pair[1], unit, Target::None);
    }

    let databases = [Database::sqlite(), Database::sqlite()];
    let mut servers = Vec::new();
    for (program, database) in programs.into_iter().zip(&databases) {
        let server = start(program, database).await;
        fill(&server, Windows::Round, MILLION).await;
        let now = send(server.request(Method::GET, NEXT)).await;
        let due_poll = format!("{}{NEXT}?wait=true&after={}", server.url, now.json["slot"]);
        servers.push((server, due_poll));
    }
    let [(ours, our_poll), (theirs, their_poll)] = &servers[..] else {
        unreachable!()
    };
    let [a, b] = rounds(ROUNDS, async || {
        [reading(our_poll, 64).await, reading(their_poll, 64).await]
    })
    .await;
    ratio("a transmitter's poll", &a, &b, "requests/s", Target::None);
    for clients in [1, 64] {
        let round = async || {
            [
                registering(&ours.url, clients).await,
                registering(&theirs.url, clients).await,
            ]
        };
        let [a, b] = rounds(ROUNDS, round).await;
        ratio(
            &format!("POST /v1/pages, {clients} at once"),
            &a,
            &b,
            "a second",
            Target::None,
        );
    }
}
