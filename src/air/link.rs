//! The transmitter's hold on the service: which server to ask, and what time it is there.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::Notify;

use crate::api::status::Status;
use crate::client::Client;

/// Bounds the memory that a very long lead takes on each channel.
const MOST_SLOTS_AHEAD: u64 = 100_000;

pub struct Link {
    servers: Vec<Client>,
    in_use: AtomicUsize,
    pub epoch: Timestamp,
    pub slot_us: u64,
    /// How often to ask for news.
    pub poll: Duration,
    /// How many slots to fetch ahead.
    pub reach: u64,
    pub restored: Notify,
    origin: Instant,
    /// The slot clock minus the time since `origin`.
    offset_us: AtomicI64,
}

/// A status, and when it was asked for and came.
pub struct Reading {
    pub status: Status,
    pub asked: Instant,
    pub answered: Instant,
}

impl Link {
    pub fn new(servers: Vec<Client>, in_use: usize, first: &Reading) -> Self {
        let (slot_us, lead) = (
            first.status.slot_duration_us.max(1),
            first.status.lead_slots,
        );
        Self {
            servers,
            in_use: in_use.into(),
            epoch: first.status.epoch,
            slot_us,
            poll: Duration::from_micros((lead.saturating_mul(slot_us) / 4).clamp(5_000, 250_000)),
            reach: lead.clamp(1, MOST_SLOTS_AHEAD) + 1,
            restored: Notify::new(),
            origin: first.asked + (first.answered - first.asked) / 2,
            offset_us: first.status.now_us.cast_signed().into(),
        }
    }

    pub fn server(&self) -> &Client {
        &self.servers[self.in_use.load(Relaxed) % self.servers.len()]
    }

    pub fn try_next_server(&self) {
        self.in_use.fetch_add(1, Relaxed);
    }

    /// Waits after a failure, but no longer than until a server answers again.
    pub async fn pause(&self, backoff: &mut Backoff) {
        tokio::select! {
            () = backoff.wait() => {}
            () = self.restored.notified() => {}
        }
    }

    pub fn servers(&self) -> usize {
        self.servers.len()
    }

    /// The server read its clock at some time between the question and the answer. Ours moves only
    /// as far as that proves it wrong, so it follows drift and ignores slow answers.
    pub fn set_clock(&self, reading: &Reading) {
        let offset_at = |at: Instant| {
            reading.status.now_us.cast_signed() - (at - self.origin).as_micros() as i64
        };
        self.offset_us.store(
            self.offset_us
                .load(Relaxed)
                .clamp(offset_at(reading.answered), offset_at(reading.asked)),
            Relaxed,
        );
    }

    /// The slot clock, from the epoch.
    pub fn now_us(&self) -> u64 {
        (self.origin.elapsed().as_micros() as u64)
            .saturating_add_signed(self.offset_us.load(Relaxed))
    }

    pub fn current_slot(&self) -> u64 {
        self.now_us() / self.slot_us
    }
}

/// Waits that double after each failure, up to two seconds.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub async fn wait(&mut self) {
        tokio::time::sleep(
            Duration::from_millis(50 << self.failures.min(6)).min(Duration::from_secs(2)),
        )
        .await;
        self.failures = self.failures.saturating_add(1);
    }
}
