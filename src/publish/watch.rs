//! Publishing again whenever the system says that something has changed.

use std::time::Duration;

use anyhow::{Error, Result};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::debounce::QUIET_TIME;
use super::notifier::Notifier;
use super::report::RoundReport;
use super::reporter::Reporter;
use super::round::{Publisher, now};
use crate::client;
use crate::units::SlotDuration;

const ROUND_RETRY_DELAY: Duration = Duration::from_secs(2);
/// Some changes bring no notification: a link that is pointed elsewhere, or a write from another machine.
const RESCAN_INTERVAL: Duration = Duration::from_secs(30);
/// Rounds that send nothing take no more than one part in this many of the time.
const IDLE_TIME_DIVISOR: u32 = 4;

/// Ends only on an error of the first round. `tell` gets that round, and each that changes something.
pub async fn run(
    mut publisher: Publisher,
    mut on_report: impl FnMut(&RoundReport) -> Result<()>,
) -> Result<()> {
    let (sender, mut events) = mpsc::unbounded_channel();
    let mut notifier = Notifier::new(sender);
    let mut has_reported = false;
    // The server may not be up yet, and what is written meanwhile must not go unnoticed. The first round reports any fault.
    if let Ok(found) = publisher.rules.find(
        SlotDuration::from_micros(1_000).map_err(Error::msg)?,
        &mut Reporter::silent(),
    ) {
        (publisher.watch.folders, publisher.watch.single_files) =
            (found.folders, found.single_files);
        notifier.update_watches(&mut publisher.watch, &mut publisher.reporter);
    }
    loop {
        let started = Instant::now();
        let is_first = !publisher.watch.has_published;
        let outcome = publisher.round().await;
        let mut earliest = Instant::now();
        match outcome {
            // The first round may hold everything, as when the files have only just been written.
            Ok(outcome) if outcome.changes.is_empty() && (has_reported || outcome.held > 0) => {
                earliest += (IDLE_TIME_DIVISOR - 1) * started.elapsed();
            }
            Ok(outcome) => {
                on_report(&outcome)?;
                has_reported = true;
            }
            Err(error)
                if is_first && !error.downcast_ref().is_some_and(client::Error::may_pass) =>
            {
                return Err(error);
            }
            Err(error) => {
                publisher
                    .reporter
                    .warn(format!("trying again, after this: {error:#}"));
                sleep(ROUND_RETRY_DELAY).await;
                publisher.watch.next_round_at = Some(now());
            }
        }
        let watch = &mut publisher.watch;
        // What happened in a folder before it was watched shows in the next round.
        if notifier.update_watches(watch, &mut publisher.reporter) {
            watch.request_round_in(QUIET_TIME);
        }
        let wanted = watch
            .next_round_at
            .take()
            .map_or(RESCAN_INTERVAL, |time| time.saturating_sub(now()));
        let mut due = Instant::now() + wanted.min(RESCAN_INTERVAL);
        loop {
            tokio::select! {
                Some(event) = events.recv() => {
                    if notifier.handle_event(event, watch) {
                        due = due.min(Instant::now() + QUIET_TIME);
                    }
                }
                () = sleep_until(due.max(earliest)) => break,
            }
        }
        while let Ok(event) = events.try_recv() {
            notifier.handle_event(event, watch);
        }
    }
}
