//! [`Draft`], and the steps that every kind of change is made of.
//!
//! A change takes effect in one slot, its *effect slot*, that no answer has called final. A leaf is
//! free from its page's end, so before a change is decided every page that ends by the effect slot
//! gives up its leaf. For that to be safe no later change may take effect before such an end,
//! whichever server decides it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::request::RequestedPages;
use crate::page::{Content, ContentStamp, Milestones, NewPage, Page};
use crate::schedule::succession::Succession;
use crate::schedule::{Leaf, Order, PageId, Placement, Policy, Rules, Slot, Window};
use crate::service::current::CurrentState;
use crate::service::finality::Finality;
use crate::service::page_limits::PageLimits;
use crate::service::provider_check::LimitCheck;
use crate::service::rejection::Rejection;
use crate::service::state::State;
use crate::store::{Caller, Changes, PageRow};
use crate::text::counted;

/// A change starts this much later for each row past its first, so that finality runs on while it
/// commits and transmitters read it.
const TIME_PER_ROW: Duration = Duration::from_micros(25);
/// The assumed speed of storing and fetching bytes. A change starts a microsecond later for this
/// many bytes of content, and a transmitter is given as long to fetch a file.
pub(super) const BYTES_PER_MICROSECOND: u64 = 25;
/// How many rows replacing one page counts as, when a change's delay is estimated. A replacement
/// writes a page, its successor and perhaps a content, and the feed has both pages.
pub(super) const ROWS_PER_REPLACEMENT: usize = 5;
/// A best-order batch starts this much later for each page, to allow for the search for that order.
const SEARCH_TIME_PER_PAGE: Duration = Duration::from_micros(500);
/// The most that a batch's start is delayed to allow for the search for the best order.
const MAX_SEARCH_TIME: Duration = Duration::from_millis(600);

/// The next revision, while its requests are being decided.
///
/// A draft owns a clone of the latest [`State`], and the [`Changes`] that would bring the database
/// to the same point. The steps keep the two alike, so committing `changes` and then posting
/// `state` is all that is left for the writer. Dropping a draft undoes every edit; only its hold on
/// finality stays, until the writer next posts a state.
///
/// A request runs inside [`Draft::decide`]. It first checks what it can, including the caller's
/// permissions and limits (`provider_check.rs`). If it changes which page has a slot, it then calls
/// [`Draft::reserve_effect_slot`]. It edits pages with `place`, `replace`, `retire`, `set_content`
/// and `update`, and adds one to the state's revision if it changes any page. A request that can
/// fail after its first edit makes its edits inside [`Draft::all_or_none`].
pub struct Draft {
    pub state: State,
    /// The rows to commit, which bring the database to the same point as `state`.
    pub changes: Changes,
    /// The limits on the effect slots of this draft's requests.
    pub finality: Finality,
    /// How many bytes the store has room for. `None` if that is unknown or need not be checked.
    pub room: Option<u64>,
    /// Who made the request that is being decided.
    pub caller: Caller,
    pub(super) current: Arc<CurrentState>,
    limits: PageLimits,
    /// Whether the draft is only a trial. A dry run is never committed, so it holds no finality
    /// back.
    is_dry_run: bool,
    /// Where the content of a page is, if this draft has given it one.
    new_contents: HashMap<PageId, NewContent>,
}

/// Where to find the content that a page has been given in the current draft.
#[derive(Clone, Copy)]
enum NewContent {
    /// The content is at this index of the draft's `changes.contents`.
    Given(usize),
    /// The content is a copy of the one that the store already holds for this other page.
    Inherited(PageId),
}

impl Draft {
    pub fn new(
        state: State,
        current: Arc<CurrentState>,
        finality: Finality,
        limits: PageLimits,
    ) -> Self {
        Self {
            state,
            changes: Changes::default(),
            finality,
            room: None,
            caller: Caller::SERVER,
            current,
            limits,
            is_dry_run: false,
            new_contents: HashMap::new(),
        }
    }

    /// A draft of the readers' state that will never be committed.
    pub fn dry_run(current: Arc<CurrentState>, limits: PageLimits) -> Self {
        let (state, finality) = (State::clone(&current.view().state), current.finality());
        Self {
            is_dry_run: true,
            ..Self::new(state, current, finality.for_dry_run(), limits)
        }
    }

    /// Runs one request on the draft, after retiring the pages whose end has come. If the disk's
    /// room is known, a request that would not fit is undone and rejected.
    pub fn decide<T>(
        &mut self,
        request: impl FnOnce(&mut Self) -> Result<T, Rejection>,
    ) -> Result<T, Rejection> {
        self.end_due_pages(usize::MAX);
        let Some(room) = self.room else {
            return request(self);
        };
        self.all_or_none(|draft| {
            let before = draft.changes.bytes();
            let result = request(draft)?;
            // New bytes are both in the write-ahead log and in the database file for a while.
            match draft.changes.bytes() {
                bytes if bytes > before && 2 * bytes > room => Err(Rejection::DiskFull),
                _ => Ok(result),
            }
        })
    }

    /// Returns the effect slot for a change whose commit needs `delay` more than usual, and keeps
    /// that slot from becoming final. Pages that end by that slot give up their leaves.
    pub(super) fn reserve_effect_slot(&mut self, delay: Duration) -> Slot {
        let effect = if self.is_dry_run {
            self.finality.earliest_effect(delay)
        } else {
            self.current.reserve_effect_slot(&self.finality, delay)
        };
        self.end_pages_by(effect, usize::MAX);
        effect
    }

    /// Runs `edits` on the draft, and rolls the draft back to how it was if they return an error.
    pub(super) fn all_or_none<T, E>(
        &mut self,
        edits: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        // Every field is named, so that a new one does not compile until it is dealt with here.
        let Self {
            state,
            changes,
            finality,
            new_contents,
            room: _,
            caller: _,
            current: _,
            limits: _,
            is_dry_run: _,
        } = self;
        let (before, savepoint) = (
            (state.clone(), *finality, new_contents.clone()),
            changes.savepoint(),
        );
        let result = edits(self);
        if result.is_err() {
            (self.state, self.finality, self.new_contents) = before;
            self.changes.roll_back(savepoint);
        }
        result
    }

    /// The effect slot that a change would get now, with nothing reserved.
    pub(super) fn earliest_effect(&self) -> Slot {
        self.finality.earliest_effect(Duration::ZERO)
    }

    /// Estimates how much longer than usual a change needs before it can take effect, if it writes
    /// `rows` rows and `content_bytes` of content, and places its pages in this order.
    pub(super) fn estimate_delay(&self, rows: usize, content_bytes: u64, order: Order) -> Duration {
        let rows = u32::try_from(rows).unwrap_or(u32::MAX);
        let commit = TIME_PER_ROW * rows.saturating_sub(1)
            + Duration::from_micros(content_bytes / BYTES_PER_MICROSECOND);
        match (order, &self.state.schedule.policy) {
            (Order::Best, Policy::Tight) => {
                commit + MAX_SEARCH_TIME.min(SEARCH_TIME_PER_PAGE * rows)
            }
            _ => commit,
        }
    }

    /// Retires up to `most` pages whose end no change could touch any more. That alters no slot.
    pub fn end_due_pages(&mut self, most: usize) {
        if self.state.has_ending_pages() {
            self.end_pages_by(self.earliest_effect(), most);
        }
    }

    /// Retires up to `most` pages that end by `slot`, which frees their leaves. Later changes then
    /// cannot take effect before those ends.
    pub(super) fn end_pages_by(&mut self, slot: Slot, most: usize) {
        let due: Vec<Page> = self
            .state
            .ending_by(slot)
            .take(most)
            .filter_map(|id| self.state.page(id).cloned())
            .collect();
        if !due.is_empty() {
            self.state.revision += 1;
        }
        for mut page in due {
            page.life.keeps_leaf = false;
            self.finality
                .forbid_changes_before(page.life.end_slot.unwrap_or(slot));
            self.update(page);
        }
    }

    /// A copy of the live page with this id. The rejection says why there is none: the page is a
    /// strand of a file, has been replaced or retired, or never existed.
    pub(super) fn live_page(&self, id: PageId) -> Result<Page, Rejection> {
        match self.state.page(id) {
            Some(page) if page.is_listed() => Ok(page.clone()),
            Some(page) if let Some(file) = &page.life.file => Err(Rejection::Strand {
                id,
                path: file.path.clone(),
            }),
            Some(page) if let Some(by) = page.life.replaced_by => {
                Err(Rejection::Replaced { id, by })
            }
            _ if (1..=self.state.last_page.0).contains(&id.0) => Err(Rejection::Retired(id)),
            _ => Err(Rejection::UnknownPage(id)),
        }
    }

    /// Checks a change against the limits on pages in memory; see [`PageLimits::check`].
    pub(super) fn check_page_limits(&self, live: u64, new: u64) -> Result<(), Rejection> {
        self.limits.check(&self.state, live, new)
    }

    /// Rejects a provider's request if it would exceed a provider's limit. `count` must tell the
    /// check of every page or file that the request would change.
    pub(super) fn check_provider_limits(
        &self,
        count: impl FnOnce(&mut LimitCheck),
    ) -> Result<(), Rejection> {
        let Some(mut check) = LimitCheck::new(&self.state, &self.caller) else {
            return Ok(());
        };
        count(&mut check);
        check.check()
    }

    /// The id that the next new page will get.
    pub(super) fn next_id(&self) -> PageId {
        PageId(self.state.last_page.0 + 1)
    }

    /// Records a changed, seated page in the state, the journal and the rows to commit, as part of
    /// the state's revision.
    pub(super) fn update(&mut self, page: Page) {
        self.state.record_update(self.state.revision, &page);
        self.state.update(&page);
        self.changes.updated.push((page, self.state.revision));
    }

    /// Records a new page, which the schedule has already seated, in the state and the rows to
    /// commit. Call `index_added_after` once all new pages are added.
    pub(super) fn add(&mut self, page: Page, placement: &Placement) {
        self.changes
            .added
            .push(PageRow::new(page.clone(), placement));
        self.state.add(page);
    }

    /// Enters the new pages, which are those with ids above `last_before`, in the index of names
    /// and in the journal. The state's revision must have been raised already.
    pub(super) fn index_added_after(&mut self, last_before: PageId) {
        if self.state.last_page > last_before {
            self.state.index_names_after(last_before);
            self.state
                .journal
                .record_addition(self.state.revision, last_before);
        }
    }

    /// Places the pages of the list that have these indices, under the next ids. A refusal for lack
    /// of room changes nothing. Pages with an end can also be refused after they are placed, so the
    /// caller must then be inside `all_or_none`.
    pub(super) fn place(
        &mut self,
        list: &RequestedPages,
        indices: &[usize],
        effect: Slot,
    ) -> Result<(), Rejection> {
        let first = self.next_id();
        let asked = |nth: usize| &list.pages[indices[nth]];
        let start = |nth: usize| start_of(asked(nth).from.map(|from| from.slot), effect);
        let request = |nth| asked(nth).placement_request(PageId(first.0 + nth as u64), start(nth));
        let schedule = &mut self.state.schedule;
        let leaves = match indices {
            // One page needs no copy to fall back on, and most requests are one page.
            [_] if list.order == Order::Given => schedule
                .place_requested(request(0), None)
                .map(|leaf| vec![leaf])
                .map_err(|refusal| (0, refusal)),
            _ => schedule.place_all_requested(indices.len(), &request, list.order),
        };
        let leaves = leaves.map_err(|(nth, refusal)| Rejection::Refused {
            index: indices[nth],
            refusal,
        })?;
        self.changes.added.reserve(indices.len());
        for (nth, leaf) in leaves.into_iter().enumerate() {
            let page = self.new_page(asked(nth), leaf, start(nth));
            self.check_airtime(&page, list, indices[nth], effect)?;
            self.add(page, &self.state.schedule.placement_of(leaf));
        }
        Ok(())
    }

    /// Refuses a page that would end before its first slot. `index` is its place in the list.
    ///
    /// The cure that the refusal names holds on any leaf, since a page's first slot comes within
    /// one window of its start.
    pub(super) fn check_airtime(
        &self,
        page: &Page,
        list: &RequestedPages,
        index: usize,
        effect: Slot,
    ) -> Result<(), Rejection> {
        let Some(until) = list.pages[index].until.filter(|_| !page.is_ever_on_air()) else {
            return Ok(());
        };
        let clock = &self.current.clock;
        let start = start_of(page.life.from, effect);
        let safe_end = Slot(start.0 + u64::from(page.window.get()));
        let safe_until = match clock.starts_at(safe_end) {
            Some(time) if !until.is_relative => time.to_string(),
            _ => {
                let slots_from_now = safe_end.0.saturating_sub(clock.slot_at(clock.now_us()).0);
                clock.slot_duration.times(slots_from_now).to_string()
            }
        };
        let span = counted(until.slot.0.saturating_sub(start.0).max(1), "slot");
        let cure = format!("give a window of at most {span}, or an until of {safe_until} or later");
        Err(Rejection::NeverOnAir { index, cure })
    }

    /// Builds the record of a requested page on `leaf`, with the next id and its first broadcast at
    /// or after `start`. Any content is added to the rows to commit.
    fn new_page(&mut self, asked: &NewPage, leaf: Leaf, start: Slot) -> Page {
        let end_slot = asked.until.map(|until| until.slot);
        let milestones = Milestones {
            from: asked.from.map(|from| from.slot),
            end_slot,
            keeps_leaf: end_slot.is_some(),
            ..Milestones::NONE.with_rules(asked.rules)
        };
        let mut page = Page {
            id: self.next_id(),
            name: asked.name.clone(),
            window: asked.window,
            leaf,
            first_slot: leaf.first_from(start),
            life: milestones.into(),
            metadata: asked.metadata.clone(),
            content: ContentStamp::default(),
        };
        if let Some(content) = &asked.content {
            self.set_content(&mut page, content);
        }
        page
    }

    /// The earlier pages of this page's name that are still handing over, the latest first.
    pub(super) fn predecessors(&self, page: &Page) -> Vec<Page> {
        let mut found = Vec::new();
        let mut link = page.life.replaces;
        // A page that was replaced before it started is retired, and may stand between two pages
        // that are still handing over.
        while let Some(earlier) = link.and_then(|id| self.state.page(id)) {
            if earlier.holds_leaf() {
                found.push(earlier.clone());
            } else if earlier.last_slot().is_some() {
                break;
            }
            link = earlier.life.replaces;
        }
        found
    }

    /// Gives the page the next version of its content. Its predecessors send that too, until they
    /// end.
    pub(super) fn set_content(&mut self, page: &mut Page, content: &Content) {
        page.content = ContentStamp::new(page.content.version() + 1, content.bytes.len() as u16);
        let content = Content {
            version: page.content.version(),
            ..content.clone()
        };
        for mut earlier in self.predecessors(page) {
            earlier.content = page.content;
            self.store_content(earlier.id, content.clone());
            self.update(earlier);
        }
        self.store_content(page.id, content);
    }

    /// Adds a page's content to the rows to commit.
    fn store_content(&mut self, page: PageId, content: Content) {
        self.new_contents
            .insert(page, NewContent::Given(self.changes.contents.len()));
        self.changes.contents.push((page, content));
    }

    /// Ends a live page in slot `effect`, and any predecessor with it. Returns the retired page.
    pub(super) fn retire(&mut self, mut page: Page, effect: Slot) -> Page {
        self.retire_predecessors(&page, effect);
        page.retire(effect);
        self.update(page.clone());
        page
    }

    /// Ends in slot `effect` the earlier pages of this page's name that are still handing over, and
    /// forbids later changes before that slot.
    pub(super) fn retire_predecessors(&mut self, page: &Page, effect: Slot) {
        self.finality.forbid_changes_before(effect);
        for mut earlier in self.predecessors(page) {
            earlier.retire(effect);
            self.update(earlier);
        }
    }

    /// Replaces a live page by a successor that is like it in all but its window, rules and leaf,
    /// and returns the successor. Unless the two overlap, the old page has no broadcast from
    /// `start` on, and gives up its leaf at once.
    pub(super) fn replace(
        &mut self,
        mut old: Page,
        window: Window,
        rules: Rules,
        succession: &Succession,
        start: Slot,
    ) -> Page {
        let placement = &succession.placement;
        let leaf = placement.leaf();
        let successor = Page {
            id: self.next_id(),
            window,
            leaf,
            first_slot: leaf.first_from(start),
            life: Milestones {
                replaces: Some(old.id),
                ..Milestones::clone(&old.life).with_rules(rules)
            }
            .into(),
            ..old.clone()
        };
        old.life.replaced_by = Some(successor.id);
        // A page that is waiting for its `from` has no gap to keep.
        let is_waiting = old.life.from == Some(start);
        if succession.overlaps && !is_waiting && old.first_slot < successor.first_slot {
            old.set_end(Some(end_before(&old, successor.first_slot)));
        } else {
            let next = old.leaf.first_from(start.max(old.first_slot));
            old.retire(next.min(successor.first_slot));
        }
        self.update(old.clone());
        self.state
            .schedule
            .restore(successor.id, window, placement)
            .expect("the leaf was found open");
        if old.content.version() > 0 {
            self.inherit_content(successor.id, old.id);
        }
        self.add(successor.clone(), placement);
        self.end_predecessors(&successor);
        successor
    }

    /// Gives the new page `heir` a copy of the content of `page`, whether that is stored or was set
    /// in this draft.
    fn inherit_content(&mut self, heir: PageId, page: PageId) {
        let owner = match self.new_contents.get(&page).copied() {
            Some(NewContent::Given(index)) => {
                return self.store_content(heir, self.changes.contents[index].1.clone());
            }
            Some(NewContent::Inherited(owner)) => owner,
            None => page,
        };
        self.new_contents.insert(heir, NewContent::Inherited(owner));
        self.changes.inherited_contents.push((heir, owner));
    }

    /// Lets each predecessor of a live page run until the next page of that name starts, or the
    /// name ends.
    pub(super) fn end_predecessors(&mut self, page: &Page) {
        let mut next_start = page.first_slot;
        for mut earlier in self.predecessors(page) {
            let before = earlier.clone();
            if next_start <= earlier.first_slot {
                // This predecessor will never be on air.
                earlier.retire(next_start);
            } else {
                earlier.set_end(Some(end_before(page, next_start)));
                next_start = earlier.first_slot;
            }
            if earlier != before {
                self.update(earlier);
            }
        }
    }
}

/// The total size in bytes of the contents of the requested pages.
pub(super) fn content_bytes<'a>(pages: impl Iterator<Item = &'a NewPage>) -> u64 {
    let contents = pages.filter_map(|page| page.content.as_ref());
    contents.map(|content| content.bytes.len() as u64).sum()
}

/// The slot from which a page may be on air: the change's effect slot, or the page's `from` if that
/// is later.
pub(super) fn start_of(from: Option<Slot>, effect: Slot) -> Slot {
    from.map_or(effect, |from| from.max(effect))
}

/// The earlier of `slot` and the page's own end.
fn end_before(page: &Page, slot: Slot) -> Slot {
    page.life.end_slot.map_or(slot, |end| end.min(slot))
}
