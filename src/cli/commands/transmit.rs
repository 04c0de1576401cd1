use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, value_parser};

use crate::air::signing::Signer;
use crate::air::transmit;
use crate::air::transmit::follower::TransmitterSettings;
use crate::air::transmit::output::{Routes, Traffic};
use crate::air::udp::{self, Interface};
use crate::api::channel_set::ChannelSet;
use crate::cli::config_file::ConfigFlag;
use crate::cli::input::{BadInput, read_key};
use crate::cli::process::{self, LogFlags};
use crate::cli::server_flags::{CredentialFlags, DEFAULT_SERVER};
use crate::page::Name;
use crate::units::{Micros, Share};
use crate::uptime;

/// The error message for two `--udp` addresses that both lack a `WHAT=` prefix.
const TWO_DEFAULT_ADDRESSES: &str =
    "--udp is given twice with no channel; write CHANNEL=ADDRESS for all but one";

/// Send each slot at its start, as JSON Lines or UDP datagrams
#[derive(Args)]
pub struct TransmitCommand {
    /// The server's address; repeat it for servers to fail over to
    #[arg(long, env = "LACECAST_SERVER", default_value = DEFAULT_SERVER, value_name = "URL", value_delimiter = ',')]
    server: Vec<String>,
    /// Send this channel; may be repeated [default: all, new ones included]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    channel: Vec<u32>,
    /// Send datagrams to this unicast, multicast or broadcast HOST:PORT; may be repeated. With a
    /// channel's number, pages=, files= or raptorq= before it, it gets only those packets, and
    /// without, all the others [default: lines on standard output]
    #[arg(long, value_name = "[WHAT=]ADDRESS", value_parser = parse_destination)]
    udp: Vec<(Traffic, SocketAddr)>,
    /// Repeat pages and files in idle slots, until each channel is this full, such as 80% [default
    /// with no SHARE: 100%]
    #[arg(long, value_name = "SHARE", num_args = 0..=1, default_missing_value = "100%")]
    fill: Option<Share>,
    /// Sign files, pages and the roll with this Ed25519 private key in PEM, for `receive --trust`
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Send a late slot up to this long after its start; 0 drops a slot once it is over
    #[arg(long, default_value = "1s", value_name = "DURATION")]
    max_late: Micros,
    /// The name that the server lists this transmitter by [default: the host's name and the process
    /// id]
    #[arg(long, value_parser = Name::new)]
    name: Option<Name>,
    /// Send all files in one FLUTE session of this TSI, for receivers that follow only one
    /// [default: one for each file]
    #[arg(long, value_name = "N")]
    tsi: Option<u32>,
    /// The datagrams' time to live [default: the system's, which is 1 for multicast]
    #[arg(long, requires = "udp")]
    ttl: Option<u8>,
    /// The interface to send from: its IPv4 address, or for IPv6 its name or index
    #[arg(long, requires = "udp")]
    interface: Option<Interface>,
    #[command(flatten)]
    config: ConfigFlag,
    #[command(flatten)]
    credentials: CredentialFlags,
    #[command(flatten)]
    pub logging: LogFlags,
}

/// Parses one `--udp [WHAT=]ADDRESS` into the packets that it selects and the address to send them
/// to. The default port is 5000.
fn parse_destination(text: &str) -> Result<(Traffic, SocketAddr), String> {
    let Some((what, address)) = text.split_once('=') else {
        return Ok((Traffic::Others, udp::resolve(text, 5000)?));
    };
    let traffic = match (what.trim(), what.trim().parse()) {
        ("pages", _) => Traffic::Pages,
        ("files", _) => Traffic::Files,
        ("raptorq", _) => Traffic::RaptorQ,
        (_, Ok(channel @ 1..)) => Traffic::Channel(channel),
        _ => return Err("a channel is a number from 1, as in 2=239.255.0.2:5000; or write pages=, files= or raptorq=".into()),
    };
    Ok((traffic, udp::resolve(address, 5000)?))
}

impl TransmitCommand {
    /// Follows the server's schedule and sends its slots, until Ctrl-C or SIGTERM.
    pub async fn run(self) -> Result<()> {
        let signer = self
            .key
            .as_deref()
            .map(|path| read_key(path, Signer::from_pem));
        let servers = self
            .server
            .iter()
            .map(|server| self.credentials.client(server))
            .collect::<Result<_>>()?;
        let settings = TransmitterSettings {
            name: self
                .name
                .as_ref()
                .map_or_else(default_name, |name| name.as_str().into()),
            channels: self.channels()?,
            max_late: self.max_late.into(),
            tsi: self.tsi,
            fill: self.fill,
            signer: signer
                .transpose()?
                .map(|signer| &*Box::leak(Box::new(signer))),
            uptime: uptime::now_us,
        };
        let mut routes = None;
        if !self.udp.is_empty() {
            routes = Some(Routes::new(&self.udp, self.ttl, self.interface)?);
        }
        transmit::run(servers, settings, routes, process::stop_signal()?).await
    }

    /// Returns the channels to send: those of `--channel`, or else every channel that `--udp` has
    /// an address for. Fails if `--udp` gives the same packets two addresses, or a chosen channel
    /// none.
    fn channels(&self) -> Result<ChannelSet, BadInput> {
        let mut routed = BTreeSet::new();
        for (traffic, _) in &self.udp {
            if !routed.insert(*traffic) {
                return Err(BadInput(match traffic {
                    Traffic::Channel(channel) => {
                        format!("--udp gives channel {channel} two addresses; keep one")
                    }
                    Traffic::Others => TWO_DEFAULT_ADDRESSES.into(),
                    _ => "--udp gives one kind of packet two addresses; keep one".into(),
                }));
            }
        }
        let channel_of = |traffic: &Traffic| match traffic {
            Traffic::Channel(channel) => Some(*channel),
            _ => None,
        };
        // This is `None` if some address takes packets of every channel.
        let routed: Option<Vec<u32>> = routed.iter().map(channel_of).collect();
        let routed = routed.unwrap_or_default();
        let all_are_routed = routed.is_empty();
        for channel in &self.channel {
            if !all_are_routed && !routed.contains(channel) {
                return Err(BadInput(format!(
                    "channel {channel} has no address; add --udp {channel}=ADDRESS"
                )));
            }
        }
        Ok(match self.channel[..] {
            [] if all_are_routed => ChannelSet::all(),
            [] => ChannelSet::of(routed),
            _ => ChannelSet::of(self.channel.iter().copied()),
        })
    }
}

/// Returns the transmitter's name for when `--name` is not given: `HOST-PID`.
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
