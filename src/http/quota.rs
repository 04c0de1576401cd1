//! Limits on how much runs at once.

use std::sync::Arc;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::problem::Problem;

/// A limit on how many requests of one kind run at once. A request over the limit is refused
/// instead of queued.
pub struct Quota {
    free: Arc<Semaphore>,
    /// The most permits that may be held at once.
    count: usize,
    /// The plural name of the limited work, such as "uploads", for the error message.
    what: &'static str,
}

impl Quota {
    pub fn new(count: usize, what: &'static str) -> Self {
        Self {
            free: Arc::new(Semaphore::new(count)),
            count,
            what,
        }
    }

    /// Takes a permit, which is returned when it is dropped. Fails with a 429 if none is free.
    pub fn try_acquire(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.free.clone().try_acquire_owned().map_err(|_| {
            let detail = format!(
                "{} {} are running, which is the limit; retry in a moment",
                self.count, self.what
            );
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_requests", detail)
        })
    }

    /// Returns how many of the quota's permits are held now.
    pub fn in_use(&self) -> usize {
        self.count - self.free.available_permits()
    }
}
