//! A transmitter's copy of the schedule, with each page queued for its next broadcast.
//!
//! A packet costs the logarithm of the number of pages. Idle slots and channels cost nothing.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap};

use super::extras::{Extra, Extras};
use super::roll::OutgoingRoll;
use super::timetable_page::TimetablePage;

/// An item in the timetable's queue: slot, channel and page id, the earliest first. An item is
/// stale, and ignored, if its slot is not its page's `queued_slot`.
type QueuedBroadcast = Reverse<(u64, u32, u64)>;

fn queue_item(page: &TimetablePage) -> QueuedBroadcast {
    Reverse((page.queued_slot, page.leaf.channel.0, page.id))
}

/// A transmitter's copy of the schedule, with each page queued for its next broadcast.
///
/// Ask [`next_slot`](Self::next_slot) what is due, and then call [`take_slot`](Self::take_slot) and
/// [`fill`](Self::fill) for that slot. Every page has an item in the queue for its `queued_slot`.
/// The roll and the extras are kept in step with the pages.
#[derive(Default)]
pub struct Timetable {
    pages: BTreeMap<u64, TimetablePage>,
    queue: BinaryHeap<QueuedBroadcast>,
    /// The first slot that has been neither sent nor skipped.
    position: u64,
    /// The slot at which this timetable went on air. Broadcasts before it never count as missed.
    first_position: u64,
    /// The highest page id seen so far. Ids only grow, so a page with a higher one is new.
    last_id: u64,
    /// The list of the files on air, for receivers.
    pub roll: OutgoingRoll,
    /// The chooser of packets for idle slots, or `None` if they stay idle.
    pub extras: Option<Extras>,
}

impl Timetable {
    /// Makes a timetable that starts at the slot `position`. Pages that have ended by then are
    /// dropped.
    pub fn new(
        mut pages: BTreeMap<u64, TimetablePage>,
        position: u64,
        mut extras: Option<Extras>,
    ) -> Self {
        let last_id = pages.last_key_value().map_or(0, |(id, _)| *id);
        pages.retain(|_, page| page.end_slot > position);
        let mut roll = OutgoingRoll::default();
        for page in pages.values_mut() {
            page.queued_slot = page.next_from(position.max(page.first_slot));
            if let Some(file) = page.file_if_first_strand() {
                roll.insert(file, page.end_slot);
            }
            if let Some(extras) = &mut extras {
                // A strand's own first slot can be a window after its file's.
                let is_new = page
                    .file_if_first_strand()
                    .is_some_and(|file| file.first_slot.0 > position);
                extras.add(page, is_new);
            }
        }
        let queue = pages.values().map(queue_item).collect();
        Self {
            pages,
            queue,
            position,
            first_position: position,
            last_id,
            roll,
            extras,
        }
    }

    /// Makes a new timetable start at `slot`, which the broadcast has reached while the timetable
    /// was being built.
    pub fn take_over_at(&mut self, slot: u64) {
        self.skip_to(slot);
        self.first_position = slot;
    }

    /// Returns the slot at which this timetable went on air.
    pub fn first_position(&self) -> u64 {
        self.first_position
    }

    /// Returns the first slot that has been neither sent nor skipped.
    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    pub fn page(&self, id: u64) -> Option<&TimetablePage> {
        self.pages.get(&id)
    }

    /// Returns the highest page id that the timetable has seen, or 0 if it has seen none.
    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// Adds or updates a page. A new page starts no earlier than the slot `from`. Returns how many
    /// of its broadcasts are missed for that reason.
    pub fn apply(&mut self, mut page: TimetablePage, from: u64) -> u64 {
        let from = from.max(self.position);
        let mut missed = 0;
        let mut queued_for = None;
        page.queued_slot = page.next_from(from.max(page.first_slot));
        if let Some(old) = self.pages.get(&page.id) {
            queued_for = Some(old.queued_slot);
            page.has_started = old.has_started;
            if old.queued_slot < old.end_slot && old.first_slot == page.first_slot {
                page.queued_slot = old.queued_slot.min(page.end_slot);
            }
        }
        if page.id > self.last_id {
            self.last_id = page.id;
            missed = page.broadcasts(page.first_slot.max(self.first_position), from);
        }
        if queued_for != Some(page.queued_slot) {
            self.queue.push(queue_item(&page));
        }
        if let Some(file) = page.file_if_first_strand() {
            self.roll.insert(file, page.end_slot);
        }
        if let Some(extras) = &mut self.extras {
            match self.pages.get(&page.id) {
                None => extras.add(&page, true),
                Some(old) => extras.update(old, &page),
            }
            extras.drop_ended_turns(&self.pages, page.id);
        }
        self.pages.insert(page.id, page);
        if self.queue.len() > 2 * self.pages.len() + 1_024 {
            self.queue = self.pages.values().map(queue_item).collect();
        }
        missed
    }

    /// Returns the next slot in which a page is due or ends, or `None` if there are no pages. Pages
    /// at the head of the queue that have ended by the slot `current` are removed first.
    pub fn next_slot(&mut self, current: u64) -> Option<u64> {
        loop {
            let Reverse((slot, _, id)) = *self.queue.peek()?;
            match self.pages.get(&id) {
                Some(page) if page.queued_slot != slot => {}
                Some(page) if slot < page.end_slot || slot > current => return Some(slot),
                _ => self.remove(id),
            }
            self.queue.pop();
        }
    }

    fn remove(&mut self, id: u64) {
        let Some(page) = self.pages.remove(&id) else {
            return;
        };
        if let Some(file) = page.file_if_first_strand() {
            self.roll.remove(file);
        }
        if let Some(extras) = &mut self.extras {
            extras.remove(&page);
        }
    }

    /// Calls `send` with up to `most` extras, for the idle channels of the slot that was just
    /// taken. `busy` lists the slot's other channels, sorted.
    pub fn fill(
        &mut self,
        slot: u64,
        busy: &[u32],
        most: u64,
        mut send: impl FnMut(Extra, &mut OutgoingRoll),
    ) {
        if let Some(extras) = &mut self.extras {
            extras.start_due(slot, &self.pages, &self.roll);
            extras.fill(slot, busy, most, &self.pages, |extra| {
                send(extra, &mut self.roll)
            });
        }
    }

    /// Calls `send` for each page that is due in `slot`, in order of channel, and moves past the
    /// slot. No page may be due earlier.
    pub fn take_slot(&mut self, slot: u64, send: impl FnMut(&TimetablePage, &mut OutgoingRoll)) {
        self.advance(slot + 1, send);
    }

    /// Moves on to `slot` without sending. Returns how many broadcasts were skipped.
    pub fn skip_to(&mut self, slot: u64) -> u64 {
        let mut skipped = 0;
        self.advance(slot, |page, _| {
            skipped += page.broadcasts(page.queued_slot, slot)
        });
        skipped
    }

    /// Visits each page that is due before `slot`, and queues it for its first broadcast from
    /// `slot` on. Pages whose end comes up are removed.
    fn advance(&mut self, slot: u64, mut visit: impl FnMut(&TimetablePage, &mut OutgoingRoll)) {
        loop {
            let Some(mut item) = self.queue.peek_mut() else {
                break;
            };
            let Reverse((due, _, id)) = *item;
            if due >= slot {
                break;
            }
            match self.pages.get_mut(&id) {
                Some(page) if page.queued_slot == due && due < page.end_slot => {
                    visit(page, &mut self.roll);
                    page.queued_slot = page.next_from(slot);
                    *item = queue_item(page);
                }
                Some(page) if page.queued_slot == due => {
                    PeekMut::pop(item);
                    self.remove(id);
                }
                _ => {
                    PeekMut::pop(item);
                }
            }
        }
        self.position = self.position.max(slot);
    }

    /// Goes back to `slot`, after the slot clock has stepped back. A page that has been on air
    /// stays on, even before its first slot: whatever had its leaf then has ended and is gone.
    pub fn rewind(&mut self, slot: u64) {
        for page in self.pages.values_mut() {
            page.has_started |= page.first_slot < self.position;
            page.queued_slot = page.next_from(if page.has_started {
                slot
            } else {
                page.first_slot
            });
        }
        self.queue = self.pages.values().map(queue_item).collect();
        if let Some(extras) = &mut self.extras {
            extras.rewind();
        }
        self.position = slot;
        self.first_position = self.first_position.min(slot);
    }
}
