//! The transmitters that this server has heard from. Nothing of it is stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::traffic::TrafficLog;
use crate::api::changes::TransmitterCounts;
use crate::api::channel_set::ChannelSet;
use crate::limits;

pub struct TransmitterReport {
    pub name: String,
    pub channels: ChannelSet,
    pub counts: TransmitterCounts,
    pub has_stopped: bool,
    /// On the slot clock.
    pub heard_us: u64,
}

#[derive(Default)]
pub struct Transmitters {
    reports: Mutex<BTreeMap<String, Arc<TransmitterReport>>>,
    pub traffic: Mutex<TrafficLog>,
}

impl Transmitters {
    /// At the limit, the one that has been silent longest gives way.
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

    /// The last report of each, by name.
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

/// When a transmitter of this channel was last heard.
pub fn last_heard_us(reports: &[Arc<TransmitterReport>], channel: u32) -> Option<u64> {
    let senders = reports
        .iter()
        .filter(|report| report.channels.contains(channel));
    senders.map(|report| report.heard_us).max()
}
