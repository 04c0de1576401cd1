//! A list that keeps changing, judged by what a receiver gets.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Duration;

use crate::harness::*;

/// Edits a list 100 times while a monitor listens. Returns how many lists were refused.
async fn edit_on_air(limit: &[&str]) -> u32 {
    let server =
        Server::new(&[&["--slot-duration", "2ms", "--lead", "200ms"], limit].concat()).await;
    let page = |index: usize, window: u32| json!({"name": format!("p{index}"), "window": window, "content_base64": "aGk="});
    // Two full channels.
    let mut list: Vec<Value> = (0..32).map(|index| page(index, 16)).collect();
    server
        .post("/v1/pages/apply", json!({"pages": list}))
        .await
        .expect(200);

    let mut transmitter = Process::start(&mut server.command(&["transmit", "--max-late", "30s"]));
    let arguments = ["monitor", "--duration", "0", "--tolerance", "10s", "--json"];
    let mut monitor = server
        .command(&arguments)
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(transmitter.child.stdout.take().unwrap()).lines();
    let mut input = monitor.stdin.take().unwrap();
    let relay = std::thread::spawn(move || {
        for line in lines.map(Result::unwrap) {
            assert!(line.contains(r#""content_base64":"aGk=""#), "{line}");
            writeln!(input, "{line}").unwrap();
        }
    });
    transmitter.logged("on air").await;

    let mut rng = fastrand::Rng::with_seed(15);
    let mut refused = 0;
    for round in 0..100 {
        let mut edited = list.clone();
        for _ in 0..3 {
            let entry = &mut edited[rng.usize(..list.len())];
            *entry = json!({"name": entry["name"], "window": rng.u32(8..40)});
        }
        if round % 5 == 0 {
            edited[rng.usize(..list.len())] = page(100 + round, rng.u32(16..40));
        }
        let answer = server
            .post("/v1/pages/apply", json!({"pages": edited, "prune": true}))
            .await;
        if answer.status == 200 {
            list = edited;
        } else {
            answer.problem(409, "no_capacity", "");
            refused += 1;
        }
        if round % 25 == 24 {
            server.post("/v1/compact", json!({})).await.expect(200);
        }
        tokio::time::sleep(Duration::from_millis(rng.u64(..50))).await;
    }
    server
        .until_slot(server.status("final_through").await + 100)
        .await;
    assert!(transmitter.stop(Signal::TERM).await.success());
    relay.join().unwrap();
    let report: Value =
        serde_json::from_slice(&monitor.wait_with_output().unwrap().stdout).unwrap();
    let pages = report["pages"].as_array().unwrap();
    let missed: Vec<_> = pages.iter().filter(|page| page["missed"] == true).collect();
    assert!(
        report["ok"] == true && pages.len() > 100,
        "{} pages, {missed:?}",
        pages.len()
    );
    refused
}

#[tokio::test]
async fn a_hundred_edits_miss_no_window_and_send_nothing_empty() {
    assert_eq!(edit_on_air(&[]).await, 0);
}

#[tokio::test]
async fn nor_do_they_at_the_channel_limit() {
    assert!((1..80).contains(&edit_on_air(&["--max-channels", "2"]).await));
}
