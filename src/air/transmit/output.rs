//! Where packets go: lines on standard output, or datagrams to each channel's address.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::ops::Range;

use anyhow::Result;
use jiff::Timestamp;

use super::counts::{Cause, Counts};
use super::datagrams::{Datagram, Socket};
use crate::air::packet::Packet;
use crate::air::udp::{self, Interface};

/// Slots this short come in groups, which is when segmenting pays.
const SHORT_SLOT_US: u32 = 500;

/// The addresses of the channels, each with the index of the socket that reaches it.
#[derive(Default)]
pub struct Routes {
    by_channel: HashMap<u32, (SocketAddr, usize)>,
    other_channels: Option<(SocketAddr, usize)>,
    sockets: Vec<Socket>,
}

impl Routes {
    /// An address with no channel is that of all the others. However many there are, four sockets will do.
    pub fn new(
        addresses: &[(Option<u32>, SocketAddr)],
        ttl: Option<u8>,
        interface: Option<Interface>,
    ) -> Result<Self> {
        let mut routes = Self::default();
        let mut socket_of_kind = HashMap::new();
        for &(channel, to) in addresses {
            anyhow::ensure!(
                to.port() != 0,
                "cannot send to port 0; name the receivers' port"
            );
            let kind = (to.is_ipv4(), to.ip().is_multicast());
            let socket = *socket_of_kind.entry(kind).or_insert(routes.sockets.len());
            if socket == routes.sockets.len() {
                routes
                    .sockets
                    .push(Socket::new(udp::sender(to, ttl, interface)?));
            }
            match channel {
                Some(channel) => {
                    routes.by_channel.insert(channel, (to, socket));
                }
                None => routes.other_channels = Some((to, socket)),
            }
        }
        Ok(routes)
    }

    fn of(&self, channel: u32) -> Option<(SocketAddr, usize)> {
        self.by_channel
            .get(&channel)
            .copied()
            .or(self.other_channels)
    }
}

/// Gathers the packets of a group, and sends them together.
pub struct Output {
    /// Without any, packets are written as lines.
    routes: Option<Routes>,
    epoch: Timestamp,
    bytes: Vec<u8>,
    queued: Vec<Queued>,
}

struct Queued {
    bytes: Range<usize>,
    route: Option<(SocketAddr, usize)>,
    is_final: bool,
    is_late: bool,
    failure: Option<String>,
}

impl Output {
    pub fn new(mut routes: Option<Routes>, epoch: Timestamp, slot_us: u64) -> Self {
        if slot_us < SHORT_SLOT_US.into() {
            for socket in routes.iter_mut().flat_map(|routes| &mut routes.sockets) {
                socket.allow_segmenting();
            }
        }
        Self {
            routes,
            epoch,
            bytes: Vec::new(),
            queued: Vec::new(),
        }
    }

    pub fn push(&mut self, packet: &Packet, is_late: bool) {
        let start = self.bytes.len();
        let written = match self.routes {
            Some(_) => packet.write_datagram(&mut self.bytes),
            None => packet.write_line(self.epoch, &mut self.bytes),
        };
        self.queued.push(Queued {
            bytes: start..self.bytes.len(),
            route: self
                .routes
                .as_ref()
                .and_then(|routes| routes.of(packet.channel)),
            is_final: packet.is_final,
            is_late,
            failure: written
                .is_none()
                .then(|| format!("page {} is too long for a packet", packet.page)),
        });
    }

    /// Only standard output can fail for good. A network that is down comes back.
    pub fn send(&mut self) -> io::Result<()> {
        let Some(routes) = &mut self.routes else {
            return io::stdout().write_all(&self.bytes);
        };
        let same_way = |a: &Queued, b: &Queued| {
            a.route.map(|route| route.1) == b.route.map(|route| route.1) && a.failure == b.failure
        };
        for packets in self.queued.chunk_by_mut(same_way) {
            if let Some((_, socket)) = packets[0].route
                && packets[0].failure.is_none()
            {
                send_on(&mut routes.sockets[socket], packets, &self.bytes);
            }
        }
        Ok(())
    }

    /// Counts what became of the group, and makes room for the next.
    pub fn settle(&mut self, counts: &mut Counts) {
        self.bytes.clear();
        for packet in self.queued.drain(..) {
            match packet.failure {
                None => counts.sent(packet.is_final, packet.is_late),
                Some(failure) => counts.skip(Cause::CannotSend(failure), 1),
            }
        }
    }
}

fn send_on(socket: &mut Socket, packets: &mut [Queued], bytes: &[u8]) {
    let datagram = |packet: &Queued| {
        Some(Datagram {
            to: packet.route?.0,
            bytes: &bytes[packet.bytes.clone()],
        })
    };
    let datagrams: Vec<_> = packets.iter().filter_map(datagram).collect();
    let mut done = 0;
    while done < datagrams.len() {
        match socket.send(&datagrams[done..]) {
            Ok(sent) => done += sent,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => {
                packets[done].failure =
                    Some(format!("cannot send to {}: {error}", datagrams[done].to));
                done += 1;
            }
        }
    }
}
