use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::Result;
use clap::{Args, value_parser};

use super::input::BadInput;
use super::process::{self, Logging};
use super::remote::{Credentials, DEFAULT_SERVER};
use crate::air::transmit;
use crate::air::transmit::follower::Settings;
use crate::air::transmit::output::Routes;
use crate::air::udp::{self, Interface};
use crate::api::channel_set::ChannelSet;
use crate::page::Name;
use crate::units::Micros;
use crate::uptime;

const NO_CHANNEL_TWICE: &str =
    "--udp is given twice with no channel; write CHANNEL=ADDRESS for all but one";

/// Send each slot at its start, as JSON Lines or UDP datagrams
#[derive(Args)]
pub struct Transmit {
    /// The server's address; repeat it for servers to fail over to
    #[arg(long, env = "LACECAST_SERVER", default_value = DEFAULT_SERVER, value_name = "URL", value_delimiter = ',')]
    server: Vec<String>,
    /// Send this channel; may be repeated [default: all, new ones included]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    channel: Vec<u32>,
    /// Send datagrams to this unicast, multicast or broadcast HOST:PORT; may be repeated. With CHANNEL= it is
    /// that channel's, and without, that of all others [default: lines on standard output]
    #[arg(long, value_name = "[CHANNEL=]ADDRESS", value_parser = destination)]
    udp: Vec<(Option<u32>, SocketAddr)>,
    /// Send a late slot up to this long after its start; 0 drops a slot once it is over
    #[arg(long, default_value = "1s", value_name = "DURATION")]
    max_late: Micros,
    /// The name that the server lists this transmitter by [default: the host's name and the process id]
    #[arg(long, value_parser = Name::new)]
    name: Option<Name>,
    /// Send all files in one FLUTE session of this TSI, for receivers that follow only one [default: one for each file]
    #[arg(long, value_name = "N")]
    tsi: Option<u32>,
    /// The datagrams' time to live [default: the system's, which is 1 for multicast]
    #[arg(long, requires = "udp")]
    ttl: Option<u8>,
    /// The interface to send from: its IPv4 address, or for IPv6 its name or index
    #[arg(long, requires = "udp")]
    interface: Option<Interface>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    pub logging: Logging,
}

fn destination(text: &str) -> Result<(Option<u32>, SocketAddr), String> {
    let Some((channel, address)) = text.split_once('=') else {
        return Ok((None, udp::resolve(text, 5000)?));
    };
    match channel.trim().parse() {
        Ok(channel @ 1..) => Ok((Some(channel), udp::resolve(address, 5000)?)),
        _ => Err("a channel is a number from 1, as in 2=239.255.0.2:5000".into()),
    }
}

impl Transmit {
    pub async fn run(self) -> Result<()> {
        let servers = self
            .server
            .iter()
            .map(|server| self.credentials.client(server))
            .collect::<Result<_>>()?;
        let settings = Settings {
            name: self
                .name
                .as_ref()
                .map_or_else(default_name, |name| name.as_str().into()),
            channels: self.channels()?,
            max_late: self.max_late.into(),
            tsi: self.tsi,
            uptime: uptime::now_us,
        };
        let mut routes = None;
        if !self.udp.is_empty() {
            routes = Some(Routes::new(&self.udp, self.ttl, self.interface)?);
        }
        transmit::run(servers, settings, routes, process::stop_signal()?).await
    }

    /// Those of `--channel`, or else all that have somewhere to go.
    fn channels(&self) -> Result<ChannelSet, BadInput> {
        let mut routed = BTreeSet::new();
        for (channel, _) in &self.udp {
            if !routed.insert(*channel) {
                let why = match channel {
                    Some(channel) => {
                        format!("--udp gives channel {channel} two addresses; keep one")
                    }
                    None => NO_CHANNEL_TWICE.into(),
                };
                return Err(BadInput(why));
            }
        }
        let all_are_routed = routed.is_empty() || routed.contains(&None);
        for channel in &self.channel {
            if !all_are_routed && !routed.contains(&Some(*channel)) {
                return Err(BadInput(format!(
                    "channel {channel} has no address; add --udp {channel}=ADDRESS"
                )));
            }
        }
        Ok(match self.channel[..] {
            [] if all_are_routed => ChannelSet::all(),
            [] => ChannelSet::of(routed.into_iter().flatten()),
            _ => ChannelSet::of(self.channel.iter().copied()),
        })
    }
}

fn default_name() -> String {
    #[cfg(unix)]
    let host = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
    #[cfg(not(unix))]
    let host = "transmitter";
    format!("{host}-{}", std::process::id())
}
