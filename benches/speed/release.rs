//! This build beside another `lacecast` program, which `BASELINE_BIN` names: polls, registrations,
//! restart and memory.
//!
//! In the part `providers`, this build has 1,000 providers with limits, who own the pages and send
//! the registrations. The other program gets the same requests with a write token.

use std::process::{Command, Stdio};
use std::time::Instant;

use reqwest::Method;
use sha2::{Digest, Sha256};

use crate::harness::{Database, Server, Signal, send};
use crate::load::{reading, registering, registering_for_providers};
use crate::reads::NEXT;
use crate::report::{LONG_ROUNDS, ROUNDS, Target, ratio, rounds};
use crate::workload::{MILLION, TOKEN, Windows, fill, name, resident_bytes, resting_bytes};

/// A providers file that gives each of 1,000 providers 1,000 of the million pages.
fn providers_file() -> String {
    let table = |number: u64| {
        let sum = Sha256::digest(format!("{TOKEN}{number:03}"));
        let sum: String = sum.iter().map(|byte| format!("{byte:02x}")).collect();
        let first_page = name(number * 1_000);
        let prefix = first_page.strip_suffix("000").unwrap();
        format!(
            "[provider-{number}]\ntoken_sha256 = ['{sum}']\nprefix = '{prefix}'\n\
             max_load = 10.0\nmax_pages = 100000\nmax_bytes = '50MB'\n"
        )
    };
    (0..1_000).map(table).collect()
}

async fn start(program: &str, database: &Database, has_providers: bool) -> Server {
    let mut command = Command::new(program);
    command.args([
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--database",
        &database.location,
    ]);
    if has_providers {
        let path = database.folder.path().join("providers.toml");
        std::fs::write(&path, providers_file()).unwrap();
        command.arg("--providers").arg(path);
    }
    command
        .env_clear()
        .env("LACECAST_WRITE_TOKEN", TOKEN)
        .stderr(Stdio::piped());
    Server::start(&mut command).await
}

/// The program's milliseconds for a million pages and then for a restart, and its bytes a page
/// after each.
async fn fill_and_restart(program: &str, has_providers: bool) -> [f64; 4] {
    let database = Database::sqlite();
    let mut server = start(program, &database, has_providers).await;
    let filled_ms = fill(&server, Windows::Round, MILLION).await;
    let filled_bytes = resting_bytes(&server).await / 1e6;
    server.process.stop(Signal::TERM).await;
    let started = Instant::now();
    let server = start(program, &database, has_providers).await;
    let restart_ms = started.elapsed().as_secs_f64() * 1e3;
    [
        filled_ms,
        filled_bytes,
        restart_ms,
        resident_bytes(&server) / 1e6,
    ]
}

pub async fn side_by_side(has_providers: bool) {
    let theirs =
        std::env::var("BASELINE_BIN").expect("BASELINE_BIN names the program to compare with");
    let programs = [env!("CARGO_BIN_EXE_lacecast"), &theirs];
    let both = async || {
        let figures = [
            fill_and_restart(programs[0], has_providers).await,
            fill_and_restart(programs[1], false).await,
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
    for (index, database) in databases.iter().enumerate() {
        let server = start(programs[index], database, has_providers && index == 0).await;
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
            if has_providers {
                return [
                    registering_for_providers(&ours.url, clients, &format!("{TOKEN}%03d")).await,
                    registering_for_providers(&theirs.url, clients, TOKEN).await,
                ];
            }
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
