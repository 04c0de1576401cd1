//! `/v1/transmitters`: the transmitters that report to this server, and what they have sent.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::response::Response;

use crate::api::changes::{
    ChangesQuery, TrafficHistory, TrafficSample, Transmitter, TransmitterCounts, TransmitterList,
};
use crate::api::channel_set::ChannelSet;
use crate::api::problem::Problem;
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::bad_parameter;
use crate::http::traffic::STEP_US;
use crate::http::transmitters::TransmitterReport;
use crate::limits;
use crate::page::Name;

/// Returns the value of a query's `transmitter`, or fails if it is not a valid name.
pub(super) fn check_name(name: &str) -> Result<&str, Problem> {
    Name::new(name).map_err(|why| bad_parameter(format!("transmitter: {why}")))?;
    Ok(name)
}

/// Stores the transmitter's report that a request to `/v1/changes` carries in its query, if there
/// is one. Fails if the transmitter's name is not valid.
pub(super) fn record_report(
    app: &App,
    query: &ChangesQuery,
    channels: &ChannelSet,
) -> Result<(), Problem> {
    let Some(name) = &query.transmitter else {
        return Ok(());
    };
    let name = check_name(name)?.into();
    app.service.current.record_transmitter();
    app.transmitters.record(TransmitterReport {
        name,
        channels: channels.clone(),
        polled_us: BTreeMap::new(),
        counts: TransmitterCounts {
            sent: query.sent.unwrap_or(0),
            extras: query.extras.unwrap_or(0),
            sent_bytes: query.sent_bytes.unwrap_or(0),
            extra_bytes: query.extra_bytes.unwrap_or(0),
            late_slots: query.late_slots.unwrap_or(0),
            skipped_slots: query.skipped_slots.unwrap_or(0),
            not_final: query.not_final.unwrap_or(0),
            clock_steps: query.clock_steps.unwrap_or(0),
        },
        has_stopped: query.stopping == Some(true),
        heard_us: app.service.current.clock.now_us(),
    });
    Ok(())
}

/// List the transmitters
///
/// Lists the transmitters that have given this server their names in the last hour, sorted by name;
/// 1,000 at most. One that polls or streams reports no counters, so they are 0.
#[utoipa::path(get, path = "/v1/transmitters", tag = "service", responses(
    (status = 200, description = "The transmitters", body = TransmitterList),
))]
pub(super) async fn list_transmitters(State(app): AppState) -> Response {
    let clock = app.service.current.clock;
    let last_channel = app.service.current.view().state.schedule.forest.created();
    let reports = app.transmitters.reports(clock.now_us());
    let work = reports.len() * (1 + last_channel.min(limits::METRIC_CHANNELS) as usize / 20);
    let describe = move |report: &TransmitterReport| {
        let existing = report
            .channels
            .iter()
            .take_while(|channel| *channel <= last_channel);
        Transmitter {
            name: report.name.clone(),
            channels: existing.take(limits::METRIC_CHANNELS as usize).collect(),
            all_channels: report.channels.is_all(),
            last_heard_at: clock.timestamp(report.heard_us).unwrap_or_default(),
            counts: report.counts,
        }
    };
    let answer = move || {
        Json(TransmitterList {
            transmitters: reports.iter().map(|report| describe(report)).collect(),
        })
    };
    app.build_response(work, answer).await
}

/// Get what went out over time
///
/// Gives the traffic that transmitters have reported to this server in the last hour, from the
/// first report on. It is not kept across restarts.
#[utoipa::path(get, path = "/v1/transmitters/history", tag = "service", responses(
    (status = 200, description = "The samples, oldest first", body = TrafficHistory),
))]
pub(super) async fn get_traffic(State(app): AppState) -> Response {
    let clock = app.service.current.clock;
    let steps = app.transmitters.traffic.lock().finished(clock.now_us());
    let work = steps.len();
    let answer = move || {
        let sample = |(start_us, traffic)| TrafficSample {
            at: clock.timestamp(start_us).unwrap_or_default(),
            traffic,
        };
        Json(TrafficHistory {
            step_s: STEP_US / 1_000_000,
            samples: steps.into_iter().map(sample).collect(),
        })
    };
    app.build_response(work, answer).await
}
