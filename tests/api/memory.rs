//! The memory budget of `docs/reference/limits.md`, and work that must end when its client leaves.
#![cfg(target_os = "linux")]

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, prlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::*;
use crate::limits::{begin, capped, heavy_batch, next_bytes, unread};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

fn peak_bytes(server: &Server) -> u64 {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", server.process.child.id())).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmHWM"))
        .unwrap();
    KIB * line
        .split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
}

/// The bytes in the row of the docs' budget that starts with these words.
fn budget(what: &str) -> u64 {
    let table = include_str!("../../docs/reference/limits.md")
        .split_once("## Memory")
        .unwrap()
        .1;
    let row = table
        .lines()
        .find(|row| row.starts_with(&format!("| {what}")))
        .unwrap();
    let words: Vec<_> = row.split('|').nth(2).unwrap().split_whitespace().collect();
    let unit = match words[1] {
        "MiB" => MIB,
        "KiB" => KIB,
        _ => 1,
    };
    unit * words[0].replace(',', "").parse::<u64>().unwrap()
}

/// Streams that resume from far back and stop reading.
async fn stalled_streams(server: &Server, count: usize) -> Vec<TcpStream> {
    rlimit::increase_nofile_limit(20_000).unwrap();
    server.register(&"n".repeat(200), 1).await;
    server.until_slot(20_000).await;
    let mut streams = Vec::new();
    for _ in 0..count {
        streams.push(unread(server, "/v1/channels/1/stream", "Last-Event-ID: 1\r\n").await);
    }
    streams
}

/// Waits until the server has filled every buffer that it will.
async fn until_idle(server: &Server) {
    for _ in 0..600 {
        let before = server.process.cpu_seconds();
        tokio::time::sleep(Duration::from_millis(500)).await;
        if server.process.cpu_seconds() - before < 0.05 {
            return;
        }
    }
    panic!("the server never came to rest");
}

fn largest_plan(window: u32) -> Value {
    json!({"pages": [{"window": window, "count": 2_000_000}], "algorithms": ["dynamic", "first-fit"]})
}

const SHORT_SLOTS: [&str; 4] = ["--slot-duration", "100us", "--lead", "10ms"];

#[tokio::test]
#[ignore = "slow in a debug build"]
async fn two_of_the_largest_plans_fit_under_the_cap() {
    let server = capped(&[]).await;
    for answer in join_all([1, 1].map(|window| server.post("/v1/plan", largest_plan(window)))).await
    {
        assert_eq!(answer.expect(200)["results"][0]["channels"], 2_000_000);
    }
    assert!(peak_bytes(&server) < budget("the process") + budget("plans"));
}

#[tokio::test]
#[ignore = "slow in a debug build"]
async fn all_streams_can_stop_reading_under_the_cap() {
    let server = capped(&SHORT_SLOTS).await;
    let _streams = stalled_streams(&server, 4_000).await;
    until_idle(&server).await;
    server.read("/v1/channels/1/next").await;
    assert!(peak_bytes(&server) < budget("the process") + 4_000 * budget("a connection"));
}

#[tokio::test]
#[ignore = "slow in a debug build"]
async fn everything_at_its_limit_at_once_fits_the_budget() {
    const CONNECTIONS: u64 = 1_000;
    const PAGES: u64 = 4 * 16_000 + 1_000 + 1;
    let limits = [
        "--max-connections",
        "1000",
        "--max-streams",
        "400",
        "--max-pages",
        &PAGES.to_string(),
    ];
    // These take so long to make that the server would close an idle connection meanwhile.
    let batches = [0, 1, 2, 3].map(|batch| heavy_batch(&format!("{batch}-"), 16_000).to_string());
    let plans = [1, 1].map(largest_plan);
    let server = Server::new(&[&SHORT_SLOTS[..], &limits].concat()).await;
    let retired = 1_000;
    let total = budget("the process")
        + budget("plans")
        + budget("batches")
        + budget("long answers")
        + budget("queued writes")
        + CONNECTIONS * budget("a connection")
        + (PAGES + retired) * (budget("a page") + 4 * KIB);
    // The allocator reserves a GiB of address space at a time.
    let cap = Rlimit {
        current: Some(total + (1 << 30)),
        maximum: None,
    };
    prlimit(Some(server.process.pid()), Resource::Data, cap).unwrap();

    let mut held = stalled_streams(&server, 400).await;
    server
        .post("/v1/pages/batch", heavy_batch("retired", retired as usize))
        .await
        .expect(201);
    for id in 2..2 + retired {
        server.retire(id).await.expect(200);
    }
    server
        .post("/v1/pages/batch", heavy_batch("live", 1_000))
        .await
        .expect(201);
    let work = async {
        let batches = batches.map(|body| server.post("/v1/pages/batch", body));
        let plans = plans.map(|body| server.post("/v1/plan", body));
        tokio::join!(join_all(batches), join_all(plans))
    };
    let crowd = async {
        for _ in 0..40 {
            held.push(unread(&server, "/v1/pages?limit=1000", "").await);
        }
        let head = format!(
            "POST /v1/pages HTTP/1.1\r\nContent-Type: application/json\r\nX: {}\r\n",
            "x".repeat(32_000)
        );
        let almost_whole = format!("{head}Content-Length: 65536\r\n\r\n{}", " ".repeat(65_535));
        for _ in 0..540 {
            held.push(begin(&server, &almost_whole).await);
        }
    };
    let ((batches, plans), ()) = tokio::join!(work, crowd);
    assert!(
        batches.iter().all(|answer| answer.status == 201)
            && plans.iter().all(|answer| answer.status == 200)
    );
    assert_eq!(server.status("pages").await, PAGES);
    println!("peak {} MiB of {}", peak_bytes(&server) / MIB, total / MIB);
    assert!(peak_bytes(&server) < total);
}

#[tokio::test]
async fn a_plan_stops_when_its_client_leaves() {
    let server = Server::new(&[]).await;
    // Each takes minutes, and `eventually` waits for one.
    let body = json!({"pages": [{"window": u32::MAX, "count": 2_000_000}], "algorithms": vec!["tight"; 16]}).to_string();
    let head = format!(
        "POST /v1/plan HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
        body.len()
    );
    let mut clients = [begin(&server, &head).await, begin(&server, &head).await];
    for client in &mut clients {
        assert!(next_bytes(client).await.starts_with("HTTP/1.1 100"));
        client.write_all(body.as_bytes()).await.unwrap();
    }
    let computing = async || (peak_bytes(&server) > 60 * MIB).then_some(());
    eventually("the work is under way", computing).await;
    let status = async || server.post("/v1/plan", json!({"pages": []})).await.status;
    assert_eq!(status().await, 429);
    drop(clients);
    eventually("a plan has room", async || {
        (status().await == 200).then_some(())
    })
    .await;
}
