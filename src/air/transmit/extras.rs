//! What goes out in idle slots. Extras are no part of the schedule, and are the first thing to drop.
//!
//! What is new goes first, once through, the smallest first. The rest take turns on a virtual clock, on which each
//! page or file comes as often as its share of the link, so that all waits shrink by one factor. An extra costs the
//! logarithm of the number of pages.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::roll::OutgoingRoll;
use super::timetable_page::TimetablePage;
use crate::units::Share;

type PagesById = BTreeMap<u64, TimetablePage>;
/// In 2^-32 of a slot.
type VirtualTime = u128;

/// A channel's credit is in millionths of a packet. It is bounded both ways, so no burst follows a pause.
const PACKET_CREDIT: i64 = Share::WHOLE.0 as i64;
const MOST_CREDIT: i64 = 8 * PACKET_CREDIT;
/// How soon a file whose bytes have not come is looked at again.
const RETRY_US: u64 = 2_000;
/// Pages and files start taking turns no faster than this, so that a large change holds up no slot.
const US_PER_START: u64 = 4;
const STARTS_PER_SLOT: u64 = 4_096;

pub struct Extra<'a> {
    pub page: &'a TimetablePage,
    pub channel: u32,
    /// For a file, which of its extras this is.
    pub number: u64,
}

/// A page, or a file by its first strand and with the number of its next extra. The least `K` goes first.
type ExtraTurn<K> = Reverse<(K, u64, u64)>;

#[derive(Default)]
struct ChannelExtras {
    /// How many pages and strands it has.
    page_count: usize,
    credit: i64,
    /// The pages with a new content, by its size.
    new_contents: BTreeSet<(usize, u64)>,
    turns: BinaryHeap<ExtraTurn<VirtualTime>>,
    now: VirtualTime,
}

/// Those of files, which can take any channel.
#[derive(Default)]
struct FileTurns {
    /// By their parts.
    new: BinaryHeap<ExtraTurn<u32>>,
    turns: BinaryHeap<ExtraTurn<VirtualTime>>,
    now: VirtualTime,
    /// The furthest that the time of any channel has come.
    latest: VirtualTime,
}

pub struct Extras {
    share: Share,
    slot_us: u64,
    /// Those in use.
    channels: BTreeMap<u32, ChannelExtras>,
    /// Where the next slot starts, if the last one had no time for all channels.
    first_channel: u32,
    /// What does not take turns yet: the slot to look at it again, its id, and whether it is new.
    waiting: BinaryHeap<Reverse<(u64, u64, bool)>>,
    files: FileTurns,
    /// Pages that have ended, and may still be queued.
    ended: usize,
}

/// The virtual time between two extras.
fn stride(page: &TimetablePage) -> VirtualTime {
    match page.file_if_first_strand() {
        Some(file) => (u128::from(file.window.get()) << 32) / u128::from(file.coding.parts),
        None => u128::from(page.leaf.period.get()) << 32,
    }
}

/// The first turn of a page that has not ended. Those before it are dropped.
fn first_live_turn<'a, 'p, K: Ord>(
    turns: &'a mut BinaryHeap<ExtraTurn<K>>,
    pages: &'p PagesById,
    slot: u64,
) -> Option<(PeekMut<'a, ExtraTurn<K>>, &'p TimetablePage)> {
    loop {
        let Reverse((_, id, _)) = turns.peek()?;
        match pages.get(id).filter(|page| slot < page.end_slot) {
            Some(page) => return Some((turns.peek_mut()?, page)),
            None => turns.pop(),
        };
    }
}

impl FileTurns {
    fn start(&mut self, id: u64, number: u64) {
        if self.turns.is_empty() {
            self.now = self.latest;
        }
        self.turns.push(Reverse((self.now, id, number)));
    }

    fn next_new<'p>(
        &mut self,
        slot: u64,
        pages: &'p PagesById,
    ) -> Option<(&'p TimetablePage, u64)> {
        let (mut turn, page) = first_live_turn(&mut self.new, pages, slot)?;
        let Reverse((parts, id, number)) = *turn;
        if number + 1 < parts.into() {
            *turn = Reverse((parts, id, number + 1));
        } else {
            PeekMut::pop(turn);
            self.start(id, number + 1);
        }
        Some((page, number))
    }
}

impl ChannelExtras {
    /// For one slot. A slot that is passed over earns nothing.
    fn add_credit(&mut self, share: Share, is_busy: bool) {
        let earned = i64::from(share.0) - if is_busy { PACKET_CREDIT } else { 0 };
        self.credit = (self.credit + earned).clamp(-MOST_CREDIT, MOST_CREDIT);
    }

    fn next_new<'p>(
        &mut self,
        slot: u64,
        pages: &'p PagesById,
    ) -> Option<(&'p TimetablePage, u64)> {
        let mut ids = std::iter::from_fn(|| self.new_contents.pop_first());
        let page = ids.find_map(|(_, id)| pages.get(&id).filter(|page| page.is_on_air(slot)))?;
        Some((page, 0))
    }

    /// A page of its own or a file, whichever is due first.
    fn next_turn<'p>(
        &mut self,
        files: &mut FileTurns,
        slot: u64,
        pages: &'p PagesById,
    ) -> Option<(&'p TimetablePage, u64)> {
        let page_turn = first_live_turn(&mut self.turns, pages, slot);
        let file_turn = first_live_turn(&mut files.turns, pages, slot);
        let files_now = file_turn.as_ref().map_or(0, |_| files.now);
        let (mut turn, page, now) = match (page_turn, file_turn) {
            (Some((turn, page)), file)
                if file.as_ref().is_none_or(|(other, _)| turn.0 <= other.0) =>
            {
                (turn, page, &mut self.now)
            }
            (_, file) => {
                let (turn, page) = file?;
                (turn, page, &mut files.now)
            }
        };
        let Reverse((time, id, number)) = *turn;
        // A channel that is too full to keep up with the files runs up no debt.
        *now = time.max(files_now);
        *turn = Reverse((*now + stride(page), id, number + 1));
        files.latest = files.latest.max(*now);
        Some((page, number))
    }
}

impl Extras {
    /// Each channel is filled until it is this full.
    pub fn new(share: Share, slot_us: u64) -> Self {
        Self {
            share,
            slot_us,
            channels: BTreeMap::new(),
            first_channel: 0,
            waiting: BinaryHeap::new(),
            files: FileTurns::default(),
            ended: 0,
        }
    }

    pub fn has_channels(&self) -> bool {
        !self.channels.is_empty()
    }

    /// A page may be meant to stay off the air until its first slot. A file need only have its bytes.
    pub fn add(&mut self, page: &TimetablePage, is_new: bool) {
        self.channels
            .entry(page.leaf.channel.0)
            .or_default()
            .page_count += 1;
        if page.cached_file.is_none() {
            self.waiting
                .push(Reverse((page.first_slot, page.id, is_new)));
        } else if page.file_if_first_strand().is_some() {
            self.waiting.push(Reverse((0, page.id, is_new)));
        }
    }

    pub fn update(&mut self, old: &TimetablePage, page: &TimetablePage) {
        let channel = self.channels.get_mut(&page.leaf.channel.0);
        if let Some((channel, content)) = channel.zip(page.content.as_ref())
            && page.content_version != old.content_version
        {
            channel.new_contents.insert((content.len(), page.id));
        }
    }

    pub fn remove(&mut self, page: &TimetablePage) {
        self.ended += 1;
        let id = page.leaf.channel.0;
        if let Some(channel) = self.channels.get_mut(&id) {
            channel.page_count -= 1;
            if channel.page_count == 0 {
                self.channels.remove(&id);
            }
        }
    }

    /// Drops the turns of pages that have ended, once they could be half of all. `adding` is not in `pages` yet.
    pub fn drop_ended_turns(&mut self, pages: &PagesById, adding: u64) {
        if self.ended < pages.len() + 1_024 {
            return;
        }
        self.ended = 0;
        let is_known = |id: &u64| *id == adding || pages.contains_key(id);
        self.waiting.retain(|Reverse((_, id, _))| is_known(id));
        self.files.new.retain(|Reverse((_, id, _))| is_known(id));
        self.files.turns.retain(|Reverse((_, id, _))| is_known(id));
        for channel in self.channels.values_mut() {
            channel.turns.retain(|Reverse((_, id, _))| is_known(id));
            channel.new_contents.retain(|(_, id)| is_known(id));
        }
    }

    /// After the clock has been set back, the slots that were waited for mean nothing.
    pub fn rewind(&mut self) {
        let waiting = self.waiting.iter();
        self.waiting = waiting
            .map(|&Reverse((_, id, is_new))| Reverse((0, id, is_new)))
            .collect();
    }

    /// Lets the pages and files whose time has come take turns.
    pub fn start_due(&mut self, slot: u64, pages: &PagesById, roll: &OutgoingRoll) {
        for _ in 0..(self.slot_us / US_PER_START).clamp(1, STARTS_PER_SLOT) {
            let Some(due) = self.waiting.peek_mut().filter(|due| due.0.0 <= slot) else {
                return;
            };
            let Reverse((_, id, is_new)) = PeekMut::pop(due);
            let Some(page) = pages.get(&id) else {
                continue;
            };
            match self.start_slot(page, slot, roll) {
                later if later > slot => self.waiting.push(Reverse((later, id, is_new))),
                _ => self.start(page, is_new),
            }
        }
    }

    /// A version waits for the one before it to end, since receivers give that one up as soon as they hear this one.
    fn start_slot(&self, page: &TimetablePage, slot: u64, roll: &OutgoingRoll) -> u64 {
        match &page.cached_file {
            None if page.has_started => slot,
            None => page.first_slot,
            Some(cached) if cached.encoder.get().is_some() => roll.end_before(&cached.file),
            Some(_) => slot + RETRY_US.div_ceil(self.slot_us),
        }
    }

    fn start(&mut self, page: &TimetablePage, is_new: bool) {
        match page.file_if_first_strand() {
            Some(file) if is_new => self
                .files
                .new
                .push(Reverse((file.coding.parts, page.id, 0))),
            Some(_) => self.files.start(page.id, 0),
            None => {
                if let Some(channel) = self.channels.get_mut(&page.leaf.channel.0) {
                    let time = channel.now + (u128::from(page.leaf.offset) << 32);
                    channel.turns.push(Reverse((time, page.id, 0)));
                }
            }
        }
    }

    /// Gives each channel that is not `busy` an extra, up to `most` in all.
    pub fn fill<'p>(
        &mut self,
        slot: u64,
        busy: &[u32],
        mut most: u64,
        pages: &'p PagesById,
        mut send: impl FnMut(Extra<'p>),
    ) {
        let first_channel = self.first_channel;
        for ids in [first_channel..u32::MAX, 0..first_channel] {
            for (&id, channel) in self.channels.range_mut(ids) {
                if most == 0 {
                    self.first_channel = id;
                    return;
                }
                let is_busy = busy.binary_search(&id).is_ok();
                channel.add_credit(self.share, is_busy);
                if is_busy || channel.credit < PACKET_CREDIT {
                    continue;
                }
                let mut next = channel.next_new(slot, pages);
                // One packet's credit is kept for the next new content.
                if next.is_none()
                    && (channel.credit >= 2 * PACKET_CREDIT || self.share == Share::WHOLE)
                {
                    next = self.files.next_new(slot, pages);
                    next = next.or_else(|| channel.next_turn(&mut self.files, slot, pages));
                }
                if let Some((page, number)) = next {
                    channel.credit -= PACKET_CREDIT;
                    most -= 1;
                    send(Extra {
                        page,
                        channel: id,
                        number,
                    });
                }
            }
        }
    }
}
