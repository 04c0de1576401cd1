//! Registering: new names get pages, and no page that exists is changed.

use std::collections::HashMap;

use super::edits::{Draft, content_bytes};
use super::request::{Done, List};
use crate::page::{Moment, NewPage, Page};
use crate::schedule::{PageId, Slot};
use crate::service::rejection::Rejection;

impl Draft {
    pub(super) fn register(&mut self, list: &List) -> Result<Done, Rejection> {
        let last_before = self.state.last_page;
        let (ids, fresh) = self.identify(list)?;
        if !fresh.is_empty() {
            let new = fresh.len() as u64;
            self.check_room(self.state.live_pages() + new, new)?;
            let asked: Vec<&NewPage> = fresh.iter().map(|index| &list.pages[*index]).collect();
            let rows = asked.len() + asked.iter().filter(|page| page.content.is_some()).count();
            let bytes = content_bytes(asked.iter().copied());
            let effect = self.take_effect(self.time_for(rows, bytes, list.order));
            if let Some(at) = asked
                .iter()
                .position(|page| page.until.is_some_and(|until| until.slot <= effect))
            {
                return Err(Rejection::Over { index: fresh[at] });
            }
            if asked.iter().any(|page| page.until.is_some()) {
                self.all_or_none(|draft| draft.place(list, &fresh, effect))?;
            } else {
                self.place(list, &fresh, effect)?;
            }
            self.state.revision += 1;
            self.added_after(last_before);
            self.nothing_before(effect);
        }
        let added = &self.changes.added[self.changes.added.len() - fresh.len()..];
        let page = |id: &PageId| match id.0.checked_sub(last_before.0 + 1) {
            Some(nth) => Some(&added[nth as usize].page),
            None => self.state.page(*id),
        };
        let mut pages = Vec::with_capacity(ids.len());
        pages.extend(ids.iter().filter_map(page).cloned());
        Ok(Done::of(pages, fresh.len()))
    }

    /// The id that each page has or will get, and the indices of the new ones. A page that is
    /// asked for again, in this request or a later one, is the same page.
    fn identify(&self, list: &List) -> Result<(Vec<PageId>, Vec<usize>), Rejection> {
        let asked = &list.pages[..];
        let mut ids: Vec<PageId> = Vec::with_capacity(asked.len());
        let mut fresh = Vec::new();
        let mut first_use = HashMap::with_capacity(asked.len());
        let live = self.state.pages_named(asked);
        for (index, page) in asked.iter().enumerate() {
            let taken = |holder, window| Rejection::NameTaken {
                index,
                name: page.name.clone(),
                holder,
                window,
            };
            if let Some(live) = live[index] {
                if !is_repeat(page, live) || !list.content_matches(index, live)? {
                    return Err(taken(Some(live.id), live.window));
                }
                ids.push(live.id);
                continue;
            }
            let first = *first_use.entry(&page.name).or_insert(index);
            if first == index {
                ids.push(PageId(self.next_id().0 + fresh.len() as u64));
                fresh.push(index);
            } else if asked[first].asks_the_same_as(page) {
                ids.push(ids[first]);
            } else {
                return Err(taken(None, asked[first].window));
            }
        }
        Ok((ids, fresh))
    }
}

/// Whether the request that made this page may have been this one, content aside.
fn is_repeat(asked: &NewPage, page: &Page) -> bool {
    let agrees = |asked: Option<Moment>, stored: Option<Slot>| match asked {
        None => true,
        Some(moment) if moment.is_relative => stored.is_some(),
        Some(moment) => stored == Some(moment.slot),
    };
    asked.window == page.window
        && asked.metadata == page.metadata
        && agrees(asked.from, page.life.from)
        && agrees(asked.until, page.life.end_slot)
}
