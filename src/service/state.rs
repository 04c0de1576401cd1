//! All that the service knows at one revision.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, anyhow, ensure};
use imbl::{OrdMap, OrdSet};

use super::channel_pages::ChannelPages;
use super::journal::Journal;
use super::usage::{ProviderUsage, Usage};
use crate::file::{File, FilePath, fdt_instance};
use crate::page::{NewPage, Page};
use crate::providers::{Provider, Providers};
use crate::schedule::compaction::Occupancy;
use crate::schedule::sorted::{Keyed, Sorted};
use crate::schedule::{ChannelId, PageId, Policy, Schedule, Slot};
use crate::store::{Forgotten, Head, PageRow, Since, Store};
use crate::{limits, policy_name};

/// The error for a database that has lost changes which this server has shown, as after a restore,
/// or a failover to a standby that was behind.
pub(super) const DIVERGED_MESSAGE: &str =
    "it has lost changes that this server has shown; restart the server";

/// All that the service holds in memory at one revision: the [`Schedule`], each page's record, the
/// files on air, the feed's journal, and indexes of these. Contents and files' bytes are only in
/// the store.
///
/// A page is in one of three conditions:
///
/// - *Live*: it has a leaf and has not been replaced. Unless it is a strand, it is found by its
///   name.
/// - *Handing over*: it has lost its name to a successor, and keeps its leaf until its end. Such
///   pages and live ones are *seated*.
/// - *Retired*: it has no leaf. It stays in memory while clients may still ask about its slots.
///
/// A state is first built by [`State::empty`] and [`State::caught_up`], which also brings in other
/// servers' changes later. Cloning is O(1). The writer's draft changes a clone with `add`,
/// `index_names_after` and `update`, and the writer posts the clone once it is durable. A posted
/// state never changes, so readers take no lock on it and a failed commit leaves no trace in it.
///
/// These must stay true between requests:
///
/// - The schedule's forest has exactly the seated pages, and its load counts exactly the live ones.
/// - Every index agrees with `pages`. So a page's record is changed only by `add` and `update`.
/// - Ids only rise. A page's window, rules and leaf never change, and it never regains a name or a
///   leaf.
/// - `digest` equals the stored digest of the same revision, which is how damage or a lost commit
///   is noticed.
#[derive(Clone)]
pub struct State {
    pub schedule: Schedule,
    /// The number of changes so far.
    pub revision: u64,
    /// The highest page id that has ever been given out.
    pub last_page: PageId,
    /// The recent changes, for the change feed.
    pub journal: Journal,
    /// How many retired pages have been deleted from the store, and the latest end among them.
    pub forgotten: Forgotten,
    /// A random id that tells this service's files from another's on air. `None` until the first
    /// file.
    pub broadcast: Option<u32>,
    pub usage: ProviderUsage,
    /// A checksum of the seated pages: the XOR of their digests.
    digest: u64,
    /// The records of the seated pages, and of the retired pages whose slots clients may still ask
    /// about.
    pages: Sorted<Page>,
    /// Live pages by the hash of their name, which spares a second copy of each name.
    names: Sorted<NameKey>,
    channels: OrdMap<ChannelId, ChannelPages>,
    /// The version of each file that is on air, by path.
    pub files: OrdMap<FilePath, Arc<File>>,
    /// The FDT instance ids of the files on air. They must differ, since all files may share one
    /// FLUTE session.
    pub(super) fdt_instances: OrdSet<u32>,
    /// For each path whose version was taken off the air before it started, the slot in which it
    /// was to start. Extras may have sent such a version, so the next version must not start
    /// earlier.
    pub(super) removed_before_start: OrdMap<FilePath, Slot>,
    /// The retired pages in `pages`, by their end.
    retired: OrdSet<(Slot, PageId)>,
    /// The pages that have an end and still keep their leaf, ordered by their end.
    ending: OrdSet<(Slot, PageId)>,
}

impl Keyed for Page {
    type Key = PageId;

    fn key(&self) -> PageId {
        self.id
    }
}

/// A key of the index of names: the hash of a name, and the page's id. Packed, it takes 12 bytes
/// and not 16.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed(4))]
struct NameKey(u32, PageId);

impl NameKey {
    fn new(name: &str, id: PageId) -> Self {
        static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(KEYS.hash_one(name) as u32, id)
    }
}

impl Keyed for NameKey {
    type Key = Self;

    fn key(&self) -> Self {
        *self
    }
}

impl State {
    /// A state at revision 0 with no pages, whose schedule may use up to `max_channels` channels.
    pub fn empty(max_channels: u32) -> Self {
        Self {
            schedule: Schedule::new(Policy::default()).with_max_channels(max_channels),
            revision: 0,
            last_page: PageId(0),
            journal: Journal::default(),
            forgotten: Forgotten::default(),
            broadcast: None,
            usage: ProviderUsage::default(),
            digest: 0,
            pages: Sorted::default(),
            names: Sorted::default(),
            channels: OrdMap::new(),
            files: OrdMap::new(),
            fdt_instances: OrdSet::new(),
            removed_before_start: OrdMap::new(),
            retired: OrdSet::new(),
            ending: OrdSet::new(),
        }
    }

    /// The same state with other providers, whose usage is counted from every page.
    pub(super) fn with_providers(mut self, providers: Arc<Providers>) -> Self {
        self.usage.recount(providers, self.pages.after(PageId(0)));
        self
    }

    /// The usage of the file at `path`, which counts against its providers' limits; zero if there
    /// is no file.
    pub(super) fn usage_of_path(&self, path: &FilePath) -> Usage {
        let file = self.files.get(path);
        file.map_or_else(Usage::default, |file| Usage::of_stored_file(file))
    }

    /// By how many bytes a provider's uploads under way exceed the files that they would replace.
    pub fn uploading_bytes(&self, provider: &Provider) -> i64 {
        let reserved = self.usage.reserved_by_path().into_iter();
        reserved
            .filter(|(path, _)| path.as_str().starts_with(&provider.prefix))
            .map(|(path, bytes)| (bytes.cast_signed() - self.usage_of_path(path).bytes).max(0))
            .sum()
    }

    /// How many pages hold a name. Strands of files, and replaced or retired pages, do not count.
    pub fn live_pages(&self) -> u64 {
        self.names.len() as u64
    }

    /// How many pages' records are in memory, including strands and recently retired pages.
    pub fn pages_in_memory(&self) -> u64 {
        self.pages.len() as u64
    }

    /// The page with this id. `None` if it never existed, or was retired so long ago that it has
    /// left memory.
    pub fn page(&self, id: PageId) -> Option<&Page> {
        self.pages.get(id)
    }

    /// The last of the page's successors, or the page itself if it has not been replaced.
    pub fn last_successor<'a>(&'a self, page: &'a Page) -> &'a Page {
        let line = std::iter::successors(Some(page), |page| self.page(page.life.replaced_by?));
        line.last().unwrap_or(page)
    }

    /// The live page that holds this name, if there is one.
    pub fn page_named(&self, name: &str) -> Option<&Page> {
        self.find_named(NameKey::new(name, PageId(0)), name)
    }

    /// For each requested page, the live page that holds its name, if any. The names are looked up
    /// in the index's order, which spares a cache miss for each of its levels; that is most of what
    /// a large batch would cost.
    pub(super) fn pages_named(&self, asked: &[NewPage]) -> Vec<Option<&Page>> {
        let mut order: Vec<_> = asked
            .iter()
            .map(|page| NameKey::new(page.name.as_str(), PageId(0)))
            .zip(0u32..)
            .collect();
        order.sort_unstable_by_key(|(first, _)| first.0);
        let mut pages = vec![None; asked.len()];
        for (first, at) in order {
            pages[at as usize] = self.find_named(first, asked[at as usize].name.as_str());
        }
        pages
    }

    /// Finds the live page called `name` among those with the same hash. `first` is the key with
    /// that hash and id 0.
    fn find_named(&self, first: NameKey, name: &str) -> Option<&Page> {
        let alike = self
            .names
            .after(first)
            .take_while(|named| named.0 == first.0);
        alike
            .filter_map(|named| self.page(named.1))
            .find(|page| page.name.as_str() == name)
    }

    /// Indexes the names of the pages with ids above `id`. They are inserted in the index's order,
    /// to spare cache misses.
    pub(super) fn index_names_after(&mut self, id: PageId) {
        let live = self.pages.after(id).filter(|page| page.is_listed());
        let mut names: Vec<_> = live
            .map(|page| NameKey::new(page.name.as_str(), page.id))
            .collect();
        names.sort_unstable();
        for named in names {
            self.names.insert(named);
        }
    }

    /// The pages in memory with an id above `id`, retired ones included.
    pub fn pages_after(&self, id: PageId) -> impl Iterator<Item = &Page> {
        self.pages.after(id)
    }

    /// The index of one channel's pages. `None` if the channel has never been opened.
    pub fn channel_pages(&self, channel: ChannelId) -> Option<&ChannelPages> {
        self.channels.get(&channel)
    }

    /// The page that is, was or will be on air in this slot of the channel. `None` if the slot is
    /// idle.
    pub fn on_air(&self, channel: ChannelId, slot: Slot) -> Option<&Page> {
        let within = |page: &&Page| {
            page.first_slot <= slot && page.life.end_slot.is_none_or(|end| slot < end)
        };
        let started = |id: PageId| self.page(id).filter(within);
        let live = self.schedule.page_at(channel, slot).and_then(started);
        live.or_else(|| {
            self.channel_pages(channel)?
                .retired_candidates(slot)
                .find_map(started)
        })
    }

    /// The seated pages that end by this slot, earliest first.
    pub(super) fn ending_by(&self, slot: Slot) -> impl Iterator<Item = PageId> {
        self.ending
            .iter()
            .take_while(move |(end, _)| *end <= slot)
            .map(|(_, id)| *id)
    }

    /// Whether any page that still has its leaf has an end slot.
    pub(super) fn has_ending_pages(&self) -> bool {
        !self.ending.is_empty()
    }

    /// The channels that are in use, with their live pages counted.
    pub(super) fn occupancy(&self) -> impl Iterator<Item = Occupancy> {
        let in_use = self.channels.iter().filter(|(_, pages)| pages.pages() > 0);
        in_use.map(|(channel, pages)| Occupancy {
            channel: *channel,
            pages: pages.live_pages(),
            stays: pages.strands > 0 || pages.ruled > 0,
        })
    }

    /// How many channels will be in use once every handover is over.
    pub(super) fn channels_after_handovers(&self) -> u32 {
        self.occupancy()
            .filter(|occupancy| occupancy.pages > 0)
            .count() as u32
    }

    /// Enters a page's record in the state and in every index but that of names. If the page has a
    /// leaf, the caller must have seated it in the schedule. For new pages, call
    /// `index_names_after` next.
    pub(super) fn add(&mut self, page: Page) {
        if page.holds_leaf() {
            self.digest ^= page.digest();
        }
        if let Some(end) = page.life.end_slot {
            self.end_index_for(&page).insert((end, page.id));
        }
        if let Some(file) = file_of_first_strand(&page) {
            self.files.insert(file.path.clone(), file.clone());
            self.fdt_instances.insert(fdt_instance(file.object));
        }
        if let Some(file) = file_removed_before_start(&page) {
            self.removed_before_start
                .insert(file.path.clone(), file.first_slot);
        }
        self.last_page = self.last_page.max(page.id);
        self.create_channels_up_to(page.leaf.channel.0);
        self.channels
            .entry(page.leaf.channel)
            .or_default()
            .add(&page);
        self.usage.add(&page);
        self.pages.insert(page);
    }

    /// Gives each channel from 1 to `last` an index of its pages, if it has none yet.
    fn create_channels_up_to(&mut self, last: u32) {
        for channel in self.channels.len() as u32 + 1..=last {
            self.channels.entry(ChannelId(channel)).or_default();
        }
    }

    /// Takes a page's record out of the state and returns it. The schedule and the index of names
    /// are left as they are.
    fn remove(&mut self, id: PageId) -> Option<Page> {
        let page = self.pages.remove(id)?;
        if let Some(file) = file_of_first_strand(&page) {
            self.files.remove(&file.path);
            self.fdt_instances.remove(&fdt_instance(file.object));
        }
        if let Some(file) = file_removed_before_start(&page)
            && self.removed_before_start.get(&file.path) == Some(&file.first_slot)
        {
            self.removed_before_start.remove(&file.path);
        }
        if page.holds_leaf() {
            self.digest ^= page.digest();
        }
        if let Some(end) = page.life.end_slot {
            self.end_index_for(&page).remove(&(end, id));
        }
        self.channels
            .entry(page.leaf.channel)
            .or_default()
            .remove(&page);
        self.usage.remove(&page);
        Some(page)
    }

    /// The index by end slot that the page belongs in: `ending` while it has a leaf, and then
    /// `retired`.
    fn end_index_for(&mut self, page: &Page) -> &mut OrdSet<(Slot, PageId)> {
        if page.holds_leaf() {
            &mut self.ending
        } else {
            &mut self.retired
        }
    }

    /// Records a page's change in the feed's journal. Call it before `update`, since it compares
    /// `changed` with the old record.
    pub(super) fn record_update(&mut self, revision: u64, changed: &Page) {
        self.journal.record_update(revision, changed.id);
        let version = self.page(changed.id).map_or(0, |old| old.content.version());
        if changed.content.version() != version {
            self.journal.record_content(revision, changed.id);
        }
    }

    /// Replaces a seated page's record by `changed`, and updates the schedule and indexes to match.
    /// The page may lose its name or its leaf, and never regains either. Does nothing if the page
    /// is not seated.
    pub(super) fn update(&mut self, changed: &Page) {
        if !self.page(changed.id).is_some_and(Page::holds_leaf) {
            return;
        }
        let Some(old) = self.remove(changed.id) else {
            return;
        };
        // These fields never change. If a stored row differs in them, the database has another
        // history, and `caught_up` must find that by the digest with the indexes still sound.
        let page = Page {
            name: old.name.clone(),
            window: old.window,
            leaf: old.leaf,
            ..changed.clone()
        };
        if old.is_live() && !page.is_live() {
            self.schedule.discount(page.window);
        }
        if old.is_listed() && !page.is_listed() {
            self.names.remove(NameKey::new(page.name.as_str(), page.id));
        }
        if !page.holds_leaf() {
            self.schedule.forest.remove(page.window, page.leaf);
        }
        self.add(page);
    }

    /// A copy of the state without up to `most` of the retired pages that ended by `horizon`.
    /// `None` if there are no such pages.
    pub(super) fn without_old_retired(&self, horizon: Slot, most: usize) -> Option<Self> {
        if self.retired.get_min()?.0 > horizon {
            return None;
        }
        let mut state = self.clone();
        for (_, id) in self
            .retired
            .iter()
            .take_while(|(end, _)| *end <= horizon)
            .take(most)
        {
            state.remove(*id);
        }
        Some(state)
    }

    /// Reads the changes that the store has beyond this state's revision, and returns the new state
    /// with the store's head. New pages that ended by `horizon` are skipped. No policy is asked:
    /// each page sits where its row says. Fails if the rows are damaged, or belong to another
    /// history.
    pub async fn caught_up(mut self, store: &dyn Store, horizon: Slot) -> Result<(Self, Head)> {
        let since = Since {
            revision: self.revision,
            last_page: self.last_page,
            horizon,
        };
        // Rows that do not fit a state that was sound are from another history.
        let blame = |damage: String| {
            if since.revision == 0 {
                damage
            } else {
                DIVERGED_MESSAGE.into()
            }
        };
        let mut visit = |row: PageRow| {
            let id = row.page.id;
            if since.revision > 0
                && let Some(revision) = row.changed
            {
                self.record_update(revision, &row.page);
            }
            if id <= since.last_page {
                self.update(&row.page);
                return Ok(());
            }
            self.restore(row)
                .with_context(|| blame(format!("page {id} is damaged")))
        };
        let loaded = store.read(since, &mut visit).await?;
        let head = loaded.head;
        self.usage.reservations = loaded.reservations.into_iter().collect();
        for branch in loaded.branches {
            self.journal.record_branch(branch);
        }
        if since.revision == 0 {
            self.journal.complete_after = head.revision;
        } else if head.last_page > since.last_page {
            self.journal.record_addition(head.revision, since.last_page);
        }
        self.index_names_after(since.last_page);
        if since.last_page == PageId(0) {
            self.check_names()?;
        }
        self.apply_head(&head)
            .context("the row of table lacecast is damaged")?;
        ensure!(
            self.digest == head.digest,
            blame("table pages is damaged: it does not match its checksum".into())
        );
        Ok((self, head))
    }

    /// Checks a stored page's row and adds the page, on the leaf that the row gives.
    fn restore(&mut self, row: PageRow) -> Result<()> {
        let placement = row.placement().map_err(anyhow::Error::msg)?;
        let page = row.page;
        ensure!(
            (1..=limits::CHANNELS).contains(&page.leaf.channel.0),
            "its channel is out of range"
        );
        ensure!(
            page.leaf.first_from(page.first_slot) == page.first_slot,
            "its first slot is not at its offset"
        );
        if page.holds_leaf() {
            self.schedule
                .restore(page.id, page.window, &placement)
                .map_err(|fault| anyhow!(fault))?;
            if !page.is_live() {
                self.schedule.discount(page.window);
            }
        }
        self.add(page);
        Ok(())
    }

    /// Fails if two live pages have the same name, which only a damaged database can cause.
    fn check_names(&self) -> Result<()> {
        let mut last_hash = None;
        for key in self.names.after(NameKey(0, PageId(0))) {
            if last_hash == Some(key.0)
                && let Some(page) = self.page(key.1)
            {
                let first = self
                    .page_named(page.name.as_str())
                    .map_or(page.id, |first| first.id);
                ensure!(
                    first == page.id,
                    "page {} is damaged: page {first} has the same name",
                    page.id
                );
            }
            last_hash = Some(key.0);
        }
        Ok(())
    }

    /// Takes the revision, policy, number of channels and other totals from the store's head. Fails
    /// if the head is damaged.
    fn apply_head(&mut self, head: &Head) -> Result<()> {
        let last_channel = self.channels.get_max().map_or(0, |(channel, _)| channel.0);
        let counted = (last_channel..=limits::CHANNELS).contains(&head.channels);
        ensure!(
            counted,
            "it counts {} channels, but the last with a page is {last_channel}",
            head.channels
        );
        self.schedule.policy =
            policy_name::parse(&head.policy, head.slot_duration).map_err(anyhow::Error::msg)?;
        self.schedule.any_retired = head.any_retired;
        self.schedule.is_off_policy = head.is_off_policy;
        self.schedule.forest.create_up_to(head.channels);
        self.create_channels_up_to(head.channels);
        self.revision = head.revision;
        self.last_page = head.last_page;
        self.forgotten = head.forgotten;
        self.broadcast = head.broadcast;
        Ok(())
    }

    /// A copy of `head` with this state's revision, digest and other totals, to commit with the
    /// state.
    pub(super) fn updated_head(&self, head: &Head) -> Head {
        Head {
            revision: self.revision,
            last_page: self.last_page,
            channels: self.schedule.forest.created(),
            any_retired: self.schedule.any_retired,
            is_off_policy: self.schedule.is_off_policy,
            digest: self.digest,
            forgotten: self.forgotten,
            broadcast: self.broadcast,
            ..head.clone()
        }
    }
}

/// The file whose first strand this page is, while the file is on air. `None` for any other page.
fn file_of_first_strand(page: &Page) -> Option<&Arc<File>> {
    page.life
        .file
        .as_ref()
        .filter(|file| page.holds_leaf() && file.first_page == page.id)
}

/// The file whose first strand this page is, if that version was taken off the air before it
/// started.
fn file_removed_before_start(page: &Page) -> Option<&Arc<File>> {
    let (file, end) = page.life.file.as_ref().zip(page.life.end_slot)?;
    (file.first_page == page.id && end <= file.first_slot).then_some(file)
}
