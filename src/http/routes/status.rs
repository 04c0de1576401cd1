//! How the service is doing: now, over time, and for health checks.

use axum::Json;
use axum::extract::State;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::params::{Query, bounded};
use super::problem::Problem;
use super::{App, AppState};
use crate::limits;
use crate::service::View;

/// The one value behind `/v1/status`, `/metrics` and `lacecast status`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub policy: String,
    /// Counts the changes, and only grows.
    pub revision: u64,
    /// Pages that are not retired.
    pub pages: u64,
    /// Channels that carry a page.
    pub channels: u32,
    /// The sum of 1/window: the channels' worth of slots that was asked for.
    pub load: f64,
    /// The sum of 1/period: the channels' worth of slots that is taken.
    pub used: f64,
    /// H, the load rounded up: no schedule has fewer channels.
    pub min_channels: u32,
    /// The most channels that the policy is proven to take; null once the proof no longer applies.
    pub channel_bound: Option<u64>,
    pub max_channels: Option<u32>,
    /// Channels 1 to this exist, empty or not.
    pub last_channel: u32,
    pub slot_duration_us: u64,
    /// When slot 0 started.
    #[schema(value_type = String, format = DateTime)]
    pub epoch: Timestamp,
    /// The slot clock, in microseconds from the epoch.
    pub now_us: u64,
    pub current_slot: u64,
    /// The last slot that no change can touch.
    pub final_through: u64,
    /// How far `final_through` runs ahead when all is well.
    pub lead_slots: u64,
    /// How far the server's wall clock is ahead of the slot clock.
    pub clock_offset_s: f64,
    /// Why changes are refused now, if they are.
    pub not_ready: Option<String>,
    pub max_page_size: usize,
    pub version: String,
}

impl Status {
    pub(super) fn new(app: &App, view: &View) -> Self {
        let (board, schedule) = (&app.service.board, &view.state.schedule);
        Self {
            policy: schedule.policy.to_string(),
            revision: view.state.revision,
            pages: view.state.live_pages(),
            channels: schedule.channels(),
            load: schedule.load.share().to_f64(),
            used: schedule.used().to_f64(),
            min_channels: schedule.min_channels(),
            channel_bound: schedule.channel_bound(),
            max_channels: app.service.max_channels,
            last_channel: schedule.forest.created(),
            slot_duration_us: board.clock.slot_duration.micros(),
            epoch: board.clock.timestamp(0).unwrap_or_default(),
            now_us: view.now_us,
            current_slot: view.current_slot.0,
            final_through: view.final_through.0,
            lead_slots: board.lead,
            clock_offset_s: (board.clock.wall_offset_s() * 1e3).round() / 1e3 + 0.0,
            not_ready: app.service.readiness().err().map(|why| why.to_string()),
            max_page_size: app.config.max_page_size,
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }
}

/// Get the service's status
#[utoipa::path(get, path = "/v1/status", tag = "service", responses((status = 200, description = "The status", body = Status)))]
pub(super) async fn get_status(State(app): AppState) -> Json<Status> {
    Json(Status::new(&app, &app.service.board.view()))
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct HistoryQuery {
    /// How far to look back. By default, to the epoch.
    #[param(minimum = 1, maximum = 4294967295u64)]
    seconds: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct History {
    samples: Vec<Sample>,
}

/// The figures hold until the next sample.
#[derive(Serialize, ToSchema)]
struct Sample {
    #[schema(value_type = String, format = DateTime)]
    at: Timestamp,
    pages: u64,
    channels: u32,
    min_channels: u32,
    load: f64,
}

/// Get usage over time
///
/// About 500 samples at most, starting with the one that held at the beginning. They are kept across restarts.
#[utoipa::path(get, path = "/v1/history", tag = "service", params(HistoryQuery), responses(
    (status = 200, description = "The samples, oldest first", body = History),
))]
pub(super) async fn get_history(
    State(app): AppState,
    Query(query): Query<HistoryQuery>,
) -> Result<Json<History>, Problem> {
    let clock = &app.service.board.clock;
    let now_us = clock.now_us();
    let seconds =
        (bounded("seconds", query.seconds, usize::MAX, u32::MAX as usize)? as u64).min(now_us / 1_000_000 + 1);
    let step_s = seconds.div_ceil(limits::HISTORY_POINTS).cast_signed();
    let samples = app.service.samples(clock.unix_s(now_us) - seconds.cast_signed(), step_s).await?;
    let samples = samples.into_iter().map(|sample| Sample {
        at: Timestamp::from_second(sample.at_s).unwrap_or_default(),
        pages: sample.pages,
        channels: sample.channels,
        min_channels: sample.min_channels,
        load: sample.load,
    });
    Ok(Json(History { samples: samples.collect() }))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    #[schema(value_type = String)]
    status: &'static str,
}

/// Check that the process serves
#[utoipa::path(get, path = "/healthz", tag = "service", security(()), responses((status = 200, description = "It does", body = Health)))]
pub(super) async fn check_health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Check that changes are accepted
///
/// Slots are served either way.
#[utoipa::path(get, path = "/readyz", tag = "service", security(()), responses(
    (status = 200, description = "They are", body = Health),
    (status = 503, description = "`store_unavailable` or `shutting_down`, with the reason"),
))]
pub(super) async fn check_readiness(State(app): AppState) -> Result<Json<Health>, Problem> {
    app.service.readiness()?;
    Ok(Json(Health { status: "ready" }))
}
