//! `serve`, `transmit` and `monitor` together.

use std::io::{BufRead, BufReader, Read, Write};

use tokio::net::UdpSocket;

use crate::harness::*;

/// Long enough that a busy machine does not make the transmitter skip one.
const SLOTS: [&str; 4] = ["--slot-duration", "250ms", "--lead", "750ms"];

/// A datagram, read by the layout in the docs.
#[derive(Debug)]
struct Datagram {
    is_final: bool,
    channel: u64,
    slot: u64,
    version: u64,
    name: String,
    content: String,
}

/// Stands between a transmitter and a monitor, and keeps all that passes.
struct Relay {
    socket: UdpSocket,
    monitors: Vec<(Process, String, &'static str)>,
    seen: Vec<Datagram>,
}

impl Relay {
    /// Starts a monitor that never gets the page named `drops`.
    async fn add_monitor(&mut self, api: &Api, drops: &'static str) {
        let mut monitor = Process::start(&mut api.command(&[
            "monitor",
            "--udp",
            "127.0.0.1:0",
            "--duration",
            "0",
            "--tolerance",
            "2s",
            "--json",
        ]));
        let address = monitor.logged("listening on ").await;
        for foreign in [&b"hello"[..], b"LACE\x01\x01"] {
            self.socket.send_to(foreign, &address).await.unwrap();
        }
        self.monitors.push((monitor, address, drops));
    }

    async fn until(&mut self, wanted: impl Fn(&Datagram) -> bool) -> u64 {
        let mut bytes = [0; 2_000];
        for _ in 0..200 {
            let length = tokio::time::timeout(
                std::time::Duration::from_secs(30),
                self.socket.recv(&mut bytes),
            )
            .await
            .unwrap()
            .unwrap();
            let number = |range: std::ops::Range<usize>| {
                bytes[range]
                    .iter()
                    .fold(0, |sum, byte| sum << 8 | u64::from(*byte))
            };
            let (name, content) = str::from_utf8(&bytes[45..length])
                .unwrap()
                .split_at(usize::from(bytes[44]));
            assert_eq!(
                (&bytes[..5], number(6..8)),
                (&b"LACE\x01"[..], content.len() as u64)
            );
            let (name, content, is_final) = (name.into(), content.into(), bytes[5] & 1 == 1);
            let datagram = Datagram {
                is_final,
                channel: number(8..12),
                slot: number(16..24),
                version: number(32..40),
                name,
                content,
            };
            for (_, address, _) in self
                .monitors
                .iter()
                .filter(|monitor| monitor.2 != datagram.name)
            {
                self.socket
                    .send_to(&bytes[..length], address)
                    .await
                    .unwrap();
            }
            let (found, slot) = (wanted(&datagram), datagram.slot);
            self.seen.push(datagram);
            if found {
                return slot;
            }
        }
        panic!("it never came: {:?}", self.seen);
    }

    async fn verdict(&mut self) -> (bool, Value) {
        let (mut monitor, mut report) = (self.monitors.remove(0).0, String::new());
        let status = monitor.stop(Signal::INT).await;
        monitor
            .child
            .stdout
            .take()
            .unwrap()
            .read_to_string(&mut report)
            .unwrap();
        (status.success(), serde_json::from_str(&report).unwrap())
    }
}

#[tokio::test]
async fn pages_reach_the_air_in_time_through_changes_and_a_crash() {
    let database = Database::new().await;
    let mut server = Server::on(&database, &SLOTS).await;
    for (id, name) in [(1, "news"), (2, "brief")] {
        server.register(name, 2).await;
        send(server.putting(id, format!("{name} 1")))
            .await
            .expect(201);
    }
    let mut relay = Relay {
        socket: UdpSocket::bind("127.0.0.1:0").await.unwrap(),
        monitors: Vec::new(),
        seen: Vec::new(),
    };
    relay.add_monitor(&server, "").await;
    relay.add_monitor(&server, "late").await;
    let mut transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &relay.socket.local_addr().unwrap().to_string(),
    ]));
    relay.until(|datagram| datagram.content == "brief 1").await;

    assert_eq!(server.register("late", 1).await["channel"], 2);
    send(server.putting(1, "news 2")).await.expect(200);
    let end = number(&server.retire(2).await.expect(200)["end_slot"]);
    relay
        .until(|datagram| datagram.name == "late" && datagram.slot >= end)
        .await;

    server.process.stop(Signal::KILL).await;
    let outage = relay.until(|datagram| !datagram.is_final).await;
    relay.until(|datagram| datagram.slot > outage + 2).await;
    let server = Server::on(&database, &["--listen", server.address()]).await;
    send(server.putting(1, "news 3")).await.expect(200);
    relay
        .until(|datagram| datagram.is_final && datagram.content == "news 3")
        .await;

    let (passed, report) = relay.verdict().await;
    assert!(
        passed && report["ignored"] == 2 && number(&report["not_final"]) > 2,
        "{report}"
    );
    assert_eq!(column(&report["pages"], "worst_gap_slots"), [2, 2, 1]);
    let (passed, report) = relay.verdict().await;
    assert!(
        !passed && column(&report["pages"], "missed") == [false, false, true],
        "{report}"
    );

    assert!(
        relay
            .seen
            .is_sorted_by(|a, b| (a.slot, a.channel) < (b.slot, b.channel)),
        "nothing is repeated"
    );
    for datagram in &relay.seen {
        let expected = if datagram.version == 0 {
            String::new()
        } else {
            format!("{} {}", datagram.name, datagram.version)
        };
        assert!(
            datagram.content == expected && (datagram.version == 0) == (datagram.name == "late"),
            "{datagram:?}"
        );
        assert_eq!(
            server.pages_in(datagram.channel, datagram.slot, 1).await[0]["name"],
            datagram.name
        );
    }
    assert!(transmitter.stop(Signal::TERM).await.success());
}

/// The JSON lines of a transmitter.
pub fn lines(transmitter: &mut Process) -> impl Iterator<Item = Value> + use<> {
    BufReader::new(transmitter.child.stdout.take().unwrap())
        .lines()
        .map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

#[tokio::test]
async fn a_transmitter_that_was_held_up_skips_and_does_not_burst() {
    let server = Server::new(&["--slot-duration", "20ms", "--lead", "100ms"]).await;
    server
        .post("/v1/pages/batch", batch("p", [1, 1]))
        .await
        .expect(201);
    send(server.putting(2, "hi")).await.expect(201);
    let mut transmitter =
        Process::start(&mut server.command(&["transmit", "--channel", "2", "--max-late", "0"]));
    let mut lines = lines(&mut transmitter);
    let line = lines.next().unwrap();
    assert_eq!(
        (&line["channel"], &line["page"], &line["content_base64"]),
        (&json!(2), &json!({"id": 2, "name": "p1"}), &json!("aGk="))
    );
    assert_eq!(
        line["starts_at"],
        server
            .read(&format!(
                "/v1/channels/2/next?after={}",
                number(&line["slot"]) - 1
            ))
            .await["starts_at"]
    );

    transmitter.signal(Signal::STOP);
    let stopped = server.status("current_slot").await + 5;
    server.until_slot(stopped + 20).await;
    transmitter.signal(Signal::CONT);
    let resumed = lines
        .by_ref()
        .map(|line| number(&line["slot"]))
        .filter(|slot| *slot > stopped)
        .nth(1)
        .unwrap();
    assert!(resumed > stopped + 20);
    drop(lines);
    assert!(transmitter.ended().await.success());
}

#[tokio::test]
async fn a_transmitter_that_dies_in_a_pipe_fails_the_monitor() {
    let server = Server::new(&SLOTS).await;
    server.register("a", 1).await;
    let mut transmitter = Process::start(&mut server.command(&["transmit"]));
    let mut monitor = server
        .command(&["monitor", "--duration", "1h"])
        .stdin(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut pipe = monitor.stdin.take().unwrap();
    lines(&mut transmitter)
        .take(6)
        .for_each(|line| writeln!(pipe, "{line}").unwrap());
    drop(pipe);
    let output = monitor.wait_with_output().unwrap();
    assert!(
        !output.status.success()
            && str::from_utf8(&output.stdout)
                .unwrap()
                .contains("MISSED: silent"),
        "{output:?}"
    );
}

#[tokio::test]
async fn the_monitor_reads_lines_and_fails_on_a_gap_or_on_nothing() {
    let line = |slot| {
        format!(
            "{}\n",
            json!({"channel": 1, "slot": slot, "page": {"id": 1, "name": "a"}, "window": 4})
        )
    };
    let monitor = async |input: String| {
        finish(
            &mut lacecast(&["monitor", "--duration", "0", "--json"]),
            &input,
        )
        .await
    };
    let good = monitor(line(0) + "junk\n" + &"x".repeat(300_000) + "\n" + &line(4)).await;
    assert_eq!(
        (
            good.code,
            &good.json()["ignored"],
            &good.json()["pages"][0]["worst_gap_slots"]
        ),
        (Some(0), &json!(2), &json!(4))
    );
    monitor(line(0) + &line(5))
        .await
        .assert_fails(1, "1 page missed");
    monitor(String::new())
        .await
        .assert_fails(1, "nothing was received");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_capped_receive_buffer_gets_one_warning() {
    let cap = std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap();
    let is_capped = cap.trim().parse::<u64>().unwrap() < 8 << 20;
    let mut monitor = lacecast(&["monitor", "--duration", "1ms"]);
    monitor.args(["--udp", "127.0.0.1:0", "--udp", "127.0.0.1:0"]);
    let log = finish(&mut monitor, "").await.err;
    let warnings = log.matches("raise net.core.rmem_max to 8388608").count();
    assert_eq!(warnings, usize::from(is_capped), "{log}");
}

/// Links that are dead, slow or full, in a network namespace of the test's own.
#[cfg(target_os = "linux")]
mod network {
    use std::process::{Command, Stdio};

    use crate::harness::*;

    /// `link NAME N` adds an interface at 10.0.N.1, with nobody but `NAME-far` at its other end.
    /// `serve SLOT N` starts a server with N full channels of 1200-byte pages.
    const PRELUDE: &str = r#"
        set -e
        trap 'kill $running 2>/dev/null || true' EXIT
        ip link set lo up
        link() {
            ip link add name $1 type veth peer name $1-far
            ip address add 10.0.$2.1/24 dev $1
            ip address add fe80::$2/64 dev $1 nodad
            ip address add fd00:$2::1/64 dev $1 nodad
            ip link set $1 up
            ip link set $1-far up
        }
        start() {
            timeout 60 "$0" "$@" & running="$running $!"
        }
        serve() {
            echo name,window,content >pages.csv
            seq -f "p%g,1,$(printf %01200d 0)" $2 >>pages.csv
            start serve --slot-duration $1 --lead 1s
            timeout 60 sh -c 'until "$0" health; do sleep 0.1; done' "$0"
            "$0" apply pages.csv
        }
        watch="$0 monitor --server 127.0.0.1:8080 --tolerance 2s"
    "#;

    /// Returns what the script and its processes have logged.
    async fn passes(script: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("unshare");
        command
            .args(["--map-root-user", "--net", "sh", "-c"])
            .args([&[PRELUDE, script].concat(), env!("CARGO_BIN_EXE_lacecast")])
            .current_dir(&folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let done = finish(&mut command, "").await;
        assert_eq!(done.code, Some(0), "{}{}", done.out, done.err);
        done.err
    }

    /// Channel 1 goes over a slow link, 2 to 40 to hosts that are off, and 41 to the monitor.
    const BAD_ADDRESSES: &str = r#"
        link off 1
        link slow 2
        ip neighbour add 10.0.2.2 lladdr 02:00:00:00:00:02 dev slow
        tc qdisc add dev slow root tbf rate 50kbit burst 2k limit 1m
        serve 10ms 41
        addresses="--udp 1=10.0.2.2:5000 $(seq 2 40 | sed 's/.*/--udp &=10.0.1.&:5000/')"
        start transmit --max-late 2s $addresses --udp 41=127.0.0.1:5000
        $watch --udp 127.0.0.1:5000 --channel 41 --duration 8s
    "#;

    #[tokio::test]
    #[ignore = "needs a network namespace and iproute2"]
    async fn dead_and_slow_addresses_hold_up_no_other() {
        let log = passes(BAD_ADDRESSES).await;
        for cause in [
            "10.0.2.2:5000: its host does not answer, or the link to it is too slow",
            "10.0.1.2:5000: its host does not answer",
            ":5000: No route to host",
        ] {
            assert!(log.contains(cause), "{log}");
        }
        assert!(!log.contains("cannot send to 127.0.0.1"), "{log}");
    }

    #[tokio::test]
    #[ignore = "needs a network namespace and iproute2"]
    async fn addresses_beyond_the_limit_on_open_files_are_served_too() {
        let log =
            passes(&BAD_ADDRESSES.replace("start transmit", "ulimit -n 40; start transmit")).await;
        assert!(log.contains("only 20 addresses keep a socket"), "{log}");
    }

    #[tokio::test]
    #[ignore = "needs a network namespace and iproute2"]
    async fn a_burst_waits_for_room_on_a_full_link() {
        // The shorter queue is full before the socket is, and the longer one never.
        for queue in ["20k", "1m"] {
            let script = format!(
                r#"
                link near 1
                tc qdisc add dev near root tbf rate 10mbit burst 2k limit {queue}
                serve 1s 300
                start transmit --max-late 5s --udp '[ff02::1234%near]:5000'
                $watch --udp '[ff02::1234%near-far]:5000' --duration 6s
                "#
            );
            let log = passes(&script).await;
            assert!(!log.contains("slots were skipped"), "{log}");
        }
    }

    #[tokio::test]
    #[ignore = "needs a network namespace and iproute2"]
    async fn a_group_is_heard_only_on_the_interface_that_was_named() {
        let script = r#"
            link live 1
            link dead 2
            serve 20ms 1
            check() {
                start transmit --udp $1 --interface $2
                start monitor --udp $1 --interface $2 --duration 0
                $watch --udp $1 --interface $2 --duration 2s
                $watch --udp $1 --interface $3 --duration 1s 2>&1 | grep 'nothing was received'
            }
            check 239.255.0.1:5000 10.0.1.1 10.0.2.1
            check '[ff05::1234]:5000' live dead
            check '[ff02::1234]:5000' live dead
        "#;
        passes(script).await;
    }
}
