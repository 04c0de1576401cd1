//! The transmitters that this server has heard from. They are kept in memory only.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::traffic::TrafficLog;
use crate::api::changes::TransmitterCounts;
use crate::api::channel_set::ChannelSet;
use crate::limits;
use crate::schedule::ChannelId;

/// The server's record of a transmitter, from its latest request to `/v1/changes` or from its
/// polls.
#[derive(Clone)]
pub struct TransmitterReport {
    pub name: String,
    /// The channels that the transmitter sends.
    pub channels: ChannelSet,
    /// When the transmitter last polled or streamed each channel, on the slot clock. The key `None`
    /// stands for a poll of all channels. It is empty for a transmitter that follows the feed.
    pub polled_us: BTreeMap<Option<ChannelId>, u64>,
    /// The transmitter's counters of packets and bytes since it started.
    pub counts: TransmitterCounts,
    /// True if the transmitter said that it is shutting down.
    pub has_stopped: bool,
    /// When the report arrived, in microseconds on the slot clock.
    pub heard_us: u64,
}

impl TransmitterReport {
    /// When the transmitter was last heard to send `channel`. `None` if it does not send it.
    pub fn heard_on_us(&self, channel: u32) -> Option<u64> {
        if self.polled_us.is_empty() {
            return self.channels.contains(channel).then_some(self.heard_us);
        }
        let polled_us = |key| self.polled_us.get(&key).copied();
        polled_us(None).max(polled_us(Some(ChannelId(channel))))
    }

    /// Takes in a poll of `channel`, or of all channels. Only the channels that are reported one by
    /// one are remembered.
    fn handle_poll(&mut self, channel: Option<ChannelId>, now_us: u64) {
        (self.heard_us, self.has_stopped) = (now_us, false);
        let is_reported = channel.is_none_or(|id| id.0 <= limits::METRIC_CHANNELS);
        if is_reported && self.polled_us.insert(channel, now_us).is_none() {
            let numbers: Option<Vec<u32>> = self
                .polled_us
                .keys()
                .map(|key| key.map(|id| id.0))
                .collect();
            self.channels = numbers.map_or_else(ChannelSet::all, ChannelSet::of);
        }
    }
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

    /// Records that the named transmitter has polled or streamed `channel`, or all channels.
    pub fn record_poll(&self, name: &str, channel: Option<ChannelId>, now_us: u64) {
        if let Some(report) = self.reports.lock().get_mut(name) {
            return Arc::make_mut(report).handle_poll(channel, now_us);
        }
        let mut report = TransmitterReport {
            name: name.into(),
            channels: ChannelSet::of([]),
            polled_us: BTreeMap::new(),
            counts: TransmitterCounts::default(),
            has_stopped: false,
            heard_us: now_us,
        };
        report.handle_poll(channel, now_us);
        self.record(report);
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

/// Returns when a named transmitter of `channel` was last heard, on the slot clock, or `None` if
/// none has been.
pub fn last_heard_us(reports: &[Arc<TransmitterReport>], channel: u32) -> Option<u64> {
    let times = reports
        .iter()
        .filter_map(|report| report.heard_on_us(channel));
    times.max()
}
