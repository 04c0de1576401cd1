//! Publishing folders of small files: beside rsync, and with an urgent change in the middle.

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};

use crate::harness::{Process, Server, eventually, lacecast};
use crate::report::{Target, figure, ratio, rounds};

const LINK: [&str; 4] = ["--rate", "100Mbit", "--max-channels", "1"];
/// The round trip of the link to a distant server.
const FAR: Duration = Duration::from_millis(40);

/// A folder of files of 200 to 4,000 bytes, a thousand to each subfolder. They are an hour old, so
/// that a watch takes them for finished.
fn small_files(count: usize) -> TempDir {
    let (folder, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let written = std::time::SystemTime::now() - Duration::from_secs(3_600);
    for nth in 0..count {
        let path = folder.path().join(format!("{}/{nth}.bin", nth / 1_000));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut bytes = vec![0; rng.usize(200..=4_000)];
        rng.fill(&mut bytes);
        std::fs::write(&path, bytes).unwrap();
        std::fs::File::open(path)
            .unwrap()
            .set_modified(written)
            .unwrap();
    }
    rustix::fs::sync();
    folder
}

/// Returns an address that leads to `target` with this round trip, through a relay unless that is
/// zero. The relay delays bytes and connections, and limits no rate.
async fn behind_link(target: SocketAddr, round_trip: Duration) -> SocketAddr {
    if round_trip.is_zero() {
        return target;
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(async move {
                sleep(round_trip).await;
                let server = TcpStream::connect(target).await.unwrap();
                let [(from_client, to_client), (from_server, to_server)] =
                    [client, server].map(|socket| {
                        socket.set_nodelay(true).unwrap();
                        socket.into_split()
                    });
                tokio::join!(
                    delay(from_client, to_server, round_trip / 2),
                    delay(from_server, to_client, round_trip / 2)
                );
            });
        }
    });
    address
}

/// Copies bytes from one socket to another, each `by` later than it came.
async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, by: Duration) {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1_024);
    let reading = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            sender
                .send((Instant::now() + by, buffer[..length].to_vec()))
                .await
                .ok();
        }
    };
    let writing = async move {
        while let Some((due, bytes)) = receiver.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await.ok();
        }
    };
    tokio::join!(reading, writing);
}

async fn milliseconds_of(mut command: Command) -> f64 {
    let started = Instant::now();
    let running = tokio::task::spawn_blocking(move || command.stdout(Stdio::null()).status());
    assert!(running.await.unwrap().unwrap().success());
    started.elapsed().as_secs_f64() * 1e3
}

async fn publishing(server: &Server, folder: &TempDir, round_trip: Duration) -> Command {
    let address = behind_link(server.address().parse().unwrap(), round_trip).await;
    let mut command = lacecast(&["publish", "--window", "10min", "--prune", "--server"]);
    command.arg(format!("http://{address}")).arg(folder.path());
    command
}

/// The milliseconds to publish the folder on a new server, and then to prune all its files.
async fn publish_and_prune(folder: &TempDir, round_trip: Duration) -> [f64; 2] {
    let server = Server::new(&LINK).await;
    [
        milliseconds_of(publishing(&server, folder, round_trip).await).await,
        milliseconds_of(publishing(&server, &small_files(1), round_trip).await).await,
    ]
}

/// The milliseconds that `rsync -a --fsync` takes to copy the folder to a new daemon.
async fn rsync(folder: &TempDir, round_trip: Duration) -> f64 {
    let home = TempDir::new().unwrap();
    let (config, path) = (home.path().join("rsyncd.conf"), home.path().display());
    let (user, group) = (
        rustix::process::getuid().as_raw(),
        rustix::process::getgid().as_raw(),
    );
    let owner = if user == 0 {
        format!("uid = 0\ngid = {group}")
    } else {
        String::new()
    };
    std::fs::write(
        &config,
        format!(
            "use chroot = no\nlog file = /dev/null\n{owner}\n[to]\npath = {path}\nread only = no\n"
        ),
    )
    .unwrap();
    let address = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mut daemon = Command::new("rsync");
    daemon.args(["--daemon", "--no-detach", "--address=127.0.0.1"]);
    daemon
        .arg(format!("--port={}", address.port()))
        .arg(format!("--config={}", config.display()));
    let _daemon = Process::start(daemon.stdin(Stdio::null()).stderr(Stdio::piped()));
    eventually("rsync listens", async || {
        TcpStream::connect(address).await.ok()
    })
    .await;
    let mut command = Command::new("rsync");
    command.args(["-a", "--fsync"]).arg(folder.path());
    command.arg(format!(
        "rsync://{}/to/",
        behind_link(address, round_trip).await
    ));
    milliseconds_of(command).await
}

pub async fn beside_rsync() {
    let folder = small_files(10_000);
    for (round_trip, most) in [(Duration::ZERO, 1.0), (FAR, 1.5)] {
        let both = async || {
            [
                publish_and_prune(&folder, round_trip).await[0],
                rsync(&folder, round_trip).await,
            ]
        };
        let [ours, theirs] = rounds(3, both).await;
        let what = format!("10,000 files at {round_trip:?}, against rsync");
        ratio(&what, &ours, &theirs, "ms", Target::AtMost(most));
    }
    let large = small_files(100_000);
    let both = async || {
        let ([a, b], [c, d]) = (
            publish_and_prune(&large, Duration::ZERO).await,
            publish_and_prune(&folder, Duration::ZERO).await,
        );
        [a, b, c, d]
    };
    let [published, pruned, published_small, pruned_small] = rounds(3, both).await;
    ratio(
        "100,000 files, against 10,000",
        &published,
        &published_small,
        "ms",
        Target::AtMost(12.0),
    );
    ratio(
        "  pruning them",
        &pruned,
        &pruned_small,
        "ms",
        Target::AtMost(12.0),
    );
}

/// Changes a file with a window of 2 s at several moments of a first publish of 50,000 files, and
/// times its way to a receiver's folder.
pub async fn overtaking() {
    let source = small_files(50_000);
    let (mut waits, mut skipped, mut peaks) = (Vec::new(), Vec::new(), Vec::new());
    for changed_after_s in [0.5, 2.0, 4.0, 7.0] {
        std::fs::write(source.path().join("alert"), "calm").unwrap();
        let (server, into) = (Server::new(&LINK).await, TempDir::new().unwrap());
        let mut command = lacecast(&["receive", "--udp", "127.0.0.1:0"]);
        let mut receiver = Process::start(command.arg(into.path()).stdout(Stdio::null()));
        let address = receiver.logged("listening on ").await;
        let mut transmitter =
            Process::start(&mut server.command(&["transmit", "--name", "air", "--udp", &address]));
        transmitter.logged("on air").await;
        let mut command = publishing(&server, &source, FAR).await;
        let _watch = Process::start(
            command
                .args(["--watch", "--window-for", "alert=2s"])
                .stdout(Stdio::null()),
        );

        sleep(Duration::from_secs_f64(changed_after_s)).await;
        assert!(
            server.status("files").await < 50_000,
            "the publish is over already"
        );
        std::fs::write(source.path().join("alert"), "storm").unwrap();
        let changed = Instant::now();
        let has_arrived = async || {
            std::fs::read(into.path().join("alert"))
                .ok()
                .filter(|it| it == b"storm")
        };
        eventually("the alert has arrived", has_arrived).await;
        waits.push(changed.elapsed().as_secs_f64() * 1e3);

        let mut peak = 0.0_f64;
        while server.status("files").await < 50_001 {
            peak = peak.max(crate::workload::resident_bytes(&server));
            sleep(Duration::from_millis(100)).await;
        }
        sleep(Duration::from_secs(3)).await;
        let series = r#"lacecast_transmitter_skipped_slots_total{transmitter="air"}"#;
        skipped.push(server.metric(series).await.unwrap());
        peaks.push(peak / 1e6);
    }
    let most = |values: &[f64]| [values.iter().copied().fold(0.0, f64::max)];
    figure(
        "from a change to the receiver's folder",
        &waits,
        "ms",
        Target::None,
    );
    figure(
        "  the longest",
        &most(&waits),
        "ms",
        Target::AtMost(5_000.0),
    );
    figure(
        "the most slots skipped",
        &most(&skipped),
        "slots",
        Target::AtMost(0.0),
    );
    figure(
        "the server's most memory",
        &most(&peaks),
        "MB",
        Target::None,
    );
}
