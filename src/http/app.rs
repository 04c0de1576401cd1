//! The HTTP interface. Each resource has a file with its handlers, wire types and OpenAPI entries.

mod access;
pub mod batch;
mod body;
pub mod channels;
mod conditions;
mod content;
mod front;
mod metrics;
mod openapi;
pub mod pages;
mod params;
mod plan;
pub mod problem;
mod server;
pub mod slots;
pub mod status;
mod stream;
mod tree;

use std::sync::Arc;

use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use access::{Access, Tokens};
pub use server::{Server, tls_acceptor};

use crate::limits;
use crate::service::{Service, background};
use problem::Problem;

/// On the answer to a change, the revision that holds it. On a request, the least revision to answer from.
const REVISION: HeaderName = HeaderName::from_static("lacecast-revision");

pub struct Config {
    pub access: Access,
    pub max_page_size: usize,
    pub max_connections: usize,
    pub max_streams: usize,
}

/// What the handlers share.
struct App {
    service: Service,
    config: Config,
    metrics: metrics::Metrics,
    streams: Places,
    batches: Places,
    plans: Places,
    long_reads: Arc<Semaphore>,
}

type AppState = axum::extract::State<Arc<App>>;

impl App {
    fn new(service: Service, config: Config) -> anyhow::Result<Self> {
        Ok(Self {
            metrics: metrics::Metrics::new(&service.metrics.registry)?,
            streams: Places::new(config.max_streams, "streams and waiting requests"),
            batches: Places::new(limits::CONCURRENT_BATCHES, "batches"),
            plans: Places::new(limits::CONCURRENT_PLANS, "plans"),
            long_reads: Arc::new(Semaphore::new(limits::CONCURRENT_LONG_READS)),
            service,
            config,
        })
    }

    /// Builds an answer of about `items` things: in place if that is quick, and otherwise where it
    /// holds up no transmitter.
    async fn build<R: IntoResponse>(&self, items: usize, answer: impl FnOnce() -> R + Send + 'static) -> Response {
        if items <= 1_000 {
            return answer().into_response();
        }
        // The turn goes with the work, which a client that hangs up does not stop.
        let turn = self.long_reads.clone().acquire_owned().await;
        background(move || (answer().into_response(), turn)).await.0
    }
}

/// A limit on how many of something run at once. No one queues for a place.
struct Places {
    free: Arc<Semaphore>,
    count: usize,
    what: &'static str,
}

impl Places {
    fn new(count: usize, what: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(count)), count, what }
    }

    fn take(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.free.clone().try_acquire_owned().map_err(|_| {
            let detail = format!("{} {} are running, which is the limit; retry in a moment", self.count, self.what);
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_requests", detail)
        })
    }

    fn taken(&self) -> usize {
        self.count - self.free.available_permits()
    }
}
