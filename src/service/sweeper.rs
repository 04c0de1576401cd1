//! Giving back the space of old versions and broken uploads.

use std::time::Duration;

use super::draft::Request;
use super::handle::Service;
use super::rejection::Rejection;

const PAUSE: Duration = Duration::from_secs(2);

impl Service {
    /// Call it before any upload starts, and run what it returns for as long as the service.
    pub async fn sweeper(self) -> impl Future<Output = ()> {
        // With no other server, every upload that was under way has died with the last run.
        if !self.store.is_shared() {
            let left_behind = self.store.loose_uploads().await.unwrap_or_default();
            self.finished_uploads
                .lock()
                .extend(left_behind.into_iter().map(|(upload, _)| upload));
        }
        async move {
            loop {
                // The writer reports a failing database, and the next round tries again.
                if !matches!(self.sweep().await, Ok(true)) {
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    /// Returns whether there may be more to do.
    async fn sweep(&self) -> Result<bool, Rejection> {
        let mut gone = self.finished_uploads.lock().clone();
        let now_us = self.board.clock.now_us();
        let mut due = Vec::new();
        for (upload, kept_until_us) in self.store.loose_uploads().await? {
            if gone.remove(&upload) || kept_until_us < now_us {
                due.push(upload);
            }
        }
        self.finished_uploads
            .lock()
            .retain(|upload| !gone.contains(upload));
        for upload in &due {
            self.submit(Request::Sweep(*upload)).await?;
        }
        Ok(!due.is_empty())
    }
}
