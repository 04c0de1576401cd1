//! Checking received packets against the placement rules of the pages that a server lists.

use std::collections::BTreeMap;

use compact_str::CompactString;
use serde::Serialize;

use crate::api::changes::PageChange;
use crate::api::slots::PageRef;

/// A placement rule that a page's packets did not keep.
#[derive(Debug, PartialEq, Serialize)]
pub struct BrokenRule {
    pub id: u64,
    pub name: CompactString,
    /// The channel on which the page was received.
    pub channel: u32,
    #[serde(flatten)]
    pub breach: Breach,
}

/// Which rule was broken, with the value that the server lists for it.
#[derive(Debug, PartialEq, Serialize)]
#[serde(tag = "rule", rename_all = "snake_case")]
pub enum Breach {
    /// The page came again too soon. `gap_slots` is the shortest of its gaps.
    MinPeriod { min_period: u32, gap_slots: u64 },
    /// The page was received on another channel than its own.
    OnChannel { on_channel: u32 },
}

/// The name and rules of a page, as the server lists them.
struct ListedRules {
    name: CompactString,
    min_period: Option<u32>,
    on_channel: Option<u32>,
}

/// Records where and how often each page is received, extras included, and compares that with the
/// page's rules. Packets and the server's pages may come in any order.
///
/// Gaps are measured in slots, so neither jitter nor loss can make a page seem to break a rule.
#[derive(Default)]
pub struct RuleTracker {
    /// The listed pages that have a rule, by id.
    listed: BTreeMap<u64, ListedRules>,
    /// The latest slot in which each name was received.
    last_slots: BTreeMap<CompactString, u64>,
    /// For each id, channel and name that was received, the shortest gap since the packet of that
    /// name before it. `u64::MAX` until there is a gap.
    shortest_gaps: BTreeMap<(u64, u32, CompactString), u64>,
}

impl RuleTracker {
    /// Records the rules of a page that the server lists, if it has any.
    pub fn expect(&mut self, page: &PageChange) {
        if page.min_period.is_some() || page.on_channel.is_some() {
            let rules = ListedRules {
                name: page.name.clone(),
                min_period: page.min_period,
                on_channel: page.on_channel,
            };
            self.listed.insert(page.id, rules);
        }
    }

    /// Records a page's packet. The gap before a page's first packet is a handover, which may be
    /// short. An old slot comes from a second transmitter or a step of the clock, and ends no gap.
    pub fn handle_packet(&mut self, page: &PageRef, channel: u32, slot: u64) {
        let last_slot = self.last_slots.entry(page.name.clone()).or_insert(slot);
        let gap = slot.saturating_sub(*last_slot);
        *last_slot += gap;
        self.shortest_gaps
            .entry((page.id, channel, page.name.clone()))
            .and_modify(|shortest| {
                if gap > 0 {
                    *shortest = gap.min(*shortest);
                }
            })
            .or_insert(u64::MAX);
    }

    /// Returns every rule that was broken, in order of page id and channel.
    pub fn broken_rules(&self) -> Vec<BrokenRule> {
        let mut broken = Vec::new();
        for (&(id, channel, ref name), &gap_slots) in &self.shortest_gaps {
            let Some(rules) = self.listed.get(&id).filter(|rules| rules.name == *name) else {
                continue;
            };
            let mut add = |breach| {
                broken.push(BrokenRule {
                    id,
                    name: name.clone(),
                    channel,
                    breach,
                });
            };
            if let Some(min_period) = rules.min_period
                && gap_slots < min_period.into()
            {
                add(Breach::MinPeriod {
                    min_period,
                    gap_slots,
                });
            }
            if let Some(on_channel) = rules.on_channel
                && channel != on_channel
            {
                add(Breach::OnChannel { on_channel });
            }
        }
        broken
    }
}
