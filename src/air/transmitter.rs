//! `lacecast transmit`: watches the service, and keeps a fetcher for each channel and one sender.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::feed::Feeds;
use super::fetch::{FIRST_CONTENTS, Fetcher};
use super::link::{Backoff, Link, Reading};
use super::sender::{self, Counts, Output};
use crate::client::{self, Client};

/// A server that takes longer to answer counts as down.
const PATIENCE: Duration = Duration::from_secs(1);

/// Sends the listed channels, or with none listed all of them, until `stop`.
pub async fn run(
    servers: Vec<Client>,
    channels: &[u32],
    output: Output,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let counts = Arc::new(Counts::default());
    let servers = servers
        .into_iter()
        .map(|server| server.with_timeout(PATIENCE))
        .collect();
    tokio::select! {
        outcome = transmit(servers, channels, output, counts.clone()) => outcome,
        () = warn_of_skips(&counts) => Ok(()),
        () = stop => {
            let Counts { sent, not_final, skipped_slots, send_errors } = &*counts;
            let [sent, not_final, skipped_slots, send_errors] = [sent, not_final, skipped_slots, send_errors].map(|count| count.load(Relaxed));
            tracing::info!(sent, not_final, skipped_slots, send_errors, "stopped");
            Ok(())
        }
    }
}

async fn transmit(
    servers: Vec<Client>,
    channels: &[u32],
    output: Output,
    counts: Arc<Counts>,
) -> Result<()> {
    let (in_use, first) = first_contact(&servers).await?;
    let link = Arc::new(Link::new(servers, in_use, &first));
    let mut station = Station {
        link: link.clone(),
        channels,
        feeds: Arc::default(),
        started: BTreeSet::new(),
        fetchers: JoinSet::new(),
    };
    station.start_fetchers(first.status.last_channel);
    for channel in channels
        .iter()
        .filter(|channel| !station.started.contains(channel))
    {
        tracing::warn!("channel {channel} does not exist yet; waiting for it");
    }

    // All channels go on air in the same slot, so that a receiver finds none of them late.
    let (feeds, expected, (failed, failure)) = (
        station.feeds.clone(),
        station.started.len(),
        oneshot::channel(),
    );
    std::thread::Builder::new()
        .name("sender".into())
        .spawn(move || {
            let waiting = Instant::now();
            while feeds.lock().len() < expected && waiting.elapsed() < 2 * FIRST_CONTENTS {
                std::thread::sleep(Duration::from_millis(1));
            }
            tracing::info!(
                server = link.server().server(),
                channels = expected,
                "on air"
            );
            failed
                .send(sender::run(&link, &feeds, &output, &counts))
                .ok();
        })?;
    tokio::select! {
        outcome = station.watch() => outcome,
        error = failure => Err(error?.into()),
    }
}

async fn read_status(server: &Client) -> client::Result<Reading> {
    let asked = Instant::now();
    Ok(Reading {
        status: server.status().await?,
        asked,
        answered: Instant::now(),
    })
}

/// Waits for any server. A refusal, such as of the token, is not worth waiting out.
async fn first_contact(servers: &[Client]) -> Result<(usize, Reading)> {
    let (mut backoff, mut warned) = (Backoff::default(), false);
    loop {
        for (index, server) in servers.iter().enumerate() {
            // The second answer comes over an open connection, and so tells the time better.
            match async { read_status(server).await.and(read_status(server).await) }.await {
                Ok(reading) => return Ok((index, reading)),
                Err(error) if error.status().is_some_and(|status| status < 429) => {
                    return Err(error.into());
                }
                Err(error) if !warned => tracing::warn!("{error}"),
                Err(_) => {}
            }
        }
        warned = true;
        backoff.wait().await;
    }
}

struct Station<'a> {
    link: Arc<Link>,
    channels: &'a [u32],
    feeds: Arc<Feeds>,
    started: BTreeSet<u32>,
    fetchers: JoinSet<()>,
}

impl Station<'_> {
    fn start_fetchers(&mut self, last_channel: u32) {
        let all =
            (self.started.len() as u32 + 1..=last_channel).filter(|_| self.channels.is_empty());
        for channel in all.chain(
            self.channels
                .iter()
                .copied()
                .filter(|channel| *channel <= last_channel),
        ) {
            if self.started.insert(channel) {
                self.fetchers
                    .spawn(Fetcher::run(channel, self.link.clone(), self.feeds.clone()));
            }
        }
    }

    /// Follows the clock and new channels, and moves on from a server that is down or cut off
    /// from its database.
    async fn watch(&mut self) -> Result<()> {
        let (link, mut failures, mut backoff) = (self.link.clone(), 0, Backoff::default());
        loop {
            let server = link.server();
            match read_status(server).await {
                Ok(reading) => {
                    let status = &reading.status;
                    let same =
                        status.epoch == link.epoch && status.slot_duration_us == link.slot_us;
                    ensure!(
                        same,
                        "{} serves another schedule, of epoch {}; restart to follow it",
                        server.server(),
                        status.epoch
                    );
                    link.set_clock(&reading);
                    self.start_fetchers(status.last_channel);
                    if std::mem::take(&mut failures) > 0 {
                        tracing::info!(server = server.server(), "connected again");
                        link.restored.notify_waiters();
                    }
                    if status.final_through < status.current_slot + status.lead_slots.div_ceil(2) {
                        link.try_next_server();
                    }
                    backoff = Backoff::default();
                    sleep(link.poll).await;
                }
                Err(error) => {
                    if failures == 0 {
                        tracing::warn!("keeping the last known cycle on air: {error}");
                    }
                    failures += 1;
                    link.try_next_server();
                    if failures % link.servers() == 0 {
                        backoff.wait().await;
                    }
                }
            }
        }
    }
}

async fn warn_of_skips(counts: &Counts) {
    let mut known = 0;
    loop {
        sleep(Duration::from_secs(1)).await;
        let total = counts.skipped_slots.load(Relaxed);
        if total > std::mem::replace(&mut known, total) {
            tracing::warn!(
                skipped_slots = total,
                "late slots were skipped; the machine is too busy, or the slots are too short for it"
            );
        }
    }
}
