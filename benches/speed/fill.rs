//! What `--fill` gives a receiver, against the link's own time: the files' parts, sent back to
//! back.

use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use reqwest::Method;

use crate::harness::*;
use crate::large_files::write_noise;
use crate::report::{Target, figure, quantile, ratio};

const MOMENTS: usize = 50;
const FOLDER_RATE: &str = "20Mbit";

fn free_address() -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.local_addr().unwrap().to_string()
}

async fn fill(server: &Server, to: &str) -> Process {
    let mut transmitter = Process::start(&mut server.command(&["transmit", "--fill", "--udp", to]));
    transmitter.logged("on air").await;
    transmitter
}

/// Returns the link's own time for what has changed, in milliseconds, and the last first slot.
pub async fn publish(server: &Server, path: &Path, flags: &[&str]) -> (f64, u64) {
    let mut command = server.command(&["publish", "--json"]);
    let published = finish(command.arg(path).args(flags), "").await.json();
    let files = column(&published["changes"], "file");
    let parts: u64 = files.iter().map(|file| number(&file["parts"])).sum();
    let first_slot = files.iter().map(|file| number(&file["first_slot"])).max();
    let slot_us = server.status("slot_duration_us").await;
    ((parts * slot_us) as f64 / 1e3, first_slot.unwrap())
}

fn folder_of(files: usize, seed: u64) -> tempfile::TempDir {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
    for name in 0..files {
        write_noise(
            &folder.path().join(name.to_string()),
            (200.0 * 1e3f64.powf(rng.f64())) as usize,
        );
    }
    folder
}

pub async fn waits() {
    let folder = folder_of(20, 1);
    for (load, loss, most) in [
        (0.02, "0", 1.1),
        (0.1, "0", 1.2),
        (0.02, "5%", 1.15),
        (0.4, "5%", 1.15),
        (0.8, "5%", 1.15),
    ] {
        tune_in(folder.path(), load, loss, most).await;
    }
    flute_loop(folder.path());
    new_content().await;
}

async fn tune_in(folder: &Path, load: f64, loss: &str, most: f64) {
    let server = Server::new(&["--rate", FOLDER_RATE, "--max-channels", "1"]).await;
    let (link_ms, _) = publish(&server, folder, &["--window", "1h", "--loss", loss]).await;
    let window = format!("{:.0}ms", link_ms / load);
    server
        .until_slot(publish(&server, folder, &["--window", &window]).await.1)
        .await;
    let address = free_address();
    let _transmitter = fill(&server, &address).await;
    let mut waits_ms = Vec::new();
    for moment in 0..MOMENTS as u64 {
        tokio::time::sleep(Duration::from_millis(moment * 37 % 100)).await;
        let into = tempfile::tempdir().unwrap();
        let mut command = lacecast(&["receive", "--udp", &address, "--until-complete", "--json"]);
        let report = finish(command.arg(into.path()), "").await.json();
        let last_us = column(&report["files"], "after_us")
            .iter()
            .map(number)
            .max();
        waits_ms.push(last_us.unwrap() as f64 / 1e3);
    }
    let what = format!("tuning in to a folder, load {load}, loss {loss}");
    ratio(
        &what,
        &waits_ms,
        &[link_ms; MOMENTS],
        "ms",
        Target::AtMost(most),
    );
}

/// The `flute` crate's sender loops at the same rate, and its receiver tunes in. Neither's own time
/// is counted.
fn flute_loop(folder: &Path) {
    use flute::core::{Oti, UDPEndpoint};
    use flute::receiver::MultiReceiver;
    use flute::receiver::writer::ObjectWriterBufferBuilder;
    use flute::sender::{CarouselRepeatMode, Config, ObjectDesc, Sender, TransferConfig};

    let slot = Duration::from_micros(588);
    let endpoint = UDPEndpoint::new(None, "127.0.0.1".into(), 4_000);
    let config = Config {
        fdt_carousel_mode: CarouselRepeatMode::DelayBetweenTransfers(200 * slot),
        ..Config::default()
    };
    let mut sender = Sender::new(
        endpoint.clone(),
        1,
        &Oti::new_no_code(1_400, 1_024),
        &config,
    );
    let (mut files, mut parts) = (0, 0);
    for entry in std::fs::read_dir(folder).unwrap() {
        let bytes = std::fs::read(entry.unwrap().path()).unwrap();
        (files, parts) = (files + 1, parts + 1 + bytes.len().div_ceil(1_400));
        let looping = TransferConfig {
            carousel_mode: Some(CarouselRepeatMode::DelayBetweenTransfers(Duration::ZERO)),
            ..TransferConfig::default()
        };
        let url = format!("file:///{files}").parse().unwrap();
        let file = ObjectDesc::create_from_buffer(bytes, "a/b", &url, true, looping);
        sender.add_object(0, file.unwrap()).unwrap();
    }
    let start = SystemTime::now();
    sender.publish(start).unwrap();
    let air: Vec<_> = (0..20 * parts as u32)
        .map(|at| sender.read(start + at * slot))
        .collect();
    let wait = |moment: usize| {
        let written = std::rc::Rc::new(ObjectWriterBufferBuilder::new(true));
        let mut receiver = MultiReceiver::new(written.clone(), None, false);
        let waited = air[parts + moment * 131 % (10 * parts)..]
            .iter()
            .position(|packet| {
                if let Some(packet) = packet {
                    receiver.push(&endpoint, packet, start).ok();
                }
                let objects = written.objects.borrow();
                let whole = objects
                    .iter()
                    .map(|object| object.borrow())
                    .filter(|object| object.complete);
                let names: std::collections::HashSet<_> =
                    whole.map(|it| it.meta.content_location.clone()).collect();
                names.len() == files
            });
        waited.map_or(f64::INFINITY, |slots| slots as f64)
    };
    let waits: Vec<f64> = (0..MOMENTS).map(wait).collect();
    ratio(
        "  the flute crate, looping",
        &waits,
        &[parts as f64; MOMENTS],
        "slots",
        Target::None,
    );
}

/// From the start of `publish` until the file is in place, and until `publish` ends; and the link's
/// own time. In milliseconds.
async fn deliver(server: &Server, size: usize, flags: &[&str]) -> [f64; 3] {
    let [source, target] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    write_noise(&source.path().join("new"), size);
    let mut command = lacecast(&["receive", "--udp", "127.0.0.1:0", "--json"]);
    let mut receiver = Process::start(command.arg(target.path()));
    let _transmitter = fill(server, &receiver.logged("listening on ").await).await;
    let started = Instant::now();
    let (link_ms, _) = publish(server, source.path(), flags).await;
    let published_ms = 1e3 * started.elapsed().as_secs_f64();
    receiver.logged("received new").await;
    [1e3 * started.elapsed().as_secs_f64(), published_ms, link_ms]
}

pub async fn new_files() {
    let server = Server::new(&["--rate", "10Mbit", "--max-channels", "1"]).await;
    let others = folder_of(50, 2);
    server
        .until_slot(
            publish(&server, others.path(), &["--window", "60s"])
                .await
                .1,
        )
        .await;
    let [took_ms, published_ms, link_ms] = deliver(&server, 2_000_000, &["--window", "60s"]).await;
    let what = "a new 2 MB file beside 50 others, from the end of the lead";
    ratio(
        what,
        &[took_ms - published_ms - 500.0],
        &[link_ms],
        "ms",
        Target::AtMost(1.15),
    );
    ratio(
        "  from the end of publish",
        &[took_ms - published_ms],
        &[link_ms],
        "ms",
        Target::None,
    );

    for (rate, window, loss, target) in [
        ("100Mbit", "9s", "0", Target::AtMost(1.25)),
        ("100Mbit", "10min", "0", Target::AtMost(1.25)),
        ("1Gbit", "1s", "0", Target::AtMost(3.5)),
        ("1Gbit", "10min", "0", Target::AtMost(3.5)),
        ("1Gbit", "10min", "5%", Target::None),
    ] {
        let [took_ms, published_ms, link_ms] = crate::report::rounds(3, async || {
            let server = Server::new(&["--rate", rate, "--max-channels", "1"]).await;
            deliver(&server, 100_000_000, &["--window", window, "--loss", loss]).await
        })
        .await;
        let what = format!("100 MB at {rate}, window {window}, loss {loss}");
        ratio(&what, &took_ms, &link_ms, "ms", target);
        ratio(
            "  of which publish",
            &published_ms,
            &link_ms,
            "ms",
            Target::None,
        );
        if window == "10min" && loss == "0" {
            let megabits = if rate == "1Gbit" { "1000m" } else { "100m" };
            ratio(
                "  udpcast",
                &[udpcast_ms(megabits)],
                &link_ms,
                "ms",
                Target::None,
            );
        }
    }
}

/// One way, over a veth pair between two network namespaces. It is infinite if the file did not
/// come whole.
fn udpcast_ms(rate: &str) -> f64 {
    // Without this check, a missing program would look like a lost file.
    Command::new("udp-sender")
        .arg("--license")
        .output()
        .expect("udpcast is not installed");
    let folder = tempfile::tempdir().unwrap();
    write_noise(&folder.path().join("sent"), 100_000_000);
    let script = r#"
        unshare --net sleep 40 & far=$!
        trap 'kill $far' EXIT
        sleep 0.2
        ip link add near type veth peer far netns $far
        ip address add 10.0.0.1/24 broadcast + dev near; ip link set near up
        nsenter -t $far -n sh -c 'ip address add 10.0.0.2/24 broadcast + dev far; ip link set far up'
        nsenter -t $far -n timeout 30 udp-receiver --interface far --nokbd --file received & receiver=$!
        sleep 0.5
        started=$(date +%s%N)
        timeout 30 udp-sender --interface near --nokbd --file sent --async --fec 8x3/128 --max-bitrate "$0" \
            --autostart 2 --rexmit-hello-interval 50 >&2
        wait $receiver
        ended=$(date +%s%N)
        cmp sent received >&2 && echo $(( (ended - started) / 1000000 ))
    "#;
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net", "sh", "-c", script, rate]);
    let output = command
        .current_dir(folder.path())
        .stderr(Stdio::null())
        .output()
        .unwrap();
    String::from_utf8_lossy(&output.stdout)
        .trim()
        .parse()
        .unwrap_or(f64::INFINITY)
}

/// Every second slot of a millisecond is idle, so 12 ms after the commit the first of them is over.
async fn new_content() {
    let server = Server::new(&["--slot-duration", "1ms"]).await;
    server.register("half", 2).await;
    server
        .until_slot(number(&server.register("slow", 4_096).await["first_slot"]))
        .await;
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let _transmitter = fill(&server, &socket.local_addr().unwrap().to_string()).await;
    let (mut waits_us, mut packet) = (Vec::new(), [0; 2_000]);
    for change in 0..300 {
        tokio::time::sleep(Duration::from_micros(change * 7_919 % 30_000)).await;
        let content = format!("change {change}");
        send(
            server
                .request(Method::PUT, "/v1/pages/slow/content")
                .body(content.clone()),
        )
        .await;
        let committed = Instant::now();
        while let length = socket.recv(&mut packet).await.unwrap()
            && !packet[..length].ends_with(content.as_bytes())
        {}
        waits_us.push(committed.elapsed().as_micros() as f64);
    }
    figure(
        "new content of a page is on air after, median",
        &waits_us,
        "us",
        Target::None,
    );
    figure(
        "  p99",
        &[quantile(&waits_us, 0.99)],
        "us",
        Target::AtMost(12_000.0),
    );
}

/// A gigabit channel that is half idle, filled for 25 s and then for so long. Returns the processor
/// time of a packet, and the counts.
async fn filled_gigabit(pages: usize, time: Duration) -> (f64, Value) {
    let server = Server::new(&["--rate", "1Gbit"]).await;
    for first in (0..pages).step_by(100_000) {
        let windows = vec![(2 * pages).next_power_of_two() as u32; pages.min(100_000)];
        server
            .post("/v1/pages/batch", batch(&format!("{first}-"), windows))
            .await
            .expect(201);
    }
    let sink = UdpSocket::bind("127.0.0.1:0").unwrap();
    let transmitter = fill(&server, &sink.local_addr().unwrap().to_string()).await;
    let counts = async || server.read("/v1/transmitters").await["transmitters"][0].take();
    // Pages take turns from their first slots, which are spread over their period.
    tokio::time::sleep(Duration::from_secs(25)).await;
    let (before, cpu_before) = (counts().await, transmitter.cpu_seconds());
    tokio::time::sleep(time).await;
    let after = counts().await;
    let packets = |counts: &Value| number(&counts["extras"]) + number(&counts["sent"]);
    let packets = packets(&after) - packets(&before);
    (
        1e9 * (transmitter.cpu_seconds() - cpu_before) / packets as f64,
        after,
    )
}

pub async fn cost() {
    let (few_ns, counts) = filled_gigabit(1_000, Duration::from_secs(35)).await;
    let of = format!("beside {} extras", counts["extras"]);
    figure(
        "a filled gigabit for a minute: skipped",
        &[number(&counts["skipped_slots"]) as f64],
        &of,
        Target::AtMost(0.0),
    );
    let (many_ns, _) = filled_gigabit(1_000_000, Duration::from_secs(10)).await;
    ratio(
        "a packet with a million pages, against a thousand",
        &[many_ns],
        &[few_ns],
        "ns",
        Target::AtMost(2.0),
    );
}
