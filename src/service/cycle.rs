//! A channel's cycle: the pattern of pages that repeats on it, and the slots for which that is
//! true.
//!
//! Pages start and end, so no pattern holds for ever. A cycle is the pattern that holds from the
//! next slot, or from the slot by which the latest changes have taken effect. It never has a page
//! whose `from` lies beyond that slot, and it ends where such a page starts or any page ends.

use super::state::State;
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Slot};

/// The pattern of pages that repeats on one channel, and the range of slots in which it holds.
pub struct Cycle<'a> {
    /// The first slot in which the channel follows this cycle.
    pub from: Slot,
    /// The first slot in which the channel may depart from this cycle with no further request.
    /// `None` if no page is due to start or end.
    pub until: Option<Slot>,
    /// The number of slots after which the pattern repeats.
    length: usize,
    pages: Vec<&'a Page>,
}

impl<'a> Cycle<'a> {
    /// Finds the channel's cycle that holds from `next_slot`, or as soon after it as one does.
    /// `None` if the channel does not exist, or if its cycle is too long to lay out. That limit
    /// also bounds the number of pages that are looked at.
    pub fn of(state: &'a State, channel: ChannelId, next_slot: Slot) -> Option<Self> {
        let tree = state.schedule.forest.channel(channel)?;
        let length = tree.cycle_length(limits::CYCLE_SLOTS)? as usize;
        let channel_pages = state.channel_pages(channel)?;
        let ids = channel_pages.after(PageId(0));
        let mut pages: Vec<&Page> = ids.filter_map(|id| state.page(id)).collect();

        let is_released = |page: &&&Page| embargo_end(page) <= next_slot;
        let from = (pages.iter().filter(is_released))
            .map(|page| joins_at(page))
            .fold(
                next_slot.max(channel_pages.retired_off_air_from()),
                Slot::max,
            );
        let until = (pages.iter())
            .flat_map(|page| [Some(joins_at(page)), page.life.end_slot])
            .flatten()
            .filter(|slot| *slot > from)
            .min();
        pages.retain(|page| {
            joins_at(page) <= from && page.life.end_slot.is_none_or(|end| from < end)
        });
        Some(Self {
            from,
            until,
            length,
            pages,
        })
    }

    /// The page of each slot, indexed by the slot's number modulo the cycle's length. `None` is an
    /// idle slot.
    pub fn lay_out(&self) -> Vec<Option<&'a Page>> {
        let mut slots = vec![None; self.length];
        for page in &self.pages {
            let turns = slots.iter_mut().skip(page.leaf.offset as usize);
            for slot in turns.step_by(page.leaf.period.get() as usize) {
                *slot = Some(*page);
            }
        }
        slots
    }
}

/// The slot before which the page must not be sent: its `from`, or the start of its file.
fn embargo_end(page: &Page) -> Slot {
    let file_start = page.life.file.as_ref().map(|file| file.first_slot);
    page.life.from.or(file_start).unwrap_or_default()
}

/// The first slot from which a cycle may have the page. No slot of the page's leaf lies between
/// this slot and its first.
fn joins_at(page: &Page) -> Slot {
    let after_last_idle_turn =
        (page.first_slot.0 + 1).saturating_sub(page.leaf.period.get().into());
    embargo_end(page).max(Slot(after_last_idle_turn))
}
