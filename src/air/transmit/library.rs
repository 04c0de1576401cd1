//! The files that strands carry, and fetching their bytes beside the schedule.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::{Notify, Semaphore};

use crate::air::flute::Encoder;
use crate::client::Client;
use crate::file::File;
use crate::text::hex;

/// Large files take turns, so that the first is on air soon. Small ones do not wait for them.
const LARGE_BYTES: u64 = 4 << 20;
const SMALL_AT_ONCE: usize = 3;
const RETRY: Duration = Duration::from_millis(250);
const TIDYING: Duration = Duration::from_secs(1);

pub struct Carried {
    pub file: File,
    /// Set once the bytes are here, whole.
    pub encoder: OnceLock<Encoder>,
}

#[derive(Default)]
pub struct Library {
    /// By `object`, which no other past repeats.
    files: Mutex<HashMap<u64, Arc<Carried>>>,
    unfetched: Mutex<Vec<u64>>,
    news: Notify,
}

/// How files are fetched and sent.
pub struct Fetching {
    pub servers: Vec<Client>,
    pub slot_us: u64,
    pub tsi: Option<u32>,
}

impl Library {
    /// The one copy that all of the file's strands share, in this snapshot and the next.
    pub fn carry(&self, file: File) -> Arc<Carried> {
        let mut files = self.files.lock();
        let carried = files.entry(file.object).or_insert_with(|| {
            self.unfetched.lock().push(file.object);
            self.news.notify_one();
            Arc::new(Carried {
                file,
                encoder: OnceLock::new(),
            })
        });
        carried.clone()
    }

    /// Whether every file that a strand carries has its bytes.
    pub fn is_whole(&self) -> bool {
        self.files
            .lock()
            .values()
            .all(|carried| carried.encoder.get().is_some() || Arc::strong_count(carried) == 1)
    }

    /// Fetches each new file, and forgets those that no strand carries. Freeing them here spares the sender.
    pub async fn keep(&self, fetching: &Fetching) {
        let (large, small) = (Semaphore::new(1), Semaphore::new(SMALL_AT_ONCE));
        let mut fetches = FuturesUnordered::new();
        let mut tidying = tokio::time::interval(TIDYING);
        loop {
            for object in std::mem::take(&mut *self.unfetched.lock()) {
                if let Some(file) = self.wanted(object) {
                    let turns = if file.coding.size > LARGE_BYTES {
                        &large
                    } else {
                        &small
                    };
                    fetches.push(self.fetch(file, fetching, turns));
                }
            }
            tokio::select! {
                () = self.news.notified() => {}
                Some(()) = fetches.next() => {}
                _ = tidying.tick() => self.files.lock().retain(|_, carried| Arc::strong_count(carried) > 1),
            }
        }
    }

    /// The file, if a strand carries it. If none does it is forgotten, so that it would be fetched if one came to.
    fn wanted(&self, object: u64) -> Option<File> {
        let mut files = self.files.lock();
        let carried = files.get(&object)?;
        if Arc::strong_count(carried) > 1 {
            return Some(carried.file.clone());
        }
        files.remove(&object);
        None
    }

    /// Tries each server in turn, for as long as the file is wanted.
    async fn fetch(&self, file: File, fetching: &Fetching, turns: &Semaphore) {
        for (attempt, server) in fetching.servers.iter().cycle().enumerate() {
            let turn = turns.acquire().await;
            if self.wanted(file.object).is_none() {
                return;
            }
            match encoder(server, &file, fetching).await {
                Ok(encoder) => {
                    if let Some(carried) = self.files.lock().get(&file.object) {
                        carried.encoder.set(encoder).ok();
                    }
                    return;
                }
                // Another server may only be a moment behind.
                Err(error) if attempt == fetching.servers.len() => {
                    tracing::warn!(
                        path = file.path.as_str(),
                        "cannot fetch a file, and will keep trying: {error}"
                    );
                }
                Err(_) => {}
            }
            drop(turn);
            tokio::time::sleep(RETRY).await;
        }
    }
}

async fn encoder(server: &Client, file: &File, fetching: &Fetching) -> Result<Encoder> {
    let size = file.coding.size as usize;
    let mut download = server.download(&file.path, Some(file.first_page.0)).await?;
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
        bytes.len() == size && hex(&sha256.finalize()) == file.sums.sha256,
        "its bytes do not match its checksum"
    );
    let (file, slot_us, tsi) = (file.clone(), fetching.slot_us, fetching.tsi);
    Ok(tokio::task::spawn_blocking(move || Encoder::new(&file, bytes, slot_us, tsi)).await?)
}
