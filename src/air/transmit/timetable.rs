//! A transmitter's copy of the schedule, with each page queued for its next broadcast.
//!
//! A packet costs the logarithm of the number of pages. Idle slots and channels cost nothing.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use compact_str::CompactString;

use super::library::{Carried, Library};
use super::roll::Roll;
use crate::api::changes::Change;
use crate::file::File;
use crate::schedule::{ChannelId, Leaf, Period, Slot};

/// A page and its content. They are replaced together, so no packet lacks its content or mixes versions.
pub struct Entry {
    pub id: u64,
    pub name: CompactString,
    pub window: u32,
    pub leaf: Leaf,
    pub first_slot: u64,
    end_slot: u64,
    pub content_version: u64,
    /// A successor shares it with the page that it replaces.
    pub content: Option<Arc<[u8]>>,
    /// For a strand.
    pub carried: Option<Arc<Carried>>,
    /// Its next broadcast, or else its end. It is queued for this slot.
    next: u64,
    /// Its first slot had passed when the clock was set back.
    has_started: bool,
}

impl Entry {
    /// `known` is the content, if the change came without it.
    pub fn new(change: Change, known: Option<Arc<[u8]>>, library: &Library) -> Result<Self> {
        let id = change.id;
        let period =
            Period::new(change.period).with_context(|| format!("page {id} has a period of 0"))?;
        let decoded =
            |text: Option<String>| text.map(|text| BASE64_STANDARD.decode(text)).transpose();
        let content = decoded(change.content_base64)?.map(Arc::from).or(known);
        let file_bytes = decoded(change.file_base64)?;
        ensure!(
            content.is_some() == (change.content_version > 0),
            "page {id} came without its content"
        );
        let file = change.file.map(|layout| {
            layout
                .into_file()
                .with_context(|| format!("page {id} has a file that cannot be"))
        });
        Ok(Self {
            id,
            name: change.name,
            window: change.window,
            leaf: Leaf {
                channel: ChannelId(change.channel),
                period,
                offset: change.offset,
            },
            first_slot: change.first_slot,
            end_slot: change.end_slot.unwrap_or(u64::MAX),
            content_version: change.content_version,
            content,
            carried: file
                .transpose()?
                .map(|file| library.carry(file, file_bytes)),
            next: 0,
            has_started: false,
        })
    }

    fn next_from(&self, slot: u64) -> u64 {
        self.leaf.first_from(Slot(slot)).0.min(self.end_slot)
    }

    /// How many of its leaf's slots lie from `from` up to `before`, and before its end.
    pub fn broadcasts(&self, from: u64, before: u64) -> u64 {
        let span = before
            .min(self.end_slot)
            .saturating_sub(self.next_from(from));
        span.div_ceil(self.leaf.period.get().into())
    }

    /// The file whose first strand it is.
    fn leads(&self) -> Option<&File> {
        let file = &self.carried.as_ref()?.file;
        (file.first_page.0 == self.id).then_some(file)
    }

    fn turn(&self) -> Turn {
        Reverse((self.next, self.leaf.channel.0, self.id))
    }
}

/// Slot, channel and page, the earliest first. One whose slot is not its page's `next` is stale.
type Turn = Reverse<(u64, u32, u64)>;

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
}

impl Timetable {
    pub fn new(mut pages: BTreeMap<u64, Entry>, position: u64) -> Self {
        let last_id = pages.last_key_value().map_or(0, |(id, _)| *id);
        pages.retain(|_, entry| entry.end_slot > position);
        let mut roll = Roll::default();
        for entry in pages.values_mut() {
            entry.next = entry.next_from(position.max(entry.first_slot));
            if let Some(file) = entry.leads() {
                roll.note(file, entry.end_slot);
            }
        }
        let turns = pages.values().map(Entry::turn).collect();
        Self {
            pages,
            turns,
            position,
            first_position: position,
            last_id,
            roll,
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
            self.turns.push(entry.turn());
        }
        if let Some(file) = entry.leads() {
            self.roll.note(file, entry.end_slot);
        }
        self.pages.insert(entry.id, entry);
        if self.turns.len() > 2 * self.pages.len() + 1_024 {
            self.turns = self.pages.values().map(Entry::turn).collect();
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
        if let Some(file) = self.pages.remove(&id).as_ref().and_then(Entry::leads) {
            self.roll.remove(file);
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
                    *turn = entry.turn();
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
        self.turns = self.pages.values().map(Entry::turn).collect();
        self.position = slot;
        self.first_position = self.first_position.min(slot);
    }
}
