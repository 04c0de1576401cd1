//! Making the schedule match a list, all or nothing.

use std::collections::{HashMap, HashSet};

use super::audit;
use super::edits::{Draft, ROWS_PER_REPLACEMENT, content_bytes, start_of};
use super::request::{ApplyOptions, RequestedPages};
use crate::page::{NewPage, Page};
use crate::schedule::succession::Predecessor;
use crate::schedule::{ChannelId, PageId, Refusal, Slot};
use crate::service::provider_check::{LimitCheck, authorize_list};
use crate::service::rejection::Rejection;
use crate::service::usage::Usage;

/// The result of applying a list.
#[derive(Debug)]
pub struct Applied {
    /// Each page that changed, as it is now: in the list's order, and then the retired ones.
    pub changes: Vec<(Action, Page)>,
    /// How many pages of the list are new.
    pub added: usize,
    /// How many pages of the list needed no change.
    pub unchanged: usize,
    /// How many of the unchanged pages are off the air, because their end has passed.
    pub expired: usize,
    /// How many live pages stay on air although the list does not name them. With a prefix, only
    /// names that start with it count.
    pub unlisted: u64,
    /// How many channels would be in use without the change, once every handover is over.
    pub channels_before: u32,
    /// How many channels will be in use with the change, once every handover is over.
    pub channels_after: u32,
}

/// The kind of change that applying a list made to one page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Added,
    /// The window or a rule changed, so a successor has taken over the page's name.
    Replaced {
        /// The old page's channel, if the successor is on another.
        moved_from: Option<ChannelId>,
    },
    /// The page kept its leaf, and its metadata, content, start or end changed.
    Updated,
    Retired,
}

impl Action {
    /// The replaced page's channel, if the change put its successor on another.
    pub fn moved_from(self) -> Option<ChannelId> {
        match self {
            Self::Replaced { moved_from } => moved_from,
            _ => None,
        }
    }
}

/// The differences between a requested list of pages and the schedule.
#[derive(Default)]
struct ListDiff {
    /// The indices in the list of the pages that are new.
    added: Vec<usize>,
    changed: Vec<PageEdit>,
    /// How many of the `changed` pages need a successor.
    replaced: usize,
    /// The pages to retire, because they are pruned or their listed end has passed.
    retired: Vec<Page>,
    unchanged: usize,
    /// How many of the `unchanged` pages are off the air because their end has passed.
    expired: usize,
    /// How many live pages under the prefix stay on air although the list does not name them.
    unlisted: u64,
}

/// A change that a list asks for in one existing page.
struct PageEdit {
    /// The page's index in the list.
    index: usize,
    /// The page with the requested metadata, start and end, but still with its old window, rules
    /// and content.
    page: Page,
    has_new_content: bool,
    /// Whether the page has another start, which it can only get if it has not been on air.
    has_new_start: bool,
    /// Whether the page needs a new leaf: its window or a rule has changed, or its period is exact
    /// and its start has.
    needs_successor: bool,
}

impl ListDiff {
    /// An estimate of how many rows these differences write; 0 if there is nothing to change.
    fn rows(&self) -> usize {
        let in_place = self.added.len() + self.changed.len() - self.replaced;
        2 * in_place + ROWS_PER_REPLACEMENT * self.replaced + self.retired.len()
    }

    /// Tells the check of providers' limits how the differences would change their usage.
    fn count_usage(&self, list: &RequestedPages, check: &mut LimitCheck) {
        for index in &self.added {
            check.add_page(&list.pages[*index]);
        }
        for PageEdit { index, page, .. } in &self.changed {
            let asked = &list.pages[*index];
            let content = asked.content.as_ref();
            let bytes = content.map_or(page.content.size().into(), |it| it.bytes.len());
            let after = Usage::of_live_page(asked.window, bytes);
            check.change(page.name.as_str(), Usage::of_page(page), after);
        }
        for page in &self.retired {
            check.change(page.name.as_str(), Usage::of_page(page), Usage::default());
        }
    }

    /// The ids of the pages that differ from the draft's only in their contents. The audit log
    /// leaves those out, since sensors would flood it.
    fn only_with_new_content(&self, draft: &Draft) -> HashSet<PageId> {
        let is_same_page = |edit: &&PageEdit| {
            !edit.needs_successor && draft.state.page(edit.page.id) == Some(&edit.page)
        };
        let edits = self.changed.iter().filter(is_same_page);
        edits.map(|edit| edit.page.id).collect()
    }

    /// The indices in the list of the pages whose content must be stored: new pages, and pages with
    /// a changed content.
    fn with_new_content(&self) -> impl Iterator<Item = usize> {
        let edited = self.changed.iter().filter(|edit| edit.has_new_content);
        let added = self.added.iter().copied();
        added.chain(edited.map(|edit| edit.index))
    }
}

/// Adds, changes and perhaps retires pages so that the schedule matches the list, or changes
/// nothing.
pub fn apply(
    draft: &mut Draft,
    list: &RequestedPages,
    options: &ApplyOptions,
) -> Result<Applied, Rejection> {
    authorize_list(&draft.state, &draft.caller, &list.pages)?;
    let soonest = draft.earliest_effect();
    draft.end_pages_by(soonest, usize::MAX);
    let mut difference = compare(draft, list, options, soonest)?;
    let channels_before = draft.state.channels_after_handovers();
    let mut changes = Vec::new();
    if difference.rows() > 0 {
        let bytes = content_bytes(difference.with_new_content().map(|at| &list.pages[at]));
        let effect =
            draft.reserve_effect_slot(draft.estimate_delay(difference.rows(), bytes, list.order));
        if effect != soonest {
            difference = compare(draft, list, options, effect)?;
        }
        draft.check_provider_limits(|check| difference.count_usage(list, check))?;
        let last_before = draft.state.last_page;
        let unaudited = difference.only_with_new_content(draft);
        changes = apply_diff(draft, list, &difference, effect)?;
        draft.finality.forbid_changes_before(effect);
        if changes.len() > unaudited.len() {
            let pages = changes.iter().map(|(_, page)| page);
            let summary = audit::summarize(
                pages.filter(|page| !unaudited.contains(&page.id)),
                last_before,
            );
            audit::record(draft, "apply", last_before, summary);
        }
    }
    Ok(Applied {
        changes,
        added: difference.added.len(),
        unchanged: difference.unchanged,
        expired: difference.expired,
        unlisted: difference.unlisted,
        channels_before,
        channels_after: draft.state.channels_after_handovers(),
    })
}

/// Applies a list of one page. Returns what happened to the page, if anything, and the page as it
/// is now. Fails if the page's `until` has passed and no page has its name.
pub fn put_page(
    draft: &mut Draft,
    list: &RequestedPages,
) -> Result<(Option<Action>, Page), Rejection> {
    if let Some((action, page)) = apply(draft, list, &ApplyOptions::default())?.changes.pop() {
        return Ok((Some(action), page));
    }
    let unchanged = draft.state.page_named(list.pages[0].name.as_str());
    Ok((None, unchanged.ok_or(Rejection::Over { index: 0 })?.clone()))
}

/// Finds how the list differs from the draft's pages, for a change that takes effect in slot
/// `effect`.
fn compare(
    draft: &Draft,
    list: &RequestedPages,
    options: &ApplyOptions,
    effect: Slot,
) -> Result<ListDiff, Rejection> {
    let mut difference = ListDiff::default();
    let mut first_use = HashMap::with_capacity(list.pages.len());
    let live = draft.state.pages_named(&list.pages);
    for (index, asked) in list.pages.iter().enumerate() {
        let first = *first_use.entry(&asked.name).or_insert(index);
        if first != index {
            if list.pages[first] != *asked {
                return Err(Rejection::NameTaken {
                    index,
                    name: asked.name.clone(),
                    holder: None,
                    window: list.pages[first].window,
                });
            }
            continue;
        }
        let is_over = asked.until.is_some_and(|until| until.slot <= effect);
        match live[index] {
            None if is_over => {
                difference.unchanged += 1;
                difference.expired += 1;
            }
            None => difference.added.push(index),
            Some(page) if is_over => difference.retired.push(page.clone()),
            Some(page) => {
                let edited =
                    edited_as_requested(page, asked, effect).ok_or(Rejection::Started { index })?;
                let has_new_start = edited.life.from != page.life.from && asked.from.is_some();
                let edit = PageEdit {
                    index,
                    page: edited,
                    has_new_start,
                    has_new_content: !list.content_matches(index, page)?,
                    needs_successor: (asked.window, asked.rules) != (page.window, page.rules())
                        || has_new_start && asked.rules.is_exact(asked.window),
                };
                if edit.page == *page && !edit.needs_successor && !edit.has_new_content {
                    difference.unchanged += 1;
                } else {
                    difference.replaced += usize::from(edit.needs_successor);
                    difference.changed.push(edit);
                }
            }
        }
    }

    let listed: HashSet<PageId> = live.iter().flatten().map(|page| page.id).collect();
    difference.unlisted = draft.state.live_pages() - listed.len() as u64;
    if difference.unlisted > 0 && (options.prune || !options.prefix.is_empty()) {
        let is_unlisted = |page: &&Page| {
            page.is_listed()
                && page.name.as_str().starts_with(&options.prefix)
                && !listed.contains(&page.id)
        };
        let unlisted = draft.state.pages_after(PageId(0)).filter(is_unlisted);
        if options.prune {
            difference.retired.extend(unlisted.cloned());
            difference.unlisted = 0;
        } else {
            difference.unlisted = unlisted.count() as u64;
        }
    }
    Ok(difference)
}

/// Makes all the changes in `difference` or none, and returns each changed page with what happened
/// to it.
///
/// A handover that overlaps takes room for two pages for a while. Overlaps are avoided if another
/// page of the list may need that room to stay on its channel, or if the list is refused with them.
/// Overlaps are also avoided for a provider, which could otherwise lengthen a window and spend the
/// freed load again while the old page stays on air.
fn apply_diff(
    draft: &mut Draft,
    list: &RequestedPages,
    difference: &ListDiff,
    effect: Slot,
) -> Result<Vec<(Action, Page)>, Rejection> {
    if difference.rows() == 0 {
        return Ok(Vec::new());
    }
    let replaced = difference.replaced as u64;
    let added = difference.added.len() as u64;
    draft.check_page_limits(
        draft.state.live_pages() + added - difference.retired.len() as u64,
        added + replaced,
    )?;
    let is_provider = draft.caller.provider.is_some();
    let mut attempt = |sparingly| {
        draft.all_or_none(|draft| make_changes(draft, list, difference, effect, sparingly))
    };
    let outgrows_leaf = |edit: &PageEdit| {
        let asked = &list.pages[edit.index];
        asked.window < edit.page.leaf.period.into() || !asked.rules.allows(edit.page.leaf)
    };
    if is_provider || replaced > 1 && difference.changed.iter().any(outgrows_leaf) {
        return attempt(true);
    }
    match attempt(false) {
        Err(_) if replaced > 0 => attempt(true),
        outcome => outcome,
    }
}

/// Makes one attempt at the changes in `difference`; `sparingly` avoids overlapping handovers. On
/// an error the caller must roll back.
///
/// Changes that free room are made first: retirements, longer windows, shorter ones, and last new
/// pages. The result is in the list's order, followed by the retirements.
fn make_changes(
    draft: &mut Draft,
    list: &RequestedPages,
    difference: &ListDiff,
    effect: Slot,
    sparingly: bool,
) -> Result<Vec<(Action, Page)>, Rejection> {
    let last_before = draft.state.last_page;
    draft.state.revision += 1;
    let mut changes = Vec::new();
    for page in &difference.retired {
        changes.push((
            usize::MAX,
            Action::Retired,
            draft.retire(page.clone(), effect),
        ));
    }

    let mut edits: Vec<&PageEdit> = difference.changed.iter().collect();
    edits.sort_by_key(|edit| list.pages[edit.index].window < edit.page.window);
    for edit in edits {
        let index = edit.index;
        let asked = &list.pages[index];
        let page = update_in_place(draft, edit, asked, effect);
        if !edit.needs_successor {
            if !has_aired_predecessor(draft, &page) {
                draft.check_airtime(&page, list, index, effect)?;
            }
            changes.push((index, Action::Updated, page));
            continue;
        }
        let old_channel = page.leaf.channel;
        let successor = replace_as_requested(draft, page, edit, asked, effect, sparingly)
            .map_err(|refusal| Rejection::Refused { index, refusal })?;
        draft.check_airtime(&successor, list, index, effect)?;
        let moved_from = (successor.leaf.channel != old_channel).then_some(old_channel);
        changes.push((index, Action::Replaced { moved_from }, successor));
    }

    let last_successor = draft.state.last_page;
    draft.place(list, &difference.added, effect)?;
    for (index, page) in difference
        .added
        .iter()
        .zip(draft.state.pages_after(last_successor))
    {
        changes.push((*index, Action::Added, page.clone()));
    }
    draft.index_added_after(last_before);
    changes.sort_by_key(|(index, ..)| *index);
    Ok(changes
        .into_iter()
        .map(|(_, action, page)| (action, page))
        .collect())
}

/// Whether a page that this one replaces is on air at some time. An end before this page's first
/// slot then only cuts the handover short. A page that has left memory ended long ago, and counts.
fn has_aired_predecessor(draft: &Draft, page: &Page) -> bool {
    let earlier = |page: &Page| page.life.replaces.map(|id| draft.state.page(id));
    let mut line = std::iter::successors(earlier(page), |page| earlier((*page)?));
    line.any(|page| page.is_none_or(Page::is_ever_on_air))
}

/// Makes all of an edit's changes to a page except those of its window and rules, and returns the
/// changed page.
fn update_in_place(draft: &mut Draft, edit: &PageEdit, asked: &NewPage, effect: Slot) -> Page {
    let mut page = edit.page.clone();
    if draft
        .state
        .page(page.id)
        .is_some_and(|old| old.life.from != page.life.from)
    {
        // The start can change only if no page of this name has been on air.
        draft.retire_predecessors(&page, effect);
    }
    if let Some(content) = asked.content.as_ref().filter(|_| edit.has_new_content) {
        draft.set_content(&mut page, content);
    }
    if draft.state.page(page.id) != Some(&page) {
        draft.update(page.clone());
        draft.end_predecessors(&page);
    }
    page
}

/// Replaces a page by a successor with the requested window and rules, and returns the successor.
/// `sparingly` avoids an overlapping handover where it can.
fn replace_as_requested(
    draft: &mut Draft,
    page: Page,
    edit: &PageEdit,
    asked: &NewPage,
    effect: Slot,
    sparingly: bool,
) -> Result<Page, Refusal> {
    let start = start_of(page.life.from, effect);
    let next = page.leaf.first_from(start.max(page.first_slot));
    // A page that has not been on air yet may be what a predecessor is waiting for.
    let slack = if next > page.first_slot {
        page.window.get() - page.leaf.period.get()
    } else {
        0
    };
    let is_waiting = page.life.from == Some(start) || edit.has_new_start;
    let old = Predecessor {
        window: page.window,
        leaf: page.leaf,
        next,
        deadline: Slot(if is_waiting {
            u64::MAX
        } else {
            next.0 + u64::from(slack)
        }),
    };
    let mut request = asked.placement_request(draft.next_id(), start);
    if !is_waiting && page.rules().is_exact(page.window) && asked.rules.is_exact(asked.window) {
        // A page on the hour stays on the hour, also on another channel.
        request.phase = Some(next);
    }
    let succession = draft.state.schedule.succession(old, request, sparingly)?;
    draft.finality.forbid_changes_before(effect);
    Ok(draft.replace(page, asked.window, asked.rules, &succession, start))
}

/// The page with the metadata, start and end that are asked for. `None` if it would have to go off
/// the air to wait for its start.
fn edited_as_requested(page: &Page, asked: &NewPage, effect: Slot) -> Option<Page> {
    let mut edited = page.clone();
    if asked.metadata.is_some() && asked.metadata != page.metadata || asked.clears_metadata {
        edited.metadata = asked.metadata.clone();
    }
    let until = asked.until.map(|until| until.slot);
    if until != page.life.end_slot {
        edited.set_end(until);
    }

    let is_ahead = |slot: &Slot| *slot > effect;
    let from = asked.from.map(|from| from.slot);
    let waits_until = page.life.from.filter(is_ahead);
    if from.filter(is_ahead) == waits_until {
        return Some(edited);
    }
    let has_started =
        waits_until.is_none() && (page.first_slot < effect || page.life.replaces.is_some());
    if has_started {
        // A list that repeats the relative `from` which the page has waited for changes nothing.
        let has_waited =
            page.life.from.is_some() && asked.from.is_some_and(|from| from.is_relative);
        return has_waited.then_some(edited);
    }
    edited.life.from = from;
    edited.first_slot = page.leaf.first_from(start_of(from, effect));
    Some(edited)
}
