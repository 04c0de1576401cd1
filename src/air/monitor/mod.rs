//! `lacecast monitor`: checks that each page and file really arrives within its window.
//!
//! [`Monitor::run`] starts a thread for each input, which passes each packet and its time of
//! arrival to one shared `GapTracker`. If there is a server, it is asked every second which pages
//! are due. When the watch (the time of monitoring) ends, the tracker makes a
//! [`MonitorReport`].
//!
//! `gaps.rs` judges pages, `files.rs` judges files, and `rules.rs` checks placement rules. None
//! reads a clock: each time is an argument, counted from the start of the watch. Extras never help
//! a page or a file to pass.

mod files;
mod gaps;
mod rules;
#[cfg(test)]
mod tests;

use std::io::{self, BufRead, Read};
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::packet::{HeardPacket, Packet};
use super::udp::{self, Sources};
use crate::api::changes::ChangesQuery;
use crate::client::{self, Client};
use gaps::GapTracker;

pub use files::FileReport;
pub use gaps::MonitorReport;
pub use rules::{Breach, BrokenRule};

/// The longest JSON line that is read. The line of the largest page is shorter.
const LINE_BYTES: u64 = 128 * 1024;

/// The inputs and settings for one run of `lacecast monitor`, which checks that each page and file
/// arrives within its window.
pub struct Monitor {
    /// The UDP sockets to listen on. With none, JSON lines are read from standard input.
    pub sockets: Vec<UdpSocket>,
    pub sources: Sources,
    /// The server to ask which pages are due. Without one, only the pages that arrive are judged.
    pub server: Option<Client>,
    /// The channels to judge, or empty for all. Files are judged only if this is empty.
    pub channels: Vec<u32>,
    /// How much later than its window and one slot a packet may arrive, and still pass.
    pub tolerance: Duration,
    /// The least time that the watch is to last. If a live input ends sooner, the rest of this time
    /// counts as silence.
    pub at_least: Duration,
}

impl Monitor {
    /// Watches until `stop` completes or the input ends, and reports on every page and file. Fails
    /// if an input fails, or the first request to the server does.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<MonitorReport> {
        let gaps = Arc::new(Mutex::new(GapTracker::default()));
        let started = Instant::now();
        let (ended, mut end) = mpsc::unbounded_channel();
        let mut inputs: Vec<_> = self.sockets.drain(..).map(Some).collect();
        if inputs.is_empty() {
            inputs.push(None);
        }
        // Each input has a thread, which notes an arrival at once, whatever else is going on.
        for socket in inputs {
            let handler = InputHandler {
                gaps: gaps.clone(),
                sources: self.sources.clone(),
                channels: self.channels.clone(),
                started,
            };
            let ended = ended.clone();
            std::thread::Builder::new()
                .name("receiver".into())
                .spawn(move || {
                    let outcome = match socket {
                        Some(socket) => Err(udp::receive_each(&socket, |datagram, sender| {
                            handler.handle_datagram(datagram, sender)
                        })),
                        None => receive_lines(&handler),
                    };
                    ended.send(outcome).ok();
                })?;
        }

        let mut position = ChangesQuery::default();
        self.fetch_changes(&gaps, started, &mut position).await?;
        let follow = async {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                self.fetch_changes(&gaps, started, &mut position).await.ok();
            }
        };
        let ended = tokio::select! {
            () = stop => false,
            () = follow => false,
            Some(outcome) = end.recv() => outcome.map(|()| true)?,
        };
        let now = started.elapsed();
        let watched = Mutex::new(std::mem::take(&mut *gaps.lock()));
        if let Err(error) = self.fetch_changes(&watched, started, &mut position).await {
            tracing::warn!("judging by the pages last listed: {error}");
        }
        let gaps = watched.into_inner();
        Ok(gaps.report(
            if ended && gaps.is_live() {
                now.max(self.at_least)
            } else {
                now
            },
            self.tolerance,
        ))
    }

    /// Fetches the server's changes since `position`, tells `gaps` which pages are due, and
    /// advances `position`. Does nothing if there is no server.
    async fn fetch_changes(
        &self,
        gaps: &Mutex<GapTracker>,
        started: Instant,
        position: &mut ChangesQuery,
    ) -> client::Result<()> {
        let Some(server) = &self.server else {
            return Ok(());
        };
        loop {
            let asked = started.elapsed();
            let list = match server.changes(position).await {
                Err(error) if error.status() == Some(410) && !position.is_start() => {
                    *position = ChangesQuery::default();
                    continue;
                }
                answer => answer?,
            };
            *position = list.next_query();
            let mut gaps = gaps.lock();
            gaps.record_server_time(list.slot_duration_us, list.now_us, asked..started.elapsed());
            for page in list.changes {
                // A page of another channel can break its rule by arriving on a watched one.
                gaps.rules.expect(&page);
                // A file can be on any channels, so only a watch of all can judge it.
                if self.channels.is_empty()
                    || page.file.is_none() && self.channels.contains(&page.channel)
                {
                    gaps.expect(page);
                }
            }
            if list.next_cursor.is_none() {
                return Ok(());
            }
        }
    }
}

/// The state of one of the monitor's input threads. It filters packets by sender and channel, and
/// passes them to the shared tracker with their time of arrival.
struct InputHandler {
    gaps: Arc<Mutex<GapTracker>>,
    sources: Sources,
    channels: Vec<u32>,
    started: Instant,
}

impl InputHandler {
    /// Passes a datagram to the tracker as a page's packet, or else as a file's FLUTE packet.
    fn handle_datagram(&self, datagram: &[u8], sender: IpAddr) {
        if !self.sources.admits(sender) {
            return self.handle_packet(None);
        }
        let at = self.started.elapsed();
        match Packet::from_datagram(datagram) {
            None if self.channels.is_empty() => {
                self.gaps.lock().handle_flute_datagram(datagram, at)
            }
            packet => self.handle_packet(packet.map(HeardPacket::from)),
        }
    }

    /// Passes a packet to the tracker, if its channel is watched. `None` counts as ignored, and
    /// stands for input that is malformed or from a sender that is not accepted.
    fn handle_packet(&self, heard: Option<HeardPacket>) {
        let at = self.started.elapsed();
        let is_watched = |heard: &HeardPacket| {
            self.channels.is_empty()
                || heard.file.is_none() && self.channels.contains(&heard.channel)
        };
        match heard {
            Some(heard) if is_watched(&heard) => self.gaps.lock().handle_packet(heard, at),
            Some(_) => {}
            None => self.gaps.lock().ignored += 1,
        }
    }
}

/// Reads JSON lines from standard input until it ends, and passes each to `handler`.
fn receive_lines(handler: &InputHandler) -> io::Result<()> {
    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    while input
        .by_ref()
        .take(LINE_BYTES)
        .read_until(b'\n', &mut line)?
        > 0
    {
        if line.len() as u64 == LINE_BYTES && !line.ends_with(b"\n") {
            input.skip_until(b'\n')?;
        }
        if !line.trim_ascii().is_empty() {
            handler.handle_packet(
                serde_json::from_slice(line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line)).ok(),
            );
        }
        line.clear();
    }
    Ok(())
}
