//! Deciding requests, one at a time, on a state that no reader sees yet.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::board::Board;
use super::rejection::Rejection;
use super::state::State;
use crate::page::{Content, NewPage, Page};
use crate::schedule::{Order, PageId, Slot};
use crate::store::{Changes, PageRow};

/// A batch starts this much later for each of its pages, so that finality runs on while it commits.
const COMMIT_TIME_A_PAGE: Duration = Duration::from_micros(15);

pub enum Request {
    Register(Vec<NewPage>, Order),
    Retire(PageId),
    PutContent(PageId, Content, Condition),
}

/// Says whether a change may go ahead, given the content's version (0 for none).
pub type Condition = Box<dyn Fn(u64) -> bool + Send>;

/// The pages that a request named, as they are now.
#[derive(Debug)]
pub struct Done {
    pub pages: Vec<Page>,
    /// How many pages, or first contents, are new.
    pub created: usize,
    pub revision: u64,
}

pub struct Draft {
    pub state: State,
    pub changes: Changes,
    pub board: Arc<Board>,
    /// Other servers may have called slots up to this one final.
    pub promised: Slot,
    pub limits: PageLimits,
}

/// How many pages may be in memory.
#[derive(Clone, Copy, Debug)]
pub struct PageLimits {
    pub live: u64,
    pub retired: u64,
}

impl Draft {
    /// A rejected request changes nothing.
    pub fn decide(&mut self, request: Request) -> Result<Done, Rejection> {
        let (pages, created) = match request {
            Request::Register(pages, order) => self.register(&pages, order)?,
            Request::Retire(id) => (vec![self.retire(id)?], 0),
            Request::PutContent(id, content, condition) => {
                let page = self.put_content(id, content, &condition)?;
                let first = page.content_version == 1;
                (vec![page], usize::from(first))
            }
        };
        Ok(Done {
            pages,
            created,
            revision: self.state.revision,
        })
    }

    fn register(
        &mut self,
        asked: &[NewPage],
        order: Order,
    ) -> Result<(Vec<Page>, usize), Rejection> {
        let first = PageId(self.state.last_page.0 + 1);
        let (ids, fresh) = self.identify(asked, first)?;
        if !fresh.is_empty() {
            self.check_room(fresh.len() as u64)?;
            let windows: Vec<_> = fresh.iter().map(|index| asked[*index].window).collect();
            let leaves = match windows[..] {
                // One page needs no copy to fall back on, and most requests are one page.
                [window] if order == Order::Given => self
                    .state
                    .schedule
                    .place(first, window)
                    .map(|leaf| vec![leaf])
                    .map_err(|refusal| (0, refusal)),
                _ => self.state.schedule.place_all(first, &windows, order),
            };
            let leaves = leaves.map_err(|(at, refusal)| Rejection::Refused {
                index: fresh[at],
                refusal,
            })?;
            let effect = self
                .board
                .hold(self.promised, COMMIT_TIME_A_PAGE * (fresh.len() as u32 - 1));
            self.changes.added.reserve(fresh.len());
            for (&index, leaf) in fresh.iter().zip(leaves) {
                let NewPage {
                    name,
                    window,
                    metadata,
                } = asked[index].clone();
                let first_slot = leaf.first_from(effect);
                let page = Page {
                    id: ids[index],
                    name,
                    window,
                    leaf,
                    first_slot,
                    end_slot: None,
                    metadata,
                    content_version: 0,
                };
                self.changes.added.push(PageRow::new(
                    page.clone(),
                    &self.state.schedule.placement_of(leaf),
                ));
                self.state.add(page);
            }
            let last_before = PageId(first.0 - 1);
            self.state.index_names_after(last_before);
            self.state.revision += 1;
            self.state
                .journal
                .note_addition(self.state.revision, last_before);
        }
        let mut pages = Vec::with_capacity(ids.len());
        pages.extend(ids.iter().filter_map(|id| self.state.page(*id).cloned()));
        Ok((pages, fresh.len()))
    }

    fn check_room(&self, new_pages: u64) -> Result<(), Rejection> {
        let live = self.state.live_pages() + new_pages;
        if live > self.limits.live {
            return Err(Rejection::TooManyPages(self.limits.live));
        }
        // Retired pages may also use the room that live ones leave.
        let retired = self.state.retired_pages();
        if live + retired > self.limits.live + self.limits.retired {
            return Err(Rejection::TooManyRetired(retired));
        }
        Ok(())
    }

    /// The id that each page has or will get, and the indices of the new ones. A page that is
    /// asked for again, in this request or a later one, is the same page.
    fn identify(
        &self,
        asked: &[NewPage],
        first: PageId,
    ) -> Result<(Vec<PageId>, Vec<usize>), Rejection> {
        let mut ids = Vec::with_capacity(asked.len());
        let mut fresh = Vec::new();
        let mut earlier = HashMap::with_capacity(asked.len());
        let live = self.state.pages_named(
            &asked
                .iter()
                .map(|page| page.name.as_str())
                .collect::<Vec<_>>(),
        );
        for (index, page) in asked.iter().enumerate() {
            let (id, window, metadata) = match live[index] {
                Some(live) => (live.id, live.window, &live.metadata),
                None => {
                    let next_id = PageId(first.0 + fresh.len() as u64);
                    let known = *earlier.entry(&page.name).or_insert((
                        next_id,
                        page.window,
                        &page.metadata,
                    ));
                    if known.0 == next_id {
                        fresh.push(index);
                    }
                    known
                }
            };
            if (window, metadata) != (page.window, &page.metadata) {
                let holder = Some(id).filter(|id| *id < first);
                return Err(Rejection::NameTaken {
                    index,
                    name: page.name.clone(),
                    holder,
                    window,
                });
            }
            ids.push(id);
        }
        Ok((ids, fresh))
    }

    fn retire(&mut self, id: PageId) -> Result<Page, Rejection> {
        let page = self.live_page(id)?;
        let end_slot = Some(self.board.hold(self.promised, Duration::ZERO));
        Ok(self.update(Page { end_slot, ..page }))
    }

    fn put_content(
        &mut self,
        id: PageId,
        content: Content,
        condition: &Condition,
    ) -> Result<Page, Rejection> {
        let page = self.live_page(id)?;
        if !condition(page.content_version) {
            return Err(Rejection::Stale(page.content_version));
        }
        let version = page.content_version + 1;
        self.changes
            .contents
            .push((id, Content { version, ..content }));
        Ok(self.update(Page {
            content_version: version,
            ..page
        }))
    }

    fn live_page(&self, id: PageId) -> Result<Page, Rejection> {
        match self.state.page(id) {
            Some(page) if page.is_live() => Ok(page.clone()),
            _ if (1..=self.state.last_page.0).contains(&id.0) => Err(Rejection::Retired(id)),
            _ => Err(Rejection::UnknownPage(id)),
        }
    }

    fn update(&mut self, page: Page) -> Page {
        self.state.update(&page);
        self.state.revision += 1;
        self.state.journal.note_update(self.state.revision, page.id);
        self.changes
            .updated
            .push((page.clone(), self.state.revision));
        page
    }
}
