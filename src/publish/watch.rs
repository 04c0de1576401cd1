//! Watch mode: runs a round of publishing whenever the system reports a change to the files.

use std::time::Duration;

use anyhow::{Error, Result};
use tokio::time::{Instant, sleep, sleep_until};

use super::debounce::QUIET_TIME;
use super::report::RoundReport;
use super::reporter::Reporter;
use super::round::Publisher;
use super::watch_state::now;
use crate::client;
use crate::units::SlotDuration;

/// How long watch mode waits after a whole round has failed, as when the server is down.
const ROUND_RETRY_DELAY: Duration = Duration::from_secs(2);
/// How long watch mode waits for a notification before it runs a round anyway. Some changes bring
/// none: a link that is pointed elsewhere, or a write from another machine.
const RESCAN_INTERVAL: Duration = Duration::from_secs(30);
/// How long a round has to send the changes that caused it, before the urgent ones overtake it.
const OVERTAKING_DELAY: Duration = Duration::from_millis(300);
/// Rounds that send nothing are spaced out to take at most one part in this many of the time.
const IDLE_TIME_DIVISOR: u32 = 4;

/// Publishes, and then publishes again whenever files change, for ever.
///
/// `on_report` gets the report of each round that changes something. The first report may have no
/// changes, if nothing is held back. Returns only with an error: from `on_report`, or from the
/// first round if a retry would not help.
pub async fn run(
    mut publisher: Publisher,
    mut on_report: impl FnMut(&RoundReport) -> Result<()>,
) -> Result<()> {
    let mut has_reported = false;
    // Start watching before the first round: the server may not be up yet, and writes in the
    // meantime must be noticed. Errors are left for the first round to report.
    if let Ok(found) = publisher.rules.find(
        SlotDuration::from_micros(1_000).map_err(Error::msg)?,
        &mut Reporter::silent(),
    ) {
        (publisher.watch.folders, publisher.watch.single_files) =
            (found.folders, found.single_files);
        publisher
            .notifier
            .update_watches(&mut publisher.watch, &mut publisher.reporter);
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
                if is_first
                    && !error
                        .downcast_ref()
                        .is_some_and(client::Error::is_transient) =>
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
        let (watch, notifier) = (&mut publisher.watch, &mut publisher.notifier);
        // A newly watched folder may have changed before its watch began, so run another round.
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
                event = notifier.next() => {
                    if notifier.handle_event(event, watch) {
                        due = due.min(Instant::now() + QUIET_TIME);
                    }
                }
                () = sleep_until(due) => break,
            }
        }
        while let Some(event) = notifier.try_next() {
            notifier.handle_event(event, watch);
        }
        watch.overtaking.due = Some(Instant::now() + OVERTAKING_DELAY);
        publisher.with_overtaking(sleep_until(earliest), &[]).await;
    }
}
