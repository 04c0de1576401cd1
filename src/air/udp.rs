//! Sockets for unicast and multicast.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use socket2::{Domain, Socket, Type};

/// Each address family names an interface in its own way.
#[derive(Clone, Copy, Debug)]
pub enum Interface {
    Address(Ipv4Addr),
    Index(u32),
}

impl FromStr for Interface {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let interface = text
            .parse()
            .map(Self::Address)
            .or_else(|_| text.parse().map(Self::Index));
        interface.map_err(|_| "give the interface's IPv4 address, or for IPv6 its index")
    }
}

pub fn resolve(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let found = text
        .to_socket_addrs()
        .map_err(|error| format!("{error}; write HOST:PORT, such as 127.0.0.1:{usual_port}"))?;
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| "the name has no address".into())
}

/// Without a `ttl`, the system's holds: 1 for multicast.
pub fn sender(to: SocketAddr, ttl: Option<u8>, interface: Option<Interface>) -> Result<UdpSocket> {
    anyhow::ensure!(
        to.port() != 0,
        "cannot send to port 0; name the receivers' port"
    );
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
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
        _ => bail!("--interface takes an address for IPv4, and an index for IPv6 multicast"),
    };
    chosen.context("cannot use that interface")?;
    Ok(socket.into())
}

/// Joins the group if the address is one.
pub fn receiver(on: SocketAddr, interface: Option<Interface>) -> Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(on), Type::DGRAM, None)?;
    socket.set_reuse_address(on.ip().is_multicast())?;
    // All channels send at once. The system may grant less.
    socket.set_recv_buffer_size(8 << 20).ok();
    socket
        .bind(&on.into())
        .with_context(|| format!("cannot listen on {on}"))?;
    let joined = match (on.ip(), interface) {
        (ip, _) if !ip.is_multicast() => Ok(()),
        (IpAddr::V4(group), None) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
        (IpAddr::V4(group), Some(Interface::Address(local))) => {
            socket.join_multicast_v4(&group, &local)
        }
        (IpAddr::V6(group), None) => socket.join_multicast_v6(&group, 0),
        (IpAddr::V6(group), Some(Interface::Index(index))) => {
            socket.join_multicast_v6(&group, index)
        }
        _ => bail!("--interface takes an address for IPv4, and an index for IPv6"),
    };
    joined.with_context(|| {
        format!(
            "cannot join group {}; add a route for it, or give --interface",
            on.ip()
        )
    })?;
    Ok(socket.into())
}
