//! One address, with a socket and a queue of its own, so that it can hold up no other.
//!
//! The kernel charges a datagram to its socket until it has left the machine. Datagrams for a slow
//! link, or for a host that does not answer ARP, would thus fill a socket that other addresses
//! share.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::air::transmit::counts::Cause;
use crate::air::transmit::datagrams::{DatagramSocket, SendError};
use crate::air::udp::{self, Interface};

/// The most bytes that may wait for one address: about a second of a gigabit link.
const QUEUE_BYTES: usize = 128 << 20;
/// How many datagrams left over from earlier groups go out in one call of `send`. Other addresses
/// wait meanwhile.
const BACKLOG_PER_TURN: usize = 256;
/// How many datagrams the socket is offered at once.
const BATCH: usize = 128;
/// The shortest wait before a full socket is tried again; a gigabit link empties one in a
/// millisecond. The wait grows while the socket takes nothing.
const SHORTEST_PAUSE: Duration = Duration::from_micros(100);
/// The longest wait before a full socket is tried again.
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// The wait before a full network interface is tried again. A gigabit link takes 12 ms to empty an
/// interface's usual queue of 1,000 packets.
const LINK_PAUSE: Duration = Duration::from_millis(1);

/// The bytes that the UDP and IPv4 headers add to a datagram.
pub const IPV4_BYTES: usize = 28;
/// The bytes that the UDP and IPv6 headers add to a datagram.
const IPV6_BYTES: usize = 48;

/// A datagram that waits to be sent, with the flags by which it is counted afterwards.
pub struct QueuedDatagram {
    pub bytes: Vec<u8>,
    /// When the first packet of the datagram's group was queued.
    pub since: Instant,
    pub is_final: bool,
    /// True if the datagram's slot was already late when the datagram was queued.
    pub is_late: bool,
    pub is_extra: bool,
}

/// The result of trying to send packets, kept until it is added to the transmitter's counts.
pub enum SendOutcome {
    /// One packet was sent.
    Sent {
        is_final: bool,
        is_late: bool,
        is_extra: bool,
        /// The packet's size, with the headers of UDP and IP.
        bytes: usize,
    },
    /// This many scheduled packets were dropped, for this cause.
    Skipped(Cause, u64),
}

/// How long a datagram may wait in a destination's queue.
#[derive(Clone, Copy)]
pub struct QueueTimeouts {
    /// The wait from which a datagram counts as late.
    pub on_time: Duration,
    /// The wait after which a datagram is dropped.
    pub longest: Duration,
}

/// One UDP address with a socket and a queue of its own, so that it can hold up no other address.
/// Queue datagrams with `push`, call `send`, and call it again at `next_try`.
pub struct Destination {
    to: SocketAddr,
    ttl: Option<u8>,
    interface: Option<Interface>,
    /// The open socket, or `None` if there are too many addresses to keep one for each. Each `send`
    /// then opens a socket and closes it, so the source port changes each time, and a dead host's
    /// datagrams count as sent.
    socket: Option<DatagramSocket>,
    queue: VecDeque<QueuedDatagram>,
    queued_bytes: usize,
    /// How many datagrams have been queued since the last `send`. They are at the back of the
    /// queue.
    new_datagrams: usize,
    /// The time before which a socket or link that was full is not tried again.
    paused_until: Instant,
    /// When the socket last accepted a datagram.
    pub last_sent: Instant,
}

impl Destination {
    /// Makes a destination with an empty queue. Unless `keeps_socket`, a socket is opened for each
    /// `send`. Fails if no socket can be opened with these settings.
    pub fn new(
        to: SocketAddr,
        ttl: Option<u8>,
        interface: Option<Interface>,
        keeps_socket: bool,
    ) -> Result<Self> {
        let now = Instant::now();
        let mut destination = Self {
            to,
            ttl,
            interface,
            socket: None,
            queue: VecDeque::new(),
            queued_bytes: 0,
            new_datagrams: 0,
            paused_until: now,
            last_sent: now,
        };
        // Wrong settings fail the start, whether the socket is kept or not.
        let socket = destination.open()?;
        destination.socket = keeps_socket.then_some(socket);
        Ok(destination)
    }

    fn open(&self) -> Result<DatagramSocket> {
        let socket = udp::sender(self.to, self.ttl, self.interface)?;
        Ok(DatagramSocket::new(socket, self.to)?)
    }

    /// Turns on UDP segmentation offload, if the destination keeps a socket.
    pub fn allow_segmenting(&mut self) {
        if let Some(socket) = &mut self.socket {
            socket.allow_segmenting();
        }
    }

    /// Queues a datagram, or fails if the queue is full. An extra is silently dropped if datagrams
    /// of earlier groups are still waiting.
    pub fn push(&mut self, datagram: QueuedDatagram) -> Result<(), Cause> {
        if self.queued_bytes >= QUEUE_BYTES {
            return Err(self.too_slow_cause());
        }
        let has_backlog = self.queue.len() > self.new_datagrams;
        if datagram.is_extra && has_backlog {
            return Ok(());
        }
        self.queued_bytes += datagram.bytes.len();
        self.new_datagrams += 1;
        self.queue.push_back(datagram);
        Ok(())
    }

    /// Returns when `send` should next be called, or `None` if the queue is empty.
    pub fn next_try(&self) -> Option<Instant> {
        self.queue.front().map(|_| self.paused_until)
    }

    /// Sends as many queued datagrams as the socket has room for, without waiting, and appends the
    /// results to `outcomes`. Extras that are left over are dropped.
    pub fn send(&mut self, now: Instant, timeouts: QueueTimeouts, outcomes: &mut Vec<SendOutcome>) {
        self.take_turn(now, timeouts, outcomes);
        let new_datagrams = std::mem::take(&mut self.new_datagrams);
        for datagram in self
            .queue
            .split_off(self.queue.len().saturating_sub(new_datagrams))
        {
            if datagram.is_extra {
                self.queued_bytes -= datagram.bytes.len();
            } else {
                self.queue.push_back(datagram);
            }
        }
    }

    /// Drops the datagrams that have waited too long. Then, unless paused, sends from the front of
    /// the queue as many datagrams as are new, plus `BACKLOG_PER_TURN`.
    fn take_turn(
        &mut self,
        now: Instant,
        timeouts: QueueTimeouts,
        outcomes: &mut Vec<SendOutcome>,
    ) {
        let new_datagrams = self.new_datagrams;
        // A new datagram gets a try, however long its group took to make.
        let old_datagrams = self.queue.len() - new_datagrams;
        let expired = self
            .queue
            .partition_point(|datagram| now - datagram.since > timeouts.longest)
            .min(old_datagrams);
        if expired > 0 {
            outcomes.push(self.skip(expired, self.too_slow_cause()));
        }
        let is_paused = now < self.paused_until && expired < old_datagrams;
        if is_paused {
            return;
        }
        let turn = self.queue.len().min(new_datagrams + BACKLOG_PER_TURN);
        let keeps_socket = self.socket.is_some();
        match self.socket.take().map_or_else(|| self.open(), Ok) {
            Ok(mut socket) => {
                self.send_on(&mut socket, turn, now, timeouts, outcomes);
                self.socket = keeps_socket.then_some(socket);
            }
            Err(error) => outcomes.push(self.skip(turn, self.cannot_send_cause(error))),
        }
    }

    /// Sends the first `turn` datagrams of the queue on `socket`. If the socket or the link is
    /// full, stops and sets a pause.
    fn send_on(
        &mut self,
        socket: &mut DatagramSocket,
        turn: usize,
        now: Instant,
        timeouts: QueueTimeouts,
        outcomes: &mut Vec<SendOutcome>,
    ) {
        let rest = self.queue.len() - turn;
        while self.queue.len() > rest {
            let batch = self.queue.iter().take(BATCH.min(self.queue.len() - rest));
            let batch: Vec<_> = batch.map(|datagram| &datagram.bytes[..]).collect();
            match socket.send(&batch) {
                Ok(mut sent) => {
                    // The lost datagram was counted as sent, and a count never falls. This one
                    // stands in for it.
                    if let Some(error) = socket.loss.take() {
                        outcomes.push(self.skip(1, self.cannot_send_cause(error)));
                        sent -= 1;
                    }
                    self.note_sent(sent, now, timeouts, outcomes);
                }
                Err(SendError::Failed(error)) => {
                    outcomes.push(self.skip(1, self.cannot_send_cause(error)))
                }
                Err(SendError::SocketFull) => {
                    let pause = (now - self.last_sent.max(self.queue[0].since)) / 4;
                    self.paused_until = now + pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                    return;
                }
                Err(SendError::LinkFull) => {
                    self.paused_until = now + LINK_PAUSE;
                    return;
                }
            }
        }
    }

    /// Takes the first `count` datagrams off the queue, and records them as sent.
    fn note_sent(
        &mut self,
        count: usize,
        now: Instant,
        timeouts: QueueTimeouts,
        outcomes: &mut Vec<SendOutcome>,
    ) {
        self.last_sent = now;
        for datagram in self.queue.drain(..count) {
            self.queued_bytes -= datagram.bytes.len();
            outcomes.push(SendOutcome::Sent {
                is_final: datagram.is_final,
                is_extra: datagram.is_extra,
                bytes: datagram.bytes.len()
                    + if self.to.is_ipv4() {
                        IPV4_BYTES
                    } else {
                        IPV6_BYTES
                    },
                is_late: datagram.is_late || now - datagram.since >= timeouts.on_time,
            });
        }
    }

    /// Drops the first `count` datagrams of the queue. The result counts only the scheduled ones.
    fn skip(&mut self, count: usize, cause: Cause) -> SendOutcome {
        let mut scheduled = 0;
        for datagram in self.queue.drain(..count) {
            self.queued_bytes -= datagram.bytes.len();
            scheduled += u64::from(!datagram.is_extra);
        }
        SendOutcome::Skipped(cause, scheduled)
    }

    /// Returns the cause to log when the queue overflows, or a datagram waits too long.
    fn too_slow_cause(&self) -> Cause {
        self.cannot_send_cause(
            "its host does not answer, or the link to it is too slow for its channels",
        )
    }

    fn cannot_send_cause(&self, why: impl std::fmt::Display) -> Cause {
        Cause::CannotSend(format!("cannot send to {}: {why}", self.to))
    }
}
