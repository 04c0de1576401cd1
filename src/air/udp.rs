//! Sockets for unicast, multicast and broadcast.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs, UdpSocket};
use std::str::FromStr;
use std::sync::Once;

use anyhow::{Context, Result, bail};
use socket2::{Domain, Socket, Type};

/// The size of socket receive buffer to ask for. It is large because all channels send at once, and
/// a receiver may be too busy to read its socket for a moment.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

/// The network interface to send or listen on: an address for IPv4, or an index for IPv6.
#[derive(Clone, Copy, Debug)]
pub enum Interface {
    Address(Ipv4Addr),
    Index(u32),
}

impl FromStr for Interface {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Address(address));
        }
        index_of(text)
            .map(Self::Index)
            .ok_or("give the interface's IPv4 address, or for IPv6 its name or index")
    }
}

/// Returns the index of a network interface that is given by its name (on Linux) or as a number.
fn index_of(interface: &str) -> Option<u32> {
    #[cfg(target_os = "linux")]
    if let Ok(index) = nix::net::if_::if_nametoindex(interface) {
        return Some(index);
    }
    interface.parse().ok()
}

/// The IP addresses from which datagrams are accepted. An empty set accepts every sender.
#[derive(Clone)]
pub struct Sources(pub BTreeSet<IpAddr>);

impl Sources {
    /// Whether datagrams from `sender` are accepted.
    pub fn admits(&self, sender: IpAddr) -> bool {
        self.0.is_empty() || self.0.contains(&sender)
    }
}

/// Resolves `HOST:PORT` to an address, preferring IPv4. A link-local address may name its
/// interface, as in `[ff02::1%eth0]:5000`. `usual_port` is only the example in the error message.
pub fn resolve(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let mut text = text.to_owned();
    if let Some((address, rest)) = text.split_once('%')
        && let Some((interface, port)) = rest.split_once(']')
    {
        let index =
            index_of(interface).ok_or_else(|| format!("there is no interface {interface}"))?;
        text = format!("{address}%{index}]{port}");
    }
    let found = text
        .to_socket_addrs()
        .map_err(|error| format!("{error}; write HOST:PORT, such as 127.0.0.1:{usual_port}"))?;
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| "the name has no address".into())
}

/// Opens a UDP socket for sending to `to`, which may be unicast, multicast or broadcast. Without a
/// `ttl`, the system's default applies, which is 1 for multicast.
pub fn sender(to: SocketAddr, ttl: Option<u8>, interface: Option<Interface>) -> Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
    // Only the routing table can tell which addresses are for broadcast.
    socket.set_broadcast(to.is_ipv4())?;
    match (to.ip(), ttl.map(u32::from)) {
        (_, None) => {}
        (IpAddr::V4(ip), Some(ttl)) if ip.is_multicast() => socket.set_multicast_ttl_v4(ttl)?,
        (IpAddr::V4(_), Some(ttl)) => socket.set_ttl_v4(ttl)?,
        (IpAddr::V6(ip), Some(hops)) if ip.is_multicast() => socket.set_multicast_hops_v6(hops)?,
        (IpAddr::V6(_), Some(hops)) => socket.set_unicast_hops_v6(hops)?,
    }
    let chosen = match (to.ip(), interface) {
        (_, None) => Ok(()),
        (IpAddr::V4(ip), Some(Interface::Address(local))) if ip.is_multicast() => {
            socket.set_multicast_if_v4(&local)
        }
        (IpAddr::V4(_), Some(Interface::Address(local))) => {
            socket.bind(&SocketAddr::from((local, 0)).into())
        }
        (IpAddr::V6(ip), Some(Interface::Index(index))) if ip.is_multicast() => {
            socket.set_multicast_if_v6(index)
        }
        _ => bail!("--interface takes an address for IPv4, and a name or index for IPv6 multicast"),
    };
    chosen.context("cannot use that interface")?;
    Ok(socket.into())
}

/// Opens a UDP socket that listens on `on`, and joins the group if that is a multicast address.
/// With an `interface`, the group is received on no other interface. With `sources`, an IPv4 group
/// is joined for those senders alone.
pub fn receiver(
    on: SocketAddr,
    interface: Option<Interface>,
    sources: &Sources,
) -> Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(on), Type::DGRAM, None)?;
    socket.set_reuse_address(on.ip().is_multicast())?;
    enlarge_receive_buffer(&socket)?;
    if interface.is_some() && !on.ip().is_multicast() {
        tracing::warn!("--interface is for multicast groups, so {on} is heard on every interface");
    }
    warn_of_any_source_join(on, sources);
    let join_v4 = |group: &Ipv4Addr, interface: &Ipv4Addr| {
        if sources.0.is_empty() {
            return socket.join_multicast_v4(group, interface);
        }
        sources.0.iter().try_for_each(|source| match source {
            IpAddr::V4(source) => socket.join_ssm_v4(source, group, interface),
            IpAddr::V6(_) => Ok(()),
        })
    };
    let mut local = on;
    let joined = match (&mut local, interface) {
        _ if !on.ip().is_multicast() => Ok(()),
        (SocketAddr::V4(group), None) => join_v4(group.ip(), &Ipv4Addr::UNSPECIFIED),
        (SocketAddr::V4(group), Some(Interface::Address(address))) => {
            // By default Linux also delivers from each interface where another socket has joined.
            #[cfg(target_os = "linux")]
            socket.set_multicast_all_v4(false)?;
            join_v4(group.ip(), &address)
        }
        (SocketAddr::V6(group), None) => join_v6(&socket, group),
        (SocketAddr::V6(group), Some(Interface::Index(index))) => {
            group.set_scope_id(index);
            join_v6(&socket, group)
        }
        _ => bail!("--interface takes an address for IPv4, and a name or index for IPv6"),
    };
    joined.with_context(|| {
        format!(
            "cannot join group {}; add a route for it, or give --interface",
            on.ip()
        )
    })?;
    socket
        .bind(&local.into())
        .with_context(|| format!("cannot listen on {on}"))?;
    Ok(socket.into())
}

/// Warns if a group is joined for any source where the network may need a source-specific join.
/// RFC 4607 reserves 232/8 and ff3x::/32 for such joins.
fn warn_of_any_source_join(on: SocketAddr, sources: &Sources) {
    match (on.ip(), sources.0.is_empty()) {
        (IpAddr::V4(group), true) if group.octets()[0] == 232 => tracing::warn!(
            "{group} is a source-specific group, so routers will not forward it without a source; add --source with the transmitter's IP address"
        ),
        (IpAddr::V6(group), true) if matches!(group.segments(), [0xff30..=0xff3f, 0, ..]) => {
            tracing::warn!(
                "{group} is a source-specific group, and IPv6 groups are joined for any source, so routers will not forward it; use a group outside ff3x::/32, or an IPv4 group with --source"
            );
        }
        (IpAddr::V6(group), false) if group.is_multicast() => tracing::warn!(
            "{on} is joined for any source, and other senders are dropped here; a network that needs a source-specific join needs an IPv4 group"
        ),
        _ => {}
    }
}

/// Asks for a large receive buffer, and warns, once for all sockets, if the system grants less.
fn enlarge_receive_buffer(socket: &Socket) -> std::io::Result<()> {
    static WARNING: Once = Once::new();
    socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES).ok();
    let reported = socket.recv_buffer_size()?;
    // Linux reports twice what it has granted.
    let (granted, setting) = if cfg!(target_os = "linux") {
        (reported / 2, "net.core.rmem_max")
    } else {
        (reported, "the system's limit on socket buffers")
    };
    if granted < RECEIVE_BUFFER_BYTES {
        WARNING.call_once(|| {
            tracing::warn!(
                "the receive buffer is capped at {granted} bytes, so a fast broadcast may lose datagrams; raise {setting} to {RECEIVE_BUFFER_BYTES}"
            );
        });
    }
    Ok(())
}

/// Calls `take` with each datagram and its sender's address. Blocks until the socket fails, and
/// returns that error.
pub fn receive_each(socket: &UdpSocket, mut take: impl FnMut(&[u8], IpAddr)) -> std::io::Error {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    loop {
        match socket.recv_from(&mut buffer) {
            Ok((length, from)) => take(&buffer[..length], from.ip().to_canonical()),
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            Err(error) => return error,
        }
    }
}

/// Joins an IPv6 multicast group, and changes `group` to the address to bind. A link-local group
/// can be bound only together with its interface; with none, the routing table chooses one for the
/// membership alone.
fn join_v6(socket: &Socket, group: &mut SocketAddrV6) -> std::io::Result<()> {
    socket.join_multicast_v6(group.ip(), group.scope_id())?;
    let is_link_local = group.ip().segments()[0] & 0xf <= 2;
    if is_link_local && group.scope_id() == 0 {
        group.set_ip(Ipv6Addr::UNSPECIFIED);
        #[cfg(target_os = "linux")]
        socket.set_multicast_all_v6(false)?;
    }
    // Linux matches an IPv6 membership by its group alone, and `bind` heeds only a link-local
    // scope.
    #[cfg(target_os = "linux")]
    if !is_link_local
        && let Some(index) = std::num::NonZeroU32::new(group.scope_id())
        && let Err(error) = socket.bind_device_by_index_v6(Some(index))
    {
        tracing::warn!(
            "{} may be heard on other interfaces too: {error}; use Linux 5.7 or later",
            group.ip()
        );
    }
    Ok(())
}
