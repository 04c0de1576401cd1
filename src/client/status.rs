//! The requests about the service as a whole: its health, status, audit log and providers.

use reqwest::Method;

use super::connection::Client;
use super::error::Result;
use crate::api::audit::{AuditFilter, AuditList};
use crate::api::providers::ProviderList;
use crate::api::status::Status;
use crate::units::SlotDuration;

impl Client {
    /// Succeeds if the server is alive, or with `ready` if it also accepts changes.
    pub async fn health(&self, ready: bool) -> Result<()> {
        self.send(self.request(Method::GET, if ready { "/readyz" } else { "/healthz" }))
            .await
            .map(drop)
    }

    pub async fn status(&self) -> Result<Status> {
        self.get("/v1/status", &()).await
    }

    /// Asks the server how long one slot lasts.
    pub async fn slot_duration(&self) -> Result<SlotDuration> {
        SlotDuration::from_micros(self.status().await?.slot_duration_us)
            .map_err(|why| self.unexpected_answer(why))
    }

    /// Fetches one part of the audit log, the newest entry first. The answer's `next_cursor` leads
    /// to older entries.
    pub async fn audit(&self, filter: &AuditFilter) -> Result<AuditList> {
        self.get("/v1/audit", filter).await
    }

    /// Fetches every provider, with its limits and what it uses of them.
    pub async fn providers(&self) -> Result<ProviderList> {
        self.get("/v1/providers", &()).await
    }
}
