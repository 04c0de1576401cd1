//! The transmitter under stalls, at scale, after a restore, and on each kind of address.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{sleep, timeout};

use crate::air::lines;
use crate::harness::*;
use crate::relay::Relay;

/// What the server has heard of its one transmitter.
async fn report(server: &Server) -> Value {
    server.read("/v1/transmitters").await["transmitters"][0].take()
}

/// The slots of the lines that a transmitter has written by the time it is stopped.
fn collect_slots(transmitter: &mut Process) -> std::thread::JoinHandle<Vec<u64>> {
    let lines = lines(transmitter);
    std::thread::spawn(|| lines.map(|line| number(&line["slot"])).collect())
}

async fn stall(transmitter: &Process, time_ms: u64) {
    transmitter.signal(Signal::STOP);
    sleep(Duration::from_millis(time_ms)).await;
    transmitter.signal(Signal::CONT);
}

#[tokio::test]
async fn short_stalls_drop_nothing_and_a_long_one_is_counted_and_named() {
    let server = Server::new(&["--slot-duration", "5ms"]).await;
    server
        .until_slot(number(&server.register("a", 1).await["first_slot"]))
        .await;
    let mut transmitter =
        Process::start(&mut server.command(&["transmit", "--name", "north", "--max-late", "2s"]));
    let slots = collect_slots(&mut transmitter);
    transmitter.logged("on air").await;
    for _ in 0..3 {
        stall(&transmitter, 120).await;
        sleep(Duration::from_millis(380)).await;
    }
    let heard = eventually("it has reported", async || {
        Some(report(&server).await).filter(|report| number(&report["late_slots"]) > 60)
    })
    .await;
    assert_eq!(
        (&heard["name"], &heard["channels"], &heard["skipped_slots"]),
        (&json!("north"), &json!([1]), &json!(0))
    );

    stall(&transmitter, 2_300).await;
    transmitter.logged("the transmitter did not run").await;
    assert!(transmitter.stop(Signal::TERM).await.success());
    let slots = slots.join().unwrap();
    let last = report(&server).await;
    let missing = slots[slots.len() - 1] - slots[0] + 1 - slots.len() as u64;
    assert!(missing >= 60 && slots.is_sorted_by(|a, b| a < b));
    assert_eq!(
        (number(&last["sent"]), number(&last["skipped_slots"])),
        (slots.len() as u64, missing)
    );
}

#[tokio::test]
async fn a_blocked_output_is_named_as_the_cause() {
    let server = Server::new(&["--slot-duration", "1ms", "--lead", "10ms"]).await;
    server.register("a", 1).await;
    send(server.putting(1, vec![0; 1_200])).await.expect(201);
    let mut transmitter = Process::start(&mut server.command(&["transmit", "--max-late", "200ms"]));
    transmitter.logged("on air").await;
    server
        .until_slot(server.status("current_slot").await + 2_000)
        .await;
    let _slots = collect_slots(&mut transmitter);
    transmitter.logged("the output is blocked").await;
}

#[tokio::test]
async fn two_thousand_channels_take_one_connection_and_start_with_their_content() {
    const CHANNELS: usize = 2_000;
    let server = Server::new(&["--slot-duration", "500ms"]).await;
    server
        .post("/v1/pages/batch", batch("p", vec![1; CHANNELS]))
        .await
        .expect(201);
    for ids in (1..=CHANNELS).collect::<Vec<_>>().chunks(50) {
        futures_util::future::join_all(ids.iter().map(|id| send(server.putting(id, "hi")))).await;
    }
    let relay = Relay::to(server.address()).await;
    let mut command = Command::new("sh");
    command.args([
        "-c",
        "ulimit -n 128; exec \"$0\" transmit --server \"$1\"",
        env!("CARGO_BIN_EXE_lacecast"),
        &relay.address,
    ]);
    let mut transmitter = Process::start(command.stdout(Stdio::piped()).stderr(Stdio::piped()));
    let lines = lines(&mut transmitter).take(3 * CHANNELS);
    let lines: Vec<Value> = tokio::task::spawn_blocking(|| lines.collect())
        .await
        .unwrap();
    for (index, line) in lines.iter().enumerate() {
        assert_eq!(
            (&line["channel"], &line["content_base64"]),
            (&json!(index % CHANNELS + 1), &json!("aGk="))
        );
    }
    assert_eq!(relay.connections(), 1);
    assert_eq!(relay.count("GET "), relay.count("GET /v1/changes?"));
    assert_eq!(
        relay.count("GET ") - relay.count("since="),
        1,
        "one snapshot"
    );
}

#[tokio::test]
async fn after_a_restore_the_new_past_goes_on_air_with_its_own_content() {
    let database = Database::new().await;
    let backup = Database::sqlite();
    let server = Server::on(&database, &["--slot-duration", "20ms"]).await;
    server.register("kept", 2).await;
    finish(
        &mut lacecast(&["backup", &backup.location, "--database", &database.location]),
        "",
    )
    .await;
    server.register("lost", 2).await;
    send(server.putting(2, "old")).await.expect(201);
    let mut transmitter = Process::start(&mut server.command(&["transmit"]));
    let mut lines = lines(&mut transmitter).take(2_000);
    assert!(lines.any(|line| line["page"]["name"] == "lost"));

    transmitter.signal(Signal::STOP);
    let address = server.address().to_owned();
    drop(server);
    let restored = Server::on(&backup, &["--listen", &address, "--lead", "300ms"]).await;
    restored.register("new", 2).await;
    send(restored.putting(2, "new")).await.expect(201);
    transmitter.signal(Signal::CONT);
    let line = lines.find(|line| line["page"]["name"] == "new").unwrap();
    assert_eq!(
        (&line["page"]["id"], &line["content_base64"]),
        (&json!(2), &json!("bmV3"))
    );
    assert!(lines.take(20).all(|line| line["page"]["name"] != "lost"));
    transmitter.logged("has another past").await;
    transmitter.logged("the lead is now 300ms").await;
}

/// The channel, slot and length of the next datagrams.
async fn receive(socket: &UdpSocket, count: usize) -> Vec<(u32, u64, usize)> {
    let mut heard = Vec::new();
    let mut bytes = [0; 65_536];
    for _ in 0..count {
        let length = timeout(Duration::from_secs(30), socket.recv(&mut bytes))
            .await
            .unwrap()
            .unwrap();
        let channel = u32::from_be_bytes(bytes[8..12].try_into().unwrap());
        heard.push((
            channel,
            u64::from_be_bytes(bytes[16..24].try_into().unwrap()),
            length,
        ));
    }
    heard
}

#[tokio::test]
async fn each_channel_can_have_an_address_of_its_own() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "10ms"]).await;
    server
        .post("/v1/pages/batch", batch("p", [1; 3]))
        .await
        .expect(201);
    let run = async |arguments: &[&str]| {
        finish(
            &mut server.command(&[&["transmit"], arguments].concat()),
            "",
        )
        .await
    };
    run(&["--udp", "127.0.0.1:9", "--udp", "127.0.0.1:10"])
        .await
        .assert_fails(2, "CHANNEL=ADDRESS");
    run(&["--udp", "1=127.0.0.1:9", "--udp", "1=127.0.0.1:10"])
        .await
        .assert_fails(2, "two addresses");
    run(&["--udp", "1=127.0.0.1:9", "--channel", "2"])
        .await
        .assert_fails(2, "add --udp 2=");

    let own = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let rest = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let addresses = [
        format!("2={}", own.local_addr().unwrap()),
        rest.local_addr().unwrap().to_string(),
    ];
    let _transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &addresses[0],
        "--udp",
        &addresses[1],
    ]));
    for (socket, channels) in [(own, vec![2]), (rest, vec![1, 3])] {
        let heard: BTreeSet<_> = receive(&socket, 10)
            .await
            .into_iter()
            .map(|datagram| datagram.0)
            .collect();
        assert_eq!(Vec::from_iter(heard), channels);
    }
}

#[tokio::test]
async fn short_slots_arrive_one_datagram_each_whatever_their_sizes() {
    let server = Server::new(&[
        "--slot-duration",
        "50us",
        "--lead",
        "1ms",
        "--max-page-size",
        "40000",
    ])
    .await;
    server
        .post("/v1/pages/batch", batch("p", [8; 8]))
        .await
        .expect(201);
    let sizes = [100, 100, 100, 40, 100, 200, 200, 40_000];
    for page in server.all_pages().await {
        send(server.putting(
            &page["id"],
            vec![0; sizes[number(&page["offset"]) as usize]],
        ))
        .await
        .expect(201);
    }
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let _transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &socket.local_addr().unwrap().to_string(),
    ]));
    let heard = receive(&socket, 400).await;
    assert!(heard.is_sorted_by(|a, b| a.1 < b.1));
    for (_, slot, length) in heard {
        assert_eq!(length, 45 + 2 + sizes[slot as usize % 8]);
    }
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_broadcast_address_is_sent_to() {
    let server = Server::new(&["--slot-duration", "10ms", "--lead", "10ms"]).await;
    server.register("a", 1).await;
    let socket = UdpSocket::bind("127.255.255.255:0").await.unwrap();
    let _transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &socket.local_addr().unwrap().to_string(),
    ]));
    assert_eq!(receive(&socket, 1).await[0].0, 1);
}

#[tokio::test]
#[cfg(target_os = "linux")]
#[ignore = "needs a network namespace and iproute2"]
async fn link_local_groups_work_and_a_network_that_takes_nothing_fails() {
    let database = Database::sqlite();
    let script = r#"
        set -e
        ip link set lo up
        ip link add near type veth peer far
        ip address add fe80::1/64 dev near nodad
        ip link set near up
        ip link set far up
        printf 'name,window\na,2\n' >pages.csv
        timeout 60 "$0" serve --slot-duration 20ms --lead 20ms --pages pages.csv & running=$!
        trap 'kill $running' EXIT
        timeout 60 "$0" transmit --udp '[ff02::1234%near]:5000' & running="$running $!"
        until "$0" health; do sleep 0.1; done
        watch="$0 monitor --server 127.0.0.1:8080 --duration 2s --tolerance 2s"
        $watch --udp '[ff02::1234]:5000' --interface far
        $watch --udp '[ff02::1234%far]:5000'
        $watch --udp '[ff02::1234]:5000'
        ! timeout --preserve-status 2 "$0" transmit --udp '[2001:db8::1]:5000'
    "#;
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        script,
        env!("CARGO_BIN_EXE_lacecast"),
    ]);
    let done = finish(
        command
            .current_dir(&database.folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped()),
        "",
    )
    .await;
    assert_eq!(
        (done.code, done.out.matches("0 of 1 page missed").count()),
        (Some(0), 3),
        "{}{}",
        done.out,
        done.err
    );
    assert!(
        done.err.contains("Network is unreachable")
            && done.err.contains("no datagram could be sent"),
        "{}",
        done.err
    );
}

#[tokio::test]
async fn the_monitor_fails_on_another_service_s_page() {
    let ours = Server::new(&["--slot-duration", "20ms", "--lead", "20ms"]).await;
    let theirs = Server::new(&["--slot-duration", "20ms", "--lead", "20ms"]).await;
    ours.register("ours", 1).await;
    theirs.register("theirs", 1).await;
    let mut transmitter = Process::start(&mut theirs.command(&["transmit"]));
    let recording: String = lines(&mut transmitter)
        .take(5)
        .map(|line| format!("{line}\n"))
        .collect();
    assert_eq!(
        finish(&mut theirs.command(&["monitor"]), &recording)
            .await
            .code,
        Some(0)
    );
    let watched = finish(&mut ours.command(&["monitor"]), &recording).await;
    assert!(
        watched.code == Some(1) && watched.out.contains("another service's page"),
        "{}",
        watched.out
    );
}
