//! How the service is doing: now, over time, and for health checks.

use axum::extract::State;
use jiff::Timestamp;

use crate::api::problem::Problem;
use crate::api::status::{Health, History, HistoryQuery, Sample, Status};
use crate::file::rate_of;
use crate::http::air_state::air_status;
use crate::http::app::{App, AppState};
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::http::params::{Query, bounded};
use crate::limits;
use crate::service::capacity::shortest_window;
use crate::service::{Service, View};

/// Builds the body of `/v1/status` from one view of the state. `/metrics` uses it too. `caller` is
/// the handle of whoever asks, since a provider has its own prefix and shortest window.
pub(super) fn status(app: &App, caller: &Service, view: &View) -> Status {
    let current = &app.service.current;
    let schedule = &view.state.schedule;
    Status {
        policy: schedule.policy.to_string(),
        revision: view.state.revision,
        pages: view.state.live_pages(),
        channels: schedule.channels(),
        load: schedule.load.share().to_f64(),
        used: schedule.forest.used().to_f64(),
        min_channels: schedule.min_channels(),
        channel_bound: schedule.channel_bound(),
        max_channels: app.service.max_channels,
        shortest_window: Some(shortest_window(caller, &view.state).map(|it| it.get())),
        last_channel: schedule.forest.created(),
        slot_duration_us: current.clock.slot_duration.micros(),
        epoch: current.clock.timestamp(0).unwrap_or_default(),
        now_us: view.now_us,
        current_slot: view.current_slot.0,
        final_through: view.final_through.0,
        lead_slots: current.lead,
        clock_offset_s: (current.clock.wall_offset_s() * 1e3).round() / 1e3 + 0.0,
        not_ready: app.service.readiness().err().map(|why| why.to_string()),
        max_page_size: app.config.max_page_size,
        files: view.state.files.len() as u64,
        part_size: app.service.part_size,
        rate_bps: rate_of(current.clock.slot_duration, app.service.part_size).0,
        max_file_size: app.config.max_file_size,
        version: env!("CARGO_PKG_VERSION").into(),
        air: Some(air_status(app, view)),
        caller_prefix: caller.provider().map(|provider| provider.prefix.clone()),
    }
}

/// Get the service's status
#[utoipa::path(get, path = "/v1/status", tag = "service", responses((status = 200, description = "The status", body = Status)))]
pub(super) async fn get_status(
    State(app): AppState,
    CallerService(service): CallerService,
) -> Json<Status> {
    Json(status(&app, &service, &service.current.view()))
}

/// Get usage over time
///
/// About 500 samples at most, starting with the one that held at the beginning. They are kept
/// across restarts.
#[utoipa::path(get, path = "/v1/history", tag = "service", params(HistoryQuery), responses(
    (status = 200, description = "The samples, oldest first", body = History),
))]
pub(super) async fn get_history(
    State(app): AppState,
    Query(query): Query<HistoryQuery>,
) -> Result<Json<History>, Problem> {
    let clock = &app.service.current.clock;
    let now_us = clock.now_us();
    let seconds = (bounded("seconds", query.seconds, usize::MAX, u32::MAX as usize)? as u64)
        .min(now_us / 1_000_000 + 1);
    let step_s = seconds.div_ceil(limits::HISTORY_POINTS).cast_signed();
    let samples = app
        .service
        .samples(clock.unix_s(now_us) - seconds.cast_signed(), step_s)
        .await?;
    let samples = samples.into_iter().map(|sample| Sample {
        at: Timestamp::from_second(sample.at_s).unwrap_or_default(),
        pages: sample.pages,
        channels: sample.channels,
        min_channels: sample.min_channels,
        load: sample.load,
    });
    Ok(Json(History {
        samples: samples.collect(),
    }))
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
