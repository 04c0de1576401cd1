//! What the receiver takes for ten times the files.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;

use crate::harness::{Process, Server, eventually, lacecast, number, send};
use crate::report::{self, Target};

/// The processor time and the peak memory of a new mirror, until it is complete. The link is as
/// full for any count.
async fn mirror(files: usize) -> [f64; 2] {
    let server = Server::new(&["--rate", "100Mbit"]).await;
    let put = async |name: usize| {
        let path = format!("/v1/files/{}/{name}?window={}", name / 1_000, 3 * files);
        let answer = send(
            server
                .request(Method::PUT, &path)
                .body(format!("{name:300}")),
        )
        .await;
        number(&answer.expect(201)["first_slot"])
    };
    let mut last_start = 0;
    for some in (0..files).collect::<Vec<_>>().chunks(8) {
        last_start = join_all(some.iter().copied().map(put)).await[0];
    }
    server.until_slot(last_start + 100).await;

    let folder = tempfile::tempdir().unwrap();
    let status = folder.path().join("status.json");
    let mut command = lacecast(&[
        "receive",
        "--udp",
        "127.0.0.1:0",
        "--delete",
        "--status-file",
    ]);
    command.arg(&status).arg(folder.path().join("in"));
    let mut receiver = Process::start(command.stdout(std::process::Stdio::null()));
    let address = receiver.logged("listening on ").await;
    let mut transmitter = Process::start(&mut server.command(&["transmit", "--udp", &address]));
    transmitter.logged("on air").await;
    eventually("it is complete", async || {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let status = std::fs::read_to_string(&status).ok()?;
        status.contains(r#""complete":true"#).then_some(())
    })
    .await;
    let memory = std::fs::read_to_string(format!("/proc/{}/status", receiver.child.id())).unwrap();
    let peak_kb = memory
        .split_once("VmHWM:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap();
    [
        1e3 * receiver.cpu_seconds(),
        peak_kb.parse::<f64>().unwrap() / 1e3,
    ]
}

pub async fn ten_times_the_files() {
    let [few_ms, few_mb] = mirror(10_000).await;
    let [many_ms, many_mb] = mirror(100_000).await;
    let what = "processor time for 100,000 files, against 10,000";
    report::ratio(what, &[many_ms], &[few_ms], "ms", Target::AtMost(12.0));
    report::ratio(
        "memory, likewise",
        &[many_mb],
        &[few_mb],
        "MB",
        Target::AtMost(12.0),
    );
}
