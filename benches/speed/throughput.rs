//! How fast the transmitter can go, beside the `flute` crate's unpaced sender and a bare send loop.
//!
//! Each sends to a socket on loopback that nobody reads, so each pays for delivery and none for a
//! receiver.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;

use crate::harness::{Process, Server, Signal, json, number, send};
use crate::report::{Target, figure, ratio, rounds};

const CONTENT_BYTES: usize = 1_200;
const PAGES: usize = 1_024;
const TRIAL: Duration = Duration::from_secs(3);

/// Datagrams of one size can be segmented by the kernel, and others cannot.
#[derive(Clone, Copy, Debug)]
enum Names {
    OfOneLength,
    OfRandomLengths,
}

struct Run {
    packets_a_second: f64,
    /// Of one core.
    cpu_share: f64,
    skipped: u64,
    late: u64,
    sent: u64,
}

pub async fn throughput() {
    let sink = UdpSocket::bind("127.0.0.1:0").unwrap();
    let to = sink.local_addr().unwrap();
    for names in [Names::OfOneLength, Names::OfRandomLengths] {
        println!("  names {names:?}");
        let run = transmit(to, 12, names, Duration::from_secs(60)).await;
        figure(
            "a minute of full 12 us slots: skipped",
            &[run.skipped as f64],
            &format!("of {}", run.sent),
            Target::AtMost(0.0),
        );
        figure(
            "  share of a core",
            &[100.0 * run.cpu_share],
            "%",
            Target::AtMost(30.0),
        );
        let [ours, flute, bare] = rounds(3, async || {
            [highest_rate(to, names).await, flute_rate(to), bare_rate(to)]
        })
        .await;
        ratio(
            "highest paced rate / flute's unpaced",
            &ours,
            &flute,
            "packets/s",
            Target::AtLeast(1.0),
        );
        ratio(
            "highest paced rate / a bare send loop",
            &ours,
            &bare,
            "packets/s",
            Target::None,
        );
    }
}

/// The rate of the shortest slots that it keeps up with: nothing skipped, and most of it on time.
async fn highest_rate(to: SocketAddr, names: Names) -> f64 {
    for slot_us in 1..=12 {
        let run = transmit(to, slot_us, names, TRIAL).await;
        if run.skipped == 0
            && run.late < run.sent / 2
            && run.packets_a_second * slot_us as f64 > 0.99e6
        {
            return 1e6 / slot_us as f64;
        }
    }
    0.0
}

/// One full channel.
async fn transmit(to: SocketAddr, slot_us: u64, names: Names, time: Duration) -> Run {
    let server = Server::new(&["--slot-duration", &format!("{slot_us}us")]).await;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut pages = Vec::new();
    for index in 0..PAGES {
        let digits = match names {
            Names::OfOneLength => 20,
            Names::OfRandomLengths => rng.usize(5..36),
        };
        pages.push(json!({"name": format!("{index:0digits$}"), "window": PAGES}));
    }
    let pages = server
        .post("/v1/pages/batch", json!({"pages": pages}))
        .await
        .expect(201);
    for ids in (1..=PAGES).collect::<Vec<_>>().chunks(64) {
        join_all(
            ids.iter()
                .map(|id| send(server.putting(id, vec![b'x'; CONTENT_BYTES]))),
        )
        .await;
    }
    server
        .until_slot(number(&pages["pages"][0]["first_slot"]) + PAGES as u64)
        .await;

    let mut transmitter =
        Process::start(&mut server.command(&["transmit", "--udp", &to.to_string()]));
    transmitter.logged("on air").await;
    let started = Instant::now();
    let cpu_before_s = transmitter.cpu_seconds();
    tokio::time::sleep(time).await;
    let cpu_s = transmitter.cpu_seconds() - cpu_before_s;
    let seconds = started.elapsed().as_secs_f64();
    transmitter.stop(Signal::TERM).await;
    let report = server.read("/v1/transmitters").await["transmitters"][0].take();
    let sent = number(&report["sent"]);
    Run {
        packets_a_second: sent as f64 / seconds,
        cpu_share: cpu_s / seconds,
        skipped: number(&report["skipped_slots"]),
        late: number(&report["late_slots"]),
        sent,
    }
}

/// Calls `send` for the time of a trial, and returns how often a second.
fn rate(to: SocketAddr, mut send: impl FnMut(&UdpSocket)) -> f64 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(to).unwrap();
    let started = Instant::now();
    let mut packets = 0;
    while started.elapsed() < TRIAL {
        for _ in 0..1_000 {
            send(&socket);
        }
        packets += 1_000;
    }
    f64::from(packets) / started.elapsed().as_secs_f64()
}

fn bare_rate(to: SocketAddr) -> f64 {
    rate(to, |socket| {
        socket.send(&[b'x'; CONTENT_BYTES + 65]).unwrap();
    })
}

/// One file of as many symbols, sent again and again.
fn flute_rate(to: SocketAddr) -> f64 {
    use flute::core::{Oti, UDPEndpoint};
    use flute::sender::{ObjectDesc, Sender, TransferConfig};

    let endpoint = UDPEndpoint::new(None, to.ip().to_string(), to.port());
    let mut sender = Sender::new(
        endpoint,
        1,
        &Oti::new_no_code(CONTENT_BYTES as u16, 64),
        &Default::default(),
    );
    let config = TransferConfig {
        max_transfer_count: u32::MAX,
        ..Default::default()
    };
    let url = "file:///pages".parse().unwrap();
    let file = ObjectDesc::create_from_buffer(
        vec![b'x'; PAGES * CONTENT_BYTES],
        "text/plain",
        &url,
        true,
        config,
    );
    sender.add_object(0, file.unwrap()).unwrap();
    sender.publish(SystemTime::now()).unwrap();
    rate(to, |socket| {
        let packet = std::iter::repeat_with(|| sender.read(SystemTime::now()))
            .take(100)
            .flatten()
            .next();
        socket
            .send(&packet.expect("flute has nothing to send"))
            .unwrap();
    })
}
