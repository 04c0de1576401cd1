//! What the service counts as it goes. Figures of the state are read from it when they are scraped.

use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};

use super::rejection::Rejection;
use crate::schedule::Refusal;

pub const LATENCY_BUCKETS_S: [f64; 14] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0,
];

const OUTCOMES: [&str; 6] = [
    "created",
    "repeated",
    "name_taken",
    "no_capacity",
    "invalid",
    "unavailable",
];

#[derive(Clone)]
pub struct Metrics {
    pub registry: Registry,
    pub(super) commit_seconds: Histogram,
    pub(super) store_failures: IntCounter,
    registrations: IntCounterVec,
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let commits = HistogramOpts::new(
            "lacecast_commit_duration_seconds",
            "Time to write and commit one group of changes.",
        );
        let registrations = Opts::new(
            "lacecast_registrations_total",
            "Pages asked for, by outcome. A refused batch counts once.",
        );
        let metrics = Self {
            registry: Registry::new(),
            commit_seconds: Histogram::with_opts(commits.buckets(LATENCY_BUCKETS_S.into()))?,
            store_failures: IntCounter::new(
                "lacecast_store_failures_total",
                "Failed attempts of the writer on the database.",
            )?,
            registrations: IntCounterVec::new(registrations, &["outcome"])?,
        };
        metrics
            .registry
            .register(Box::new(metrics.commit_seconds.clone()))?;
        metrics
            .registry
            .register(Box::new(metrics.store_failures.clone()))?;
        metrics
            .registry
            .register(Box::new(metrics.registrations.clone()))?;
        for outcome in OUTCOMES.iter() {
            metrics.count(outcome, 0);
        }
        Ok(metrics)
    }

    fn count(&self, outcome: &str, pages: usize) {
        self.registrations
            .with_label_values(&[outcome])
            .inc_by(pages as u64);
    }

    /// Counts a registration that was turned away before it reached the writer.
    pub fn count_invalid(&self) {
        self.count("invalid", 1);
    }

    pub(super) fn count_registered(&self, created: usize, repeated: usize) {
        self.count("created", created);
        self.count("repeated", repeated);
    }

    pub(super) fn count_rejected(&self, rejection: &Rejection) {
        let outcome = match rejection {
            Rejection::NameTaken { .. } => "name_taken",
            Rejection::Refused {
                refusal: Refusal::BelowLadder { .. },
                ..
            }
            | Rejection::Unstorable { .. }
            | Rejection::Over { .. }
            | Rejection::Started { .. } => "invalid",
            Rejection::Refused { .. } | Rejection::TooManyPages(_) => "no_capacity",
            _ => "unavailable",
        };
        self.count(outcome, 1);
    }
}
