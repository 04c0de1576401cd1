//! `receive` and its flags, on the air of a real transmitter.

use std::fs;
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::air::lines;
use crate::files::{noise, put, remove};
use crate::harness::*;
use crate::metrics::assert_names_are_in;
use crate::publish::{LINK, folder, name, receive, report, until_alike};

async fn publish(server: &Server, source: &TempDir, window: &str) {
    let arguments = ["publish", name(source), "--window", window, "--prune"];
    let published = finish(&mut server.command(&arguments), "").await;
    assert_eq!(published.code, Some(0), "{}", published.err);
}

fn transmit(server: &Server, flags: &[&str]) -> Process {
    Process::start(server.command(&["transmit"]).args(flags))
}

/// Writes a new pair of signing keys into the folder. Returns the private key's path, and the
/// public key's.
pub fn write_keys(folder: &TempDir) -> [String; 2] {
    let [private, public] = ["private", "public"].map(|file| format!("{}/{file}", name(folder)));
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    fs::write(&private, key.serialize_pem()).unwrap();
    fs::write(&public, key.public_key_pem()).unwrap();
    [private, public]
}

#[tokio::test]
async fn a_mirror_follows_removals_to_the_last_and_tells_a_command_and_a_status_file() {
    let source = folder(&[("a/$(touch x);'b'", 10), ("-c", 3_000)]);
    let (target, notes) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let [log, status] = ["log", "status.json"].map(|file| notes.path().join(file));
    let hook = format!(
        r#"echo "$LACECAST_EVENT $LACECAST_PATH $(test -e "$1" && echo there)" >>{}; false"#,
        log.display()
    );
    let flags = [
        "--delete",
        "--exec",
        &hook,
        "--status-file",
        status.to_str().unwrap(),
    ];
    let (mut receiver, address) = receive(&target, &flags).await;
    let server = Server::new(&LINK).await;
    let _transmitter = transmit(&server, &["--udp", &address]);
    let until_complete = async |files: usize| {
        eventually("the status is complete", async || {
            let status: Value = serde_json::from_slice(&fs::read(&status).ok()?).unwrap();
            (status["complete"] == true && status["files_on_air"] == files).then_some(())
        })
        .await;
        until_alike(&source, &target).await;
    };
    publish(&server, &source, "200ms").await;
    until_complete(2).await;
    fs::remove_dir_all(source.path().join("a")).unwrap();
    publish(&server, &source, "200ms").await;
    until_complete(1).await;
    fs::remove_file(source.path().join("-c")).unwrap();
    remove(&server, "-c").await.expect(200);
    until_complete(0).await;

    receiver.logged("--exec failed").await;
    assert!(report(receiver).await.0);
    let log = fs::read_to_string(log).unwrap();
    let mut events: Vec<_> = log.lines().map(str::trim).collect();
    events[..2].sort_unstable();
    assert_eq!(
        events,
        [
            "received -c there",
            "received a/$(touch x);'b' there",
            "removed a/$(touch x);'b'",
            "removed -c"
        ]
    );
}

#[tokio::test]
async fn until_complete_ends_with_the_whole_roll_and_fails_if_the_time_ends_first() {
    let names: Vec<_> = (0..50).map(|number| format!("f{number}")).collect();
    let source = folder(
        &names
            .iter()
            .map(|name| (name.as_str(), 100))
            .collect::<Vec<_>>(),
    );
    let server = Server::new(&LINK).await;
    publish(&server, &source, "500ms").await;
    let target = TempDir::new().unwrap();
    let (mut receiver, address) = receive(&target, &["--until-complete"]).await;
    let transmitter = transmit(&server, &["--udp", &address]);
    assert_eq!(receiver.ended().await.code(), Some(0));
    assert_eq!(fs::read_dir(&target).unwrap().count(), 50);
    drop(transmitter);

    put(&server, "slow?window=1h", noise(1, 10_000))
        .await
        .expect(201);
    let metrics = source.path().join("status.prom");
    let flags = [
        "--until-complete",
        "--duration",
        "4s",
        "--status-file",
        metrics.to_str().unwrap(),
    ];
    let (mut receiver, address) = receive(&target, &flags).await;
    let _transmitter = transmit(&server, &["--udp", &address]);
    assert_eq!(receiver.ended().await.code(), Some(1));
    let metrics = fs::read_to_string(metrics).unwrap();
    assert!(
        metrics.contains("\nlacecast_receiver_complete{receiver=\"status\"} 0\n")
            && metrics.contains("_on_air{receiver=\"status\"} 51\n"),
        "{metrics}"
    );
    assert_names_are_in(&metrics, |name| name.starts_with("lacecast_receiver_"));
}

#[tokio::test]
async fn the_log_tells_of_an_overdue_file_a_dead_link_and_its_return() {
    let server = Server::new(&LINK).await;
    put(&server, "a?window=100ms", noise(1, 3_000))
        .await
        .expect(201);
    let target = TempDir::new().unwrap();
    let (mut receiver, address) = receive(&target, &[]).await;
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    relay
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let _transmitter = transmit(
        &server,
        &["--udp", &relay.local_addr().unwrap().to_string()],
    );
    let mut packet = [0; 2_000];
    let mut pass_fdts_until = |receiver: &Process, text: &str| {
        for _ in 0..5_000 {
            let length = relay.recv(&mut packet).unwrap();
            if packet[12..16] == [0; 4] {
                relay.send_to(&packet[..length], &address).unwrap();
            }
            if receiver.log().contains(text) {
                return;
            }
        }
        panic!("{}", receiver.log());
    };
    pass_fdts_until(&receiver, "\"a\" is overdue");
    receiver.logged("the link is silent").await;
    pass_fdts_until(&receiver, "the link is back");
}

#[tokio::test]
async fn pages_are_printed_as_they_change_and_can_have_an_address_of_their_own() {
    let server = Server::new(&LINK).await;
    put(&server, "a?window=100ms", "a").await.expect(201);
    let page = server.register("t", "20ms").await;
    let mut printer = Process::start(&mut lacecast(&[
        "receive",
        "--pages",
        "--udp",
        "127.0.0.1:0",
    ]));
    let pages = format!("pages={}", printer.logged("listening on ").await);
    let target = TempDir::new().unwrap();
    let (mut receiver, files) = receive(&target, &[]).await;
    let _transmitter = transmit(&server, &["--udp", &pages, "--udp", &files]);
    let mut lines = lines(&mut printer);
    for (version, content, text) in [(1, &b"21"[..], json!("21")), (2, b"\xff", json!(null))] {
        send(server.putting(&page["id"], content)).await;
        let line = lines.next().unwrap();
        assert_eq!((&line["name"], &line["id"]), (&page["name"], &page["id"]));
        assert!(line["version"] == version && line["text"] == text && line["at"].is_string());
    }
    assert!(printer.stop(Signal::TERM).await.success() && lines.next().is_none());
    receiver.logged("received a").await;
    assert_eq!(report(receiver).await.1["page_packets"], 0);
}

#[tokio::test]
async fn only_a_transmitter_of_every_channel_calls_the_roll_and_only_the_source_is_heard() {
    let server = Server::new(&["--slot-duration", "10ms"]).await;
    for path in ["a", "b"] {
        put(&server, &format!("{path}?window=2"), "x")
            .await
            .expect(201);
    }
    let target = TempDir::new().unwrap();
    let (mut receiver, address) = receive(&target, &["--source", "127.0.0.2"]).await;
    let from = |source, channel| {
        transmit(
            &server,
            &[
                "--udp",
                &address,
                "--interface",
                source,
                "--channel",
                channel,
            ],
        )
    };
    let mut other = from("127.0.0.1", "2");
    other.logged("on air").await;
    let _ours = from("127.0.0.2", "1");
    receiver.logged("received a").await;
    server
        .until_slot(server.status("current_slot").await + 60)
        .await;
    let (is_ok, report) = report(receiver).await;
    assert!(
        is_ok && report["complete"].is_null() && number(&report["ignored"]) > 0,
        "{report}"
    );
    assert_eq!(column(&report["files"], "path"), ["a"]);
}

#[tokio::test]
async fn a_file_that_the_disk_has_no_room_for_keeps_no_other_out() {
    let server = Server::new(&LINK).await;
    put(&server, "large?window=1s", noise(1, 600_000))
        .await
        .expect(201);
    let target = TempDir::new().unwrap();
    let script = "ulimit -f 400; exec \"$0\" receive \"$1\" --udp 127.0.0.1:0 --json";
    let mut command = Command::new("sh");
    command.args(["-c", script, env!("CARGO_BIN_EXE_lacecast"), name(&target)]);
    let mut receiver = Process::start(command.stdout(Stdio::piped()).stderr(Stdio::piped()));
    let _transmitter = transmit(&server, &["--udp", &receiver.logged("listening on ").await]);
    receiver.logged("cannot write").await;
    put(&server, "small?window=1s", "small").await.expect(201);
    receiver.logged("received small").await;
    let (is_ok, report) = report(receiver).await;
    assert!(!is_ok && report["missing"] == json!(["large"]), "{report}");
}

#[tokio::test]
async fn flags_that_cannot_work_are_refused_with_their_cause() {
    let target = TempDir::new().unwrap();
    let (_running, _) = receive(&target, &["--delete"]).await;
    let spool = target.path().join(".lacecast/files.jsonl");
    eventually("the state is open", async || spool.exists().then_some(())).await;
    let other = TempDir::new().unwrap();
    for (flags, code, cause) in [
        (&[name(&target), "--delete"][..], 1, "another receiver"),
        (
            &[name(&other), "--state", name(&other)],
            1,
            "state's folder",
        ),
        (&[name(&other), "--include", "a[b"], 2, "--include"),
        (&[name(&other), "--source", "239.1.1.1"], 2, "sender's own"),
        (&[name(&other), "--source", "::1"], 2, "IP version"),
        (
            &[name(&other), "--status-file", "/no/such/folder"],
            2,
            "/no/such/folder",
        ),
        (&["--pages", "--delete"], 2, "FOLDER"),
    ] {
        let mut command = lacecast(&["receive", "--udp", "127.0.0.1:0", "--duration", "5s"]);
        finish(command.args(flags), "")
            .await
            .assert_fails(code, cause);
    }
}

#[tokio::test]
async fn with_extras_a_folder_and_a_page_come_long_before_their_windows_end() {
    let source = folder(&[("empty", 0), ("a", 100), ("b", 300_000)]);
    let server = Server::new(&LINK).await;
    publish(&server, &source, "1h").await;
    put(&server, "coded?window=1h&loss=0.1", noise(1, 200_000))
        .await
        .expect(201);
    server.register("page", "1h").await;
    let target = TempDir::new().unwrap();
    let (mut receiver, address) = receive(&target, &["--until-complete"]).await;
    let _transmitter = transmit(&server, &["--udp", &address, "--fill"]);
    assert_eq!(receiver.ended().await.code(), Some(0));
    assert!(fs::read(target.path().join("coded")).unwrap() == noise(1, 200_000));
    eventually("the extras are counted", async || {
        let report = server.read("/v1/transmitters").await["transmitters"][0].take();
        (number(&report["extras"]) > 300 + number(&report["sent"])).then_some(())
    })
    .await;

    let mut lined = transmit(&server, &["--fill", "50%"]);
    let air: Vec<_> = lines(&mut lined).take(1_500).collect();
    assert!(air.iter().filter(|line| line["extra"] == true).count() > 1_400);
    let recording: String = air.iter().map(|line| format!("{line}\n")).collect();
    let judged = finish(&mut lacecast(&["monitor", "--json"]), &recording)
        .await
        .json();
    let waits = column(&judged["files"], "real_wait_us");
    assert!(
        waits.len() == 4 && waits.iter().all(Value::is_u64),
        "{judged}"
    );
    assert!(
        judged["ok"] == true && number(&judged["received"]) < 100,
        "{judged}"
    );
    finish(&mut server.command(&["transmit", "--fill", "120%"]), "")
        .await
        .assert_fails(2, "up to 100%");
}

#[tokio::test]
async fn a_receiver_that_trusts_a_key_takes_what_it_signs_and_says_why_it_takes_nothing_else() {
    let keys = TempDir::new().unwrap();
    let [private, public] = write_keys(&keys);
    let missing = format!("{}/missing", name(&keys));
    let private_pem = fs::read_to_string(&private).unwrap();
    let server = Server::new(&LINK).await;
    let source = folder(&[("a", 10), ("b/c", 30_000)]);
    publish(&server, &source, "300ms").await;
    let page = serde_json::json!({"name": "p", "window": "100ms", "content_base64": "aGk="});
    server.post("/v1/pages", page).await.expect(201);

    let target = TempDir::new().unwrap();
    let (mut receiver, address) = receive(
        &target,
        &["--trust", &public, "--pages", "--until-complete"],
    )
    .await;
    let unsigned = transmit(&server, &["--udp", &address]);
    receiver.logged("it is not signed").await;
    drop(unsigned);
    assert_eq!(fs::read_dir(&target).unwrap().count(), 1);
    let _signed = transmit(&server, &["--udp", &address, "--key", &private]);
    assert_eq!(receiver.ended().await.code(), Some(0));
    until_alike(&source, &target).await;

    for (arguments, cause) in [
        (&["transmit", "--key", &public][..], "it is a public key"),
        (&["transmit", "--key", &missing], "cannot use the key"),
        (
            &[
                "receive",
                "--pages",
                "--udp",
                "127.0.0.1:0",
                "--trust",
                &private,
            ],
            "it is a private key",
        ),
    ] {
        let refused = finish(&mut lacecast(arguments), "").await;
        assert!(
            refused.code == Some(2) && refused.err.contains(cause),
            "{}",
            refused.err
        );
        assert!(!refused.err.contains(private_pem.lines().nth(1).unwrap()));
    }
}
