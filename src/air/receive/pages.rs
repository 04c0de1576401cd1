//! Tells which packets of pages bring a new content.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::time::Duration;

use compact_str::CompactString;
use num_integer::Integer;

use super::losses::{LossCounter, SequenceTracker};
use super::roll::LONGEST_DELAY;
use crate::air::packet::Packet;
use crate::limits;

/// The latest packet accepted under one page name, and what is needed to count that page's lost
/// packets.
#[derive(Default)]
struct PageHistory {
    id: u64,
    version: u64,
    content_hash: u64,
    slot: u64,
    heard_at: Duration,
    /// Since when only packets older than the latest have come. `None` if the last packet was
    /// accepted.
    behind_since: Option<Duration>,
    /// The page id and the slot of the last scheduled packet, which is one that was not an extra.
    scheduled: (u64, u64),
    /// The page's period as estimated: the greatest common divisor of the gaps between its
    /// scheduled slots so far. It is 0 until there are two.
    period: u64,
    sequence: SequenceTracker,
}

/// Remembers the latest content under each page name, so that each content is reported once and
/// late packets are ignored.
#[derive(Default)]
pub struct PageTracker(HashMap<CompactString, PageHistory>);

impl PageTracker {
    /// Records a page's packet and counts any loss. Returns true if its content is new and should
    /// be reported.
    pub fn handle_packet(
        &mut self,
        packet: &Packet,
        now: Duration,
        losses: &mut LossCounter,
    ) -> bool {
        if self.0.len() >= limits::RECEIVED_PAGES && !self.0.contains_key(packet.name) {
            self.forget_older_half();
        }
        let content_hash = self.0.hasher().hash_one(packet.content);
        let name = self.0.entry(packet.name.into()).or_default();
        if !packet.is_extra {
            name.count_loss(packet, losses);
        }
        let is_later = packet.slot >= name.slot
            && (packet.page > name.id || packet.content_version >= name.version);
        // Older data counts as delayed at first. If only older data keeps coming, accept it: the
        // cause is a restore, a new database or a step of the clock.
        if !is_later && now < *name.behind_since.get_or_insert(now) + LONGEST_DELAY {
            return false;
        }
        let is_new = (packet.content_version, content_hash) != (name.version, name.content_hash);
        (name.id, name.slot) = (packet.page, packet.slot);
        (name.version, name.content_hash) = (packet.content_version, content_hash);
        (name.heard_at, name.behind_since) = (now, None);
        is_new && packet.content_version > 0
    }

    /// Bounds memory by forgetting the half of the names that were heard least recently.
    fn forget_older_half(&mut self) {
        tracing::warn!("too many names to remember, so some contents will be printed again");
        let mut times: Vec<_> = self.0.values().map(|name| name.heard_at).collect();
        let (_, &mut middle, _) = times.select_nth_unstable(limits::RECEIVED_PAGES / 2);
        self.0.retain(|_, name| name.heard_at > middle);
    }
}

impl PageHistory {
    /// Counts the page's lost packets from the gaps between its scheduled slots.
    fn count_loss(&mut self, packet: &Packet, losses: &mut LossCounter) {
        let (id, slot) = std::mem::replace(&mut self.scheduled, (packet.page, packet.slot));
        let period = if packet.page == id {
            self.period.gcd(&packet.slot.abs_diff(slot))
        } else {
            0
        };
        if period != self.period {
            (self.period, self.sequence) = (period, SequenceTracker::default());
        }
        if let Some(number) = packet.slot.checked_div(period) {
            losses.note(&mut self.sequence, number, limits::JSON_INTEGER);
        }
    }
}
