//! Giving back the space of old versions, broken uploads, retired pages and old audit entries.

use std::collections::HashSet;
use std::time::Duration;

use super::draft::{self, Draft, OLD_VERSION_GRACE_US};
use super::handle::Service;
use super::queue::Weight;
use super::rejection::Rejection;
use crate::file::PIECE_BYTES;
use crate::store::{LooseUpload, PIECES_PER_SWEEP};

/// How long the sweeper sleeps when it has nothing to delete, or is waiting for the writer to
/// recover.
const PAUSE: Duration = Duration::from_millis(200);
/// For how many `PAUSE`s the sweeper waits for the writer to recover from a failure. New uploads
/// wait meanwhile.
const RECOVERY_PAUSES: u32 = 5;
/// The most bytes of uploads that the sweeper deletes in one commit.
const BYTES_PER_SWEEP: u64 = (PIECES_PER_SWEEP * PIECE_BYTES) as u64;
/// How many bytes of ended versions of files may stay for clients that are still reading them. If
/// the files on air take more than this, their size is the budget instead.
const OLD_VERSIONS_BUDGET_BYTES: u64 = 16 << 20;

/// Deletes data that is no longer needed, in commits that are small enough to hold up no request.
pub struct Sweeper {
    service: Service,
    /// How long a retired page's record and an audit entry stay. With `None`, they stay for good.
    keep_retired: Option<Duration>,
}

impl Sweeper {
    /// Creates the sweeper, which deletes a retired page's record after `keep_retired`, or never
    /// for `None`. Must be called before any upload starts.
    pub async fn new(service: Service, keep_retired: Option<Duration>) -> Self {
        // With no other server, every upload that was under way has died with the last run.
        if !service.store.is_shared() {
            let left_behind = service.store.loose_uploads().await.unwrap_or_default();
            let uploads = left_behind.iter().map(|loose| loose.upload);
            let state = service.current.view().state;
            let reserved = state.usage.reservations.keys().copied();
            service
                .finished_uploads
                .lock()
                .extend(uploads.chain(reserved));
        }
        Self {
            service,
            keep_retired,
        }
    }

    /// Deletes unneeded data in an endless loop. The caller drops the task when the service stops.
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
                is_busy |= self.prune_audit(time).await.unwrap_or(false);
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

    /// Has the writer make a change that has no checks of its own, and waits for the commit.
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

    /// Frees disk space after the writer has failed, in case the disk is full. The store's reserve
    /// of space is released for the commits that delete broken uploads, so new uploads wait until
    /// those are done.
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

    /// Deletes the bytes of broken uploads and old versions that are due. Returns whether there
    /// were any.
    async fn sweep(&self) -> Result<bool, Rejection> {
        let due = self.due_uploads().await?;
        if due.is_empty() {
            return Ok(false);
        }
        let _new_uploads_wait = self.service.sweeping.write().await;
        self.delete(&due).await?;
        Ok(true)
    }

    /// Deletes the bytes of the uploads, in commits of at most `BYTES_PER_SWEEP` each.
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

    /// Ends the reservations of the `finished` uploads, and those that have lapsed because their
    /// server has stopped.
    async fn release_reservations(
        &self,
        finished: &HashSet<u64>,
        now_us: u64,
    ) -> Result<(), Rejection> {
        let reservations = self.service.current.view().state.usage.reservations.clone();
        for (upload, reservation) in reservations {
            if finished.contains(&upload) || reservation.until_us < now_us {
                self.commit(move |draft| draft::release(draft, upload))
                    .await?;
            }
        }
        Ok(())
    }

    /// The uploads whose bytes can be deleted now: those that broke off, those whose time is up,
    /// and ended versions beyond the budget for such versions. Their reservations are ended first.
    async fn due_uploads(&self) -> Result<Vec<LooseUpload>, Rejection> {
        let mut gone = self.service.finished_uploads.lock().clone();
        let now_us = self.service.current.clock.now_us();
        self.release_reservations(&gone, now_us).await?;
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

    /// Deletes some of the audit entries that are more than `kept_for` old. Returns whether there
    /// were any.
    async fn prune_audit(&self, kept_for: Duration) -> Result<bool, Rejection> {
        let clock = &self.service.current.clock;
        let time_us = clock.now_us().checked_sub(kept_for.as_micros() as u64);
        let Some(before) = time_us.and_then(|time_us| clock.timestamp(time_us)) else {
            return Ok(false);
        };
        let Some(through) = self
            .service
            .store
            .expired_audit(before.as_microsecond())
            .await?
        else {
            return Ok(false);
        };
        self.commit(move |draft| draft.changes.prune_audit_through = Some(through))
            .await?;
        Ok(true)
    }

    /// Deletes from the store some of the pages that were retired more than `kept_for` ago. Returns
    /// whether there were any.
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
