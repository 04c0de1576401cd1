//! `/v1/compact`: freeing channels by moving their pages' names to successors on other channels.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use tokio::sync::OwnedSemaphorePermit;

use super::bulk;
use crate::api::apply::{CompactRequest, CompactResult};
use crate::api::problem::Problem;
use crate::http::app::{AppState, REVISION};
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::limits;
use crate::service::{Committed, Service};

/// Compact the schedule by one round
///
/// A round empties whole channels, by replacing their pages with successors of the same window on
/// the channels that stay. It never opens a channel, and no name is away for longer than its
/// window. Repeat it after `done_at`, until it replaces nothing.
#[utoipa::path(post, path = "/v1/compact", tag = "channels", request_body(content = Option<CompactRequest>), responses(
    (status = 200, description = "What the round does, or would", body = CompactResult, headers(("Lacecast-Revision" = u64))),
))]
pub(super) async fn compact(
    State(app): AppState,
    CallerService(service): CallerService,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let bytes = body::read(&headers, body, limits::BODY_BYTES, "send dry_run alone").await?;
    let mut request = CompactRequest::default();
    if !bytes.is_empty() {
        body::require_json(&headers)?;
        request = body::object(&bytes)?;
    }
    let permit = app.batches.try_acquire()?;
    bulk::run_to_completion(run_round(service, request.dry_run == Some(true), permit)).await
}

/// See what a round of compaction would do
///
/// The same as a dry run of `POST /v1/compact`, but a read token is enough.
#[utoipa::path(get, path = "/v1/compact", tag = "channels", responses(
    (status = 200, description = "What the round would do", body = CompactResult),
    (status = 429, description = "`too_many_requests`: two plans are running"),
))]
pub(super) async fn preview_compaction(State(app): AppState) -> Result<Response, Problem> {
    // A preview uses the quota of plans, so that readers cannot use up the quota of batches.
    let permit = app.plans.try_acquire()?;
    bulk::run_to_completion(run_round(app.service.clone(), true, permit)).await
}

/// Runs one round of compaction, or only previews it if `dry_run` is set, and builds the response.
/// The quota permit is held until the round is done.
async fn run_round(
    service: Service,
    dry_run: bool,
    _permit: OwnedSemaphorePermit,
) -> Result<Response, Problem> {
    let Committed {
        revision,
        value: round,
    } = service.compact(dry_run).await?;
    let current = &service.current;
    let done_slot = round
        .done_slot
        .unwrap_or_else(|| current.view().current_slot);
    let result = CompactResult {
        channels_before: round.channels_before,
        channels_after: round.channels_after,
        replaced: round.successors.len(),
        done_at: current.clock.starts_at(done_slot).unwrap_or(Timestamp::MAX),
        done_slot: done_slot.0,
    };
    Ok(([(REVISION, revision)], Json(result)).into_response())
}
