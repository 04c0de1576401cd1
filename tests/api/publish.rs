//! `publish`, `transmit`, `receive` and `monitor` together.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;

use crate::air::lines;
use crate::files::{noise, putting};
use crate::harness::*;
use crate::providers::with_provider;

pub const LINK: [&str; 4] = ["--rate", "10Mbit", "--max-channels", "1"];

pub fn folder(files: &[(&str, usize)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (seed, (name, size)) in files.iter().enumerate() {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, noise(seed as u64, *size)).unwrap();
    }
    folder
}

pub fn name(folder: &TempDir) -> &str {
    folder.path().to_str().unwrap()
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = walkdir::WalkDir::new(folder).into_iter().flatten();
    entries
        .filter(|entry| !entry.path().starts_with(folder.join(".lacecast")))
        .filter_map(|entry| {
            Some((
                entry.path().strip_prefix(folder).unwrap().into(),
                fs::read(entry.path()).ok()?,
            ))
        })
        .collect()
}

pub async fn until_alike(a: &TempDir, b: &TempDir) {
    eventually("the folders are alike", async || {
        (contents(a.path()) == contents(b.path())).then_some(())
    })
    .await;
}

/// Closes these files in sight of a watch that has just started. Unless it runs as root, the watch
/// cannot know otherwise that files from before its start are finished, and holds them for 30 s.
pub async fn close_again(watch: &mut Process, folder: &TempDir, files: &[&str]) {
    let open_files = format!("/proc/{}/fdinfo", watch.child.id());
    let is_watch = |info: fs::DirEntry| {
        fs::read_to_string(info.path()).is_ok_and(|text| text.contains("inotify wd"))
    };
    eventually("the watch has started", async || {
        fs::read_dir(&open_files)
            .unwrap()
            .flatten()
            .any(is_watch)
            .then_some(())
    })
    .await;
    for file in files {
        let path = folder.path().join(file);
        fs::File::options().append(true).open(path).unwrap();
    }
}

/// A receiver, and its address.
pub async fn receive(into: &TempDir, flags: &[&str]) -> (Process, String) {
    let mut command = lacecast(&["receive", name(into), "--udp", "127.0.0.1:0", "--json"]);
    let mut receiver = Process::start(command.args(flags));
    let address = receiver.logged("listening on ").await;
    (receiver, address)
}

pub async fn report(mut process: Process) -> (bool, Value) {
    let status = process.stop(Signal::INT).await;
    let mut report = String::new();
    process
        .child
        .stdout
        .take()
        .unwrap()
        .read_to_string(&mut report)
        .unwrap();
    (status.success(), serde_json::from_str(&report).unwrap())
}

#[tokio::test]
async fn a_folder_arrives_intact_across_a_crash_and_an_update() {
    let source = folder(&[
        ("empty", 0),
        ("a b/100% & <c>.txt", 1_400),
        ("東京/météo", 70_001),
        ("large", 600_000),
    ]);
    let target = TempDir::new().unwrap();
    let database = Database::new().await;
    let server = Server::on(&database, &LINK).await;
    let publish = async |api: &Api| {
        finish(
            &mut api.command(&["publish", name(&source), "--window", "1s"]),
            "",
        )
        .await
        .out
    };
    let out = publish(&server).await;
    assert!(
        out.contains("4 added, 0 updated, 0 removed, 0 unchanged. 5")
            && out.contains("of the link is taken"),
        "{out}"
    );

    let (receiver, address) = receive(&target, &[]).await;
    let mut transmitter = Process::start(&mut server.command(&["transmit", "--udp", &address]));
    transmitter.logged("on air").await;
    let listen = server.address().to_owned();
    drop(server);
    until_alike(&source, &target).await;

    let server = Server::on(&database, &["--listen", &listen]).await;
    fs::write(source.path().join("large"), noise(9, 500_000)).unwrap();
    assert!(
        publish(&server)
            .await
            .contains("0 added, 1 updated, 0 removed, 3 unchanged")
    );
    until_alike(&source, &target).await;
    let (succeeded, report) = report(receiver).await;
    assert!(
        succeeded && column(&report["files"], "size") == [1_400, 0, 500_000, 70_001],
        "{report}"
    );
}

#[tokio::test]
async fn a_folder_arrives_through_a_relay_that_drops_a_tenth() {
    let source = folder(&[("empty", 0), ("small", 10), ("large", 500_000)]);
    let target = TempDir::new().unwrap();
    let server = Server::new(&LINK).await;
    let arguments = ["publish", name(&source), "--window", "1s", "--loss", "10%"];
    assert_eq!(
        finish(&mut server.command(&arguments), "").await.code,
        Some(0)
    );
    let (receiver, address) = receive(&target, &[]).await;
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    relay
        .set_read_timeout(Some(Duration::from_secs(10)))
        .unwrap();
    let _transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &relay.local_addr().unwrap().to_string(),
    ]));
    // About two windows.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut packet = [0; 2_000];
    for _ in 0..900 {
        let length = relay.recv(&mut packet).unwrap();
        if rng.u8(..10) > 0 {
            relay.send_to(&packet[..length], &address).unwrap();
        }
    }
    until_alike(&source, &target).await;
    let (_, report) = report(receiver).await;
    assert!(
        (0.05..0.2).contains(&report["loss"].as_f64().unwrap()),
        "{report}"
    );
}

#[tokio::test]
async fn two_transmitters_send_the_same_in_each_slot_and_the_monitor_judges_it() {
    let server = Server::new(&["--rate", "4Mbit"]).await;
    for target in ["plain?window=30", "coded?window=50&loss=0.1"] {
        let file = send(putting(&server, target, noise(1, 60_000)))
            .await
            .expect(201);
        server.until_slot(number(&file["first_slot"])).await;
    }
    let mut records = Vec::new();
    for count in [2_500, 400] {
        let mut transmitter =
            Process::start(&mut server.command(&["transmit", "--max-late", "30s"]));
        let lines = lines(&mut transmitter).take(count);
        transmitter.logged("on air").await;
        records.push((
            std::thread::spawn(|| lines.collect::<Vec<Value>>()),
            transmitter,
        ));
    }
    let [first, second] =
        [records.remove(0), records.remove(0)].map(|(lines, _transmitter)| lines.join().unwrap());
    let same_place =
        |a: &Value, b: &Value| (&a["slot"], &a["channel"]) == (&b["slot"], &b["channel"]);
    let pairs: Vec<_> = second
        .iter()
        .filter_map(|b| Some((first.iter().find(|a| same_place(a, b))?, b)))
        .collect();
    assert!(
        pairs.len() > 100
            && pairs
                .iter()
                .all(|(a, b)| a["content_base64"] == b["content_base64"] && a["file"] == b["file"])
    );

    let judge = async |is_kept: &dyn Fn(&Value) -> bool| {
        let recording: String = first
            .iter()
            .filter(|line| is_kept(line))
            .map(|line| format!("{line}\n"))
            .collect();
        finish(
            &mut lacecast(&["monitor", "--json", "--tolerance", "1s"]),
            &recording,
        )
        .await
        .json()
    };
    let whole = judge(&|_| true).await;
    assert!(
        whole["ok"] == true && column(&whole["files"], "path") == ["coded", "plain"],
        "{whole}"
    );
    let holed = judge(&|line| line["file"]["path"] != "plain" || line["file"]["part"] != 7).await;
    assert_eq!(column(&holed["files"], "missed"), [false, true]);
}

#[tokio::test]
async fn the_monitor_misses_a_file_that_the_server_has_and_the_air_has_not() {
    let server = Server::new(&["--slot-duration", "10ms"]).await;
    server.register("page", 1).await;
    let file = send(putting(&server, "silent?window=20", "x"))
        .await
        .expect(201);
    server.until_slot(number(&file["first_slot"])).await;
    let arguments = [
        "monitor",
        "--udp",
        "127.0.0.1:0",
        "--duration",
        "0",
        "--json",
    ];
    let mut monitor = Process::start(&mut server.command(&arguments));
    let route = format!("1={}", monitor.logged("listening on ").await);
    let mut transmitter = Process::start(&mut server.command(&["transmit", "--udp", &route]));
    transmitter.logged("on air").await;
    server
        .until_slot(server.status("current_slot").await + 100)
        .await;
    let (succeeded, report) = report(monitor).await;
    assert!(
        !succeeded
            && report["files"][0]["missed"] == true
            && report["pages"].as_array().unwrap().len() == 1,
        "{report}"
    );
}

#[tokio::test]
async fn what_cannot_be_published_is_refused_before_anything_is_sent() {
    let source = folder(&[("a", 900_000), ("b", 900_000)]);
    let server = Server::new(&[&LINK[..], &["--max-file-size", "1MB"]].concat()).await;
    let publish = async |window: &str| {
        finish(
            &mut server.command(&["publish", name(&source), "--window", window]),
            "",
        )
        .await
    };
    let refused = publish("1s").await;
    refused.assert_fails(1, "nothing was sent");
    let word_after = |text: &str| {
        refused
            .err
            .split_once(text)
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
    };
    let faster = Server::new(&["--rate", word_after("--rate "), "--max-channels", "1"]).await;
    assert_eq!(
        finish(
            &mut faster.command(&["publish", name(&source), "--window", "1s"]),
            ""
        )
        .await
        .code,
        Some(0)
    );
    let planned = finish(
        &mut lacecast(&["plan", name(&source), "--window", "1s"]),
        "",
    )
    .await
    .out;
    assert!(
        planned.contains(&format!(
            "serve --rate {} --max-channels 1",
            word_after("--rate ")
        )),
        "{planned}"
    );
    let at_rate = finish(
        &mut lacecast(&[
            "plan",
            name(&source),
            "--window",
            "1s",
            "--rate",
            "4Mbit",
            "--json",
        ]),
        "",
    )
    .await;
    assert_eq!(at_rate.json()["channels"], 4);
    finish(
        &mut lacecast(&["plan", name(&source), "--window", "1ms"]),
        "",
    )
    .await
    .assert_fails(2, "at any rate");

    let odd = source.path().join("odd");
    let outside = folder(&[("secret", 1)]);
    std::os::unix::fs::symlink(outside.path(), &odd).unwrap();
    publish("9s")
        .await
        .assert_fails(2, "leads out of the folder");
    drop(outside);
    publish("9s").await.assert_fails(2, "odd: No such file");
    fs::remove_file(&odd).unwrap();
    fs::write(&odd, vec![0; 1_000_001]).unwrap();
    publish("9s").await.assert_fails(2, "--max-file-size");
    fs::remove_file(&odd).unwrap();
    assert_eq!(server.status("revision").await, 0);
    assert_eq!(publish(word_after("fits now is ")).await.code, Some(0));
}

#[tokio::test]
async fn a_list_gives_each_file_its_window_and_prune_keeps_to_the_prefix() {
    let source = folder(&[("a", 10), ("sub/b", 10)]);
    let server = Server::new(&["--slot-duration", "10ms"]).await;
    for path in ["x/old", "other"] {
        send(putting(&server, &format!("{path}?window=9"), ""))
            .await
            .expect(201);
    }
    let list = source.path().join("list.csv");
    fs::write(&list, "file,window\na,1s\n./sub/b,2s\n").unwrap();
    let mut arguments = vec![
        "publish",
        "--list",
        list.to_str().unwrap(),
        "--prefix",
        "x/",
        "--prune",
        "--json",
        "--dry-run",
    ];
    for revision in [2, 3] {
        let printed = finish(&mut server.command(&arguments), "").await.json();
        assert_eq!(
            column(&printed["changes"], "action"),
            ["added", "removed", "added"]
        );
        assert_eq!(server.status("revision").await, revision);
        arguments.pop();
    }
    let files = server.read("/v1/files").await["files"].take();
    assert_eq!(column(&files, "path"), ["other", "x/a", "x/sub/b"]);
    assert_eq!(column(&files, "window"), [9, 100, 200]);
}

#[tokio::test]
async fn a_watch_waits_for_the_writer_and_for_the_receivers() {
    let source = folder(&[("a", 10)]);
    let server = Server::new(&LINK).await;
    let mut watch = Process::start(&mut server.command(&[
        "publish",
        name(&source),
        "--window",
        "3s",
        "--watch",
        "--prune",
    ]));
    let on_air = async |path: &str, size: u64| {
        let wanted = |file: &Value| file["size"] == size;
        let list = format!("/v1/files?prefix={path}");
        eventually(path, async || {
            Some(server.read(&list).await["files"][0].clone()).filter(wanted)
        })
        .await
    };
    close_again(&mut watch, &source, &["a"]).await;
    let first = on_air("a", 10).await;
    fs::write(source.path().join("a"), "eleven byte").unwrap();
    let mut slow = fs::File::create(source.path().join("b")).unwrap();
    slow.write_all(b"half").unwrap();
    let mut silent = fs::File::create(source.path().join("c")).unwrap();
    let second = on_air("a", 11).await;
    assert!(number(&second["first_slot"]) >= number(&first["complete_slot"]));
    slow.write_all(b"rest").unwrap();
    drop(slow);
    assert_eq!(on_air("b", 8).await["version"], 1);
    silent.write_all(b"late").unwrap();
    drop(silent);
    assert_eq!(on_air("c", 4).await["version"], 1);
    fs::remove_file(source.path().join("a")).unwrap();
    eventually("it is pruned", async || {
        (server.status("files").await == 2).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_watch_follows_a_swapped_folder_and_a_list_s_files_elsewhere() {
    let root = folder(&[
        ("site/a", 1),
        ("next/a", 2),
        ("data/q", 1),
        ("lists/files.csv", 0),
    ]);
    let at = |path: &str| format!("{}/{path}", name(&root));
    fs::write(
        at("lists/files.csv"),
        "file,name,window\n../data/q,q,100ms\n",
    )
    .unwrap();
    let server = Server::new(&LINK).await;
    let mut of_folder = Process::start(&mut server.command(&[
        "publish",
        &at("site"),
        "--window",
        "100ms",
        "--watch",
    ]));
    let mut of_list = Process::start(&mut server.command(&[
        "publish",
        "--list",
        &at("lists/files.csv"),
        "--watch",
    ]));
    close_again(&mut of_folder, &root, &["site/a"]).await;
    close_again(&mut of_list, &root, &["data/q"]).await;
    // Sooner than a rescan would find them.
    let on_air = async |sizes: [u64; 2]| {
        let sizes = async || {
            (column(&server.read("/v1/files").await["files"], "size") == sizes).then_some(())
        };
        tokio::time::timeout(Duration::from_secs(20), eventually("the sizes", sizes))
            .await
            .unwrap();
    };
    on_air([1, 1]).await;
    fs::rename(at("site"), at("old")).unwrap();
    fs::rename(at("next"), at("site")).unwrap();
    on_air([2, 1]).await;
    fs::write(at("site/a"), "333").unwrap();
    fs::write(at("data/q"), "4444").unwrap();
    on_air([3, 4]).await;
}

#[tokio::test]
async fn a_provider_prunes_only_its_own_files_and_a_watch_goes_on_past_refusals() {
    let database = Database::new().await;
    let server = with_provider(&database, "max_bytes = '1kB'").await;
    let publish = |token: &str, source: &TempDir, flags: &[&str]| {
        let mut command = server.command(&["publish", name(source), "--window", "2s"]);
        command.args(flags).env("LACECAST_WRITE_TOKEN", token);
        command
    };
    let on_air = async || column(&server.read("/v1/files").await["files"], "path");
    let everyones = folder(&[("maps/old", 10), ("news/today", 10)]);
    finish(&mut publish("operator-secret", &everyones, &[]), "").await;
    finish(
        &mut publish("maps-secret", &folder(&[("stray", 10)]), &[]),
        "",
    )
    .await
    .assert_fails(1, "maps/");

    let own = folder(&[("maps/coast", 10)]);
    let kept = finish(&mut publish("maps-secret", &own, &["--json"]), "").await;
    assert_eq!(kept.json()["unlisted"], 1);
    finish(&mut publish("maps-secret", &own, &["--prune"]), "").await;
    assert_eq!(on_air().await, ["maps/coast", "news/today"]);

    fs::write(own.path().join("maps/first"), "a").unwrap();
    let mut watch = Process::start(&mut publish("maps-secret", &own, &["--prune", "--watch"]));
    close_again(&mut watch, &own, &["maps/coast", "maps/first"]).await;
    let until_on_air = async |paths: &[&str]| {
        let is_on_air = async || (on_air().await == paths).then_some(());
        eventually("the files are on air", is_on_air).await;
    };
    until_on_air(&["maps/coast", "maps/first", "news/today"]).await;
    for (path, size) in [("stray", 10), ("maps/large", 2_000), ("maps/small", 10)] {
        fs::write(own.path().join(path), noise(0, size)).unwrap();
    }
    fs::remove_file(own.path().join("maps/coast")).unwrap();
    watch.logged("stray was not published").await;
    watch.logged("maps/large was not published").await;
    until_on_air(&["maps/first", "maps/small", "news/today"]).await;
}
