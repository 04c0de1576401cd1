//! Limits on how much runs at once.

use std::sync::Arc;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::problem::Problem;

/// A limit on how many of something run at once. No one queues for a place.
pub struct Quota {
    free: Arc<Semaphore>,
    count: usize,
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

    pub fn try_acquire(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.free.clone().try_acquire_owned().map_err(|_| {
            let detail = format!(
                "{} {} are running, which is the limit; retry in a moment",
                self.count, self.what
            );
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_requests", detail)
        })
    }

    pub fn in_use(&self) -> usize {
        self.count - self.free.available_permits()
    }
}
