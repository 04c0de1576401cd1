//! A provider's limits, and the usage that counts against them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::join_all;

use crate::files::{noise, put, remove};
use crate::harness::*;
use crate::providers::{Provider, ask, client, start, stored, write_file};
use crate::reload::reload;

/// The provider's entry in `/v1/providers`.
async fn usage(api: &Api, name: &str) -> Value {
    let list = api.read("/v1/providers").await;
    let mut providers = list["providers"].as_array().unwrap().iter();
    providers
        .find(|entry| entry["name"] == name)
        .unwrap()
        .clone()
}

async fn until_usage(api: &Api, name: &str, field: &str, expected: f64) {
    eventually(&format!("{name} has {expected} as {field}"), async || {
        is_close(usage(api, name).await[field].as_f64(), expected).then_some(())
    })
    .await;
}

fn is_close(value: Option<f64>, expected: f64) -> bool {
    value.is_some_and(|value| (value - expected).abs() < 1e-9)
}

fn page(name: &str, window: u32, bytes: usize) -> Value {
    let content = BASE64_STANDARD.encode(vec![0; bytes]);
    json!({"name": name, "window": window, "content_base64": content})
}

#[tokio::test]
async fn every_route_refuses_what_exceeds_a_limit_and_takes_what_just_fits() {
    let database = Database::new().await;
    let providers = [
        ("load", "load/", "max_load = 0.3"),
        ("pages", "pages/", "max_pages = 3"),
        ("bytes", "bytes/", "max_bytes = '900B'"),
    ];
    let server = start(&database, &providers, &[]).await;
    // Two pages leave room for one more of each limit. Each request then asks for a little more.
    for (name, figures) in [
        ("load", ["of 0.3", "uses 0.2. ", "but only 0.1 more"]),
        ("pages", ["of 3", "uses 3. ", "but nothing more would fit"]),
        ("bytes", ["of 900", "uses 600", "but only 300"]),
    ] {
        let (api, new) = (client(&server, name), format!("{name}/new"));
        let fitting = |index| page(&format!("{name}/{index}"), 10, 300);
        api.post(
            "/v1/pages/batch",
            json!({"pages": [fitting(1), fitting(2)]}),
        )
        .await
        .expect(201);
        if name == "pages" {
            put(&api, "pages/3?window=10", "x").await.expect(201);
        }
        let (over, bytes) = (page(&new, 9, 301), json!("x".repeat(301)));
        let mut cases = vec![
            ("POST /v1/pages".into(), over.clone()),
            ("POST /v1/pages/batch".into(), json!({"pages": [over]})),
            ("POST /v1/pages/apply".into(), json!({"pages": [over]})),
            (
                "POST /v1/pages/apply".into(),
                json!({"pages": [over], "dry_run": true}),
            ),
            (format!("PUT /v1/names/{new}"), over.clone()),
            (format!("PUT /v1/files/{new}?window=9"), bytes.clone()),
            (format!("PUT /v1/files/{new}?window=9&gzip=true"), bytes),
            (
                "POST /v1/plan/files".into(),
                json!({"files": [{"path": new, "size": 301, "window": "9"}]}),
            ),
        ];
        if name != "pages" {
            cases.push((
                format!("PUT /v1/names/{name}/1"),
                page(&format!("{name}/1"), 4, 601),
            ));
        }
        if name == "bytes" {
            for line in [
                "PUT /v1/contents/bytes/1",
                "PUT /v1/pages/bytes%2F1/content",
            ] {
                cases.push((line.into(), json!("x".repeat(601))));
            }
        }
        let before = stored(&server).await;
        for (line, body) in cases {
            let answer = ask(&api, &line, body).await;
            assert_eq!(answer.status, 409, "{name}: {line}: {}", answer.json);
            let problem = answer.problem(409, "over_limit", &format!("max_{name}"));
            let detail = problem["detail"].as_str().unwrap();
            assert!(
                figures.iter().all(|figure| detail.contains(figure)),
                "{line}: {detail}"
            );
        }
        assert_eq!(stored(&server).await, before);

        if name != "pages" {
            api.post("/v1/pages", fitting(3)).await.expect(201);
        }
        // At the limit, a list may still swap one page for another.
        let list = json!({"pages": [fitting(2), fitting(4)], "prune": true, "prefix": format!("{name}/1")});
        api.post("/v1/pages/apply", list).await.expect(200);
        api.post("/v1/pages", page(&new, u32::MAX, 1))
            .await
            .problem(409, "over_limit", name);
    }
}

#[tokio::test]
async fn a_page_counts_against_every_prefix_and_a_write_token_is_never_refused() {
    let database = Database::new().await;
    let providers = [
        ("team", "t/", "max_pages = 3"),
        ("sensor", "t/s/", "max_pages = 1"),
    ];
    let server = start(&database, &providers, &[]).await;
    let [team, sensor] = ["team", "sensor"].map(|name| client(&server, name));
    sensor.register("t/s/1", 50).await;
    team.post("/v1/pages", page("t/s/2", 50, 1))
        .await
        .problem(409, "over_limit", "sensor");
    team.post("/v1/pages/batch", batch("t/", [50, 50]))
        .await
        .expect(201);
    server.register("t/operator", 50).await;
    assert_eq!(usage(&server, "team").await["pages"], 4);
    sensor.retire(1).await.expect(200);
    sensor
        .post("/v1/pages", page("t/s/2", 50, 1))
        .await
        .problem(409, "over_limit", "team");
}

#[tokio::test]
async fn a_provider_over_lowered_limits_keeps_its_pages_and_may_only_shrink() {
    let database = Database::new().await;
    let server = start(&database, &[("a", "a/", "")], &[]).await;
    let a = client(&server, "a");
    let pages = ["a/1", "a/2", "a/3"].map(|name| page(name, 10, 100));
    a.post("/v1/pages/batch", json!({"pages": pages}))
        .await
        .expect(201);
    let before = stored(&server).await;
    let limits = "max_load = 0.05\nmax_pages = 1\nmax_bytes = '50B'";
    write_file(&database, &[("a", "a/", limits)]);
    reload(&server, "reloaded").await;
    assert_eq!(stored(&server).await, before);
    let entry = usage(&a, "a").await;
    for (key, limit) in [("max_load", 0.05), ("max_pages", 1.0), ("max_bytes", 50.0)] {
        let metric = a
            .metric(&format!("lacecast_provider_{key}{{provider=\"a\"}}"))
            .await;
        assert!(
            is_close(entry[key].as_f64(), limit) && is_close(metric, limit),
            "{key}"
        );
    }

    let set_window = async |window| ask(&a, "PUT /v1/names/a/2", json!({"window": window})).await;
    a.post("/v1/pages", page("a/4", 1_000, 0))
        .await
        .problem(409, "over_limit", "max_");
    send(a.putting(1, noise(1, 101)))
        .await
        .problem(409, "over_limit", "max_bytes");
    set_window(9).await.problem(409, "over_limit", "max_load");
    a.post("/v1/pages", &pages[0]).await.expect(200);
    send(a.putting(1, noise(1, 100))).await.expect(200);
    send(a.putting(1, noise(1, 99))).await.expect(200);
    set_window(11).await.expect(200);
    a.retire(3).await.expect(200);
}

/// Sends the head of a request with which the provider `a` puts a file.
fn start_upload(api: &Api, path: &str, header: &str) -> TcpStream {
    let mut stream = TcpStream::connect(api.address()).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let head = format!(
        "PUT /v1/files/{path}?window=1h HTTP/1.1\r\nHost: localhost\r\n\
         Authorization: Bearer a-secret\r\n{header}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    stream
}

fn read_status(stream: &mut TcpStream) -> String {
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line[9..]).into()
}

/// Checks that a stalled upload to one server counts on the other until it breaks off. The provider
/// `a` must have 50 kB to spare, and is left with a file `a/file` of 40 kB.
pub async fn assert_upload_holds_its_bytes(uploading: &Api, other: &Api) {
    let a = client(other, "a");
    let stalled = start_upload(uploading, "a/stalled", "Content-Length: 30000");
    until_usage(other, "a", "uploading_bytes", 30_000.0).await;
    assert_eq!(usage(other, "a").await["bytes"], 0);
    put(&a, "a/file?window=1h", noise(1, 20_001))
        .await
        .problem(409, "over_limit", "max_bytes");
    put(&a, "a/file?window=1h", noise(1, 20_000))
        .await
        .expect(201);
    a.post("/v1/pages", page("a/page", 50, 1))
        .await
        .problem(409, "over_limit", "max_bytes");
    drop(stalled);
    until_usage(other, "a", "uploading_bytes", 0.0).await;
    put(&a, "a/file", noise(2, 40_000)).await.expect(200);
}

#[tokio::test]
async fn uploads_under_way_count_until_they_end() {
    let database = Database::new().await;
    let providers = [("a", "a/", "max_bytes = '50kB'")];
    let mut server = start(&database, &providers, &[]).await;
    assert_upload_holds_its_bytes(&server, &server).await;

    // A new version counts only for what it adds to the old one.
    put(&client(&server, "a"), "a/file", noise(3, 40_000))
        .await
        .expect(200);
    let mut larger = start_upload(&server, "a/file", "Content-Length: 45000");
    until_usage(&server, "a", "uploading_bytes", 5_000.0).await;
    larger.write_all(&noise(4, 45_000)).unwrap();
    assert_eq!(read_status(&mut larger), "200");

    // Neither of these bodies ever ends, so the refusal cannot wait for the end.
    let mut declared = start_upload(&server, "a/declared", "Content-Length: 5001");
    assert_eq!(read_status(&mut declared), "409");
    let mut chunked = start_upload(&server, "a/chunked", "Transfer-Encoding: chunked");
    // The server may close the connection before all of the chunk is written.
    chunked
        .write_all(&[b"200000\r\n", &noise(5, 0x20_0000)[..]].concat())
        .ok();
    assert_eq!(read_status(&mut chunked), "409");
    until_usage(&server, "a", "uploading_bytes", 0.0).await;

    let _stalled = start_upload(&server, "a/stalled", "Content-Length: 5000");
    until_usage(&server, "a", "uploading_bytes", 5_000.0).await;
    server.process.stop(Signal::KILL).await;
    let server = start(&database, &providers, &[]).await;
    // On PostgreSQL the upload could be another server's, so it counts until its time is up.
    if database.location.starts_with("postgres") {
        assert_eq!(usage(&server, "a").await["uploading_bytes"], 5_000);
        return;
    }
    until_usage(&server, "a", "uploading_bytes", 0.0).await;
    put(&client(&server, "a"), "a/last?window=1h", noise(6, 5_000))
        .await
        .expect(201);
    assert_eq!(usage(&server, "a").await["bytes"], 50_000);
}

/// Checks the provider's entry and metrics against the pages, contents and files under its prefix.
/// Returns the entry.
pub async fn assert_usage_is_recounted(api: &Api, name: &str) -> Value {
    let entry = usage(api, name).await;
    let prefix = entry["prefix"].as_str().unwrap();
    let mut pages = api.all_pages().await;
    pages.retain(|page| page["name"].as_str().unwrap().starts_with(prefix));
    let (page_count, mut bytes) = (pages.len(), 0);
    for page in &pages {
        let content = api.get(&format!("/v1/pages/{}/content", page["id"])).await;
        if content.status == 200 {
            bytes += content.bytes.len() as u64;
        }
    }
    let list = api.read(&format!("/v1/files?prefix={prefix}")).await;
    let files = list["files"].as_array().unwrap();
    for file in files {
        bytes += number(&file["size"]);
        for strand in file["pages"].as_array().unwrap() {
            pages.push(api.read(&format!("/v1/pages/{strand}")).await);
        }
    }
    let share = |field| {
        pages
            .iter()
            .map(|page| 1.0 / number(&page[field]) as f64)
            .sum()
    };
    for (field, expected) in [
        ("pages", page_count as f64),
        ("files", files.len() as f64),
        ("bytes", bytes as f64),
        ("load", share("window")),
        ("used", share("period")),
    ] {
        let metric = api
            .metric(&format!("lacecast_provider_{field}{{provider=\"{name}\"}}"))
            .await;
        assert!(
            is_close(entry[field].as_f64(), expected) && is_close(metric, expected),
            "{field} should be {expected}: {metric:?} in the metrics, {entry}"
        );
    }
    entry
}

#[tokio::test]
async fn usage_equals_a_recount_after_random_changes_and_after_a_restart() {
    let database = Database::new().await;
    let providers = [
        ("all", "", ""),
        ("a", "a/", ""),
        ("inner", "a/i/", ""),
        ("b", "b/", ""),
    ];
    let slots = ["--slot-duration", "1ms", "--lead", "50ms"];
    let mut server = start(&database, &providers, &slots).await;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let (owner, prefix, _) = providers[random.usize(..4)];
        let api = client(&server, if random.bool() { owner } else { "operator" });
        let (name, window) = (format!("{prefix}{}", random.u8(..4)), random.u32(20..200));
        let mut new = page(&name, window, random.usize(1..500));
        let bytes = json!("x".repeat(random.usize(1..5_000)));
        let (line, body) = match random.u8(..12) {
            0..=2 => (format!("PUT /v1/names/{name}"), new),
            3 => (format!("PUT /v1/names/{name}"), json!({"window": window})),
            4 | 5 => {
                new["until"] = ["1h", "1s"][random.usize(..2)].into();
                (format!("PUT /v1/names/{name}"), new)
            }
            6 => (
                format!("PUT /v1/contents/{name}"),
                json!("x".repeat(random.usize(1..500))),
            ),
            7 => (format!("DELETE /v1/names/{name}"), Value::Null),
            8 | 9 => (
                format!(
                    "PUT /v1/files/{name}?window={window}&gzip={}",
                    random.bool()
                ),
                bytes,
            ),
            10 => (format!("DELETE /v1/files/{name}"), Value::Null),
            _ => {
                let list = json!({"pages": [new], "prune": true, "prefix": format!("{prefix}1")});
                ("POST /v1/pages/apply".into(), list)
            }
        };
        let answer = ask(&api, &line, body).await;
        // On a slow machine, an `until` of a second can pass before the page starts.
        let is_expected = answer.status == 404 || answer.json["code"] == "invalid_time";
        assert!(
            answer.status <= 201 || is_expected,
            "{line}: {}",
            answer.json
        );
    }
    server.post("/v1/compact", json!({})).await.expect(200);
    // A page that has ended keeps its leaf until a later change.
    server
        .until_slot(server.status("final_through").await + 1_500)
        .await;
    put(&server, "last?window=100", "x").await.expect(201);
    remove(&server, "last").await.expect(200);
    for restarts in [true, false] {
        for (name, ..) in providers {
            let entry = assert_usage_is_recounted(&server, name).await;
            assert!(
                number(&entry["pages"]) > 0 && number(&entry["files"]) > 0,
                "{entry}"
            );
        }
        if restarts {
            server.process.stop(Signal::KILL).await;
            server = start(&database, &providers, &slots).await;
        }
    }
}

/// Providers that each have room for ten pages or files with a window of 100 and 100 bytes.
pub const RACERS: [Provider; 3] = [
    ("load", "load/", "max_load = 0.1"),
    ("pages", "pages/", "max_pages = 10"),
    ("bytes", "bytes/", "max_bytes = '1kB'"),
];

/// Has 64 clients, spread over the servers, ask at once for the room that each of `RACERS` has.
pub async fn race_for_the_last_share(servers: &[&Api]) {
    for (name, limit) in [("load", 0.1), ("pages", 10.0), ("bytes", 1_000.0)] {
        let racer = async |index: usize| {
            let api = client(servers[index % servers.len()], name);
            let new = page(&format!("{name}/{index}"), 100, 100);
            match index % 5 {
                0 | 2 => api.post("/v1/pages", new).await,
                // A server takes 16 uploads at once. A file's load is not one over its window.
                1 if name != "load" => {
                    put(&api, &format!("{name}/{index}?window=100"), noise(1, 100)).await
                }
                _ => ask(&api, &format!("PUT /v1/names/{name}/{index}"), new).await,
            }
        };
        let mut refused = join_all((0..64).map(racer)).await;
        refused.retain(|answer| answer.status > 201);
        assert_eq!(refused.len(), 54, "{name}");
        for answer in refused {
            answer.problem(409, "over_limit", &format!("max_{name}"));
        }
        for server in servers {
            let entry = eventually("the server has every change", async || {
                let entry = usage(server, name).await;
                (number(&entry["pages"]) + number(&entry["files"]) == 10).then_some(entry)
            })
            .await;
            assert!(
                name == "pages" || is_close(entry[name].as_f64(), limit),
                "{entry}"
            );
            assert_usage_is_recounted(server, name).await;
        }
    }
}

#[tokio::test]
async fn clients_that_race_for_the_last_share_fill_it_exactly() {
    let database = Database::new().await;
    let server = start(&database, &RACERS, &[]).await;
    race_for_the_last_share(&[&server]).await;
}

#[tokio::test]
async fn a_longer_window_frees_its_load_only_by_taking_the_old_page_off_the_air() {
    let database = Database::new().await;
    let arguments = ["--slot-duration", "1ms", "--lead", "5ms"];
    let server = start(&database, &[("a", "a/", "max_load = 0.251")], &arguments).await;
    let api = client(&server, "a");
    for nth in 0..8 {
        let line = format!("PUT /v1/names/a/{nth}");
        let page = ask(&api, &line, json!({"window": 4})).await.expect(201);
        server.until_slot(number(&page["first_slot"]) + 1).await;
        ask(&api, &line, json!({"window": 1 << 20}))
            .await
            .expect(200);
    }
    until_usage(&server, "a", "used", 8.0 / f64::from(1 << 20)).await;
}

#[tokio::test]
async fn a_refusal_names_the_tightest_of_nested_limits() {
    let database = Database::new().await;
    let providers = [
        ("outer", "a/", "max_load = 0.5"),
        ("middle", "a/b/", "max_load = 0.1"),
        ("inner", "a/b/c/", "max_load = 0.2"),
    ];
    let server = start(&database, &providers, &[]).await;
    let (api, line) = (client(&server, "outer"), "PUT /v1/names/a/b/c/d");
    let refused = ask(&api, line, json!({"window": 1})).await;
    refused.problem(409, "over_limit", "a window of 10 slots");
    ask(&api, line, json!({"window": 10})).await.expect(201);
}

#[tokio::test]
async fn an_upload_of_unknown_length_reserves_what_has_arrived() {
    let database = Database::new().await;
    let server = start(&database, &[("a", "a/", "max_bytes = 5000")], &[]).await;
    let mut socket = start_upload(&server, "a/x", "Transfer-Encoding: chunked");
    let chunk = format!("1000\r\n{}\r\n", "x".repeat(0x1000));
    socket.write_all(chunk.as_bytes()).unwrap();
    until_usage(&server, "a", "uploading_bytes", 4096.0).await;
}
