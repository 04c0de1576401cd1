//! `/metrics`, in Prometheus's text format.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use prometheus::{Gauge, GaugeVec, IntCounterVec, Opts, Registry, TextEncoder};

use super::channels::{channel_body, channels_after};
use super::providers::provider_bodies;
use super::status::status;
use crate::api::problem::Problem;
use crate::api::providers::ProviderBody;
use crate::http::app::{App, AppState};
use crate::http::transmitters::{TransmitterReport, last_heard_us};
use crate::limits;

/// Get metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "service", responses(
    (status = 200, description = "The text exposition format", body = String, content_type = "text/plain"),
))]
pub async fn get_metrics(State(app): AppState) -> Response {
    let series = {
        let state = app.service.current.view().state;
        5 * state.schedule.forest.created() as usize + 8 * state.usage.providers.all().len()
    };
    let scraped = app.clone();
    let answer = move || match scrape(&scraped) {
        Ok(text) => ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => {
            Problem::unavailable("metrics_unavailable", error.to_string()).into_response()
        }
    };
    app.build_response(series, answer).await
}

/// Renders all metrics in Prometheus's text format. Gauges of the state go into a registry made for
/// this scrape, so that they come from one revision and one that no longer applies is absent.
fn scrape(app: &App) -> prometheus::Result<String> {
    let view = app.service.current.view();
    let registry = Registry::new();
    let status = status(app, &app.service, &view);
    let seconds = |slots: f64| Some(slots * status.slot_duration_us as f64 / 1e6);
    for (name, help, value) in [
        (
            "pages",
            "Pages that are not retired.",
            Some(status.pages as f64),
        ),
        (
            "channels",
            "Channels that carry a page.",
            Some(status.channels.into()),
        ),
        (
            "min_channels",
            "H: no schedule of these pages has fewer channels.",
            Some(status.min_channels.into()),
        ),
        (
            "channel_bound",
            "The most channels that the policy is proven to take.",
            status.channel_bound.map(|bound| bound as f64),
        ),
        (
            "max_channels",
            "The operator's limit on channels.",
            status.max_channels.map(f64::from),
        ),
        (
            "load",
            "The sum of 1/window, in channels.",
            Some(status.load),
        ),
        (
            "used",
            "The sum of 1/period, in channels.",
            Some(status.used),
        ),
        (
            "shortest_window_seconds",
            "The shortest window that would be accepted now. +Inf if none would.",
            seconds(
                status
                    .shortest_window
                    .flatten()
                    .map_or(f64::INFINITY, f64::from),
            ),
        ),
        (
            "revision",
            "The number of changes that this server has seen.",
            Some(status.revision as f64),
        ),
        (
            "ready",
            "1 if changes are accepted.",
            Some(u8::from(status.not_ready.is_none()).into()),
        ),
        (
            "lead_seconds",
            "How far finality should be ahead of the current slot.",
            seconds(status.lead_slots as f64),
        ),
        (
            "final_ahead_seconds",
            "How far finality is ahead of the current slot.",
            seconds(status.final_through as f64 - status.current_slot as f64),
        ),
        (
            "clock_offset_seconds",
            "How far the wall clock is ahead of the slot clock.",
            Some(status.clock_offset_s),
        ),
        (
            "write_queue_depth",
            "Changes that wait for the writer.",
            Some(app.service.queued_writes() as f64),
        ),
        (
            "streams",
            "Open streams and waiting requests.",
            Some(app.streams.in_use() as f64),
        ),
    ] {
        if let Some(value) = value {
            let gauge = Gauge::new(format!("lacecast_{name}"), help)?;
            gauge.set(value);
            registry.register(Box::new(gauge))?;
        }
    }

    let reports = app.transmitters.reports(view.now_us);
    add_transmitters(&registry, &reports, view.now_us)?;
    add_providers(&registry, &provider_bodies(&view.state))?;

    let by_channel = |name: &str, help: &str| {
        let gauges = GaugeVec::new(
            Opts::new(format!("lacecast_channel_{name}"), help),
            &["channel"],
        )?;
        registry.register(Box::new(gauges.clone())).map(|()| gauges)
    };
    let gauges = [
        by_channel("pages", "Pages on the channel.")?,
        by_channel(
            "utilization_ratio",
            "The share of the channel's slots that pages take.",
        )?,
        by_channel(
            "load_ratio",
            "The share of the channel's slots that windows asked for.",
        )?,
        by_channel(
            "unread_seconds",
            "Time since a named transmitter, or else any client, last read the channel here. Absent if none has.",
        )?,
    ];
    for id in channels_after(&view.state, 0).take(limits::METRIC_CHANNELS as usize) {
        let (Ok(channel), Some(channel_pages)) =
            (channel_body(&view.state, id), view.state.channel_pages(id))
        else {
            continue;
        };
        // An unnamed poll must not hide a named transmitter that has gone silent.
        let last_read_us = last_heard_us(&reports, id.0).or(channel_pages.activity.last_us());
        let unread_s = last_read_us.map(|last_us| view.now_us.saturating_sub(last_us) as f64 / 1e6);
        for (gauge, value) in gauges.iter().zip([
            Some(channel.pages as f64),
            Some(channel.utilization),
            Some(channel.load),
            unread_s,
        ]) {
            if let Some(value) = value {
                gauge.with_label_values(&[id.to_string()]).set(value);
            }
        }
    }
    TextEncoder::new()
        .encode_to_string(&[registry.gather(), app.service.metrics.registry.gather()].concat())
}

/// Adds to `registry` each provider's usage, and the limits that it has.
fn add_providers(registry: &Registry, providers: &[ProviderBody]) -> prometheus::Result<()> {
    let add = |name: &str, help: &str, value: fn(&ProviderBody) -> Option<f64>| {
        let options = Opts::new(format!("lacecast_provider_{name}"), help);
        let gauges = GaugeVec::new(options, &["provider"])?;
        for provider in providers {
            if let Some(value) = value(provider) {
                gauges.with_label_values(&[&provider.name]).set(value);
            }
        }
        registry.register(Box::new(gauges))
    };
    add("pages", "Pages under the prefix.", |it| {
        Some(it.pages as f64)
    })?;
    add("files", "Files under the prefix.", |it| {
        Some(it.files as f64)
    })?;
    add("bytes", "Bytes of contents and files.", |it| {
        Some(it.bytes as f64)
    })?;
    add("load", "The sum of 1/window, in channels.", |it| {
        Some(it.load)
    })?;
    add("used", "The sum of 1/period, in channels.", |it| {
        Some(it.used)
    })?;
    add("max_load", "The limit on the load.", |it| it.max_load)?;
    add("max_pages", "The limit on pages plus files.", |it| {
        it.max_pages.map(|pages| pages as f64)
    })?;
    add("max_bytes", "The limit on bytes.", |it| {
        it.max_bytes.map(|bytes| bytes as f64)
    })
}

/// Adds to `registry` each transmitter's counters, and the time since its last report.
fn add_transmitters(
    registry: &Registry,
    reports: &[Arc<TransmitterReport>],
    now_us: u64,
) -> prometheus::Result<()> {
    let options = |name: &str, help: &str| Opts::new(format!("lacecast_transmitter_{name}"), help);
    let counter = |name: &str, help: &str| {
        let counter = IntCounterVec::new(options(name, help), &["transmitter"])?;
        registry
            .register(Box::new(counter.clone()))
            .map(|()| counter)
    };
    let sent = counter("sent_total", "Packets sent.")?;
    let late = counter(
        "late_slots_total",
        "Packets sent after their slot was over.",
    )?;
    let extras = counter("extras_total", "Packets added in idle slots.")?;
    let sent_bytes = counter("sent_bytes_total", "Bytes of the scheduled IP packets.")?;
    let extra_bytes = counter(
        "extra_bytes_total",
        "Bytes of the IP packets in idle slots.",
    )?;
    let skipped = counter("skipped_slots_total", "Packets that were due and not sent.")?;
    let not_final = counter(
        "not_final_total",
        "Packets sent before their slot was known to be final.",
    )?;
    let steps = counter("clock_steps_total", "Jumps of the server's clock.")?;
    let unheard = GaugeVec::new(
        options("unheard_seconds", "Time since its last report here."),
        &["transmitter"],
    )?;
    registry.register(Box::new(unheard.clone()))?;
    for report in reports {
        let name = [&report.name];
        let counts = report.counts;
        for (counter, count) in [
            (&sent, counts.sent),
            (&late, counts.late_slots),
            (&extras, counts.extras),
            (&sent_bytes, counts.sent_bytes),
            (&extra_bytes, counts.extra_bytes),
            (&skipped, counts.skipped_slots),
            (&not_final, counts.not_final),
            (&steps, counts.clock_steps),
        ] {
            counter.with_label_values(&name).inc_by(count);
        }
        unheard
            .with_label_values(&name)
            .set(now_us.saturating_sub(report.heard_us) as f64 / 1e6);
    }
    Ok(())
}
