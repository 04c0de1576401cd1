//! Which server a transmitter asks, how long it waits, and when it turns to another.

use std::time::Duration;

use super::server_clock::ClockReading;
use crate::api::changes::{ChangeList, ChangesQuery};
use crate::client::{self, Client};
use crate::uptime::Uptime;

/// A server that is silent for this much longer than it was asked to be counts as down. It doubles with each failure.
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
/// For a further part of an answer, or a snapshot, which take a while to build.
const PART_TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(30);
const STALL_MARGIN: Duration = Duration::from_millis(250);
/// The pause after all servers have failed doubles between these two.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A server: one over HTTP, or one in the simulation.
pub trait ChangeSource {
    fn address(&self) -> &str;

    async fn changes(&self, query: &ChangesQuery, timeout: Duration) -> client::Result<ChangeList>;
}

impl ChangeSource for Client {
    fn address(&self) -> &str {
        self.server()
    }

    async fn changes(&self, query: &ChangesQuery, timeout: Duration) -> client::Result<ChangeList> {
        self.changes_within(query, timeout).await
    }
}

pub struct FeedAnswer {
    pub list: ChangeList,
    pub reading: ClockReading,
    /// How long the server was allowed to hold it.
    pub hold: Duration,
}

pub struct Servers<S> {
    sources: Vec<S>,
    uptime: Uptime,
    /// Which to ask next, and whose answers are being used.
    asked: usize,
    followed: usize,
    /// In a row.
    failures: u32,
}

impl<S: ChangeSource> Servers<S> {
    pub fn new(sources: Vec<S>, uptime: Uptime) -> Self {
        Self {
            sources,
            uptime,
            asked: 0,
            followed: 0,
            failures: 0,
        }
    }

    pub fn address(&self) -> &str {
        self.sources[self.asked].address()
    }

    /// The index of the server whose answers are being used.
    pub fn followed(&self) -> usize {
        self.followed
    }

    /// Lets the server hold the answer for up to `hold` while nothing changes.
    pub async fn request_changes(
        &self,
        query: &ChangesQuery,
        hold: Duration,
    ) -> client::Result<FeedAnswer> {
        // After a failure, the time and finality are wanted at once.
        let hold = if self.failures > 0 {
            Duration::ZERO
        } else {
            hold
        };
        let timeout = match query.since {
            Some(_) => POLL_TIMEOUT,
            None => PART_TIMEOUT,
        };
        let timeout = LONGEST_TIMEOUT.min(timeout * self.backoff_factor());
        let query = ChangesQuery {
            wait: Some(format!("{}us", hold.as_micros())),
            ..query.clone()
        };
        let (asked_us, list) = loop {
            let asked_us = (self.uptime)();
            match self.sources[self.asked]
                .changes(&query, hold + timeout)
                .await
            {
                Ok(list) => break (asked_us, list),
                // A time-out that comes this late was this process standing still, and says nothing of the server.
                Err(_)
                    if Duration::from_micros((self.uptime)() - asked_us)
                        > hold + timeout + STALL_MARGIN => {}
                Err(error) => return Err(error),
            }
        };
        let reading = ClockReading {
            server_us: list.now_us,
            earliest_us: asked_us.saturating_add(list.held_us),
            latest_us: (self.uptime)(),
        };
        Ok(FeedAnswer {
            list,
            reading,
            hold,
        })
    }

    fn backoff_factor(&self) -> u32 {
        1 << (self.failures / self.sources.len() as u32).min(5)
    }

    /// Says whether to use an answer. While the followed server's finality is stalled, as when it is cut
    /// off from its database, the others are tried in between. One that is no better is not followed:
    /// going to and fro would make every difference between their clocks a step.
    pub fn accept(&mut self, list: &ChangeList) -> bool {
        let current_slot = list.now_us / list.slot_duration_us.max(1);
        let is_stalled = list
            .final_through
            .is_some_and(|slot| slot < current_slot + list.lead_slots.div_ceil(2));
        let is_used = !is_stalled || self.asked == self.followed || self.failures > 0;
        if is_used && (self.asked != self.followed || self.failures > 0) {
            tracing::info!(server = self.address(), "connected");
            self.followed = self.asked;
        }
        self.failures = 0;
        if is_stalled {
            self.asked = (self.asked + 1) % self.sources.len();
        }
        is_used
    }

    /// Turns to the next server, after a pause if all have failed.
    pub async fn handle_failure(&mut self, error: &client::Error, consequence: &str) {
        let was_only_tried = self.failures == 0 && self.asked != self.followed;
        self.asked = (self.asked + 1) % self.sources.len();
        if was_only_tried {
            return;
        }
        if self.failures == 0 {
            tracing::warn!("{consequence}: {error}");
        }
        let pause = LONGEST_PAUSE.min(FIRST_PAUSE * self.backoff_factor());
        self.failures = self.failures.saturating_add(1);
        if self.failures.is_multiple_of(self.sources.len() as u32) {
            tokio::time::sleep(pause).await;
        }
    }
}
