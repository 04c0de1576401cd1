//! The state and the settings that all handlers share.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName};
use axum::response::{IntoResponse, Response};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::access::Access;
use super::content_cache::ContentCache;
use super::metrics;
use super::quota::Quota;
use super::refusal_log::RefusalLog;
use super::response_budget::ResponseBudget;
use super::transmitters::Transmitters;
use crate::limits;
use crate::service::{Service, background};

/// The most items in a response that is built on the request's own thread, which takes about 0.2
/// ms.
const MAX_INLINE_ITEMS: usize = 256;

/// The `Lacecast-Revision` header. On the response to a change, it gives the revision that holds
/// the change. On a request, it gives the oldest revision that the server may answer from.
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

/// The HTTP server's settings: who may call it, and its limits.
pub struct Config {
    pub access: Access,
    /// The largest content of a page, in bytes.
    pub max_page_size: usize,
    /// The largest file that may be uploaded, in bytes.
    pub max_file_size: u64,
    /// The most connections that are served at once.
    pub max_connections: usize,
    /// The most event streams and long-polling requests that may be open at once.
    pub max_streams: usize,
}

/// The state that every handler gets through axum's `State`: the service, the settings, and the
/// limits on concurrent work. There is one for each server.
///
/// A handler takes a permit before it starts costly work, and keeps it until the work ends, even if
/// the client hangs up. A full `Quota` refuses the request, while a semaphore makes it wait.
pub struct App {
    pub service: Service,
    pub config: Config,
    pub metrics: metrics::HttpMetrics,
    /// Limits the open event streams and long-polling requests.
    pub streams: Quota,
    /// Limits the batches, applied lists and compactions that run at once.
    pub batches: Quota,
    /// Limits the plans and compaction previews that run at once.
    pub plans: Quota,
    /// Limits the file uploads that run at once.
    pub uploads: Quota,
    /// Limits the file downloads that run at once.
    pub downloads: Quota,
    /// Has one permit for each page that running plans may hold, so that plans too large to be in
    /// memory together run one after the other.
    pub planned_pages: Arc<Semaphore>,
    /// Limits how many parts of the change feed, and lists of pages with contents, are built at
    /// once, since each can take much memory.
    pub feed_parts: Semaphore,
    /// Lets one search of the audit log run at a time.
    pub audit_searches: Semaphore,
    pub refusal_log: RefusalLog,
    /// The contents that go out with slots.
    pub contents: Arc<ContentCache>,
    /// The reports that transmitters have sent to this server.
    pub transmitters: Transmitters,
    /// Limits the memory of responses that clients have not read yet.
    pub response_budget: ResponseBudget,
    /// Limits how many large responses are built on background threads at once.
    long_reads: Arc<Semaphore>,
    /// Limits how many long lists of slots are in memory between being built and being serialized.
    slot_lists: Semaphore,
}

/// The extractor with which a handler gets the shared [`App`].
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
            audit_searches: Semaphore::new(1),
            refusal_log: RefusalLog::default(),
            contents: Arc::new(ContentCache::new(service.clone())),
            transmitters: Transmitters::default(),
            response_budget: ResponseBudget::new(),
            long_reads: Arc::new(Semaphore::new(limits::CONCURRENT_LONG_READS)),
            slot_lists: Semaphore::new(limits::CONCURRENT_LONG_READS),
            service,
            config,
        })
    }

    /// Waits until a list of this many slots may be built. Keep the permit until the list has been
    /// serialized. A short list needs none.
    pub async fn admit_slots(&self, slots: usize) -> Option<SemaphorePermit<'_>> {
        if slots <= MAX_INLINE_ITEMS {
            return None;
        }
        self.slot_lists.acquire().await.ok()
    }

    /// Runs `answer` to build a response of about `items` items, as `build` does.
    pub async fn build_response<R: IntoResponse>(
        &self,
        items: usize,
        answer: impl FnOnce() -> R + Send + 'static,
    ) -> Response {
        self.build(items, move || answer().into_response()).await
    }

    /// Runs `work`, which handles about `items` items. A little work is done on this thread, and
    /// more on a background thread, where it delays no transmitter.
    pub async fn build<T: Send + 'static>(
        &self,
        items: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if items <= MAX_INLINE_ITEMS {
            return work();
        }
        // The permit moves into the work, which goes on even if the client hangs up.
        let permit = self.long_reads.clone().acquire_owned().await;
        background(move || (work(), permit)).await.0
    }
}
