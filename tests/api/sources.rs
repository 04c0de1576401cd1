//! `--source`, in `receive` and `monitor`. Only Linux has all of 127/8 on its loopback interface.
#![cfg(target_os = "linux")]

use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::air::lines;
use crate::harness::*;

const GROUP: [&str; 4] = ["--udp", "232.1.2.3:0", "--interface", "127.0.0.1"];
const TWO_SOURCES: [&str; 4] = ["--source", "127.0.0.2", "--source", "127.0.0.3"];

/// Starts the command. Each of the hosts 127.0.0.N sends it one page, whose id is N.
async fn hear(arguments: &[&str], hosts: &[u8]) -> Process {
    let mut process = Process::start(&mut lacecast(arguments));
    let to: SocketAddr = process.logged("listening on ").await.parse().unwrap();
    for &host in hosts {
        let mut datagram = b"LACE\x01\x01\0\x01".to_vec();
        let (channel, window, slot_duration_us) = (1u32, 100u32, 1_000_000u32);
        let (slot, page, version) = (u64::from(host), u64::from(host), 1u64);
        datagram.extend([channel, window].map(u32::to_be_bytes).concat());
        datagram.extend([slot, page, version].map(u64::to_be_bytes).concat());
        datagram.extend(slot_duration_us.to_be_bytes());
        datagram.extend([1, b'0' + host, b'x']);
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        let from = SocketAddr::from(([127, 0, 0, host], 0));
        socket.bind(&from.into()).unwrap();
        socket.set_multicast_if_v4(&Ipv4Addr::LOCALHOST).unwrap();
        socket.send_to(&datagram, &to.into()).unwrap();
    }
    process
}

#[tokio::test]
async fn the_monitor_hears_each_source_and_no_other_sender() {
    let monitor = ["monitor", "--json", "--duration", "3s"];
    // A group is joined for the sources alone, so the system drops the other sender's datagram.
    for (address, ignored) in [(&["--udp", "127.0.0.1:0"][..], 1), (&GROUP, 0)] {
        let repeated = ["--source", "127.0.0.2"];
        let arguments = [&monitor, address, &TWO_SOURCES, &repeated].concat();
        let mut process = hear(&arguments, &[4, 2, 3]).await;
        let report: Value = serde_json::from_reader(process.child.stdout.take().unwrap()).unwrap();
        assert_eq!(column(&report["pages"], "name"), ["2", "3"], "{report}");
        assert_eq!(report["ignored"], ignored, "{report}");
    }
}

#[tokio::test]
async fn the_receiver_takes_its_sources_from_flags_or_from_a_settings_file() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("receive.toml");
    let config = ["--config", file.to_str().unwrap()];
    for (flags, setting, names) in [
        (&TWO_SOURCES[..], "", &["2", "3"][..]),
        (&config, "source = ['127.0.0.2', '127.0.0.3']", &["2", "3"]),
        (&config, "source = '127.0.0.3'", &["3"]),
    ] {
        std::fs::write(&file, setting).unwrap();
        for address in [&["--udp", "127.0.0.1:0"][..], &GROUP] {
            let receive = ["receive", "--pages", "--duration", "30s"];
            let mut process = hear(&[&receive, address, flags].concat(), &[4, 2, 3]).await;
            let pages = lines(&mut process).take(names.len()).collect();
            assert_eq!(column(&pages, "name"), names, "{address:?} {setting}");
        }
    }
}

#[tokio::test]
async fn a_source_specific_group_that_is_joined_for_any_source_gets_a_warning() {
    for command in [&["monitor"][..], &["receive", "--pages"]] {
        for (address, flags, warns) in [
            ("232.1.2.3:0", &["--interface", "127.0.0.1"][..], true),
            (
                "232.1.2.3:0",
                &["--interface", "127.0.0.1", "--source", "127.0.0.2"],
                false,
            ),
            ("239.1.2.3:0", &["--interface", "127.0.0.1"], false),
            ("[ff3e::8000:1]:0", &["--interface", "lo"], true),
            ("[ff3e:40:2001:db8::1]:0", &["--interface", "lo"], false),
        ] {
            let arguments = [command, &["--duration", "1ms", "--udp", address], flags].concat();
            let log = finish(&mut lacecast(&arguments), "").await.err;
            let has_warned = log.contains("is a source-specific group");
            assert_eq!(has_warned, warns, "{arguments:?}: {log}");
        }
    }
}

#[tokio::test]
async fn each_source_needs_an_address_of_its_ip_version_and_each_address_a_source() {
    let (v4, v6) = ("--udp=127.0.0.1:0", "--udp=[::1]:0");
    let (from_v4, from_v6) = ("--source=127.0.0.1", "--source=::1");
    for (flags, code, cause) in [
        (&[from_v4][..], 2, "--udp"),
        (&[v4, from_v4, from_v6], 2, "::1 cannot send to 127.0.0.1"),
        (&[v4, v6, from_v4], 2, "127.0.0.1 cannot send to [::1]"),
        (&[v4, v6, from_v4, from_v6], 1, "nothing was received"),
    ] {
        let mut command = lacecast(&["monitor", "--duration", "1ms"]);
        finish(command.args(flags), "")
            .await
            .assert_fails(code, cause);
    }
}
