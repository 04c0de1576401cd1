//! Which server a transmitter asks, how long it waits, and when it turns to another.

use std::time::Duration;

use super::server_clock::ClockReading;
use crate::api::changes::{ChangeList, ChangesQuery};
use crate::client::{self, Client};
use crate::uptime::Uptime;

/// How long past the requested hold time a poll may go unanswered before the server counts as down.
/// The timeout doubles each time that all servers have failed.
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
/// The timeout for a snapshot or for a further part of an answer, which take a while to build.
const PART_TIMEOUT: Duration = Duration::from_secs(3);
/// The limit on a request's timeout, however often it has doubled.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(30);
/// A request that fails this long after its timeout shows that this process stood still. It is
/// repeated, and not held against the server.
const STALL_MARGIN: Duration = Duration::from_millis(250);
/// The pause after all servers have failed once. It doubles with each further round of failures.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The limit on the pause after all servers have failed.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A server's change feed: a real one over HTTP, or one in the simulation.
pub trait ChangeSource {
    /// Returns the server's address, for messages.
    fn address(&self) -> &str;

    /// Requests the schedule changes that `query` asks for, and fails after `timeout`.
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

/// One answer of a server's change feed, with the timing of the request.
pub struct FeedAnswer {
    pub list: ChangeList,
    /// The sample of the server's clock that the answer gives.
    pub reading: ClockReading,
    /// How long the server was allowed to delay its answer while nothing changed.
    pub hold: Duration,
}

/// The servers that a transmitter can follow, with the state of failover and backoff.
///
/// After each [`request_changes`](Self::request_changes), call [`accept`](Self::accept) with the
/// answer or [`handle_failure`](Self::handle_failure) with the error.
pub struct Servers<S> {
    sources: Vec<S>,
    uptime: Uptime,
    /// The index of the server to ask next.
    asked: usize,
    /// The index of the server whose answers are being used.
    followed: usize,
    /// How many requests have failed in a row.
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

    /// Returns the address of the server to ask next.
    pub fn address(&self) -> &str {
        self.sources[self.asked].address()
    }

    /// The index of the server whose answers are being used.
    pub fn followed(&self) -> usize {
        self.followed
    }

    /// Long-polls the current server for changes. The server may delay its answer for up to `hold`
    /// while nothing changes.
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
                // A time-out that comes this late was this process standing still, and says nothing
                // of the server.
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

    /// Returns the factor for timeouts and pauses: 1, doubled for each round in which all servers
    /// failed, up to 32.
    fn backoff_factor(&self) -> u32 {
        1 << (self.failures / self.sources.len() as u32).min(5)
    }

    /// Records that a server has answered, and returns whether the answer is to be used.
    ///
    /// While the followed server's finality is stalled, as when it is cut off from its database,
    /// the others are tried in between. A server that is stalled too is not followed: switching to
    /// and fro would turn every difference between their clocks into a clock step.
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

    /// Records a failed request and turns to the next server, with a pause if all have failed. The
    /// first failure in a row is logged, after the words in `consequence`.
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
