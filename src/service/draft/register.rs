//! Registering: new names get pages, and no page that exists is changed.

use std::collections::HashMap;

use super::audit;
use super::edits::{Draft, content_bytes};
use super::request::RequestedPages;
use crate::limits;
use crate::page::{Moment, NewPage, Page};
use crate::schedule::{PageId, Slot};
use crate::service::provider_check::authorize_list;
use crate::service::rejection::Rejection;
use crate::store::AuditSummary;

/// The result of registering a list of pages.
#[derive(Debug)]
pub struct Registered {
    /// One page for each that was asked for, in the same order.
    pub pages: Vec<Page>,
    /// How many of the pages are new. The others were registered already.
    pub created: usize,
}

/// Registers all the pages of the list, or none.
pub fn register(draft: &mut Draft, list: &RequestedPages) -> Result<Registered, Rejection> {
    authorize_list(&draft.state, &draft.caller, &list.pages)?;
    let last_before = draft.state.last_page;
    let (ids, fresh) = identify(draft, list)?;
    if !fresh.is_empty() {
        let new = fresh.len() as u64;
        draft.check_page_limits(draft.state.live_pages() + new, new)?;
        let asked: Vec<&NewPage> = fresh.iter().map(|index| &list.pages[*index]).collect();
        let rows = asked.len() + asked.iter().filter(|page| page.content.is_some()).count();
        let bytes = content_bytes(asked.iter().copied());
        let effect = draft.reserve_effect_slot(draft.estimate_delay(rows, bytes, list.order));
        if let Some(at) = asked
            .iter()
            .position(|page| page.until.is_some_and(|until| until.slot <= effect))
        {
            return Err(Rejection::Over { index: fresh[at] });
        }
        draft.check_provider_limits(|check| asked.iter().for_each(|page| check.add_page(page)))?;
        if asked.iter().any(|page| page.until.is_some()) {
            draft.all_or_none(|draft| draft.place(list, &fresh, effect))?;
        } else {
            draft.place(list, &fresh, effect)?;
        }
        draft.state.revision += 1;
        draft.index_added_after(last_before);
        // Transmitters read a long change before any later one, so no later one may overtake it.
        draft.finality.forbid_changes_before(effect);
        let names = asked.iter().take(limits::AUDIT_NAMES);
        let summary = AuditSummary {
            added: new,
            names: names.map(|page| page.name.as_str().into()).collect(),
            ..AuditSummary::default()
        };
        audit::record(draft, "register", last_before, summary);
    }
    let added = &draft.changes.added[draft.changes.added.len() - fresh.len()..];
    let page = |id: &PageId| match id.0.checked_sub(last_before.0 + 1) {
        Some(nth) => Some(&added[nth as usize].page),
        None => draft.state.page(*id),
    };
    let mut pages = Vec::with_capacity(ids.len());
    pages.extend(ids.iter().filter_map(page).cloned());
    Ok(Registered {
        pages,
        created: fresh.len(),
    })
}

/// Returns the id that each page of the list has or will get, and the indices of the new pages. A
/// page that is asked for again, in this request or a later one, is the same page. Fails if a name
/// is held by a page that differs.
fn identify(draft: &Draft, list: &RequestedPages) -> Result<(Vec<PageId>, Vec<usize>), Rejection> {
    let asked = &list.pages[..];
    let mut ids: Vec<PageId> = Vec::with_capacity(asked.len());
    let mut fresh = Vec::new();
    let mut first_use = HashMap::with_capacity(asked.len());
    let live = draft.state.pages_named(asked);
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
            ids.push(PageId(draft.next_id().0 + fresh.len() as u64));
            fresh.push(index);
        } else if asked[first].asks_the_same_as(page) {
            ids.push(ids[first]);
        } else {
            return Err(taken(None, asked[first].window));
        }
    }
    Ok((ids, fresh))
}

/// Whether `asked` repeats the request that made `page`: the window, rules, metadata, start and end
/// agree. Content is not compared.
fn is_repeat(asked: &NewPage, page: &Page) -> bool {
    let agrees = |asked: Option<Moment>, stored: Option<Slot>| match asked {
        None => true,
        Some(moment) if moment.is_relative => stored.is_some(),
        Some(moment) => stored == Some(moment.slot),
    };
    asked.window == page.window
        && asked.rules == page.rules()
        && asked.metadata == page.metadata
        && agrees(asked.from, page.life.from)
        && agrees(asked.until, page.life.end_slot)
}
