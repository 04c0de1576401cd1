//! What a large file costs the server, and how one crosses a lossy link.

use std::io::Read;
use std::net::UdpSocket;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::harness::{Process, Server, Signal, Value, finish, json, lacecast, number};
use crate::report::{self, Target};
use crate::workload::resident_bytes;

pub fn write_noise(path: &Path, size: usize) {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(size as u64).fill(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

pub async fn large() {
    publish_a_gibibyte().await;
    cross_a_lossy_link().await;
}

async fn publish_a_gibibyte() {
    let folder = tempfile::tempdir().unwrap();
    write_noise(&folder.path().join("large"), 1 << 30);
    let server = Server::new(&["--rate", "100Mbit", "--max-file-size", "1GiB"]).await;
    let before = resident_bytes(&server);
    let started = Instant::now();
    let mut command = server.command(&[
        "publish",
        folder.path().to_str().unwrap(),
        "--window",
        "10min",
    ]);
    let publishing = tokio::spawn(async move { finish(&mut command, "").await.code });
    let (mut most, mut least_lead, mut writes_ms) = (before, f64::MAX, Vec::new());
    while !publishing.is_finished() {
        let status = server.read("/v1/status").await;
        let lead =
            status["final_through"].as_f64().unwrap() - status["current_slot"].as_f64().unwrap();
        least_lead = least_lead.min(100.0 * lead / status["lead_slots"].as_f64().unwrap());
        most = most.max(resident_bytes(&server));
        let asked = Instant::now();
        server
            .register(&writes_ms.len().to_string(), 1_000_000)
            .await;
        writes_ms.push(asked.elapsed().as_secs_f64() * 1e3);
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert_eq!(publishing.await.unwrap(), Some(0));
    report::figure(
        "publishing 1 GiB",
        &[started.elapsed().as_secs_f64()],
        "s",
        Target::None,
    );
    report::figure(
        "  adds to the server",
        &[(most - before) / 1e6],
        "MB",
        Target::AtMost(64.0),
    );
    // Any change holds finality back while it commits, and so does the upload's last piece.
    report::figure(
        "  the least lead of finality",
        &[least_lead],
        "%",
        Target::AtLeast(90.0),
    );
    report::figure(
        "  a registration beside it, median",
        &writes_ms,
        "ms",
        Target::None,
    );
    report::figure(
        "  the slowest",
        &[report::quantile(&writes_ms, 1.0)],
        "ms",
        Target::None,
    );
}

/// The receiver tunes in a while after the file's start, behind a relay that drops a tenth.
async fn cross_a_lossy_link() {
    const WINDOW: Duration = Duration::from_secs(13);
    let [source, target] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [from, into] = [&source, &target].map(|folder| folder.path().to_str().unwrap());
    let sizes = [
        ("large", 100_000_000),
        ("medium", 1_000_000),
        ("small", 100),
        ("empty", 0),
    ];
    for (name, size) in sizes {
        write_noise(&source.path().join(name), size);
    }
    let server = Server::new(&["--rate", "100Mbit", "--max-channels", "1"]).await;
    let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&relay)
        .set_recv_buffer_size(8 << 20)
        .ok();
    let mut transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &relay.local_addr().unwrap().to_string(),
    ]));
    transmitter.logged("on air").await;
    let window = format!("{}s", WINDOW.as_secs());
    let published = finish(
        &mut server.command(&[
            "publish", from, "--window", &window, "--loss", "10%", "--json",
        ]),
        "",
    )
    .await
    .json();
    let starts = published["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|change| number(&change["file"]["first_slot"]));
    server.until_slot(starts.max().unwrap() + 10_000).await;

    let mut receiver = Process::start(&mut lacecast(&[
        "receive",
        into,
        "--udp",
        "127.0.0.1:0",
        "--json",
    ]));
    let to: std::net::SocketAddr = receiver.logged("listening on ").await.parse().unwrap();
    let mut packet = [0; 2_000];
    // What has waited in the relay's buffer is from before the receiver tuned in.
    relay.set_nonblocking(true).unwrap();
    while relay.recv(&mut packet).is_ok() {}
    relay.set_nonblocking(false).unwrap();
    relay.set_read_timeout(Some(WINDOW)).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let started = Instant::now();
    while started.elapsed() < WINDOW + Duration::from_secs(2) {
        let length = relay.recv(&mut packet).unwrap();
        if rng.u8(..10) > 0 {
            relay.send_to(&packet[..length], to).unwrap();
        }
    }
    assert!(
        receiver.stop(Signal::INT).await.success(),
        "{}",
        receiver.log()
    );
    let mut printed = String::new();
    receiver
        .child
        .stdout
        .take()
        .unwrap()
        .read_to_string(&mut printed)
        .unwrap();
    let received: Value = serde_json::from_str(&printed).unwrap();
    for (name, _) in sizes {
        assert!(
            std::fs::read(source.path().join(name)).unwrap()
                == std::fs::read(target.path().join(name)).unwrap()
        );
        let file = received["files"]
            .as_array()
            .unwrap()
            .iter()
            .find(|file| file["path"] == json!(name))
            .unwrap();
        let what = format!("{name}: in place after, against the window");
        report::ratio(
            &what,
            &[number(&file["after_us"]) as f64 / 1e3],
            &[WINDOW.as_millis() as f64],
            "ms",
            Target::AtMost(1.0),
        );
    }
    let skipped =
        number(&server.read("/v1/transmitters").await["transmitters"][0]["skipped_slots"]);
    report::figure("slots skipped", &[skipped as f64], "", Target::AtMost(0.0));
    report::figure(
        "loss that the receiver saw",
        &[1e3 * received["loss"].as_f64().unwrap()],
        "in 1,000",
        Target::None,
    );
}
