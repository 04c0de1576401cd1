//! What a transmitter knows of one channel.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::api::channels::Entry;
use crate::page::Content;

/// The feeds that are on air, by channel.
pub type Feeds = Mutex<BTreeMap<u32, Arc<Mutex<Feed>>>>;

/// A page and its latest content. The content is replaced whole, so no packet mixes versions.
pub struct Cast {
    pub entry: Entry,
    pub content: Mutex<Arc<Content>>,
}

/// A channel's pages by period and offset.
#[derive(Default)]
pub struct Cycle(BTreeMap<u32, HashMap<u32, Arc<Cast>>>);

impl Cycle {
    pub fn insert(&mut self, cast: Arc<Cast>) {
        self.0
            .entry(cast.entry.period.max(1))
            .or_default()
            .insert(cast.entry.offset, cast);
    }

    /// A long schedule comes in parts, and may hold both a retired page and the one that took its
    /// leaf. The later one is right.
    fn at(&self, slot: u64) -> Option<Arc<Cast>> {
        let holders = self
            .0
            .iter()
            .filter_map(|(period, pages)| pages.get(&((slot % u64::from(*period)) as u32)));
        holders
            .filter(|cast| cast.entry.first_slot <= slot)
            .max_by_key(|cast| cast.entry.id)
            .cloned()
    }
}

#[derive(Default)]
pub struct Feed {
    /// The slots that the server has called final and that have not gone out.
    pub finals: BTreeMap<u64, Option<Arc<Cast>>>,
    /// Pages never move, so this stays right through an outage but for changes not yet heard of.
    pub cycle: Cycle,
}

impl Feed {
    /// The page for the slot, and whether that is final.
    pub fn take(&mut self, slot: u64) -> Option<(Arc<Cast>, bool)> {
        self.forget_before(slot);
        match self.finals.remove(&slot) {
            Some(cast) => Some((cast?, true)),
            None => Some((self.cycle.at(slot)?, false)),
        }
    }

    pub fn forget_before(&mut self, slot: u64) {
        while let Some(first) = self
            .finals
            .first_entry()
            .filter(|first| *first.key() < slot)
        {
            first.remove();
        }
    }
}
