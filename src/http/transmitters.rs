//! The transmitters that this server has heard from. They are kept in memory only.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::traffic::TrafficLog;
use crate::api::changes::TransmitterCounts;
use crate::api::channel_set::ChannelSet;
use crate::limits;

/// A transmitter's description of itself, from its latest request to `/v1/changes`.
pub struct TransmitterReport {
    pub name: String,
    /// The channels that the transmitter sends.
    pub channels: ChannelSet,
    /// The transmitter's counters of packets and bytes since it started.
    pub counts: TransmitterCounts,
    /// True if the transmitter said that it is shutting down.
    pub has_stopped: bool,
    /// When the report arrived, in microseconds on the slot clock.
    pub heard_us: u64,
}

/// The latest report of each transmitter, by name, and the history of their combined traffic.
#[derive(Default)]
pub struct Transmitters {
    reports: Mutex<BTreeMap<String, Arc<TransmitterReport>>>,
    pub traffic: Mutex<TrafficLog>,
}

impl Transmitters {
    /// Stores a transmitter's latest report, and adds its traffic since the previous one to the
    /// history. If there are too many transmitters, forgets the one that has been silent longest.
    pub fn record(&self, report: TransmitterReport) {
        let latest = (report.heard_us, report.counts);
        let mut reports = self.reports.lock();
        if let Some(before) = reports.insert(report.name.clone(), Arc::new(report)) {
            self.traffic
                .lock()
                .add((before.heard_us, before.counts), latest);
        }
        if reports.len() > limits::TRANSMITTERS
            && let Some(oldest) = reports
                .values()
                .min_by_key(|report| report.heard_us)
                .cloned()
        {
            reports.remove(&oldest.name);
        }
    }

    /// Returns the latest report of each transmitter heard in the last hour, sorted by name.
    pub fn reports(&self, now_us: u64) -> Vec<Arc<TransmitterReport>> {
        let oldest_us = now_us.saturating_sub(limits::TRANSMITTER_TIME.as_micros() as u64);
        self.reports
            .lock()
            .values()
            .filter(|report| report.heard_us >= oldest_us)
            .cloned()
            .collect()
    }
}

/// Returns when a transmitter of `channel` last reported, on the slot clock, or `None` if none has.
pub fn last_heard_us(reports: &[Arc<TransmitterReport>], channel: u32) -> Option<u64> {
    let senders = reports
        .iter()
        .filter(|report| report.channels.contains(channel));
    senders.map(|report| report.heard_us).max()
}
