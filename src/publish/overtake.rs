//! Watch mode: lets a change to a file with a short window overtake a long round.
//!
//! While a round compares files or waits for the server, it keeps reading notifications. A few
//! changed files are then compared and uploaded at once, by the same rules as in a round. This is
//! only a shortcut: the next round finds whatever it misses, and reports any error.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::time::{Instant, sleep_until};

use super::debounce::QUIET_TIME;
use super::local::LocalFile;
use super::notifier::Notification;
use super::requests;
use super::round::Publisher;
use super::rules::Source;
use super::watch_state::now;
use super::writers::OpenFiles;
use crate::limits;
use crate::units::SlotDuration;

/// The longest window with which a file may overtake.
const SHORT_WINDOW: Duration = Duration::from_secs(60);
/// The most files that overtake at once. Those with the shortest windows are chosen.
const MAX_FILES: usize = 64;
/// How many requests for overtaking files are under way at once.
const CONCURRENT_REQUESTS: usize = limits::CONCURRENT_UPLOADS / 2;

impl Publisher {
    /// Awaits `work`, and meanwhile lets changes overtake. The paths in `in_flight`, which `work`
    /// is sending, must wait, since the two requests could arrive in either order.
    pub(super) async fn with_overtaking<T>(
        &mut self,
        work: impl Future<Output = T>,
        in_flight: &[&str],
    ) -> T {
        let mut work = pin!(work);
        loop {
            let due = self.watch.overtaking.due;
            tokio::select! {
                done = &mut work => return done,
                event = self.notifier.next() => self.note_change(event),
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            }
            self.overtake_if_due(in_flight).await;
        }
    }

    /// Reads the waiting notifications, and sends the changed files if it is time to.
    pub(super) async fn overtake_if_due(&mut self, in_flight: &[&str]) {
        while let Some(event) = self.notifier.try_next() {
            self.note_change(event);
        }
        let is_due = |due: &mut Instant| *due <= Instant::now();
        if self.watch.overtaking.due.take_if(is_due).is_none() {
            return;
        }
        // A file that is held back requests a later round. Look at that file again at that time.
        let next_round_at = self.watch.next_round_at.take();
        self.overtake(in_flight).await.ok();
        if let Some(time) = self.watch.next_round_at {
            self.watch.overtaking.request_in(time.saturating_sub(now()));
        }
        self.watch.next_round_at = self
            .watch
            .next_round_at
            .into_iter()
            .chain(next_round_at)
            .min();
    }

    /// Whether a file's changes may overtake. A film's may not, since a film is checked as a whole.
    pub(super) fn may_overtake(&self, file: &LocalFile, slot: SlotDuration) -> bool {
        let window = Duration::from(slot.times(file.window.get().into()));
        let is_film = matches!(self.rules.source, Source::Film { .. });
        self.is_watching && !self.is_dry_run && !is_film && window <= SHORT_WINDOW
    }

    fn note_change(&mut self, event: Notification) {
        if self.notifier.handle_event(event, &mut self.watch) {
            self.watch.request_round_in(QUIET_TIME);
            self.watch.overtaking.request_in(QUIET_TIME);
        }
    }

    /// Uploads the changed files that have short windows and are ready.
    async fn overtake(&mut self, in_flight: &[&str]) -> Result<()> {
        let changed = std::mem::take(&mut self.watch.overtaking.changed);
        if changed.is_empty() {
            return Ok(());
        }
        let client = self.client.clone();
        let server = requests::server_info(&client).await?;
        let mut files = self.rules.find_among(&changed, server.slot)?;
        files.retain(|file| self.may_overtake(file, server.slot));
        files.sort_by_key(|file| file.window);
        files.truncate(MAX_FILES);
        if files.is_empty() {
            return Ok(());
        }
        let writers = OpenFiles::scan();
        let look_ups = stream::iter(&files).map(|file| client.file(file.path.as_str()));
        let on_air: Vec<_> = look_ups.buffered(CONCURRENT_REQUESTS).try_collect().await?;
        let mut ready = Vec::new();
        for (file, old) in files.into_iter().zip(on_air) {
            let real = file.real.clone();
            let decided = if in_flight.contains(&file.path.as_str()) {
                self.watch.request_round_in(QUIET_TIME);
                Ok(None)
            } else {
                self.compare_if_ready(file, old.as_ref(), &writers, &server)
            };
            match decided {
                Ok(Some(wanted)) => ready.extend(wanted.action.map(|action| (wanted, action))),
                Ok(None) => drop(self.watch.overtaking.changed.insert(real)),
                Err(_) => {}
            }
        }
        let bar = ProgressBar::hidden();
        let uploads = stream::iter(&ready).map(|(wanted, _)| requests::put(&client, wanted, &bar));
        let sent: Vec<_> = uploads.buffered(CONCURRENT_REQUESTS).collect().await;
        for ((wanted, action), sent) in ready.iter().zip(sent) {
            if let Ok(file) = sent {
                let overtaking = &mut self.watch.overtaking;
                overtaking.sent.insert(file.path.clone());
                overtaking
                    .unreported
                    .push(wanted.reported(*action, Some(file)));
            }
        }
        Ok(())
    }
}
