//! The Prometheus metrics that the service counts as it runs. Figures of the schedule are not here;
//! they are read from the state at each scrape.

use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};

use super::rejection::Rejection;
use crate::schedule::Refusal;

/// The upper bounds of the buckets of the latency histograms, in seconds.
pub const LATENCY_BUCKETS_S: [f64; 14] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0,
];

/// The values of the `outcome` label of `lacecast_registrations_total`.
const OUTCOMES: [&str; 8] = [
    "created",
    "repeated",
    "name_taken",
    "no_capacity",
    "not_allowed",
    "over_limit",
    "invalid",
    "unavailable",
];

/// The service's Prometheus metrics of commits and registrations, and their registry. Clones share
/// the counters.
#[derive(Clone)]
pub struct Metrics {
    pub registry: Registry,
    /// How long each successful commit took, in seconds.
    pub(super) commit_seconds: Histogram,
    /// How many times the writer's work on the database has failed.
    pub(super) store_failures: IntCounter,
    /// How many pages clients have asked to register, by outcome.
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
        let registry = &metrics.registry;
        registry.register(Box::new(metrics.commit_seconds.clone()))?;
        registry.register(Box::new(metrics.store_failures.clone()))?;
        registry.register(Box::new(metrics.registrations.clone()))?;
        for outcome in OUTCOMES {
            metrics.count(outcome, 0);
        }
        Ok(metrics)
    }

    /// Adds `pages` to the counter of registrations with this outcome.
    fn count(&self, outcome: &str, pages: usize) {
        self.registrations
            .with_label_values(&[outcome])
            .inc_by(pages as u64);
    }

    /// Counts a registration that was turned away before it reached the writer.
    pub fn count_invalid(&self) {
        self.count("invalid", 1);
    }

    /// Counts the pages of an accepted list: `created` new ones, and `repeated` ones that existed
    /// already.
    pub(super) fn count_registered(&self, created: usize, repeated: usize) {
        self.count("created", created);
        self.count("repeated", repeated);
    }

    /// Counts one rejected registration, under the outcome that fits the rejection.
    pub(super) fn count_rejected(&self, rejection: &Rejection) {
        let outcome = match rejection {
            Rejection::NameTaken { .. } => "name_taken",
            Rejection::NotAllowed { .. } => "not_allowed",
            Rejection::OverLimit(_) => "over_limit",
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
