//! Which packets of pages bring a new content.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::time::Duration;

use compact_str::CompactString;
use num_integer::Integer;

use super::losses::{LossCounter, SequenceTracker};
use super::roll::LONGEST_DELAY;
use crate::air::packet::Packet;
use crate::limits;

/// The last that was heard under one name.
#[derive(Default)]
struct PageHistory {
    id: u64,
    version: u64,
    content_hash: u64,
    slot: u64,
    heard_at: Duration,
    /// Since when only older packets have come.
    behind_since: Option<Duration>,
    /// The page and the slot of the last packet that was no extra.
    scheduled: (u64, u64),
    /// What those slots so far are all apart by. It is 0 until there are two.
    period: u64,
    sequence: SequenceTracker,
}

#[derive(Default)]
pub struct PageTracker(HashMap<CompactString, PageHistory>);

impl PageTracker {
    /// Returns whether the packet's content is news.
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
        // A restore, a new database or a step of the clock goes back for good. A late packet does not.
        if !is_later && now < *name.behind_since.get_or_insert(now) + LONGEST_DELAY {
            return false;
        }
        let is_new = (packet.content_version, content_hash) != (name.version, name.content_hash);
        (name.id, name.slot) = (packet.page, packet.slot);
        (name.version, name.content_hash) = (packet.content_version, content_hash);
        (name.heard_at, name.behind_since) = (now, None);
        is_new && packet.content_version > 0
    }

    fn forget_older_half(&mut self) {
        tracing::warn!("too many names to remember, so some contents will be printed again");
        let mut times: Vec<_> = self.0.values().map(|name| name.heard_at).collect();
        let (_, &mut middle, _) = times.select_nth_unstable(limits::RECEIVED_PAGES / 2);
        self.0.retain(|_, name| name.heard_at > middle);
    }
}

impl PageHistory {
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
