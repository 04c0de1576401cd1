//! Giving back the space of old versions, broken uploads and retired pages.

use std::time::Duration;

use super::draft::{self, Draft, OLD_VERSION_GRACE_US};
use super::handle::Service;
use super::queue::Weight;
use super::rejection::Rejection;
use crate::file::PIECE_BYTES;
use crate::store::{LooseUpload, SWEPT_PIECES};

const PAUSE: Duration = Duration::from_millis(200);
/// How many pauses the writer gets to recover in, while uploads wait.
const RECOVERY_PAUSES: u32 = 5;
/// What one commit deletes.
const BYTES_PER_SWEEP: u64 = (SWEPT_PIECES * PIECE_BYTES) as u64;
/// Versions that are over stay for those who are still reading them, while they take no more room than this or the files on air.
const OLD_VERSIONS_BUDGET_BYTES: u64 = 16 << 20;

/// Deletes data that is no longer needed, in commits that are small enough to hold up no request.
pub struct Sweeper {
    service: Service,
    /// How long a retired page's record stays. With `None`, it stays for good.
    keep_retired: Option<Duration>,
}

impl Sweeper {
    /// Must be called before any upload starts.
    pub async fn new(service: Service, keep_retired: Option<Duration>) -> Self {
        // With no other server, every upload that was under way has died with the last run.
        if !service.store.is_shared() {
            let left_behind = service.store.loose_uploads().await.unwrap_or_default();
            let uploads = left_behind.iter().map(|loose| loose.upload);
            service.finished_uploads.lock().extend(uploads);
        }
        Self {
            service,
            keep_retired,
        }
    }

    /// Runs for as long as the service.
    pub async fn run(self) {
        // The last run may have left something to reclaim.
        let mut has_deleted = true;
        let mut known_failures = 0;
        loop {
            let failures = self.service.metrics.store_failures.get();
            if std::mem::replace(&mut known_failures, failures) < failures {
                self.make_room().await;
            }
            // The writer reports a failing database, and the next round tries again.
            let mut is_busy = self.sweep().await.unwrap_or(false);
            if let Some(time) = self.keep_retired {
                is_busy |= self.forget_retired(time).await.unwrap_or(false);
            }
            has_deleted |= is_busy;
            if is_busy {
                continue;
            }
            if has_deleted {
                self.service.store.reclaim(false, true).await.ok();
            }
            has_deleted = false;
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Commits a change that cannot be rejected for what it asks.
    async fn commit(
        &self,
        change: impl FnOnce(&mut Draft) + Send + 'static,
    ) -> Result<(), Rejection> {
        let request = |draft: &mut Draft| {
            change(draft);
            Ok(())
        };
        self.service.submit(Weight::Light, request).await.map(drop)
    }

    /// A failure may mean a full disk. The reserve that is freed then is for the commits that delete broken uploads,
    /// so new uploads wait until those are done.
    async fn make_room(&self) {
        let _new_uploads_wait = self.service.sweeping.write().await;
        self.service.store.reclaim(true, false).await.ok();
        for _ in 0..RECOVERY_PAUSES {
            tokio::time::sleep(PAUSE).await;
            if self.service.readiness().is_ok() {
                break;
            }
        }
        if let Ok(due @ [_, ..]) = self.due_uploads().await.as_deref()
            && self.delete(due).await.is_ok()
        {
            self.service.store.reclaim(false, true).await.ok();
        }
    }

    /// Returns whether there was anything to delete.
    async fn sweep(&self) -> Result<bool, Rejection> {
        let due = self.due_uploads().await?;
        if due.is_empty() {
            return Ok(false);
        }
        let _new_uploads_wait = self.service.sweeping.write().await;
        self.delete(&due).await?;
        Ok(true)
    }

    async fn delete(&self, due: &[LooseUpload]) -> Result<(), Rejection> {
        let mut commit = Vec::new();
        let mut bytes = 0;
        for loose in due {
            for _ in 0..loose.bytes.div_ceil(BYTES_PER_SWEEP).max(1) {
                if bytes + loose.bytes.min(BYTES_PER_SWEEP) > BYTES_PER_SWEEP {
                    let uploads = std::mem::take(&mut commit);
                    self.commit(|draft| draft.changes.uploads.swept.extend(uploads))
                        .await?;
                    bytes = 0;
                }
                commit.push(loose.upload);
                bytes += loose.bytes.min(BYTES_PER_SWEEP);
            }
        }
        self.commit(|draft| draft.changes.uploads.swept.extend(commit))
            .await
    }

    async fn due_uploads(&self) -> Result<Vec<LooseUpload>, Rejection> {
        let mut gone = self.service.finished_uploads.lock().clone();
        let now_us = self.service.current.clock.now_us();
        let mut due = Vec::new();
        let mut over = Vec::new();
        for loose in self.service.store.loose_uploads().await? {
            let is_broken = !loose.is_version && gone.remove(&loose.upload);
            if is_broken || loose.kept_until_us < now_us {
                due.push(loose);
            } else if loose.is_version && loose.kept_until_us < now_us + OLD_VERSION_GRACE_US {
                over.push(loose);
            }
        }
        self.service
            .finished_uploads
            .lock()
            .retain(|upload| !gone.contains(upload));

        let mut excess: u64 = over.iter().map(|loose| loose.bytes).sum();
        if excess > OLD_VERSIONS_BUDGET_BYTES {
            let state = self.service.current.view().state;
            let on_air: u64 = state
                .files
                .values()
                .flat_map(|file| file.forms())
                .map(|stored| stored.size)
                .sum();
            excess = excess.saturating_sub(on_air.max(OLD_VERSIONS_BUDGET_BYTES));
            for loose in over {
                let Some(rest) = excess.checked_sub(loose.bytes) else {
                    break;
                };
                excess = rest;
                due.push(loose);
            }
        }
        Ok(due)
    }

    /// Returns whether there was anything to delete.
    async fn forget_retired(&self, kept_for: Duration) -> Result<bool, Rejection> {
        let view = self.service.current.view();
        let before = view.state.forgotten;
        let Some(time_us) = view.now_us.checked_sub(kept_for.as_micros() as u64) else {
            return Ok(false);
        };
        drop(view);
        let pages = self
            .service
            .store
            .retired_by(self.service.current.clock.slot_at(time_us))
            .await?;
        if pages.is_empty() {
            return Ok(false);
        }
        self.commit(move |draft| draft::forget(draft, pages, before))
            .await?;
        Ok(true)
    }
}
