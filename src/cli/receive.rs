use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::DecimalBytes;

use super::process::{self, Logging};
use super::terminal::{self, say, seconds};
use crate::air::receive::{self, Arrival, Report};
use crate::air::udp::{self, Interface};
use crate::text::counted;
use crate::units::Micros;

/// Receive the files that are on air into a folder; it needs no server
///
/// Each file is checked, and then takes the place of its old version in one step. Nothing is ever deleted.
#[derive(Args)]
pub struct Receive {
    /// Created if it is missing
    folder: PathBuf,
    /// Receive datagrams on this unicast, multicast or broadcast HOST:PORT; repeat it for each channel's
    #[arg(long, required = true, value_name = "ADDRESS", value_parser = |text: &str| udp::resolve(text, 4000))]
    udp: Vec<SocketAddr>,
    /// The interface to join a group on: its IPv4 address, or for IPv6 its name or index
    #[arg(long)]
    interface: Option<Interface>,
    /// How long to listen [default: until Ctrl-C]
    #[arg(long)]
    duration: Option<Micros>,
    /// Print one JSON report at the end, and log each file as it comes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub logging: Logging,
}

impl Receive {
    pub async fn run(self) -> Result<()> {
        let signal = process::stop_signal()?;
        let mut sockets = Vec::new();
        for address in &self.udp {
            let socket = udp::receiver(*address, self.interface)?;
            tracing::info!("listening on {}", socket.local_addr()?);
            sockets.push(socket);
        }
        let duration = self.duration.map(Duration::from).unwrap_or_default();
        let stop = async {
            tokio::select! {
                () = signal => {}
                () = tokio::time::sleep(duration), if !duration.is_zero() => {}
            }
        };
        let is_json = self.json;
        let tell = move |file: &Arrival| {
            let line = format!(
                "{}, {}, after {}",
                file.path,
                DecimalBytes(file.size),
                seconds(file.after_us)
            );
            if is_json {
                tracing::info!("received {line}");
            } else {
                say(format!("{:.0}  {line}", file.at)).ok();
            }
        };
        let report = receive::run(sockets, &self.folder, stop, tell).await?;
        let printed = if self.json {
            terminal::json(&report)
        } else {
            print(&report)
        };
        if let [first, ..] = &report.incomplete[..] {
            let files = counted(report.incomplete.len() as u64, "file");
            anyhow::bail!(
                "{files} did not come whole, such as {first:?}; mend what any warning above names, and listen for a whole window, on every channel"
            );
        }
        ensure!(
            report.ok,
            "no file came; is a transmitter sending here, and was a whole window heard?"
        );
        printed
    }
}

fn print(report: &Report) -> Result<()> {
    say(format!(
        "{} from {}, with a loss of {:.1}%.",
        counted(report.files.len() as u64, "file"),
        counted(report.packets, "packet"),
        100.0 * report.loss
    ))
}
