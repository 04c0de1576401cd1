//! The flags with which `receive` and `monitor` choose a network interface and the senders to
//! accept.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::Result;
use clap::Args;

use super::input::BadInput;
use crate::air::udp::{self, Interface, Sources};

/// The `--interface` and `--source` flags of `receive` and `monitor`, which say where UDP datagrams
/// may come from.
#[derive(Args)]
pub struct ListenFlags {
    /// The interface to join a group on: its IPv4 address, or for IPv6 its name or index
    #[arg(long, requires = "udp")]
    interface: Option<Interface>,
    /// Hear only the sender that has this IP address; may be repeated, as for a standby transmitter
    #[arg(long, value_name = "ADDRESS", value_parser = parse_source, requires = "udp")]
    source: Vec<IpAddr>,
}

/// Parses `--source`, a sender's unicast IP address. Brackets and a port are allowed, and ignored.
fn parse_source(text: &str) -> Result<IpAddr, &'static str> {
    let address = text.trim_matches(['[', ']']).parse::<IpAddr>();
    let address = address.or_else(|_| text.parse().map(|sender: SocketAddr| sender.ip()));
    match address {
        Ok(address) if !address.is_multicast() && !address.is_unspecified() => {
            Ok(address.to_canonical())
        }
        _ => Err("give the sender's own IP address, such as 192.0.2.7"),
    }
}

impl ListenFlags {
    /// Opens a UDP socket on each address, and returns the sockets with the allowed senders. The
    /// caller must drop the datagrams that `Sources` does not admit.
    pub fn open(&self, addresses: &[SocketAddr]) -> Result<(Vec<UdpSocket>, Sources)> {
        self.check_ip_versions(addresses)?;
        let sources = Sources(self.source.iter().copied().collect());
        let open = |on: &SocketAddr| udp::receiver(*on, self.interface, &sources);
        let sockets = addresses.iter().map(open).collect::<Result<Vec<_>>>()?;
        for socket in &sockets {
            tracing::info!("listening on {}", socket.local_addr()?);
        }
        Ok((sockets, sources))
    }

    /// Checks that `--source` and `--udp` agree on IPv4 or IPv6. Fails for an address that no
    /// source can reach, and for a source that can reach no address.
    fn check_ip_versions(&self, addresses: &[SocketAddr]) -> Result<(), BadInput> {
        // A socket on `[::]` hears both versions.
        let reaches = |source: &IpAddr, on: &SocketAddr| {
            source.is_ipv4() == on.is_ipv4() || on.is_ipv6() && on.ip().is_unspecified()
        };
        for source in &self.source {
            let is_heard = addresses.iter().any(|on| reaches(source, on));
            for on in addresses {
                if !is_heard || !self.source.iter().any(|source| reaches(source, on)) {
                    return Err(BadInput(format!(
                        "{source} cannot send to {on}; give --source in the same IP version"
                    )));
                }
            }
        }
        Ok(())
    }
}
