//! The journal behind the change feed: which pages each recent revision added or updated, and which
//! branch of history each revision belongs to.

use std::hash::{BuildHasher, RandomState};

use imbl::OrdMap;

use crate::limits;
use crate::schedule::PageId;
use crate::schedule::sorted::{Keyed, Sorted};
use crate::store::HistoryBranch;

/// A place in the journal: a revision and a page id, ordered by revision first.
pub type JournalKey = (u64, PageId);

impl Keyed for JournalKey {
    type Key = Self;

    fn key(&self) -> Self {
        *self
    }
}

/// The journal key that sorts after every real key of `revision`, and before those of later
/// revisions.
pub fn last_key_of(revision: u64) -> JournalKey {
    (revision, PageId(u64::MAX))
}

/// A random 63-bit number, to name a `HistoryBranch` or an upload. It fits a signed SQL column.
pub fn random_id() -> u64 {
    RandomState::new().hash_one(()) >> 1
}

/// A bounded record, in memory, of the pages that recent revisions added or updated. The change
/// feed reads it to find what a client lacks. Cloning is O(1).
#[derive(Clone, Default)]
pub struct Journal {
    /// The journal has every change made after this revision. Older changes may have been dropped.
    pub complete_after: u64,
    /// One key for each revision that added pages, with the id of the last page before them. Ids
    /// only rise, so that is enough to find the new pages.
    additions: Sorted<JournalKey>,
    /// One key for each page that a revision updated.
    updates: Sorted<JournalKey>,
    /// The keys of the updates that gave a page a new content.
    contents: Sorted<JournalKey>,
    /// The name of each branch of history, by the branch's first revision. Revisions before the
    /// first branch have the name 0.
    branches: OrdMap<u64, u64>,
}

impl Journal {
    /// Records that `revision` added pages, all with ids above `last_page_before`.
    pub fn record_addition(&mut self, revision: u64, last_page_before: PageId) {
        insert_bounded(
            &mut self.additions,
            (revision, last_page_before),
            &mut self.complete_after,
        );
    }

    /// Records that `revision` changed an existing page.
    pub fn record_update(&mut self, revision: u64, page: PageId) {
        insert_bounded(
            &mut self.updates,
            (revision, page),
            &mut self.complete_after,
        );
    }

    /// Records that `revision` gave the page a new content.
    pub fn record_content(&mut self, revision: u64, page: PageId) {
        insert_bounded(
            &mut self.contents,
            (revision, page),
            &mut self.complete_after,
        );
    }

    /// Whether the update with this key gave its page a new content.
    pub fn changed_content(&self, update: JournalKey) -> bool {
        self.contents.get(update).is_some()
    }

    /// Records that a new branch of history starts at the branch's first revision.
    pub fn record_branch(&mut self, branch: HistoryBranch) {
        self.branches.insert(branch.first_revision, branch.name);
    }

    /// The random name of the branch of history that `revision` belongs to; 0 before the first
    /// branch. Equal revision numbers with different names are different states, as after a
    /// restore.
    pub fn branch_of(&self, revision: u64) -> u64 {
        self.branches
            .get_prev(&revision)
            .map_or(0, |(_, name)| *name)
    }

    /// The id of the last page that existed at `revision`; all pages added later have higher ids.
    /// `None` if the journal knows of no pages added later.
    pub fn additions_after(&self, revision: u64) -> Option<PageId> {
        self.additions
            .after(last_key_of(revision))
            .next()
            .map(|key| key.1)
    }

    /// The keys of the updates after `key`, oldest first.
    pub fn updates_after(&self, key: JournalKey) -> impl Iterator<Item = JournalKey> {
        self.updates.after(key).copied()
    }
}

/// Inserts a key into one of the journal's sets. If the set is then too large, drops its oldest key
/// and raises `complete_after` to that key's revision.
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
