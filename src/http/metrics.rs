//! The Prometheus metrics of requests and connections.

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry};

use crate::service::metrics::LATENCY_BUCKETS_S;

/// The Prometheus metrics that the HTTP server updates as it handles connections and requests.
pub struct HttpMetrics {
    /// The durations of requests in seconds, by method, route and status. Routes are path
    /// templates, so no text from a client becomes a label.
    pub requests: HistogramVec,
    /// The number of open connections.
    pub connections: IntGauge,
    /// Counts the connections that were turned away or evicted, by reason.
    pub refused: IntCounterVec,
}

impl HttpMetrics {
    /// Creates the HTTP metrics and registers them in `registry`.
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
