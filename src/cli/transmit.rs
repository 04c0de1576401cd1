use std::net::SocketAddr;

use anyhow::Result;
use clap::{Args, value_parser};

use super::process::{self, Logging};
use super::remote::{Credentials, DEFAULT_SERVER};
use crate::air::udp::{self, Interface};
use crate::air::{Output, transmitter};

/// Send each slot at its start, as JSON Lines or UDP datagrams
#[derive(Args)]
pub struct Transmit {
    /// The server's address; repeat it for servers to fail over to
    #[arg(long, env = "LACECAST_SERVER", default_value = DEFAULT_SERVER, value_name = "URL", value_delimiter = ',')]
    server: Vec<String>,
    /// Send this channel; may be repeated [default: all, new ones included]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    channel: Vec<u32>,
    /// Send datagrams to this unicast or multicast HOST:PORT [default: lines on standard output]
    #[arg(long, value_name = "ADDRESS", value_parser = |text: &str| udp::resolve(text, 5000))]
    udp: Option<SocketAddr>,
    /// The datagrams' time to live [default: the system's, which is 1 for multicast]
    #[arg(long, requires = "udp")]
    ttl: Option<u8>,
    /// The interface to send from: its IPv4 address, or for IPv6 its index
    #[arg(long, requires = "udp")]
    interface: Option<Interface>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    pub logging: Logging,
}

impl Transmit {
    pub async fn run(self) -> Result<()> {
        let servers = self
            .server
            .iter()
            .map(|server| self.credentials.client(server))
            .collect::<Result<_>>()?;
        let output = match self.udp {
            Some(to) => Output::Udp(udp::sender(to, self.ttl, self.interface)?, to),
            None => Output::Lines,
        };
        transmitter::run(servers, &self.channel, output, process::stop_signal()?).await
    }
}
