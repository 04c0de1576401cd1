//! Sending each slot at its start, on a thread of its own: tokio's timers tick by the millisecond.

use std::io::{self, Write};
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;

use super::feed::Feeds;
use super::link::Link;
use super::packet::Packet;

/// Packets are made this long before their slot, so that its start has only the sending left.
const PREPARE_US: u64 = 2_000;
/// A slot is skipped once it is over, or this late.
const LATE_US: u64 = 250_000;

pub enum Output {
    /// JSON Lines on standard output.
    Lines,
    Udp(UdpSocket, SocketAddr),
}

#[derive(Default)]
pub struct Counts {
    pub sent: AtomicU64,
    pub not_final: AtomicU64,
    pub skipped_slots: AtomicU64,
    pub send_errors: AtomicU64,
}

/// Runs until standard output fails. Slot numbers only rise, whatever the clock does, so nothing
/// is repeated; and it sleeps until a slot's start, never for a duration, so nothing drifts.
pub fn run(link: &Link, feeds: &Feeds, output: &Output, counts: &Counts) -> io::Error {
    // By default Linux may wake a thread 50 us late, to gather timers.
    #[cfg(target_os = "linux")]
    rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1)).ok();
    let mut slot = link.current_slot() + 1;
    loop {
        let start_us = slot * link.slot_us;
        sleep_until(link, start_us.saturating_sub(PREPARE_US));
        let packets = prepare(link, feeds, output, slot);
        let now_us = sleep_until(link, start_us);
        if now_us - start_us >= link.slot_us.min(LATE_US) {
            let next = (now_us / link.slot_us).max(slot + 1);
            counts.skipped_slots.fetch_add(next - slot, Relaxed);
            slot = next;
            continue;
        }
        for (packet, is_final) in packets {
            match output {
                Output::Udp(socket, to) => {
                    // A network that is down comes back, so that is no reason to stop.
                    if let Err(error) = socket.send_to(&packet, to) {
                        if counts.send_errors.fetch_add(1, Relaxed) == 0 {
                            tracing::warn!("cannot send to {to}: {error}");
                        }
                        continue;
                    }
                }
                Output::Lines => {
                    if let Err(error) = io::stdout().write_all(&packet) {
                        return error;
                    }
                }
            }
            counts.sent.fetch_add(1, Relaxed);
            counts.not_final.fetch_add((!is_final).into(), Relaxed);
        }
        slot += 1;
    }
}

/// Returns the time. It sleeps in steps because the link may set the clock meanwhile.
fn sleep_until(link: &Link, time_us: u64) -> u64 {
    loop {
        match link.now_us() {
            now_us if now_us >= time_us => return now_us,
            now_us => std::thread::sleep(Duration::from_micros((time_us - now_us).min(100_000))),
        }
    }
}

fn prepare(link: &Link, feeds: &Feeds, output: &Output, slot: u64) -> Vec<(Vec<u8>, bool)> {
    let starts_at = link
        .epoch
        .checked_add(Duration::from_micros(slot * link.slot_us))
        .unwrap_or(Timestamp::MAX);
    let feeds = feeds.lock();
    let packets = feeds.iter().filter_map(|(channel, feed)| {
        let (cast, is_final) = feed.lock().take(slot)?;
        let content = cast.content.lock().clone();
        let packet = Packet {
            channel: *channel,
            slot,
            is_final,
            slot_duration_us: link.slot_us as u32,
            page: cast.entry.id,
            name: &cast.entry.name,
            window: cast.entry.window,
            content_version: content.version,
            content: &content.bytes,
        };
        let bytes = if matches!(output, Output::Lines) {
            packet.line(starts_at)
        } else {
            packet.datagram()
        };
        Some((bytes?, is_final))
    });
    packets.collect()
}
