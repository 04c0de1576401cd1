//! `POST /v1/files`, and how `publish` sends many small files.

use std::fs;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use tempfile::TempDir;

use crate::files::{LINK, noise, put};
use crate::harness::*;
use crate::providers::{client, start, stored};
use crate::publish::{close_again, folder, name};
use crate::relay::Relay;

fn file(path: &str, bytes: &[u8]) -> Value {
    json!({"path": path, "window": "1h", "content_base64": BASE64_STANDARD.encode(bytes)})
}

/// A folder of the files `f0` and up, of 100 bytes each.
fn small_files(count: usize) -> TempDir {
    let names: Vec<_> = (0..count).map(|nth| format!("f{nth}")).collect();
    folder(&names.iter().map(|it| (&**it, 100)).collect::<Vec<_>>())
}

/// The action and the counts of added, replaced and retired files of each audit entry, oldest
/// first.
async fn audited(api: &Api) -> Vec<Value> {
    let log = api.read("/v1/audit").await;
    let entries = log["entries"].as_array().unwrap().iter().rev();
    entries
        .map(|it| json!([it["action"], it["added"], it["replaced"], it["retired"]]))
        .collect()
}

#[tokio::test]
async fn a_batch_gives_the_files_that_single_uploads_give_and_is_safe_to_repeat() {
    let database = Database::new().await;
    let mut server = Server::on(&database, &LINK).await;
    let contents = [Vec::new(), noise(1, 300_000), b"text ".repeat(120_000)];
    let mut files = Vec::new();
    for (nth, bytes) in contents.iter().enumerate() {
        let target = format!("one/{nth}.txt?window=1h&gzip=true&loss=0.1&executable=true");
        put(&server, &target, bytes.clone()).await.expect(201);
        let mut item = file(&format!("two/{nth}.txt"), bytes);
        (item["gzip"], item["loss"], item["executable"]) = (json!(true), json!("10%"), json!(true));
        files.push(item);
    }
    put(&server, "gone?window=1h", "x").await.expect(201);
    let batch = json!({"files": files, "remove": ["gone", "never"]});
    let first = server.post("/v1/files", &batch).await.expect(200);
    assert_eq!(column(&first["removed"], "path"), ["gone"]);
    let before = stored(&server).await;
    let again = server.post("/v1/files", &batch).await.expect(200);
    assert_eq!(again, json!({"files": first["files"], "removed": []}));
    assert_eq!(stored(&server).await, before);
    assert_eq!(
        audited(&server).await[4..],
        [json!(["change_files", 3, 0, 1])]
    );

    server.process.stop(Signal::KILL).await;
    let server = Server::on(&database, &LINK).await;
    let singles = server.read("/v1/files?prefix=one/").await;
    for field in [
        "size",
        "sent_size",
        "sha256",
        "parts",
        "media_type",
        "loss",
        "executable",
    ] {
        assert_eq!(
            column(&first["files"], field),
            column(&singles["files"], field)
        );
    }
    for (nth, bytes) in contents.iter().enumerate() {
        assert!(server.get(&format!("/v1/files/two/{nth}.txt")).await.bytes == *bytes);
        let sent = async |folder| {
            server
                .get(&format!("/v1/files/{folder}/{nth}.txt?as_sent=true"))
                .await
                .bytes
        };
        assert!(sent("one").await == sent("two").await);
    }
}

#[tokio::test]
async fn a_refused_batch_names_its_file_and_changes_nothing() {
    let database = Database::new().await;
    let flags = [&LINK[..], &["--max-file-size", "3000"]].concat();
    let server = start(&database, &[("a", "a/", "max_bytes = 2500")], &flags).await;
    let api = client(&server, "a");
    put(&api, "a/old?window=1h", "x").await.expect(201);
    let before = stored(&server).await;
    let with = |field: &str, value: &str| {
        let mut item = file("a/bad", b"x");
        item[field] = value.into();
        item
    };
    for (bad, status, code) in [
        (with("window", "1"), 409, "no_capacity"),
        (with("window", "soon"), 422, "invalid_window"),
        (with("sha256", "00"), 400, "wrong_sum"),
        (with("content_base64", "!"), 422, "invalid_content"),
        (with("path", "a/good/bad"), 422, "invalid_path"),
        (with("path", "a/old"), 422, "invalid_path"),
        (with("path", "b/bad"), 403, "not_allowed"),
        (file("a/bad", &[0; 2_000]), 409, "over_limit"),
        (file("a/bad", &[0; 3_001]), 413, "too_large"),
    ] {
        let batch = json!({"files": [file("a/good", &[0; 1_000]), bad], "remove": ["a/old"]});
        api.post("/v1/files", batch)
            .await
            .problem(status, code, bad["path"].as_str().unwrap());
        assert_eq!(stored(&server).await, before);
    }
    let paths: Vec<_> = (0..1_001).map(|nth| format!("a/{nth}")).collect();
    api.post("/v1/files", json!({"remove": paths}))
        .await
        .problem(422, "too_many_files", "1000");
}

#[tokio::test]
async fn small_files_and_removals_share_requests() {
    let server = Server::new(&LINK).await;
    for (count, flags) in [(1_100, &[][..]), (50, &["--prune"])] {
        let source = small_files(count);
        let mut command = server.command(&["publish", name(&source), "--window", "1h", "--json"]);
        let report = finish(command.args(flags), "").await.json();
        for change in report["changes"].as_array().unwrap() {
            assert_eq!(change["file"]["path"], change["path"]);
        }
        assert_eq!(server.status("files").await, count as u64);
    }
    let entries = audited(&server).await;
    let total = |field: usize| entries.iter().map(|it| number(&it[field])).sum::<u64>();
    assert_eq!([total(1), total(2), total(3)], [1_100, 0, 1_050]);
    assert!(entries.len() <= 12, "{entries:?}");
}

#[tokio::test]
async fn a_watch_sends_the_rest_of_a_batch_that_has_a_refused_file() {
    let server = Server::new(&LINK).await;
    put(&server, "new/f7/inside?window=1h", "x")
        .await
        .expect(201);
    let source = folder(&[("first", 1)]);
    let mut watch = Process::start(&mut server.command(&[
        "publish",
        name(&source),
        "--window",
        "1h",
        "--watch",
    ]));
    close_again(&mut watch, &source, &["first"]).await;
    let has_files = async |count| (server.status("files").await == count).then_some(());
    eventually("the first round is over", async || has_files(2).await).await;
    fs::rename(small_files(40).keep(), source.path().join("new")).unwrap();
    watch.logged("new/f7 was not published").await;
    eventually("the other files are on air", async || has_files(41).await).await;
    assert!(audited(&server).await.len() < 15);
}

#[tokio::test]
async fn a_change_with_a_short_window_overtakes_a_round_that_is_held_up() {
    let server = Server::new(&LINK).await;
    let relay = Relay::to(server.address()).await;
    let source = folder(&[("alert", 1)]);
    let mut command = lacecast(&["publish", name(&source), "--watch", "--window", "1h"]);
    let url = format!("http://{}", relay.address);
    let mut watch =
        Process::start(command.args(["--window-for", "alert*=100ms", "--server", &url]));
    close_again(&mut watch, &source, &["alert"]).await;
    let is_on_air = async |path: &str, text: &str| {
        let bytes = server.get(&format!("/v1/files/{path}")).await.bytes;
        (bytes == text.as_bytes()).then_some(())
    };
    eventually("the first round is over", async || {
        (server.status("files").await == 1).then_some(())
    })
    .await;

    relay.delay("POST /v1/files ", Duration::from_secs(3_600));
    fs::rename(small_files(20).keep(), source.path().join("many")).unwrap();
    eventually("the batch is held up", async || {
        (relay.delayed() > 0).then_some(())
    })
    .await;
    for (path, text) in [
        ("alert", "storm"),
        ("alert-new", "flood"),
        ("alert", "calm"),
    ] {
        fs::write(source.path().join("slow"), text).unwrap();
        fs::write(source.path().join(path), text).unwrap();
        eventually("the alert is on air", async || is_on_air(path, text).await).await;
    }
    for nth in 0..20 {
        fs::write(source.path().join(format!("alert{nth}")), "").unwrap();
    }
    eventually("all the alerts are on air", async || {
        (server.status("files").await >= 22).then_some(())
    })
    .await;
    assert_eq!(server.status("files").await, 22);
}
