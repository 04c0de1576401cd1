//! How late the transmitter sends, at 1 ms slots on 16 full channels, for a minute.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::{TimeSpec, TimeValLike};

use crate::harness::{Process, Server, batch, send};
use crate::report::{Target, figure, quantile, ratio};

const SLOTS: u32 = 60_000;
const CHANNELS: usize = 16;

pub async fn lateness() {
    let server = Server::new(&["--slot-duration", "1ms"]).await;
    server
        .post("/v1/pages/batch", batch("p", [4; 4 * CHANNELS]))
        .await
        .expect(201);
    for id in 1..=4 * CHANNELS {
        send(server.putting(id, vec![b'x'; 200])).await.expect(201);
    }
    let epoch: jiff::Timestamp = server.read("/v1/status").await["epoch"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(8 << 20)
        .unwrap();
    server.until_slot(2_000).await;
    let mut transmitter = Process::start(&mut server.command(&[
        "transmit",
        "--udp",
        &socket.local_addr().unwrap().to_string(),
    ]));
    transmitter.logged("on air").await;

    // The bare loop wakes half a slot after the transmitter, so that each has a processor to
    // itself.
    let (start, phase_us) = (
        Instant::now(),
        jiff::Timestamp::now().as_microsecond() % 1_000,
    );
    let bare = std::thread::spawn(move || {
        let wake = |slot: u32| {
            let due = start
                + Duration::from_micros(
                    (u64::from(slot) * 1_000 + 1_500).saturating_sub_signed(phase_us),
                );
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            due.elapsed().as_secs_f64() * 1e6
        };
        (0..SLOTS).map(wake).collect::<Vec<_>>()
    });
    let mut sent = Vec::new();
    while !bare.is_finished() {
        std::thread::sleep(Duration::from_millis(4));
        sent.extend(
            std::iter::from_fn(|| receive(&socket)).map(|(slot, at_us)| {
                (slot, (at_us - epoch.as_microsecond() - slot * 1_000) as f64)
            }),
        );
    }
    let bare = bare.join().unwrap();
    // A slot that was skipped counts as late for ever.
    let span = sent[sent.len() - 1].0 - sent[0].0 + 1;
    let skipped = (span as usize).saturating_sub(sent.len().div_ceil(CHANNELS));
    let mut late: Vec<f64> = sent.iter().map(|sent| sent.1).collect();
    let tenth = late.len() / 10;
    let drift = quantile(&late[9 * tenth..], 0.5) - quantile(&late[..tenth], 0.5);
    late.extend(std::iter::repeat_n(f64::INFINITY, skipped * CHANNELS));
    for (what, share, target) in [
        ("median", 0.5, Target::None),
        ("p99", 0.99, Target::AtMost(2.0)),
        ("worst", 1.0, Target::None),
    ] {
        ratio(
            &format!("lateness of a datagram / of a bare timer loop, {what}"),
            &[quantile(&late, share)],
            &[quantile(&bare, share)],
            "us",
            target,
        );
    }
    figure(
        "drift: median of the last tenth - of the first",
        &[drift],
        "us",
        Target::None,
    );
    figure(
        &format!("slots skipped of {span}"),
        &[skipped as f64],
        "",
        Target::AtMost(0.0),
    );
    figure(
        "wakes of the bare loop that were over a slot late",
        &[bare.iter().filter(|late| **late > 1e3).count() as f64],
        "",
        Target::None,
    );
}

/// A waiting datagram's slot, and when the kernel took it, so our own delay does not count.
fn receive(socket: &UdpSocket) -> Option<(i64, i64)> {
    let (mut bytes, mut control) = ([0; 512], nix::cmsg_space!(TimeSpec));
    let mut buffers = [IoSliceMut::new(&mut bytes)];
    let message = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::MSG_DONTWAIT,
    )
    .ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs().unwrap().next() else {
        panic!("no timestamp")
    };
    Some((
        i64::from_be_bytes(bytes[16..24].try_into().unwrap()),
        at.num_microseconds(),
    ))
}
