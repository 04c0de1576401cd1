//! Which pages each recent revision added or updated, and which past each revision is of.

use std::hash::{BuildHasher, RandomState};

use imbl::OrdMap;

use crate::limits;
use crate::schedule::PageId;
use crate::schedule::sorted::{Keyed, Sorted};
use crate::store::HistoryBranch;

/// A revision and a page.
pub type JournalKey = (u64, PageId);

impl Keyed for JournalKey {
    type Key = Self;

    fn key(&self) -> Self {
        *self
    }
}

/// After every mark of the revision.
pub fn last_key_of(revision: u64) -> JournalKey {
    (revision, PageId(u64::MAX))
}

/// For a `HistoryBranch`. It fits a signed column.
pub fn random_id() -> u64 {
    RandomState::new().hash_one(()) >> 1
}

/// Cloning is O(1).
#[derive(Clone, Default)]
pub struct Journal {
    /// All that came after this revision is known.
    pub complete_after: u64,
    /// Ids only rise, so a revision that adds pages needs one mark: that of the last page before them.
    additions: Sorted<JournalKey>,
    updates: Sorted<JournalKey>,
    /// The updates that gave a page a new content.
    contents: Sorted<JournalKey>,
    /// Names, by first revision. Revisions before the first have the name 0.
    branches: OrdMap<u64, u64>,
}

impl Journal {
    pub fn record_addition(&mut self, revision: u64, last_page_before: PageId) {
        insert_bounded(
            &mut self.additions,
            (revision, last_page_before),
            &mut self.complete_after,
        );
    }

    pub fn record_update(&mut self, revision: u64, page: PageId) {
        insert_bounded(
            &mut self.updates,
            (revision, page),
            &mut self.complete_after,
        );
    }

    pub fn record_content(&mut self, revision: u64, page: PageId) {
        insert_bounded(
            &mut self.contents,
            (revision, page),
            &mut self.complete_after,
        );
    }

    pub fn changed_content(&self, update: JournalKey) -> bool {
        self.contents.get(update).is_some()
    }

    pub fn record_branch(&mut self, branch: HistoryBranch) {
        self.branches.insert(branch.first_revision, branch.name);
    }

    pub fn branch_of(&self, revision: u64) -> u64 {
        self.branches
            .get_prev(&revision)
            .map_or(0, |(_, name)| *name)
    }

    /// An id that all pages added after the revision are above, unless there are none.
    pub fn additions_after(&self, revision: u64) -> Option<PageId> {
        self.additions
            .after(last_key_of(revision))
            .next()
            .map(|key| key.1)
    }

    pub fn updates_after(&self, key: JournalKey) -> impl Iterator<Item = JournalKey> {
        self.updates.after(key).copied()
    }
}

fn insert_bounded(keys: &mut Sorted<JournalKey>, key: JournalKey, complete_after: &mut u64) {
    if keys.get(key).is_none() {
        keys.insert(key);
    }
    if keys.len() <= limits::JOURNAL_MARKS {
        return;
    }
    let oldest = keys.after(last_key_of(0)).next().copied();
    if let Some(oldest) = oldest {
        keys.remove(oldest);
        *complete_after = oldest.0.max(*complete_after);
    }
}
