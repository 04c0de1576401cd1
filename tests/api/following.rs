//! What a transmitter gets from a server that is far away, frozen, restored, or making a large
//! change.

use std::collections::BTreeSet;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::join_all;

use crate::air::lines;
use crate::files::{noise, put};
use crate::harness::*;
use crate::relay::Relay;

/// A transmitter whose lines are read as they come.
struct OnAir {
    _process: Process,
    lines: tokio::sync::mpsc::UnboundedReceiver<Value>,
}

impl OnAir {
    async fn from(servers: &str) -> Self {
        let mut process = Process::start(&mut lacecast(&["transmit", "--server", servers]));
        let (sender, receiver) = tokio::sync::mpsc::unbounded_channel();
        let mut written = lines(&mut process);
        std::thread::spawn(move || written.try_for_each(|line| sender.send(line)));
        process.logged("on air").await;
        Self {
            _process: process,
            lines: receiver,
        }
    }

    async fn next(&mut self) -> Value {
        let line = tokio::time::timeout(Duration::from_secs(60), self.lines.recv()).await;
        line.expect("the air is silent").unwrap()
    }

    /// The first symbol of the next version of this file that goes out, with its slot.
    async fn first_symbol(&mut self, path: &str) -> (u64, Vec<u8>) {
        loop {
            let line = self.next().await;
            if line["file"]["path"] == path && line["file"]["part"] == 1 {
                let packet = BASE64_STANDARD.decode(line["content_base64"].as_str().unwrap());
                return (number(&line["slot"]), packet.unwrap()[20..].into());
            }
        }
    }
}

fn pages(count: usize, window: u32, content: Option<&str>) -> Vec<Value> {
    let page = |at| json!({"name": format!("p{at}"), "window": window, "content_base64": content});
    (0..count).map(page).collect()
}

#[tokio::test]
async fn new_windows_cost_the_feed_no_content_that_the_copy_has() {
    let server = Server::new(&[]).await;
    let apply = async |pages| {
        server
            .post("/v1/pages/apply", json!({"pages": pages}))
            .await
    };
    apply(pages(3, 64, Some("b2xk"))).await.expect(200);
    let mut list = pages(3, 32, None);
    list[2]["content_base64"] = "bmV3".into();
    apply(list).await.expect(200);
    let contents = async |more: &str| {
        let path = format!("/v1/changes?since=1&content=true{more}");
        column(&server.read(&path).await["changes"], "content_base64")
    };
    let sent = contents("&skip_known=true").await;
    assert_eq!(json!(sent), json!([null, null, "bmV3", null, null, null]));
    assert!(contents("").await.iter().all(Value::is_string));
}

#[tokio::test]
async fn a_name_stays_on_air_while_its_successor_is_still_on_the_way() {
    let server = Server::new(&["--slot-duration", "20ms", "--lead", "100ms"]).await;
    let apply = async |others: u32, window: u32| {
        let mut list = pages(10_000, others, None);
        list.insert(
            0,
            json!({"name": "a", "window": window, "content_base64": "aGk="}),
        );
        let answer = server.post("/v1/pages/apply", json!({"pages": list})).await;
        answer.expect(200)
    };
    apply(1 << 30, 4).await;
    let relay = Relay::to(server.address()).await;
    let mut air = OnAir::from(&relay.address).await;
    let mut last = air.next().await;
    relay.delay("cursor=", Duration::from_secs(2));
    apply(1 << 29, 2).await;
    while last["page"]["name"] != "a" || last["window"] != 2 {
        let line = air.next().await;
        if line["page"]["name"] == "a" {
            let gap = number(&line["slot"]) - number(&last["slot"]);
            assert!(
                gap <= 6 && line["content_base64"] == "aGk=",
                "{last} {line}"
            );
            last = line;
        }
    }
}

#[tokio::test]
async fn small_files_come_with_the_feed_and_larger_ones_are_fetched_side_by_side() {
    let server = Server::new(&["--rate", "10Mbit"]).await;
    let target = |at: usize| format!("f{at}?window=2s");
    let size = |at: usize| if at < 40 { 17_000 } else { 300 };
    for some in (0..100).collect::<Vec<_>>().chunks(10) {
        join_all(
            some.iter()
                .map(|at| put(&server, target(*at).leak(), noise(1, size(*at)))),
        )
        .await;
    }
    let relay = Relay::to(server.address()).await;
    relay.delay("GET /v1/files", Duration::from_secs(1));
    let mut air = OnAir::from(&relay.address).await;
    assert_eq!(relay.count("GET /v1/files"), 40);
    assert!(relay.connections() >= 40);
    let mut heard = BTreeSet::new();
    while heard.len() < 100 {
        heard.insert(air.next().await["file"]["path"].to_string());
    }
}

#[tokio::test]
async fn files_are_fetched_from_the_server_that_is_followed() {
    let server = Server::new(&["--rate", "1Mbit"]).await;
    let first = Relay::to(server.address()).await;
    let mut air = OnAir::from(&format!("{},{}", first.address, server.address())).await;
    first.delay("GET", Duration::from_secs(600));
    put(&server, "a?window=1s", noise(1, 20_000))
        .await
        .expect(201);
    air.first_symbol("a").await;
    let asked = first.count("GET /v1/files");
    put(&server, "b?window=1s", noise(2, 20_000))
        .await
        .expect(201);
    assert_eq!(air.first_symbol("b").await.1, noise(2, 20_000)[..1_400]);
    assert_eq!(first.count("GET /v1/files"), asked);
}

/// A database may hold an `object` number that, before a restore, stood for another file.
#[tokio::test]
async fn another_file_under_the_same_ids_goes_out_with_its_own_bytes() {
    let (lost, restored) = (Database::sqlite(), Database::sqlite());
    let link = ["--rate", "1Mbit"];
    Server::on(&lost, &link)
        .await
        .process
        .stop(Signal::TERM)
        .await;
    std::fs::copy(&lost.location, &restored.location).unwrap();
    for (database, bytes) in [(&lost, "lost"), (&restored, "kept")] {
        let mut server = Server::on(database, &link).await;
        put(&server, "a?window=200ms", bytes).await.expect(201);
        server.process.stop(Signal::TERM).await;
        database.run("UPDATE files SET object = 7").await;
    }
    let server = Server::on(&lost, &link).await;
    let mut air = OnAir::from(server.address()).await;
    assert_eq!(air.first_symbol("a").await.1, b"lost");
    let listen = server.address().to_owned();
    drop(server);
    let server = Server::on(&restored, &["--listen", &listen]).await;
    let too_late = server.status("current_slot").await + 2_000;
    while let (slot, bytes) = air.first_symbol("a").await
        && bytes != b"kept"
    {
        assert!(slot < too_late, "the lost bytes are still on air");
    }
}
