//! All that the service knows at one revision.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, bail, ensure};
use imbl::{OrdMap, OrdSet};

use super::pages::PageTable;
use super::roster::Roster;
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Policy, Schedule, Slot};
use crate::store::{Head, PageRow, Since, Store};

/// Cloning is O(1). The writer changes a clone and publishes it once it is durable, so readers
/// take no lock on it and a failed commit leaves no trace.
#[derive(Clone, Debug)]
pub struct State {
    pub schedule: Schedule,
    pub revision: u64,
    pub last_page: PageId,
    /// The live pages, and those retired within the past that is still answerable.
    pages: PageTable,
    /// Live pages by the hash of their name, which spares a second copy of each name.
    names: OrdSet<(u64, PageId)>,
    rosters: OrdMap<ChannelId, Roster>,
    /// The retired pages in `pages`, by their end.
    retired: OrdSet<(Slot, PageId)>,
}

fn name_hash(name: &str) -> u64 {
    static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEYS.hash_one(name)
}

impl State {
    pub fn empty(max_channels: u32) -> Self {
        Self {
            schedule: Schedule::new(Policy::default()).with_max_channels(max_channels),
            revision: 0,
            last_page: PageId(0),
            pages: PageTable::default(),
            names: OrdSet::new(),
            rosters: OrdMap::new(),
            retired: OrdSet::new(),
        }
    }

    pub fn live_pages(&self) -> u64 {
        self.names.len() as u64
    }

    pub fn page(&self, id: PageId) -> Option<&Page> {
        self.pages.get(id)
    }

    pub fn page_named(&self, name: &str) -> Option<&Page> {
        let hash = name_hash(name);
        let next =
            |from: PageId| self.names.get_next(&(hash, from)).filter(|found| found.0 == hash).map(|found| found.1);
        let ids = std::iter::successors(next(PageId(0)), |id| next(PageId(id.0 + 1)));
        ids.filter_map(|id| self.page(id)).find(|page| page.name.as_str() == name)
    }

    /// The pages in memory with an id above `id`, retired ones included.
    pub fn pages_after(&self, id: PageId) -> impl Iterator<Item = &Page> {
        self.pages.after(id)
    }

    pub fn roster(&self, channel: ChannelId) -> Option<&Roster> {
        self.rosters.get(&channel)
    }

    /// The page that is, was or will be on air in this slot.
    pub fn on_air(&self, channel: ChannelId, slot: Slot) -> Option<&Page> {
        let started = |id: PageId| self.page(id).filter(|page| page.first_slot <= slot);
        let live = self.schedule.page_at(channel, slot).and_then(started);
        live.or_else(|| self.roster(channel)?.ended_after(slot).find_map(started))
    }

    /// Adds a page whose id is above all others. If it is live, the schedule has seated it.
    pub(super) fn add(&mut self, page: Page) {
        match page.end_slot {
            None => drop(self.names.insert((name_hash(page.name.as_str()), page.id))),
            Some(end) => drop(self.retired.insert((end, page.id))),
        }
        self.last_page = page.id;
        self.rosters.entry(page.leaf.channel).or_default().add(&page);
        self.pages.push(page);
    }

    /// Gives a live page the `end_slot` and `content_version` of `changed`.
    pub(super) fn update(&mut self, changed: &Page) {
        let Some(page) = self.pages.get_mut(changed.id).filter(|page| page.is_live()) else { return };
        let roster = self.rosters.entry(page.leaf.channel).or_default();
        roster.remove(page);
        (page.end_slot, page.content_version) = (changed.end_slot, changed.content_version);
        roster.add(page);
        if let Some(end) = page.end_slot {
            self.schedule.retire(page.id, page.window, page.leaf);
            self.names.remove(&(name_hash(page.name.as_str()), page.id));
            self.retired.insert((end, page.id));
        }
    }

    /// The state without up to `most` pages that ended by `horizon`, if there are any.
    pub(super) fn without_ended(&self, horizon: Slot, most: usize) -> Option<Self> {
        let mut state = None;
        for ended in self.retired.iter().take_while(|ended| ended.0 <= horizon).take(most) {
            let state = state.get_or_insert_with(|| self.clone());
            state.retired.remove(ended);
            if let Some(page) = state.pages.remove(ended.1) {
                state.rosters.entry(page.leaf.channel).or_default().remove(&page);
            }
        }
        state
    }

    /// The state with what the store has beyond it, and the head that it then matches. No policy
    /// is asked: each page sits where its row says.
    pub async fn caught_up(mut self, store: &dyn Store, horizon: Slot) -> Result<(Self, Head)> {
        let since = Since { revision: self.revision, last_page: self.last_page, horizon };
        let mut visit = |row: PageRow| {
            let id = row.page.id;
            if id <= since.last_page {
                self.update(&row.page);
                return Ok(());
            }
            self.restore(row).with_context(|| format!("page {id} is damaged"))
        };
        let head = store.read(since, &mut visit).await?;
        self.adopt(&head).context("the row of table lacecast is damaged")?;
        Ok((self, head))
    }

    fn restore(&mut self, row: PageRow) -> Result<()> {
        let (placement, page) = (row.placement().map_err(anyhow::Error::msg)?, row.page);
        ensure!((1..=limits::CHANNELS).contains(&page.leaf.channel.0), "its channel is out of range");
        ensure!(page.leaf.first_from(page.first_slot) == page.first_slot, "its first slot is not at its offset");
        if page.is_live() {
            if let Some(other) = self.page_named(page.name.as_str()) {
                bail!("page {} has the same name", other.id);
            }
            self.schedule.restore(page.id, page.window, &placement).map_err(|fault| anyhow!(fault))?;
        }
        self.add(page);
        Ok(())
    }

    fn adopt(&mut self, head: &Head) -> Result<()> {
        ensure!(
            head.last_page >= self.last_page,
            "its last page is {}, but page {} exists",
            head.last_page,
            self.last_page
        );
        let last_channel = self.rosters.get_max().map_or(0, |(channel, _)| channel.0);
        let counted = (last_channel..=limits::CHANNELS).contains(&head.channels);
        ensure!(counted, "it counts {} channels, but the last with a page is {last_channel}", head.channels);
        self.schedule.policy = Policy::parse(&head.policy, head.slot_duration).map_err(anyhow::Error::msg)?;
        self.schedule.any_retired = head.any_retired;
        self.schedule.forest.create_up_to(head.channels);
        if self.rosters.len() < head.channels as usize {
            (1..=head.channels).for_each(|channel| _ = self.rosters.entry(ChannelId(channel)).or_default());
        }
        (self.revision, self.last_page) = (head.revision, head.last_page);
        Ok(())
    }

    /// `head` with this state's figures.
    pub(super) fn stamp(&self, head: &Head) -> Head {
        Head {
            revision: self.revision,
            last_page: self.last_page,
            channels: self.schedule.forest.created(),
            any_retired: self.schedule.any_retired,
            ..head.clone()
        }
    }
}
