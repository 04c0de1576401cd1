//! An index of the pages of one channel, and when transmitters last read that channel.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use imbl::OrdSet;

use crate::page::Page;
use crate::schedule::sorted::Sorted;
use crate::schedule::{PageId, Period, Slot};

/// The sort key of a retired page: its period, its offset, the slot of its last broadcast, and its
/// id.
type RetiredKey = (Period, u32, Slot, PageId);

/// An index of one channel's pages in one revision, with counts and a checksum. A page is *seated*
/// while it has a leaf, and *retired* afterwards.
#[derive(Clone, Default)]
pub struct ChannelPages {
    /// The ids of the pages that have a leaf on this channel.
    seated: Sorted<PageId>,
    /// How many seated pages have been replaced, and are only waiting for their successors to
    /// start.
    leaving: usize,
    /// How many of the channel's seated pages are strands of files.
    pub strands: usize,
    /// How many of the channel's live pages have a rule.
    pub ruled: usize,
    /// How many files have at least one strand on this channel.
    pub files: usize,
    /// The channel's retired pages. They have left the forest, yet still own their slots up to
    /// their `end_slot`.
    retired: OrdSet<RetiredKey>,
    /// The latest slot in which any retired page of this channel is broadcast.
    last_end: Slot,
    /// The XOR of the digests of the channel's seated pages.
    digest: u64,
    /// When transmitters last read this channel. All revisions share the same value.
    pub activity: Arc<ChannelActivity>,
}

impl ChannelPages {
    /// Enters a page, seated or retired, in the channel's index and counts.
    pub fn add(&mut self, page: &Page) {
        if page.holds_leaf() {
            self.seated.insert(page.id);
            self.leaving += usize::from(!page.is_live());
            self.strands += usize::from(page.life.file.is_some());
            self.ruled += usize::from(page.is_live() && !page.rules().is_none());
            self.files += usize::from(is_first_strand_here(page));
            self.digest ^= page.digest();
        } else if let Some(retired) = retired_key(page) {
            self.last_end = self.last_end.max(retired.2);
            self.retired.insert(retired);
        }
    }

    /// Takes a page out of the channel's index and counts. `page` must be as it was when added.
    pub fn remove(&mut self, page: &Page) {
        if page.holds_leaf() {
            self.seated.remove(page.id);
            self.leaving -= usize::from(!page.is_live());
            self.strands -= usize::from(page.life.file.is_some());
            self.ruled -= usize::from(page.is_live() && !page.rules().is_none());
            self.files -= usize::from(is_first_strand_here(page));
            self.digest ^= page.digest();
        } else if let Some(retired) = retired_key(page) {
            self.retired.remove(&retired);
        }
    }

    /// How many pages have a leaf on this channel, including strands and pages that are handing
    /// over.
    pub fn pages(&self) -> usize {
        self.seated.len()
    }

    /// How many pages have a leaf on this channel and have not been replaced. Strands count.
    pub fn live_pages(&self) -> usize {
        self.seated.len() - self.leaving
    }

    /// The ids above `id` of the pages that have a leaf on this channel, in rising order.
    pub fn after(&self, id: PageId) -> impl Iterator<Item = PageId> {
        self.seated.after(id).copied()
    }

    /// A checksum of the channel's seated pages and their content versions. It is the same on every
    /// server and after a restart.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// A slot from which no retired page of this channel is broadcast any more.
    pub fn retired_off_air_from(&self) -> Slot {
        Slot(self.last_end.0 + 1)
    }

    /// The retired pages that may be on air in `slot`, at most one for each period: the first page
    /// whose leaf holds `slot` and whose last broadcast is no earlier. Later holders of that leaf
    /// started later still. The caller must check that the page had started by `slot`.
    pub fn retired_candidates(&self, slot: Slot) -> impl Iterator<Item = PageId> {
        let shortest = self
            .retired
            .get_min()
            .filter(|_| slot <= self.last_end)
            .map(|retired| retired.0);
        let longer = |period: &Period| {
            self.retired
                .get_next(&(*period, u32::MAX, Slot(0), PageId(0)))
                .map(|retired| retired.0)
        };
        std::iter::successors(shortest, longer).filter_map(move |period| {
            let offset = (slot.0 % u64::from(period.get())) as u32;
            let found = self.retired.get_next(&(period, offset, slot, PageId(0)))?;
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

/// The key of a retired page in its channel's index. `None` if the page has no end or is never on
/// air.
fn retired_key(page: &Page) -> Option<RetiredKey> {
    Some((
        page.leaf.period,
        page.leaf.offset,
        page.last_slot()?,
        page.id,
    ))
}

/// When transmitters last asked this server for one channel's slots. It is kept in memory only.
#[derive(Debug, Default)]
pub struct ChannelActivity {
    /// When a client last polled the channel's slots.
    pub polled: LastSeen,
    /// When the channel's slots were last sent on a stream.
    pub streamed: LastSeen,
}

impl ChannelActivity {
    /// When the channel was last polled or streamed, on the slot clock. `None` if it never was.
    pub fn last_us(&self) -> Option<u64> {
        self.polled.get().max(self.streamed.get())
    }
}

/// The time at which something last happened, on the slot clock. It is only accurate to a tenth of
/// a second, so that the threads that share it seldom write to it.
#[derive(Debug, Default)]
pub struct LastSeen(AtomicU64);

impl LastSeen {
    /// Records `now_us` as the latest time, unless the recorded time is within a tenth of a second
    /// of it.
    pub fn touch(&self, now_us: u64) {
        if self.get().is_none_or(|last_us| now_us > last_us + 100_000) {
            self.0.store(now_us + 1, Ordering::Relaxed);
        }
    }

    /// The recorded time, in microseconds from the epoch. `None` if none has been recorded.
    pub fn get(&self) -> Option<u64> {
        self.0.load(Ordering::Relaxed).checked_sub(1)
    }
}
