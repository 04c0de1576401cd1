//! Placement rules, as `transmit` keeps them and `monitor` checks them.

use std::io::{BufRead, BufReader};

use crate::harness::*;

/// Returns a server with a page that has both rules and a page that has none, and the first 100
/// lines that a transmitter sends for them with `--fill`.
async fn recording() -> (Server, Vec<Value>) {
    let server = Server::new(&["--slot-duration", "5ms", "--lead", "200ms"]).await;
    let pages = json!([
        {"name": "beacon", "window": 10, "min_period": "100%", "on_channel": 2},
        {"name": "news", "window": 8},
    ]);
    let batch = server.post("/v1/pages/batch", json!({"pages": pages}));
    assert_eq!(batch.await.json["created"], 2);
    server
        .until_slot(server.status("final_through").await + 20)
        .await;
    let arguments = ["transmit", "--fill", "--max-late", "30s"];
    let mut transmitter = Process::start(&mut server.command(&arguments));
    let lines = BufReader::new(transmitter.child.stdout.take().unwrap()).lines();
    let lines = lines
        .take(100)
        .map(|line| serde_json::from_str(&line.unwrap()).unwrap());
    (server, lines.collect())
}

async fn monitor(server: &Server, lines: &[Value], flags: &[&str]) -> Finished {
    let arguments = [&["monitor", "--tolerance", "30s"], flags].concat();
    let input: String = lines.iter().map(|line| format!("{line}\n")).collect();
    finish(&mut server.command(&arguments), &input).await
}

#[tokio::test]
async fn the_monitor_passes_a_transmitter_that_fills_and_fails_each_broken_rule() {
    let (server, lines) = recording().await;
    let passed = monitor(&server, &lines, &["--json"]).await;
    assert_eq!(passed.code, Some(0), "{}{}", passed.out, passed.err);
    assert_eq!(passed.json()["broken_rules"], json!([]));

    let is_beacon = |line: &Value| line["page"]["name"] == "beacon";
    let index = lines.iter().position(is_beacon).unwrap();
    // The recording with one extra of the beacon, `slots` after its first broadcast.
    let with_extra = |slots: u64, channel: u32| {
        let (mut lines, mut extra) = (lines.clone(), lines[index].clone());
        extra["slot"] = json!(number(&extra["slot"]) + slots);
        extra["channel"] = json!(channel);
        extra["extra"] = json!(true);
        lines.insert(index + 1, extra);
        lines
    };

    let too_soon = monitor(&server, &with_extra(3, 2), &[]).await;
    assert_eq!(too_soon.code, Some(1));
    assert!(too_soon.err.contains("broke 1 placement rule"));
    for text in [
        "BROKE A RULE",
        r#"Page 1, "beacon", came again after 3 slots, but its min_period is 10."#,
    ] {
        assert!(too_soon.out.contains(text), "{}", too_soon.out);
    }

    // The page's own channel need not be among those that are watched.
    let astray = monitor(&server, &with_extra(0, 1), &["--json", "--channel", "1"]).await;
    assert_eq!(astray.code, Some(1));
    let report: Value = serde_json::from_str(&astray.out).unwrap();
    assert_eq!(
        report["broken_rules"],
        json!([{"id": 1, "name": "beacon", "channel": 1, "rule": "on_channel", "on_channel": 2}])
    );
}
