//! `/v1/files`, and files in the store.

use std::io::{Read, Write};
use std::net::TcpStream;

use reqwest::{Method, RequestBuilder};

use crate::harness::*;

pub const LINK: [&str; 4] = ["--rate", "100Mbit", "--max-channels", "1"];

pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn putting(api: &Api, target: &str, bytes: impl Into<reqwest::Body>) -> RequestBuilder {
    api.request(Method::PUT, &format!("/v1/files/{target}"))
        .body(bytes)
}

pub async fn put(api: &Api, target: &str, bytes: impl Into<reqwest::Body>) -> Answer {
    send(putting(api, target, bytes)).await
}

pub async fn remove(api: &Api, path: &str) -> Answer {
    send(api.request(Method::DELETE, &format!("/v1/files/{path}"))).await
}

#[tokio::test]
async fn a_file_is_put_changed_listed_and_removed() {
    let server = Server::new(&LINK).await;
    let first = put(&server, "maps/a%20b.png?window=6000", noise(1, 48_213))
        .await
        .expect(201);
    assert_eq!(
        ["path", "media_type", "version", "window", "loss", "parts"]
            .map(|field| first[field].clone()),
        [
            json!("maps/a b.png"),
            json!("image/png"),
            json!(1),
            json!(6000),
            json!(0.0),
            json!(36)
        ]
    );
    assert_eq!(
        number(&first["complete_slot"]),
        number(&first["first_slot"]) + 6_000
    );
    assert_eq!(
        put(&server, "maps/a%20b.png", noise(1, 48_213))
            .await
            .expect(200),
        first
    );
    assert_eq!(server.status("revision").await, 1);

    let second = put(&server, "maps/a%20b.png?loss=10%25", noise(2, 50_000))
        .await
        .expect(200);
    let third = put(&server, "maps/a%20b.png", noise(3, 50_000))
        .await
        .expect(200);
    assert_eq!(
        ["id", "version", "window", "loss"].map(|field| third[field].clone()),
        [first["id"].clone(), json!(3), json!(6000), json!(0.1)]
    );
    let old_strand = server
        .read(&format!("/v1/pages/{}", second["pages"][0]))
        .await;
    assert!(number(&old_strand["end_slot"]) <= number(&third["first_slot"]));
    assert_eq!(
        server.get("/v1/files/maps/a%20b.png").await.bytes,
        noise(3, 50_000)
    );

    for path in ["maps.txt", "maps/z", "mapt"] {
        put(&server, &format!("{path}?window=1s"), "")
            .await
            .expect(201);
    }
    let listed = server.read("/v1/files?prefix=maps/&limit=1").await;
    assert_eq!(listed["files"], json!([third]));
    let rest = server
        .read("/v1/files?prefix=maps/&cursor=maps/a%20b.png")
        .await;
    assert_eq!(
        (
            &listed["next_cursor"],
            column(&rest["files"], "path"),
            &rest["next_cursor"]
        ),
        (&json!("maps/a b.png"), vec![json!("maps/z")], &json!(null))
    );

    let removed = remove(&server, "maps/a%20b.png").await.expect(200);
    assert!(removed["end_at"].is_string() && removed["version"] == 3);
    assert_eq!(remove(&server, "maps/a%20b.png").await.expect(200), removed);
    server
        .get("/v1/files/maps/a%20b.png")
        .await
        .problem(404, "unknown_file", "maps/a b.png");
    remove(&server, "never")
        .await
        .problem(404, "unknown_file", "never");
}

#[tokio::test]
async fn bytes_come_in_ranges_and_cannot_run_as_the_dashboard() {
    let server = Server::new(&LINK).await;
    let bytes = noise(1, 1_500_000);
    put(&server, "a.html?window=60s", bytes.clone())
        .await
        .expect(201);
    let whole = server.get("/v1/files/a.html").await;
    assert!(
        whole.bytes == bytes
            && whole
                .header("content-security-policy")
                .starts_with("sandbox")
    );
    let with = async |headers: &[(&str, &str)]| {
        let request = server.request(Method::GET, "/v1/files/a.html");
        send(headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        }))
        .await
    };
    for (range, expected) in [
        ("0-0", 0..1),
        ("262143-524288", 262_143..524_289),
        ("-5", 1_499_995..1_500_000),
        ("1499000-9999999", 1_499_000..1_500_000),
    ] {
        let part = with(&[("range", &format!("bytes={range}"))]).await;
        assert_eq!(
            part.header("content-range"),
            format!("bytes {}-{}/1500000", expected.start, expected.end - 1)
        );
        assert!(part.status == 206 && part.bytes == bytes[expected]);
    }
    with(&[("range", "bytes=1500000-")])
        .await
        .problem(416, "bad_range", "1500000");
    assert_eq!(
        with(&[("range", "bytes=0-0"), ("if-range", "\"other\"")])
            .await
            .status,
        200
    );
    assert_eq!(
        with(&[("if-none-match", whole.header("etag"))])
            .await
            .status,
        304
    );
    send(putting(&server, "a.html", "x").header("if-match", "\"other\""))
        .await
        .problem(412, "precondition_failed", "ETag");
}

#[tokio::test]
async fn a_strand_is_a_page_that_only_its_file_can_change() {
    let server = Server::new(&["--slot-duration", "10ms"]).await;
    let file = put(&server, "a?window=40", noise(1, 14_000))
        .await
        .expect(201);
    let strands = server.read(&format!("/v1/pages?file={}", file["id"])).await["pages"].take();
    assert_eq!(
        (json!(column(&strands, "id")), &strands[0]["file"]),
        (file["pages"].clone(), &file["id"])
    );
    assert!(server.all_pages().await.is_empty());
    server
        .retire(&strands[0]["id"])
        .await
        .problem(409, "page_is_strand", "\"a\"");
    send(server.putting(&strands[0]["id"], "x"))
        .await
        .problem(409, "page_is_strand", "\"a\"");
    let list = json!({"pages": [{"name": "a", "window": 2}], "prune": true});
    assert_eq!(
        column(
            &server.post("/v1/pages/apply", list).await.expect(200)["changes"],
            "action"
        ),
        ["added"]
    );

    let slots = server
        .read(&format!(
            "/v1/channels/1/slots?from={}&count=40",
            file["first_slot"]
        ))
        .await;
    let parts: Vec<_> = column(&slots["slots"], "file")
        .into_iter()
        .filter(Value::is_object)
        .collect();
    assert_eq!(
        parts[0],
        json!({"id": file["id"], "path": "a", "version": 1, "part": 0})
    );
    assert_eq!(
        column(&parts.into(), "part")[..11],
        (0..11).collect::<Vec<_>>()
    );

    // The emptier channel is the file's, and it is the page that moves.
    server
        .post("/v1/pages/batch", batch("p", [8, 8, 16, 32, 2]))
        .await
        .expect(201);
    let list = json!({"pages": [{"name": "p4", "window": 2}], "prune": true});
    assert_eq!(
        server.post("/v1/pages/apply", list).await.expect(200)["channels"],
        2
    );
    assert_eq!(
        server.post("/v1/compact", json!({})).await.expect(200)["channels_after"],
        1
    );
    assert_eq!(server.read("/v1/files").await["files"], json!([file]));
}

#[tokio::test]
async fn a_bad_request_is_named_and_the_old_version_stays() {
    let server = Server::new(&[&LINK[..], &["--max-file-size", "3MB"]].concat()).await;
    let file = put(&server, "a?window=1s", "old").await.expect(201);
    for (target, status, code, cause) in [
        ("b", 422, "invalid_window", "needs a window"),
        (
            "a?window=1us",
            422,
            "invalid_window",
            "shorter than one slot",
        ),
        ("a?loss=60%25", 422, "invalid_loss", "50%"),
        ("a?sha256=00", 400, "wrong_sum", "sha256"),
        ("a//b?window=1s", 422, "invalid_path", "segment"),
        ("a%2F..%2Fb?window=1s", 422, "invalid_path", "segment"),
        ("a%ff?window=1s", 422, "invalid_path", "UTF-8"),
        ("a%0a?window=1s", 422, "invalid_path", "control"),
    ] {
        let answer = put(&server, target, "new").await;
        let is_read = code == "wrong_sum";
        assert!(
            is_read || answer.header("connection") == "close",
            "{target}"
        );
        answer.problem(status, code, cause);
    }
    let refusal = put(&server, "b?window=10", noise(1, 28_000)).await.problem(
        409,
        "no_capacity",
        "shortest window",
    );
    put(
        &server,
        &format!("b?window={}", refusal["shortest_window"]),
        noise(1, 28_000),
    )
    .await
    .expect(201);
    remove(&server, "b").await.expect(200);

    let raw = |length: usize, sent: usize| {
        let mut stream = TcpStream::connect(server.address()).unwrap();
        write!(
            stream,
            "PUT /v1/files/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
        )
        .unwrap();
        stream.write_all(&vec![0; sent]).unwrap();
        if sent > 0 {
            stream.shutdown(std::net::Shutdown::Write).unwrap();
        }
        let mut answer = [0; 12];
        stream.read_exact(&mut answer).map(|()| answer).ok()
    };
    assert_eq!(raw(3_000_001, 0), Some(*b"HTTP/1.1 413"));
    assert!(raw(3_000_000, 2_900_000).is_none_or(|answer| answer == *b"HTTP/1.1 400"));
    assert_eq!(server.read("/v1/files").await["files"], json!([file]));
    assert_eq!(server.get("/v1/files/a").await.bytes, b"old");
}

#[tokio::test]
async fn no_name_is_both_a_file_and_a_folder() {
    let server = Server::new(&LINK).await;
    for path in ["x/y", "x.txt", "x/y-z", "x/yz"] {
        put(&server, &format!("{path}?window=1s"), "a")
            .await
            .expect(201);
    }
    let plan = async |path: &str, remove: &[&str]| {
        let files = json!([{"path": path, "size": 1, "window": "1s"}]);
        server
            .post("/v1/plan/files", json!({"files": files, "remove": remove}))
            .await
    };
    for path in ["x", "x/y/z"] {
        put(&server, &format!("{path}?window=1s"), "a")
            .await
            .problem(422, "invalid_path", "\"x/y\"");
        plan(path, &[])
            .await
            .problem(422, "invalid_path", "\"x/y\"");
    }
    plan("x/y/z", &["x/y"]).await.expect(200);
}

#[tokio::test]
async fn old_versions_repeats_and_broken_uploads_give_their_space_back() {
    let database = Database::sqlite();
    let mut server = Server::on(&database, &LINK).await;
    for seed in [1, 2, 2] {
        put(&server, "a?window=60s", noise(seed, 3_000_000)).await;
    }
    put(&server, "a?sha256=00", noise(3, 3_000_000))
        .await
        .expect(400);
    let mut cut = TcpStream::connect(server.address()).unwrap();
    write!(
        cut,
        "PUT /v1/files/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 30000000\r\n\r\n"
    )
    .unwrap();
    cut.write_all(&vec![0; 15_000_000]).unwrap();
    server.process.stop(Signal::KILL).await;

    let mut server = Server::on(&database, &[]).await;
    put(&server, "a?sha256=00", noise(3, 3_000_000))
        .await
        .expect(400);
    eventually("only the version on air is stored", async || {
        (database.count("SELECT count(*) FROM pieces").await == 12).then_some(())
    })
    .await;
    assert!(server.get("/v1/files/a").await.bytes == noise(2, 3_000_000));
    server.process.stop(Signal::TERM).await;
    assert!(std::fs::metadata(&database.location).unwrap().len() < 3_300_000);
}

#[tokio::test]
async fn files_are_in_a_backup_and_a_copy_and_verify_reads_their_bytes() {
    let database = Database::new().await;
    let server = Server::on(&database, &["--rate", "2Mbit", "--part-size", "1000"]).await;
    for (target, seed, size) in [
        ("a?window=60s", 1, 9),
        ("a", 2, 1_200_000),
        ("empty?window=5s&loss=0.2", 0, 0),
    ] {
        put(&server, target, noise(seed, size)).await;
    }
    let files = server.read("/v1/files").await;
    let run = async |arguments: &[&str]| finish(&mut lacecast(arguments), "").await;
    let (backup, copy) = (Database::sqlite(), Database::new().await);
    assert_eq!(
        run(&["backup", &backup.location, "--database", &database.location])
            .await
            .code,
        Some(0)
    );
    assert_eq!(
        run(&["copy", "--from", &backup.location, "--to", &copy.location])
            .await
            .code,
        Some(0)
    );
    assert!(
        run(&["verify", "--database", &copy.location])
            .await
            .out
            .contains("2 files")
    );
    refused_start(
        &mut serve(&copy, &["--rate", "1Mbit"]),
        "a rate of 2Mbit, and 1Mbit was given",
    )
    .await;
    refused_start(
        &mut serve(&copy, &["--part-size", "1400"]),
        "part size of 1000",
    )
    .await;
    let restored = Server::on(&copy, &["--rate", "2Mbit"]).await;
    assert_eq!(restored.read("/v1/files").await, files);
    assert!(restored.get("/v1/files/a").await.bytes == noise(2, 1_200_000));

    for (damage, cause) in [
        (
            "UPDATE pieces SET bytes = substr(bytes, 2) WHERE number = 3",
            "do not match its checksum",
        ),
        (
            "DELETE FROM pieces WHERE number = 1",
            "piece 1 of its bytes is missing",
        ),
        (
            "DELETE FROM files WHERE version = 2",
            "no file has it as a strand",
        ),
    ] {
        backup.run(damage).await;
        run(&["verify", "--database", &backup.location])
            .await
            .assert_fails(1, cause);
    }
}

#[tokio::test]
async fn a_full_disk_refuses_the_upload_and_the_old_version_stays() {
    let database = Database::sqlite();
    let mut command = std::process::Command::new("sh");
    let script =
        "ulimit -f 6000; exec \"$0\" serve --rate 100Mbit --listen 127.0.0.1:0 --database \"$1\"";
    command.args([
        "-c",
        script,
        env!("CARGO_BIN_EXE_lacecast"),
        &database.location,
    ]);
    let server = Server::start(command.stderr(std::process::Stdio::piped())).await;
    put(&server, "a?window=60s", "old").await.expect(201);
    // The refusal may come while the client is still sending.
    if let Ok(answer) = try_send(putting(&server, "a", noise(1, 14_000_000))).await {
        answer.problem(503, "store_unavailable", "disk");
    }
    assert_eq!(server.get("/v1/files/a").await.bytes, b"old");
    eventually("it takes changes again", async || {
        (put(&server, "a", "new").await.status == 200).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_version_that_is_replaced_at_once_keeps_its_bytes_until_its_end() {
    let database = Database::new().await;
    let server = Server::on(&database, &[&LINK[..], &["--lead", "1min"]].concat()).await;
    let first = noise(1, 1_300_000);
    put(&server, "a?window=1s", first.clone()).await.expect(201);
    put(&server, "a", "second").await.expect(200);
    // A repeat that is stored in several commits is swept, which shows that the sweeper has been
    // by.
    put(&server, "b?window=1s", noise(2, 1_300_000))
        .await
        .expect(201);
    put(&server, "b", noise(2, 1_300_000)).await.expect(200);
    eventually("the repeat is gone", async || {
        (database.count("SELECT count(*) FROM loose_uploads").await <= 1).then_some(())
    })
    .await;
    assert!(server.get("/v1/files/a?page=1").await.bytes == first);
}

#[tokio::test]
async fn plans_count_files_and_their_strands_against_the_limits() {
    let server = Server::new(&LINK).await;
    put(&server, "a?window=1s", "a").await.expect(201);
    let pages = json!({"pages": [{"window": 1_000_000, "count": 2_000_000}]});
    server.post("/v1/plan?live=true", pages).await.problem(
        422,
        "too_many_pages",
        "plans 2000000 at most",
    );
    let files: Vec<_> = (0..100_000)
        .map(|number| json!({"path": number.to_string(), "size": 1, "window": "1h"}))
        .collect();
    server
        .post("/v1/plan/files", json!({"files": files}))
        .await
        .problem(422, "too_many_files", "100000");
}

#[tokio::test]
async fn near_capacity_a_plan_keeps_its_answer_and_what_it_accepts_goes_through() {
    let mut rng = fastrand::Rng::with_seed(3);
    for policy in ["dynamic", "tight"] {
        let server = Server::new(&[&LINK[..], &["--policy", policy]].concat()).await;
        let mut sizes = Vec::new();
        for _ in 0..4 {
            sizes.resize(12, 0);
            sizes.fill_with(|| rng.usize(1..60_000));
            let plan = async |window: &str| {
                let file =
                    |(at, size)| json!({"path": format!("f{at}"), "size": size, "window": window});
                let files: Vec<_> = sizes.iter().enumerate().map(file).collect();
                server.post("/v1/plan/files", json!({"files": files})).await
            };
            let refusal = plan("50").await.problem(409, "no_capacity", "shortest");
            let detail = refusal["detail"].as_str().unwrap();
            let as_time = detail.split(['(', ')']).nth(1).unwrap();
            for _ in 0..10 {
                assert_eq!(plan("50").await.json, refusal);
            }
            for at in plan(as_time).await.expect(200)["order"].as_array().unwrap() {
                let target = format!("f{at}?window={}", as_time.replace(' ', ""));
                let bytes = noise(rng.u64(..), sizes[number(at) as usize]);
                let file = put(&server, &target, bytes).await.json;
                assert_eq!(file["window"], refusal["shortest_window"], "{file}");
            }
        }
    }
}

#[tokio::test]
async fn two_new_servers_give_their_first_files_different_ids_on_air() {
    let object = async || {
        let server = Server::new(&["--slot-duration", "1h"]).await;
        put(&server, "a?window=10", "a").await.expect(201);
        number(&server.read("/v1/changes").await["changes"][0]["file"]["object"]) as u32
    };
    let (first, second) = tokio::join!(object(), object());
    assert!(first.abs_diff(second) > 10);
}

#[tokio::test]
async fn the_gzip_form_is_stored_only_if_it_is_smaller() {
    let database = Database::new().await;
    let server = Server::on(&database, &LINK).await;
    let mut stored = 0;
    // Zeros before and after noise: no gain, a gain that is lost again, and one that comes late.
    for (index, (before, after, gains)) in [
        (0, 0, false),
        (200, 0, false),
        (0, 5_000, true),
        (0, 2_000_000, true),
        (2_000_000, 0, true),
    ]
    .into_iter()
    .enumerate()
    {
        let bytes = [vec![0; before], noise(1, 1_600_000), vec![0; after]].concat();
        let target = format!("{index}?window=1min&gzip=true");
        let file = put(&server, &target, bytes.clone()).await.expect(201);
        assert_eq!(file["sent_size"] != file["size"], gains, "{index}");
        stored += bytes.len();
        if gains {
            let sent = server.get(&format!("/v1/files/{index}?as_sent=true")).await;
            let mut unpacked = Vec::new();
            let mut decoder = flate2::read::GzDecoder::new(sent.bytes.as_slice());
            decoder.read_to_end(&mut unpacked).unwrap();
            assert!(unpacked == bytes, "{index}");
            stored += sent.bytes.len();
        }
        let sum = "SELECT CAST(sum(length(bytes)) AS BIGINT) FROM pieces";
        assert_eq!(database.count(sum).await, stored as i64, "{index}");
    }
}
