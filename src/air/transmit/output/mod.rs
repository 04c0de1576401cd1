//! The transmitter's output: JSON lines on standard output, or UDP datagrams.
//!
//! [`PacketOutput`] gathers the packets of one poll and sends them together. [`Routes`] picks each
//! packet's address, and each address has its own socket and queue in `destination.rs`. Sending a
//! datagram never blocks, so a slow address delays no other.

mod destination;

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::counts::{Cause, SendCounts};
use crate::air::packet::Packet;
use crate::air::udp::Interface;
use crate::file::Scheme;
use destination::{Destination, IPV4_BYTES, QueueTimeouts, QueuedDatagram, SendOutcome};

/// Slots shorter than this are sent with UDP segmentation offload. They go out in groups, which is
/// when it pays.
const SEGMENTING_SLOT_US: u32 = 500;
/// The most addresses that keep a socket open. Each socket takes one of the machine's ephemeral
/// ports, of which there may be only 16,384.
const KEPT_SOCKETS: u64 = 8_192;
/// The size of the header of a page's datagram, not counting the page's name.
const HEADER_BYTES: usize = 45;

/// A class of packets that `--udp` can give an address of its own. A packet goes to the first
/// class, in the order listed, that matches it and has an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Traffic {
    /// The packets of files that have a `loss`, and so are coded with RaptorQ. Some receivers fail
    /// on them.
    RaptorQ,
    /// The packets of files, and those that only carry the roll.
    Files,
    /// The packets of ordinary pages, which carry no file.
    Pages,
    /// The packets of the channel with this number.
    Channel(u32),
    /// Every packet that no other class has taken.
    Others,
}

impl Traffic {
    /// Returns the classes that a packet belongs to, in the order in which they are tried.
    fn of(packet: &Packet) -> impl Iterator<Item = Self> {
        let kinds: &[Self] = match packet.file {
            Some((file, _)) if file.coding.scheme() == Scheme::RaptorQ => {
                &[Self::RaptorQ, Self::Files]
            }
            None if !packet.is_roll_only() => &[Self::Pages],
            _ => &[Self::Files],
        };
        let rest = [Self::Channel(packet.channel), Self::Others];
        kinds.iter().copied().chain(rest)
    }
}

/// The UDP addresses that a transmitter sends to, and which class of packets each gets.
#[derive(Default)]
pub struct Routes {
    destinations: Vec<Destination>,
    /// The index in `destinations` for each class of packets that has an address.
    by_traffic: BTreeMap<Traffic, usize>,
    /// The indexes of the destinations that have datagrams waiting.
    with_queue: Vec<usize>,
    /// True once the warning about packets that have no address has been logged.
    has_left_out: bool,
}

impl Routes {
    /// Opens a destination for each distinct address. Fails for port 0, or if a socket cannot be
    /// opened.
    pub fn new(
        addresses: &[(Traffic, SocketAddr)],
        ttl: Option<u8>,
        interface: Option<Interface>,
    ) -> Result<Self> {
        let most_sockets = most_sockets();
        let mut routes = Self::default();
        let mut indexes = HashMap::new();
        for &(traffic, to) in addresses {
            ensure!(
                to.port() != 0,
                "cannot send to port 0; name the receivers' port"
            );
            let index = *indexes.entry(to).or_insert(routes.destinations.len());
            if index == routes.destinations.len() {
                let destination = Destination::new(to, ttl, interface, index < most_sockets)?;
                routes.destinations.push(destination);
            }
            routes.by_traffic.insert(traffic, index);
        }
        if indexes.len() > most_sockets {
            tracing::warn!(
                "only {most_sockets} addresses keep a socket, and sending to the others is slower; raise the limit on open files to {}, or give each transmitter fewer addresses",
                2 * KEPT_SOCKETS
            );
        }
        Ok(routes)
    }

    /// Queues a packet's datagram for its address, or fails if that queue is full. A packet that
    /// has no address is not meant to be sent, and is dropped with one warning for all.
    fn push(&mut self, packet: &Packet, datagram: QueuedDatagram) -> Result<(), Cause> {
        let Some(&index) = Traffic::of(packet).find_map(|kind| self.by_traffic.get(&kind)) else {
            if !std::mem::replace(&mut self.has_left_out, true) {
                tracing::warn!(
                    "some packets have no address in --udp, and are not sent; add an address with nothing before it, unless another transmitter sends them"
                );
            }
            return Ok(());
        };
        let destination = &mut self.destinations[index];
        if destination.next_try().is_none() {
            self.with_queue.push(index);
        }
        destination.push(datagram)
    }

    /// Lets each destination send what it has queued, and appends the results to `outcomes`.
    fn send(&mut self, timeouts: QueueTimeouts, outcomes: &mut Vec<SendOutcome>) {
        let now = Instant::now();
        // On a full link that they share, the room goes to the address that has waited longest.
        self.with_queue
            .sort_by_key(|index| self.destinations[*index].last_sent);
        self.with_queue.retain(|index| {
            let destination = &mut self.destinations[*index];
            destination.send(now, timeouts, outcomes);
            destination.next_try().is_some()
        });
    }

    /// Returns the earliest time at which a destination wants to send again, or `None` if no
    /// datagram is waiting.
    fn next_try(&self) -> Option<Instant> {
        self.with_queue
            .iter()
            .filter_map(|index| self.destinations[*index].next_try())
            .min()
    }
}

/// Raises the limit on open files if it can, and returns how many addresses may keep a socket. Half
/// of the open files are left for the connections to servers.
fn most_sockets() -> usize {
    let wanted = 2 * KEPT_SOCKETS;
    let files = rlimit::increase_nofile_limit(wanted).unwrap_or(wanted);
    (files.min(wanted) / 2) as usize
}

/// Gathers the packets of one poll of the playout (a group), and sends them together.
///
/// Call `push` for each packet, then `send` without the playout's lock, and then `finish_group`.
pub struct PacketOutput {
    /// The UDP addresses, or `None` to write JSON lines on standard output.
    routes: Option<Routes>,
    /// The time at which slot 0 started.
    epoch: Timestamp,
    timeouts: QueueTimeouts,
    /// The JSON lines of the current group.
    lines: Vec<u8>,
    /// When the first packet of the current group was pushed.
    group_at: Option<Instant>,
    /// The results that `finish_group` has yet to count.
    outcomes: Vec<SendOutcome>,
}

impl PacketOutput {
    pub fn new(mut routes: Option<Routes>, epoch: Timestamp, slot_us: u64) -> Self {
        if let Some(routes) = &mut routes
            && slot_us < SEGMENTING_SLOT_US.into()
        {
            for destination in &mut routes.destinations {
                destination.allow_segmenting();
            }
        }
        let on_time = Duration::from_micros(slot_us).max(Duration::from_millis(1));
        Self {
            routes,
            epoch,
            timeouts: QueueTimeouts {
                on_time,
                longest: on_time,
            },
            lines: Vec::new(),
            group_at: None,
            outcomes: Vec::new(),
        }
    }

    /// Lets a datagram wait this long for a link that is full, even if its slot is over.
    pub fn with_max_late(mut self, max_late: Duration) -> Self {
        self.timeouts.longest = self.timeouts.on_time.max(max_late);
        self
    }

    /// Adds a packet to the current group. A scheduled packet that cannot be added counts as
    /// skipped.
    pub fn push(&mut self, packet: &Packet, is_late: bool) {
        if let Err(cause) = self.try_push(packet, is_late)
            && !packet.is_extra
        {
            self.outcomes.push(SendOutcome::Skipped(cause, 1));
        }
    }

    fn try_push(&mut self, packet: &Packet, is_late: bool) -> Result<(), Cause> {
        let (is_final, is_extra) = (packet.is_final, packet.is_extra);
        let too_long =
            || Cause::CannotSend(format!("page {} is too long for a packet", packet.page));
        let Some(routes) = &mut self.routes else {
            // Readers of the lines expect a page in each.
            if packet.is_roll_only() {
                return Ok(());
            }
            packet
                .write_line(self.epoch, &mut self.lines)
                .ok_or_else(too_long)?;
            self.outcomes.push(SendOutcome::Sent {
                is_final,
                is_late,
                is_extra,
                // A line counts as its datagram would.
                bytes: IPV4_BYTES
                    + packet.content.len()
                    + packet.file.map_or(HEADER_BYTES + packet.name.len(), |_| 0),
            });
            return Ok(());
        };
        let mut bytes = Vec::with_capacity(HEADER_BYTES + packet.name.len() + packet.content.len());
        packet.write_datagram(&mut bytes).ok_or_else(too_long)?;
        let datagram = QueuedDatagram {
            bytes,
            since: *self.group_at.get_or_insert_with(Instant::now),
            is_final,
            is_late,
            is_extra,
        };
        routes.push(packet, datagram)
    }

    /// Sends the current group. Only standard output can block or return an error. A network that
    /// is down comes back, and datagrams that find no room stay for a later call.
    pub fn send(&mut self) -> io::Result<()> {
        let Some(routes) = &mut self.routes else {
            return io::stdout().write_all(&self.lines);
        };
        routes.send(self.timeouts, &mut self.outcomes);
        Ok(())
    }

    /// Returns how soon to call `send` again for datagrams that found no room, even with no new
    /// packets. `Duration::MAX` if none are waiting.
    pub fn retry_in(&self) -> Duration {
        let next_try = self.routes.as_ref().and_then(Routes::next_try);
        next_try.map_or(Duration::MAX, |time| {
            time.saturating_duration_since(Instant::now())
        })
    }

    /// Adds the packets that were sent or dropped to `counts`, and clears the output for the next
    /// group.
    pub fn finish_group(&mut self, counts: &mut SendCounts) {
        self.lines.clear();
        self.group_at = None;
        for outcome in self.outcomes.drain(..) {
            match outcome {
                SendOutcome::Sent {
                    is_extra: true,
                    bytes,
                    ..
                } => counts.extra(bytes),
                SendOutcome::Sent {
                    is_final,
                    is_late,
                    bytes,
                    ..
                } => counts.sent(is_final, is_late, bytes),
                SendOutcome::Skipped(cause, packets) => counts.skip(cause, packets),
            }
        }
    }
}
