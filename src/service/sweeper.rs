//! Giving back the space of old versions, broken uploads and retired pages.

use std::time::Duration;

use super::draft::{OLD_BYTES_US, Request};
use super::handle::Service;
use super::rejection::Rejection;
use crate::file::PIECE_BYTES;
use crate::store::{LooseUpload, SWEPT_PIECES};

const PAUSE: Duration = Duration::from_millis(200);
/// How many pauses the writer gets to recover in, while uploads wait.
const RECOVERY_PAUSES: u32 = 5;
/// What one commit deletes.
const SWEPT_BYTES: u64 = (SWEPT_PIECES * PIECE_BYTES) as u64;
/// Versions that are over stay for those who are still reading them, while they take no more room than this or the files on air.
const OLD_BYTES: u64 = 16 << 20;

impl Service {
    /// Call it before any upload starts, and run what it returns for as long as the service. With no
    /// `keep_retired`, retired pages stay for good.
    pub async fn sweeper(self, keep_retired: Option<Duration>) -> impl Future<Output = ()> {
        // With no other server, every upload that was under way has died with the last run.
        if !self.store.is_shared() {
            let left_behind = self.store.loose_uploads().await.unwrap_or_default();
            self.finished_uploads
                .lock()
                .extend(left_behind.iter().map(|loose| loose.upload));
        }
        async move {
            // The last run may have left something to reclaim.
            let mut has_deleted = true;
            let mut known_failures = 0;
            loop {
                let failures = self.metrics.store_failures.get();
                if std::mem::replace(&mut known_failures, failures) < failures {
                    self.make_room().await;
                }
                // The writer reports a failing database, and the next round tries again.
                let mut is_busy = self.sweep().await.unwrap_or(false);
                if let Some(time) = keep_retired {
                    is_busy |= self.forget_retired(time).await.unwrap_or(false);
                }
                has_deleted |= is_busy;
                if is_busy {
                    continue;
                }
                if has_deleted {
                    self.store.reclaim(false, true).await.ok();
                }
                has_deleted = false;
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// A failure may mean a full disk. The reserve that is freed then is for the commits that delete broken uploads,
    /// so new uploads wait until those are done.
    async fn make_room(&self) {
        let _new_uploads_wait = self.sweeping.write().await;
        self.store.reclaim(true, false).await.ok();
        for _ in 0..RECOVERY_PAUSES {
            tokio::time::sleep(PAUSE).await;
            if self.readiness().is_ok() {
                break;
            }
        }
        if let Ok(due @ [_, ..]) = self.due_uploads().await.as_deref()
            && self.delete(due).await.is_ok()
        {
            self.store.reclaim(false, true).await.ok();
        }
    }

    /// Returns whether there was anything to delete.
    async fn sweep(&self) -> Result<bool, Rejection> {
        let due = self.due_uploads().await?;
        if due.is_empty() {
            return Ok(false);
        }
        let _new_uploads_wait = self.sweeping.write().await;
        self.delete(&due).await?;
        Ok(true)
    }

    async fn delete(&self, due: &[LooseUpload]) -> Result<(), Rejection> {
        let mut commit = Vec::new();
        let mut bytes = 0;
        for loose in due {
            for _ in 0..loose.bytes.div_ceil(SWEPT_BYTES).max(1) {
                if bytes + loose.bytes.min(SWEPT_BYTES) > SWEPT_BYTES {
                    self.submit(Request::Sweep(std::mem::take(&mut commit)))
                        .await?;
                    bytes = 0;
                }
                commit.push(loose.upload);
                bytes += loose.bytes.min(SWEPT_BYTES);
            }
        }
        self.submit(Request::Sweep(commit)).await?;
        Ok(())
    }

    async fn due_uploads(&self) -> Result<Vec<LooseUpload>, Rejection> {
        let mut gone = self.finished_uploads.lock().clone();
        let now_us = self.current.clock.now_us();
        let mut due = Vec::new();
        let mut over = Vec::new();
        for loose in self.store.loose_uploads().await? {
            let is_broken = !loose.is_version && gone.remove(&loose.upload);
            if is_broken || loose.kept_until_us < now_us {
                due.push(loose);
            } else if loose.is_version && loose.kept_until_us < now_us + OLD_BYTES_US {
                over.push(loose);
            }
        }
        self.finished_uploads
            .lock()
            .retain(|upload| !gone.contains(upload));

        let mut excess: u64 = over.iter().map(|loose| loose.bytes).sum();
        if excess > OLD_BYTES {
            let state = self.current.view().state;
            let on_air: u64 = state
                .files
                .values()
                .flat_map(|file| file.forms())
                .map(|stored| stored.size)
                .sum();
            excess = excess.saturating_sub(on_air.max(OLD_BYTES));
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
        let view = self.current.view();
        let before = view.state.forgotten;
        let Some(time_us) = view.now_us.checked_sub(kept_for.as_micros() as u64) else {
            return Ok(false);
        };
        drop(view);
        let pages = self
            .store
            .retired_by(self.current.clock.slot_at(time_us))
            .await?;
        if pages.is_empty() {
            return Ok(false);
        }
        self.submit(Request::Forget { pages, before }).await?;
        Ok(true)
    }
}
