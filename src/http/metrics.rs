//! What the HTTP layer counts as it goes.

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry};

use crate::service::metrics::LATENCY_BUCKETS_S;

pub struct HttpMetrics {
    /// By method, route and status. Routes are templates, so no outside text becomes a label.
    pub requests: HistogramVec,
    pub connections: IntGauge,
    /// By reason.
    pub refused: IntCounterVec,
}

impl HttpMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let requests = HistogramOpts::new(
            "lacecast_http_request_duration_seconds",
            "Time from a request's headers to its answer's.",
        );
        let requests = HistogramVec::new(
            requests.buckets(LATENCY_BUCKETS_S.into()),
            &["method", "route", "status"],
        )?;
        let connections = IntGauge::new("lacecast_http_connections", "Open connections.")?;
        registry.register(Box::new(requests.clone()))?;
        registry.register(Box::new(connections.clone()))?;
        let refused = Opts::new(
            "lacecast_http_connections_refused_total",
            "Connections that were turned away, by reason.",
        );
        let refused = IntCounterVec::new(refused, &["reason"])?;
        for reason in ["limit", "evicted", "tls", "accept_error"] {
            refused.with_label_values(&[reason]);
        }
        registry.register(Box::new(refused.clone()))?;
        Ok(Self {
            requests,
            connections,
            refused,
        })
    }
}
