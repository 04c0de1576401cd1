//! What the handlers share.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName};
use axum::response::{IntoResponse, Response};
use tokio::sync::Semaphore;

use super::access::Access;
use super::metrics;
use super::quota::Quota;
use super::response_budget::ResponseBudget;
use super::transmitters::Transmitters;
use crate::limits;
use crate::service::{Service, background};

/// An answer of this many things takes about 0.2 ms to build.
const MAX_INLINE_ITEMS: usize = 256;

/// On the answer to a change, the revision that holds it. On a request, the least revision to answer from.
pub const REVISION: HeaderName = HeaderName::from_static("lacecast-revision");

/// The path under which a proxy serves the API, from `X-Forwarded-Prefix`, with no slash at its
/// end. Any value but a plain path counts as none, so a `Location` never leads to another host.
pub fn forwarded_prefix(headers: &HeaderMap) -> &str {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-._~%".contains(c);
    headers
        .get("x-forwarded-prefix")
        .and_then(|prefix| prefix.to_str().ok())
        .filter(|path| path.starts_with('/') && !path.contains("//") && path.chars().all(is_plain))
        .map_or("", |path| path.trim_end_matches('/'))
}

pub struct Config {
    pub access: Access,
    pub max_page_size: usize,
    pub max_file_size: u64,
    pub max_connections: usize,
    pub max_streams: usize,
}

pub struct App {
    pub service: Service,
    pub config: Config,
    pub metrics: metrics::HttpMetrics,
    pub streams: Quota,
    pub batches: Quota,
    pub plans: Quota,
    pub uploads: Quota,
    pub downloads: Quota,
    /// Plans that are too large to be in memory together take turns.
    pub planned_pages: Arc<Semaphore>,
    pub feed_parts: Semaphore,
    pub transmitters: Transmitters,
    pub response_budget: ResponseBudget,
    long_reads: Arc<Semaphore>,
}

pub type AppState = axum::extract::State<Arc<App>>;

impl App {
    pub fn new(service: Service, config: Config) -> anyhow::Result<Self> {
        Ok(Self {
            metrics: metrics::HttpMetrics::new(&service.metrics.registry)?,
            streams: Quota::new(config.max_streams, "streams and waiting requests"),
            batches: Quota::new(limits::CONCURRENT_BATCHES, "batches"),
            plans: Quota::new(limits::CONCURRENT_PLANS, "plans"),
            uploads: Quota::new(limits::CONCURRENT_UPLOADS, "uploads"),
            downloads: Quota::new(limits::CONCURRENT_DOWNLOADS, "downloads"),
            planned_pages: Arc::new(Semaphore::new(limits::PLAN_PAGES as usize)),
            feed_parts: Semaphore::new(limits::CONCURRENT_FEED_PARTS),
            transmitters: Transmitters::default(),
            response_budget: ResponseBudget::new(),
            long_reads: Arc::new(Semaphore::new(limits::CONCURRENT_LONG_READS)),
            service,
            config,
        })
    }

    /// Builds an answer of about `items` things: in place if that is quick, and otherwise where it
    /// holds up no transmitter.
    pub async fn build_response<R: IntoResponse>(
        &self,
        items: usize,
        answer: impl FnOnce() -> R + Send + 'static,
    ) -> Response {
        if items <= MAX_INLINE_ITEMS {
            return answer().into_response();
        }
        // The turn goes with the work, which a client that hangs up does not stop.
        let permit = self.long_reads.clone().acquire_owned().await;
        background(move || (answer().into_response(), permit))
            .await
            .0
    }
}
