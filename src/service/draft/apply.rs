//! Making the schedule match a list, all or nothing.

use std::collections::{HashMap, HashSet};

use super::edits::{Draft, ROWS_A_REPLACEMENT, content_bytes, start_of};
use super::request::{Action, Applying, Done, List};
use crate::page::{NewPage, Page};
use crate::schedule::succession::Predecessor;
use crate::schedule::{PageId, Refusal, Slot};
use crate::service::rejection::Rejection;

/// A list against the schedule. Pages are named by their index in the list.
#[derive(Default)]
struct Difference {
    added: Vec<usize>,
    changed: Vec<Edit>,
    /// How many of those get another window.
    replaced: usize,
    /// Those that are pruned, or whose listed end has passed.
    retired: Vec<Page>,
    unchanged: usize,
    expired: usize,
    unlisted: u64,
}

struct Edit {
    index: usize,
    /// As it is to be, but for its window and content.
    page: Page,
    has_new_content: bool,
}

impl Difference {
    fn rows(&self) -> usize {
        let in_place = self.added.len() + self.changed.len() - self.replaced;
        2 * in_place + ROWS_A_REPLACEMENT * self.replaced + self.retired.len()
    }

    fn with_new_content(&self) -> impl Iterator<Item = usize> {
        let edited = self.changed.iter().filter(|edit| edit.has_new_content);
        let added = self.added.iter().copied();
        added.chain(edited.map(|edit| edit.index))
    }
}

impl Draft {
    pub(super) fn apply(&mut self, list: &List, applying: &Applying) -> Result<Done, Rejection> {
        let soonest = self.soonest_effect();
        self.end_pages_by(soonest, usize::MAX);
        let mut difference = self.compare(list, applying, soonest)?;
        let channels_before = self.state.settled_channels();
        let mut changes = Vec::new();
        if difference.rows() > 0 {
            let bytes = content_bytes(difference.with_new_content().map(|at| &list.pages[at]));
            let effect = self.take_effect(self.time_for(difference.rows(), bytes, list.order));
            if effect != soonest {
                difference = self.compare(list, applying, effect)?;
            }
            changes = self.carry_out(list, &difference, effect)?;
            self.nothing_before(effect);
        }
        let (actions, pages) = changes.into_iter().unzip();
        Ok(Done {
            pages,
            actions,
            created: difference.added.len(),
            unchanged: difference.unchanged,
            expired: difference.expired,
            unlisted: difference.unlisted,
            channels_before,
            channels_after: self.state.settled_channels(),
            ..Done::default()
        })
    }

    fn compare(
        &self,
        list: &List,
        applying: &Applying,
        effect: Slot,
    ) -> Result<Difference, Rejection> {
        let mut difference = Difference::default();
        let mut first_use = HashMap::with_capacity(list.pages.len());
        let live = self.state.pages_named(&list.pages);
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
                    let edit = Edit {
                        index,
                        page: as_asked(page, asked, effect).ok_or(Rejection::Started { index })?,
                        has_new_content: !list.content_matches(index, page)?,
                    };
                    if edit.page == *page && asked.window == page.window && !edit.has_new_content {
                        difference.unchanged += 1;
                    } else {
                        difference.replaced += usize::from(asked.window != page.window);
                        difference.changed.push(edit);
                    }
                }
            }
        }

        let listed: HashSet<PageId> = live.iter().flatten().map(|page| page.id).collect();
        difference.unlisted = self.state.live_pages() - listed.len() as u64;
        if difference.unlisted > 0 && (applying.prune || !applying.prefix.is_empty()) {
            let is_unlisted = |page: &&Page| {
                page.is_listed()
                    && page.name.as_str().starts_with(&applying.prefix)
                    && !listed.contains(&page.id)
            };
            let unlisted = self.state.pages_after(PageId(0)).filter(is_unlisted);
            if applying.prune {
                difference.retired.extend(unlisted.cloned());
                difference.unlisted = 0;
            } else {
                difference.unlisted = unlisted.count() as u64;
            }
        }
        Ok(difference)
    }

    /// A handover that overlaps takes room for two pages for a while. Overlaps are avoided if another
    /// page of the list may need that room to stay on its channel, or if the list is refused with them.
    fn carry_out(
        &mut self,
        list: &List,
        difference: &Difference,
        effect: Slot,
    ) -> Result<Vec<(Action, Page)>, Rejection> {
        if difference.rows() == 0 {
            return Ok(Vec::new());
        }
        let replaced = difference.replaced as u64;
        let added = difference.added.len() as u64;
        self.check_room(
            self.state.live_pages() + added - difference.retired.len() as u64,
            added + replaced,
        )?;
        let mut attempt = |sparingly| {
            self.all_or_none(|draft| draft.make_changes(list, difference, effect, sparingly))
        };
        let outgrows_leaf =
            |edit: &Edit| list.pages[edit.index].window < edit.page.leaf.period.into();
        if replaced > 1 && difference.changed.iter().any(outgrows_leaf) {
            return attempt(true);
        }
        match attempt(false) {
            Err(_) if replaced > 0 => attempt(true),
            outcome => outcome,
        }
    }

    /// What frees room comes first: retirements, longer windows, shorter ones, and last new pages.
    /// The changes are given in the list's order, and then the retirements.
    fn make_changes(
        &mut self,
        list: &List,
        difference: &Difference,
        effect: Slot,
        sparingly: bool,
    ) -> Result<Vec<(Action, Page)>, Rejection> {
        let last_before = self.state.last_page;
        self.state.revision += 1;
        let mut changes = Vec::new();
        for page in &difference.retired {
            changes.push((
                usize::MAX,
                Action::Retired,
                self.retire(page.clone(), effect),
            ));
        }

        let mut edits: Vec<&Edit> = difference.changed.iter().collect();
        edits.sort_by_key(|edit| list.pages[edit.index].window < edit.page.window);
        for edit in edits {
            let index = edit.index;
            let asked = &list.pages[index];
            let page = self.update_in_place(edit, asked, effect);
            if asked.window == page.window {
                if !self.had_a_turn_before(&page) {
                    self.check_airtime(&page, list, index, effect)?;
                }
                changes.push((index, Action::Updated, page));
                continue;
            }
            let old_channel = page.leaf.channel;
            let successor = self
                .change_window(page, asked, effect, sparingly)
                .map_err(|refusal| Rejection::Refused { index, refusal })?;
            self.check_airtime(&successor, list, index, effect)?;
            let moved_from = (successor.leaf.channel != old_channel).then_some(old_channel);
            changes.push((index, Action::Replaced { moved_from }, successor));
        }

        let last_successor = self.state.last_page;
        self.place(list, &difference.added, effect)?;
        for (index, page) in difference
            .added
            .iter()
            .zip(self.state.pages_after(last_successor))
        {
            changes.push((*index, Action::Added, page.clone()));
        }
        self.added_after(last_before);
        changes.sort_by_key(|(index, ..)| *index);
        Ok(changes
            .into_iter()
            .map(|(_, action, page)| (action, page))
            .collect())
    }

    /// Whether a page that this one replaces is on air at some time. An end before this page's first
    /// slot then only cuts the handover short. A page that has left memory ended long ago, and counts.
    fn had_a_turn_before(&self, page: &Page) -> bool {
        let earlier = |page: &Page| page.life.replaces.map(|id| self.state.page(id));
        let mut line = std::iter::successors(earlier(page), |page| earlier((*page)?));
        line.any(|page| page.is_none_or(Page::is_ever_on_air))
    }

    /// Makes every change but that of the window.
    fn update_in_place(&mut self, edit: &Edit, asked: &NewPage, effect: Slot) -> Page {
        let mut page = edit.page.clone();
        if self
            .state
            .page(page.id)
            .is_some_and(|old| old.life.from != page.life.from)
        {
            // None of them has been on air.
            self.retire_predecessors(&page, effect);
        }
        if let Some(content) = asked.content.as_ref().filter(|_| edit.has_new_content) {
            self.set_content(&mut page, content);
        }
        if self.state.page(page.id) != Some(&page) {
            self.update(page.clone());
            self.end_predecessors(&page);
        }
        page
    }

    fn change_window(
        &mut self,
        page: Page,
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
        let old = Predecessor {
            window: page.window,
            leaf: page.leaf,
            next,
            deadline: Slot(next.0 + u64::from(slack)),
        };
        let succession = self
            .state
            .schedule
            .succession(old, asked.window, start, sparingly)?;
        self.nothing_before(effect);
        Ok(self.replace(page, asked.window, &succession, start))
    }
}

/// The page with the metadata, start and end that are asked for. `None` if it would have to go off
/// the air to wait for its start.
fn as_asked(page: &Page, asked: &NewPage, effect: Slot) -> Option<Page> {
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
        // The duration that it once waited for may still be in the list.
        let has_waited =
            page.life.from.is_some() && asked.from.is_some_and(|from| from.is_relative);
        return has_waited.then_some(edited);
    }
    edited.life.from = from;
    edited.first_slot = page.leaf.first_from(start_of(from, effect));
    Some(edited)
}
