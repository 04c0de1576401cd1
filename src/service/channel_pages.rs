//! The pages of one channel.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use imbl::OrdSet;

use crate::page::Page;
use crate::schedule::sorted::Sorted;
use crate::schedule::{PageId, Period, Slot};

/// Period, offset, last broadcast and id.
type RetiredKey = (Period, u32, Slot, PageId);

#[derive(Clone, Default)]
pub struct ChannelPages {
    seated: Sorted<PageId>,
    /// How many of those are handing over.
    leaving: usize,
    /// And how many are strands of files.
    pub strands: usize,
    /// The files that those belong to.
    pub files: usize,
    /// Retired pages have left the forest, yet still own their slots up to `end_slot`.
    ended: OrdSet<RetiredKey>,
    last_end: Slot,
    digest: u64,
    pub activity: Arc<Activity>,
}

impl ChannelPages {
    pub fn add(&mut self, page: &Page) {
        if page.is_seated() {
            self.seated.insert(page.id);
            self.leaving += usize::from(!page.is_live());
            self.strands += usize::from(page.life.file.is_some());
            self.files += usize::from(is_first_strand_here(page));
            self.digest ^= page.digest();
        } else if let Some(ended) = retired_key(page) {
            self.last_end = self.last_end.max(ended.2);
            self.ended.insert(ended);
        }
    }

    pub fn remove(&mut self, page: &Page) {
        if page.is_seated() {
            self.seated.remove(page.id);
            self.leaving -= usize::from(!page.is_live());
            self.strands -= usize::from(page.life.file.is_some());
            self.files -= usize::from(is_first_strand_here(page));
            self.digest ^= page.digest();
        } else if let Some(ended) = retired_key(page) {
            self.ended.remove(&ended);
        }
    }

    /// Those that have a leaf.
    pub fn pages(&self) -> usize {
        self.seated.len()
    }

    pub fn live_pages(&self) -> usize {
        self.seated.len() - self.leaving
    }

    pub fn after(&self, id: PageId) -> impl Iterator<Item = PageId> {
        self.seated.after(id).copied()
    }

    /// Stands for the seated pages and their content versions: the same on every server and after a restart.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// A slot from which no retired page is on air.
    pub fn retired_off_air_from(&self) -> Slot {
        Slot(self.last_end.0 + 1)
    }

    /// For each period, the first retired page whose leaf holds `slot` and whose last broadcast is no earlier.
    /// Later holders of that leaf started later still.
    pub fn retired_candidates(&self, slot: Slot) -> impl Iterator<Item = PageId> {
        let shortest = self
            .ended
            .get_min()
            .filter(|_| slot <= self.last_end)
            .map(|ended| ended.0);
        let longer = |period: &Period| {
            self.ended
                .get_next(&(*period, u32::MAX, Slot(0), PageId(0)))
                .map(|ended| ended.0)
        };
        std::iter::successors(shortest, longer).filter_map(move |period| {
            let offset = (slot.0 % u64::from(period.get())) as u32;
            let found = self.ended.get_next(&(period, offset, slot, PageId(0)))?;
            (found.0 == period && found.1 == offset).then_some(found.3)
        })
    }
}

/// Whether the page is a strand, and no earlier strand of its file is on its channel.
fn is_first_strand_here(page: &Page) -> bool {
    page.life.file.as_ref().is_some_and(|file| {
        let mut earlier = file
            .pages()
            .zip(&file.strands)
            .take_while(|(id, _)| *id < page.id);
        earlier.all(|(_, strand)| strand.leaf.channel != page.leaf.channel)
    })
}

fn retired_key(page: &Page) -> Option<RetiredKey> {
    Some((
        page.leaf.period,
        page.leaf.offset,
        page.last_slot()?,
        page.id,
    ))
}

/// When transmitters last asked this server for the channel's slots. It is not stored.
#[derive(Debug, Default)]
pub struct Activity {
    pub polled: LastSeen,
    pub streamed: LastSeen,
}

/// A time on the slot clock, to a tenth of a second so that readers seldom write to it.
#[derive(Debug, Default)]
pub struct LastSeen(AtomicU64);

impl LastSeen {
    pub fn touch(&self, now_us: u64) {
        if self.get().is_none_or(|last_us| now_us > last_us + 100_000) {
            self.0.store(now_us + 1, Ordering::Relaxed);
        }
    }

    pub fn get(&self) -> Option<u64> {
        self.0.load(Ordering::Relaxed).checked_sub(1)
    }
}
