//! A transmitter's copy of the schedule, with each page queued for its next broadcast.
//!
//! A packet costs the logarithm of the number of pages. Idle slots and channels cost nothing.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap};

use super::entry::Entry;
use super::extras::{Extra, Extras};
use super::roll::Roll;

/// Slot, channel and page, the earliest first. One whose slot is not its page's `next` is stale.
type Turn = Reverse<(u64, u32, u64)>;

fn turn_of(entry: &Entry) -> Turn {
    Reverse((entry.next, entry.leaf.channel.0, entry.id))
}

#[derive(Default)]
pub struct Timetable {
    pages: BTreeMap<u64, Entry>,
    turns: BinaryHeap<Turn>,
    /// All slots before this one are dealt with.
    position: u64,
    /// Where `position` began.
    first_position: u64,
    last_id: u64,
    pub roll: Roll,
    /// Set if idle slots are filled.
    pub extras: Option<Extras>,
}

impl Timetable {
    pub fn new(mut pages: BTreeMap<u64, Entry>, position: u64, mut extras: Option<Extras>) -> Self {
        let last_id = pages.last_key_value().map_or(0, |(id, _)| *id);
        pages.retain(|_, entry| entry.end_slot > position);
        let mut roll = Roll::default();
        for entry in pages.values_mut() {
            entry.next = entry.next_from(position.max(entry.first_slot));
            if let Some(file) = entry.leads() {
                roll.note(file, entry.end_slot);
            }
            if let Some(extras) = &mut extras {
                // A strand's own first slot can be a window after its file's.
                let is_new = entry
                    .leads()
                    .is_some_and(|file| file.first_slot.0 > position);
                extras.add(entry, is_new);
            }
        }
        let turns = pages.values().map(turn_of).collect();
        Self {
            pages,
            turns,
            position,
            first_position: position,
            last_id,
            roll,
            extras,
        }
    }

    /// Makes a new timetable start with this slot, which the air has come to while it was being made.
    pub fn take_over_at(&mut self, slot: u64) {
        self.skip_to(slot);
        self.first_position = slot;
    }

    pub fn first_position(&self) -> u64 {
        self.first_position
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    pub fn page(&self, id: u64) -> Option<&Entry> {
        self.pages.get(&id)
    }

    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// Adds or updates a page. A new one starts no earlier than slot `from`; returns how many of
    /// its broadcasts that leaves out.
    pub fn apply(&mut self, mut entry: Entry, from: u64) -> u64 {
        let from = from.max(self.position);
        let mut missed = 0;
        let mut queued_for = None;
        entry.next = entry.next_from(from.max(entry.first_slot));
        if let Some(old) = self.pages.get(&entry.id) {
            queued_for = Some(old.next);
            entry.has_started = old.has_started;
            if old.next < old.end_slot && old.first_slot == entry.first_slot {
                entry.next = old.next.min(entry.end_slot);
            }
        }
        if entry.id > self.last_id {
            self.last_id = entry.id;
            missed = entry.broadcasts(entry.first_slot.max(self.first_position), from);
        }
        if queued_for != Some(entry.next) {
            self.turns.push(turn_of(&entry));
        }
        if let Some(file) = entry.leads() {
            self.roll.note(file, entry.end_slot);
        }
        if let Some(extras) = &mut self.extras {
            match self.pages.get(&entry.id) {
                None => extras.add(&entry, true),
                Some(old) => extras.update(old, &entry),
            }
            extras.tidy(&self.pages, entry.id);
        }
        self.pages.insert(entry.id, entry);
        if self.turns.len() > 2 * self.pages.len() + 1_024 {
            self.turns = self.pages.values().map(turn_of).collect();
        }
        missed
    }

    /// The next slot in which a page is due, or after `current` ends. Pages that have ended by then go.
    pub fn next_slot(&mut self, current: u64) -> Option<u64> {
        loop {
            let Reverse((slot, _, id)) = *self.turns.peek()?;
            match self.pages.get(&id) {
                Some(entry) if entry.next != slot => {}
                Some(entry) if slot < entry.end_slot || slot > current => return Some(slot),
                _ => self.remove(id),
            }
            self.turns.pop();
        }
    }

    fn remove(&mut self, id: u64) {
        let Some(entry) = self.pages.remove(&id) else {
            return;
        };
        if let Some(file) = entry.leads() {
            self.roll.remove(file);
        }
        if let Some(extras) = &mut self.extras {
            extras.remove(&entry);
        }
    }

    /// Hands out up to `most` extras for the idle channels of the slot that was just taken. `busy` is sorted.
    pub fn fill(
        &mut self,
        slot: u64,
        busy: &[u32],
        most: u64,
        mut send: impl FnMut(Extra, &mut Roll),
    ) {
        if let Some(extras) = &mut self.extras {
            extras.start_due(slot, &self.pages, &self.roll);
            extras.fill(slot, busy, most, &self.pages, |extra| {
                send(extra, &mut self.roll)
            });
        }
    }

    /// Hands out the pages of the slot that `next_slot` named, by channel.
    pub fn take(&mut self, slot: u64, send: impl FnMut(&Entry, &mut Roll)) {
        self.advance(slot + 1, send);
    }

    /// Goes on to `slot` without sending. Returns how many broadcasts that leaves out.
    pub fn skip_to(&mut self, slot: u64) -> u64 {
        let mut skipped = 0;
        self.advance(slot, |entry, _| {
            skipped += entry.broadcasts(entry.next, slot)
        });
        skipped
    }

    /// Visits each page that is due before `slot`, and queues it anew from there.
    fn advance(&mut self, slot: u64, mut visit: impl FnMut(&Entry, &mut Roll)) {
        loop {
            let Some(mut turn) = self.turns.peek_mut() else {
                break;
            };
            let Reverse((due, _, id)) = *turn;
            if due >= slot {
                break;
            }
            match self.pages.get_mut(&id) {
                Some(entry) if entry.next == due && due < entry.end_slot => {
                    visit(entry, &mut self.roll);
                    entry.next = entry.next_from(slot);
                    *turn = turn_of(entry);
                }
                Some(entry) if entry.next == due => {
                    PeekMut::pop(turn);
                    self.remove(id);
                }
                _ => {
                    PeekMut::pop(turn);
                }
            }
        }
        self.position = self.position.max(slot);
    }

    /// Goes back to `slot`. A page that has been on air stays on, even before its first slot: whatever
    /// had its leaf then has ended and is gone.
    pub fn rewind(&mut self, slot: u64) {
        for entry in self.pages.values_mut() {
            entry.has_started |= entry.first_slot < self.position;
            entry.next = entry.next_from(if entry.has_started {
                slot
            } else {
                entry.first_slot
            });
        }
        self.turns = self.pages.values().map(turn_of).collect();
        if let Some(extras) = &mut self.extras {
            extras.rewind();
        }
        self.position = slot;
        self.first_position = self.first_position.min(slot);
    }
}
