//! Choosing extras: the additional packets that `--fill` sends in idle slots. Extras are no part of
//! the schedule, and are the first thing to drop.
//!
//! New contents and new files go first, once through, the smallest first. All others take turns on
//! a virtual clock, as in stride scheduling. Each page or file comes as often as its share of the
//! link, so that all waits shrink by one factor. An extra costs the logarithm of the number of
//! pages.
//!
//! A page with a `min_period` gets no extras. Any other page gets them only from its first slot on,
//! and if it is replaced, only up to its last broadcast. So extras never fall between two
//! broadcasts of a page's predecessor or successor.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::roll::OutgoingRoll;
use super::timetable_page::TimetablePage;
use crate::units::Share;

/// The timetable's pages, by page id.
type PagesById = BTreeMap<u64, TimetablePage>;
/// A time on the virtual clock that orders extras, in units of 2^-32 of a slot.
type VirtualTime = u128;

/// The credit that one packet costs its channel. Credit is in millionths of a packet.
const PACKET_CREDIT: i64 = Share::WHOLE.0 as i64;
/// The bound on a channel's credit and on its debt, so that no burst of extras follows a pause.
const MOST_CREDIT: i64 = 8 * PACKET_CREDIT;
/// How soon to check again whether a file has been downloaded, so that it can get extras.
const RETRY_US: u64 = 2_000;
/// At most one page or file joins the queues for extras in this many microseconds, so that a large
/// change holds up no slot.
const US_PER_START: u64 = 4;
/// The most pages and files that join the queues for extras in one slot, however long it is.
const STARTS_PER_SLOT: u64 = 4_096;

/// A page, or a file's first strand, that has been chosen to fill an idle channel in one slot.
pub struct Extra<'a> {
    pub page: &'a TimetablePage,
    pub channel: u32,
    /// For a file, how many extras of this version came before this one. Unused for a page.
    pub number: u64,
}

/// An item in a queue for extras: a sort key (the least goes first), the id of a page or of a
/// file's first strand, and the number of its next extra.
type ExtraTurn<K> = Reverse<(K, u64, u64)>;

/// One channel's budget for extras, and the queues of its pages that wait for one.
#[derive(Default)]
struct ChannelExtras {
    /// How many pages and strands the channel has.
    page_count: usize,
    /// The channel's budget for extras, in millionths of a packet. Negative if scheduled packets
    /// alone exceed the share to fill.
    credit: i64,
    /// The size and id of each page whose new content has not gone out as an extra yet.
    new_contents: BTreeSet<(usize, u64)>,
    /// The channel's pages, by the virtual time of their next extra.
    turns: BinaryHeap<ExtraTurn<VirtualTime>>,
    /// The virtual time of the channel's last extra for a page.
    now: VirtualTime,
}

/// The queues of files that wait for extras. All channels share them, since a file's extra can take
/// any channel.
#[derive(Default)]
struct FileTurns {
    /// The new files that have not gone out once through yet, the one with the fewest parts first.
    new: BinaryHeap<ExtraTurn<u32>>,
    /// The files that are no longer new, by the virtual time of their next extra.
    turns: BinaryHeap<ExtraTurn<VirtualTime>>,
    /// The virtual time of the last extra for a file.
    now: VirtualTime,
    /// The furthest that the virtual time of any channel has come.
    latest: VirtualTime,
}

/// Chooses the pages and files that go out in idle slots.
///
/// The timetable reports each page through `add`, `update` and `remove`. For each slot it calls
/// `start_due`, and then `fill`.
pub struct Extras {
    /// The share of each channel's slots to fill, counting scheduled packets and extras together.
    share: Share,
    slot_us: u64,
    /// The channels that have at least one page, by number.
    channels: BTreeMap<u32, ChannelExtras>,
    /// The channel that is offered an extra first: where `fill` stopped when it last ran out of
    /// time.
    first_channel: u32,
    /// The pages and files that get no extras yet. Each item is the slot in which to check it
    /// again, its id, and whether it is new.
    waiting: BinaryHeap<Reverse<(u64, u64, bool)>>,
    files: FileTurns,
    /// How many pages have ended since the queues were last cleaned, and may still be in them.
    ended: usize,
}

/// Returns the virtual time between two extras of a page, or of the file whose first strand it is.
fn stride(page: &TimetablePage) -> VirtualTime {
    match page.file_if_first_strand() {
        Some(file) => (u128::from(file.window.get()) << 32) / u128::from(file.coding.parts),
        None => u128::from(page.leaf.period.get()) << 32,
    }
}

/// Returns the first turn in the queue whose page still gets extras in `slot`, with that page. The
/// turns before it are dropped.
fn first_live_turn<'a, 'p, K: Ord>(
    turns: &'a mut BinaryHeap<ExtraTurn<K>>,
    pages: &'p PagesById,
    slot: u64,
) -> Option<(PeekMut<'a, ExtraTurn<K>>, &'p TimetablePage)> {
    loop {
        let Reverse((_, id, _)) = turns.peek()?;
        match pages.get(id).filter(|page| !page.is_past_extras(slot)) {
            Some(page) => return Some((turns.peek_mut()?, page)),
            None => turns.pop(),
        };
    }
}

impl FileTurns {
    /// Puts a file in the regular queue for extras. `number` is the number of its next extra.
    fn start(&mut self, id: u64, number: u64) {
        if self.turns.is_empty() {
            self.now = self.latest;
        }
        self.turns.push(Reverse((self.now, id, number)));
    }

    /// Takes the next extra of the smallest new file: its first strand, and the extra's number. A
    /// file that has gone out once through moves to the regular queue. `None` if no file is new.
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
    /// Adds one slot's credit, less one packet if the schedule uses the slot. A slot that is passed
    /// over earns nothing.
    fn add_credit(&mut self, share: Share, is_busy: bool) {
        let earned = i64::from(share.0) - if is_busy { PACKET_CREDIT } else { 0 };
        self.credit = (self.credit + earned).clamp(-MOST_CREDIT, MOST_CREDIT);
    }

    /// Takes the page on air with the smallest content that is new, with 0 as the extra's number.
    fn next_new<'p>(
        &mut self,
        slot: u64,
        pages: &'p PagesById,
    ) -> Option<(&'p TimetablePage, u64)> {
        let mut ids = std::iter::from_fn(|| self.new_contents.pop_first());
        let gets_extra = |page: &&TimetablePage| page.is_on_air(slot) && !page.is_past_extras(slot);
        let page = ids.find_map(|(_, id)| pages.get(&id).filter(gets_extra))?;
        Some((page, 0))
    }

    /// Takes the next regular extra, with its number: a page of this channel or any file, whichever
    /// is due first on the virtual clock.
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
    /// Makes a chooser with no pages, which fills each channel until `share` of its slots are used.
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

    /// Registers a page for extras. An ordinary page waits for its first slot, since it may be
    /// meant to stay off the air until then. A file need not wait for its first slot, and goes
    /// ahead of other files if `is_new`.
    pub fn add(&mut self, page: &TimetablePage, is_new: bool) {
        self.channels
            .entry(page.leaf.channel.0)
            .or_default()
            .page_count += 1;
        if page.has_min_period {
            return;
        }
        if page.cached_file.is_none() {
            self.waiting
                .push(Reverse((page.first_slot, page.id, is_new)));
        } else if page.file_if_first_strand().is_some() {
            self.waiting.push(Reverse((0, page.id, is_new)));
        }
    }

    /// Gives a page an early extra if its content has changed since `old`.
    pub fn update(&mut self, old: &TimetablePage, page: &TimetablePage) {
        let channel = self.channels.get_mut(&page.leaf.channel.0);
        if let Some((channel, content)) = channel.zip(page.content.as_ref())
            && page.content_version != old.content_version
            && !page.has_min_period
        {
            channel.new_contents.insert((content.len(), page.id));
        }
    }

    /// Records that a page has ended. Its turns are dropped later.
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

    /// Drops the turns of pages that have ended, once they could be half of all. `adding` is the id
    /// of a page to keep although it is not in `pages` yet.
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

    /// Makes every waiting page and file due for another check, after the slot clock has stepped
    /// back.
    pub fn rewind(&mut self) {
        let waiting = self.waiting.iter();
        self.waiting = waiting
            .map(|&Reverse((_, id, is_new))| Reverse((0, id, is_new)))
            .collect();
    }

    /// Moves the waiting pages and files that may get extras from `slot` on into the queues.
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

    /// Returns the slot from which a page or file may get extras, or in which to check again. A
    /// file's version waits for the one before it to end, since receivers give that one up as soon
    /// as they get a packet of this one.
    fn start_slot(&self, page: &TimetablePage, slot: u64, roll: &OutgoingRoll) -> u64 {
        match &page.cached_file {
            None if page.has_started => slot,
            None => page.first_slot,
            Some(cached) if cached.encoder.get().is_some() => roll.end_before(&cached.file),
            Some(_) => slot + RETRY_US.div_ceil(self.slot_us),
        }
    }

    /// Puts a page, or the file whose first strand it is, in its queue for extras.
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

    /// Calls `send` with an extra for each channel that has credit and is not in the sorted list
    /// `busy`, up to `most` in all.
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
