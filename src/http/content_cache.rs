//! The contents that go out with slots: a bounded cache in front of the database.
//!
//! An entry is used only if it has the version that the schedule names, or a later one, so nothing
//! ever has to be invalidated. A slot must be answered on time whatever the database does. Each
//! read therefore runs in a task of its own, which the answer stops waiting for at a deadline.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use crate::api::slots::{PageRef, SlotBody};
use crate::limits;
use crate::page::Content;
use crate::schedule::PageId;
use crate::service::Service;
use crate::store::MAX_IDS_PER_QUERY;

/// The memory that an entry takes besides its texts, in bytes.
const ENTRY_BYTES: u64 = 160;
/// The most reads that may be under way, including those that no answer waits for any more.
const CONCURRENT_READS: usize = 64;
/// The longest that an answer waits for the database, however far off its slot is.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// The least that an answer waits for the database, even if that makes it late. Without this, a
/// healthy database would fail each poll that comes just before its slot.
const MIN_WAIT: Duration = Duration::from_millis(10);
/// After a read has gone unanswered for this long, no answer waits for the database until one ends.
/// A request that does not wait for a coming slot allows the database this long.
const SILENCE: Duration = Duration::from_millis(250);

/// One version of a page's content, in the form that answers need. Clones share the texts.
#[derive(Clone)]
struct EncodedContent {
    version: u64,
    media_type: Arc<str>,
    /// The bytes in Base64, as a JSON string.
    base64: Arc<RawValue>,
}

impl From<Content> for EncodedContent {
    fn from(content: Content) -> Self {
        let base64 = to_raw_value(&BASE64_STANDARD.encode(content.bytes));
        Self {
            version: content.version,
            media_type: content.media_type.into(),
            base64: base64.expect("any string is valid JSON").into(),
        }
    }
}

impl EncodedContent {
    /// Puts this content in a page that awaits one, unless the page has a later version.
    fn add_to(self, page: &mut PageRef) {
        if Some(self.version) >= page.content_version {
            page.content_version = Some(self.version);
            page.media_type = Some(Some(self.media_type));
            page.content_base64 = Some(Some(self.base64));
            page.content_unavailable = false;
        }
    }
}

/// Weighs the cache's entries by their memory.
#[derive(Clone)]
struct ByBytes;

impl Weighter<PageId, EncodedContent> for ByBytes {
    fn weight(&self, _: &PageId, content: &EncodedContent) -> u64 {
        ENTRY_BYTES + (content.media_type.len() + content.base64.get().len()) as u64
    }
}

/// Adds contents to slots, from memory where it can. There is one for each server.
pub struct ContentCache {
    service: Service,
    entries: Cache<PageId, EncodedContent, ByBytes>,
    reads: Arc<Semaphore>,
    /// When the first read since the last one that ended was started. `None` if there is none.
    unanswered_since: Mutex<Option<Instant>>,
}

/// How much content [`ContentCache::fill`] has added.
pub struct Filled {
    /// How many of the first slots were dealt with before the answer was full.
    pub slots: usize,
    pub bytes: usize,
}

impl ContentCache {
    pub fn new(service: Service) -> Self {
        let capacity = limits::CONTENT_CACHE_BYTES;
        let expected_entries = capacity as usize / limits::DEFAULT_PAGE_SIZE;
        Self {
            service,
            entries: Cache::with_weighter(expected_entries, capacity, ByBytes),
            reads: Arc::new(Semaphore::new(CONCURRENT_READS)),
            unanswered_since: Mutex::new(None),
        }
    }

    /// Adds their contents to the slots' pages that await one. It waits for the database for about
    /// half of the time until the first slot starts, and then leaves the rest unavailable. Any wait
    /// is taken off the slots' `starts_in_us`. `is_awaited` says that a transmitter has waited for
    /// these slots, and so needs them before they start.
    pub async fn fill(self: &Arc<Self>, slots: &mut [SlotBody], is_awaited: bool) -> Filled {
        let time_left_us = slots.first().map_or(0, |slot| slot.starts_in_us.max(0));
        let patience = MAX_WAIT.min(Duration::from_micros(time_left_us.unsigned_abs() / 2));
        let least = if is_awaited && time_left_us > 0 {
            MIN_WAIT
        } else {
            SILENCE
        };
        let mut filled = Filled { slots: 0, bytes: 0 };
        let mut first_miss = None;
        for some in slots.chunks_mut(MAX_IDS_PER_QUERY) {
            if filled.bytes >= limits::SLOTS_CONTENT_BYTES {
                break;
            }
            for page in awaiting(some) {
                if let Some(content) = self.entries.get(&PageId(page.content_of)) {
                    content.add_to(page);
                }
            }
            let missing: Vec<_> = awaiting(some).map(|page| PageId(page.content_of)).collect();
            if !missing.is_empty() {
                let deadline = *first_miss.get_or_insert_with(Instant::now) + patience;
                // Boxed, so that the answers that need no read do not carry its timers.
                for (id, content) in Box::pin(self.read(missing, deadline, least)).await {
                    for page in awaiting(some).filter(|page| page.content_of == id.0) {
                        content.clone().add_to(page);
                    }
                }
            }
            let texts = some
                .iter()
                .filter_map(|slot| slot.page.as_ref()?.content_base64.as_ref());
            filled.bytes += texts.flatten().map(|text| text.get().len()).sum::<usize>();
            filled.slots += some.len();
        }
        if let Some(started) = first_miss {
            let waited_us = started.elapsed().as_micros() as i64;
            for slot in slots {
                slot.starts_in_us -= waited_us;
            }
        }
        filled
    }

    /// Reads contents into the cache, and returns them. Returns none if the database fails or is
    /// known to be silent, or has not answered by `deadline` and within `least`.
    async fn read(
        self: &Arc<Self>,
        ids: Vec<PageId>,
        deadline: Instant,
        least: Duration,
    ) -> Vec<(PageId, EncodedContent)> {
        let now = Instant::now();
        let silent_since = *self.unanswered_since.lock().get_or_insert(now);
        // The read is started even if nobody waits for it, so that the database's return is
        // noticed.
        let deadline = match now.duration_since(silent_since) < SILENCE {
            true => deadline.max(silent_since + least),
            false => now,
        };
        let cache = self.clone();
        let reading = async {
            let permit = self.reads.clone().acquire_owned().await;
            let task = tokio::spawn(async move {
                let _permit = permit;
                let stored = cache.service.contents(&ids).await;
                *cache.unanswered_since.lock() = None;
                let keep = |(id, content): (PageId, Content)| {
                    let content = EncodedContent::from(content);
                    cache.entries.insert(id, content.clone());
                    (id, content)
                };
                Some(stored.ok()?.into_iter().map(keep).collect())
            });
            task.await.ok().flatten()
        };
        let read = timeout_at(deadline, reading).await;
        read.ok().flatten().unwrap_or_default()
    }
}

/// The pages of these slots that have a content which has not been added yet.
fn awaiting(slots: &mut [SlotBody]) -> impl Iterator<Item = &mut PageRef> {
    let pages = slots.iter_mut().filter_map(|slot| slot.page.as_mut());
    pages.filter(|page| page.content_unavailable)
}
