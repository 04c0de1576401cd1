//! The files that strands carry, and fetching their bytes beside the schedule.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::{Notify, Semaphore, watch};

use crate::air::flute::{Encoder, Origin};
use crate::api::files::GetFileQuery;
use crate::client::Client;
use crate::file::File;
use crate::limits;
use crate::schedule::PageId;
use crate::text::hex;

/// Files over this size are downloaded one at a time, so that the first is on air soon. Smaller
/// files do not wait for them.
const LARGE_BYTES: u64 = 4 << 20;
/// The pause before a failed download is tried again.
const RETRY: Duration = Duration::from_millis(250);
/// A fetch turns to the next server after this many failures.
const TRIES_PER_SERVER: usize = 4;
/// How often the cache drops the files that no strand carries any more.
const EVICTION_INTERVAL: Duration = Duration::from_secs(1);

/// One version of a file in the transmitter's memory, shared by the strands that carry it.
pub struct CachedFile {
    pub file: File,
    /// Makes the file's packets. Unset until all the file's bytes have arrived and match their
    /// checksum.
    pub encoder: OnceLock<Encoder>,
}

/// The transmitter's in-memory store of the files on air. The follower adds files with
/// [`intern`](Self::intern), and [`run`](Self::run) downloads their bytes. A file stays for as long
/// as a strand holds its `Arc`.
#[derive(Default)]
pub struct FileCache {
    /// The settings of the broadcast, with which each file's encoder is made.
    origin: Mutex<Origin>,
    /// The files, by their `object` id and the id of their first strand.
    files: Mutex<HashMap<(u64, PageId), Arc<CachedFile>>>,
    /// The files whose download has not been started yet.
    unfetched: Mutex<Vec<Weak<CachedFile>>>,
    /// Wakes [`Self::run`] when a file is added to `unfetched`.
    wake_fetcher: Notify,
    /// The index of the server that is known to be answering.
    followed: watch::Sender<usize>,
    /// How many downloads have finished so far.
    fetched: AtomicU64,
}

impl FileCache {
    /// Records the index of the server that has just answered, so that files are downloaded from
    /// it, and the settings of the broadcast for the encoders made from now on.
    pub fn set_source(&self, server: usize, origin: Origin) {
        *self.origin.lock() = origin;
        self.followed
            .send_if_modified(|followed| std::mem::replace(followed, server) != server);
    }

    /// Returns the one cached copy of a file that all its strands share, in this snapshot and the
    /// next. A new file is queued for download, unless `bytes` has its content. A restored database
    /// can give another file the same ids, so the whole record is compared.
    pub fn intern(&self, file: File, bytes: Option<Vec<u8>>) -> Arc<CachedFile> {
        let key = (file.object, file.first_page);
        let mut files = self.files.lock();
        let serves = |cached: &&Arc<CachedFile>| {
            cached.file == file && (cached.encoder.get().is_some() || bytes.is_none())
        };
        if let Some(cached) = files.get(&key).filter(serves) {
            return cached.clone();
        }
        let bytes = bytes
            .or((file.coding.size == 0).then(Vec::new))
            .filter(|bytes| hex(&Sha256::digest(bytes)) == file.as_sent().sha256);
        let encoder = bytes.map(|bytes| Encoder::new(&file, bytes, &self.origin.lock()));
        let cached = Arc::new(CachedFile {
            file,
            encoder: encoder.map_or_else(OnceLock::new, OnceLock::from),
        });
        if cached.encoder.get().is_none() {
            self.unfetched.lock().push(Arc::downgrade(&cached));
            self.wake_fetcher.notify_one();
        }
        files.insert(key, cached.clone());
        cached
    }

    /// Whether every file that a strand carries has its bytes.
    pub fn has_all_bytes(&self) -> bool {
        self.files
            .lock()
            .values()
            .all(|cached| cached.encoder.get().is_some() || Arc::strong_count(cached) == 1)
    }

    /// How many files have been fetched so far.
    pub fn fetched(&self) -> u64 {
        self.fetched.load(Relaxed)
    }

    /// Downloads each new file, and drops those that no strand carries. Freeing them here spares
    /// the sender thread that work. Never returns.
    pub async fn run(&self, servers: &[Client]) {
        let (large, small) = (Semaphore::new(1), Semaphore::new(limits::SMALL_DOWNLOADS));
        let mut fetches = FuturesUnordered::new();
        let mut eviction = tokio::time::interval(EVICTION_INTERVAL);
        loop {
            for cached in std::mem::take(&mut *self.unfetched.lock()) {
                let size = cached.upgrade().map(|cached| cached.file.coding.size);
                let permits = if size > Some(LARGE_BYTES) {
                    &large
                } else {
                    &small
                };
                fetches.push(self.fetch(cached, servers, permits));
            }
            tokio::select! {
                () = self.wake_fetcher.notified() => {}
                Some(()) = fetches.next() => {}
                _ = eviction.tick() => self.files.lock().retain(|_, cached| Arc::strong_count(cached) > 1),
            }
        }
    }

    /// Returns a cached file's record if a strand still carries it. Otherwise the file is dropped
    /// from the cache, so that it is queued for download again if a strand comes to carry it.
    fn file_if_needed(&self, cached: &Weak<CachedFile>) -> Option<File> {
        let cached = cached.upgrade()?;
        let key = (cached.file.object, cached.file.first_page);
        let mut files = self.files.lock();
        let is_listed = files
            .get(&key)
            .is_some_and(|ours| Arc::ptr_eq(ours, &cached));
        if is_listed && Arc::strong_count(&cached) == 2 {
            files.remove(&key);
            return None;
        }
        Some(cached.file.clone())
    }

    /// Downloads one file, with retries, until that succeeds or no strand carries the file. Asks
    /// the followed server first, and starts again as soon as another is followed.
    async fn fetch(&self, cached: Weak<CachedFile>, servers: &[Client], permits: &Semaphore) {
        let mut followed = self.followed.subscribe();
        let mut failures = 0;
        loop {
            let permit = permits.acquire().await;
            let Some(file) = self.file_if_needed(&cached) else {
                return;
            };
            let index = *followed.borrow_and_update() + failures / TRIES_PER_SERVER;
            let outcome = tokio::select! {
                outcome = Box::pin(self.download(&servers[index % servers.len()], &file)) => outcome,
                _ = followed.changed() => {
                    failures = 0;
                    continue;
                }
            };
            match outcome {
                Ok(encoder) => {
                    if let Some(cached) = cached.upgrade() {
                        cached.encoder.set(encoder).ok();
                    }
                    self.fetched.fetch_add(1, Relaxed);
                    return;
                }
                // The first failure may only be that of a version which has just been replaced.
                Err(error) if failures == 1 => tracing::warn!(
                    path = file.path.as_str(),
                    "cannot fetch a file, and will keep trying: {error}"
                ),
                Err(_) => {}
            }
            failures += 1;
            drop(permit);
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Makes one attempt to download a file, checks its SHA-256, and builds its encoder.
    async fn download(&self, server: &Client, file: &File) -> Result<Encoder> {
        let size = file.coding.size as usize;
        let query = GetFileQuery {
            page: Some(file.first_page.0),
            as_sent: file.packed.as_ref().map(|_| true),
        };
        let mut download = server.download(&file.path, &query).await?;
        // With room to pad the last symbol.
        let mut bytes = Vec::with_capacity(size + usize::from(file.coding.part_size));
        let mut sha256 = Sha256::new();
        while bytes.len() <= size
            && let Some(chunk) = download.next().await?
        {
            sha256.update(&chunk);
            bytes.extend_from_slice(&chunk);
        }
        ensure!(
            bytes.len() == size && hex(&sha256.finalize()) == file.as_sent().sha256,
            "its bytes do not match its checksum"
        );
        let (file, origin) = (file.clone(), *self.origin.lock());
        Ok(tokio::task::spawn_blocking(move || Encoder::new(&file, bytes, &origin)).await?)
    }
}
