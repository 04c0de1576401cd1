//! Which pages each recent revision added or updated, and which past each revision is of.

use std::hash::{BuildHasher, RandomState};

use imbl::OrdMap;

use crate::limits;
use crate::schedule::PageId;
use crate::schedule::sorted::{Keyed, Sorted};
use crate::store::HistoryBranch;

/// A revision and a page.
pub type Mark = (u64, PageId);

impl Keyed for Mark {
    type Key = Self;

    fn key(&self) -> Self {
        *self
    }
}

/// After every mark of the revision.
pub fn end_of(revision: u64) -> Mark {
    (revision, PageId(u64::MAX))
}

/// For a `HistoryBranch`. It fits a signed column.
pub fn random_name() -> u64 {
    RandomState::new().hash_one(()) >> 1
}

/// Cloning is O(1).
#[derive(Clone, Default)]
pub struct Journal {
    /// All that came after this revision is known.
    pub floor: u64,
    /// Ids only rise, so a revision that adds pages needs one mark: that of the last page before them.
    additions: Sorted<Mark>,
    updates: Sorted<Mark>,
    /// The updates that gave a page a new content.
    contents: Sorted<Mark>,
    /// Names, by first revision. Revisions before the first have the name 0.
    branches: OrdMap<u64, u64>,
}

impl Journal {
    pub fn note_addition(&mut self, revision: u64, last_page_before: PageId) {
        note(
            &mut self.additions,
            (revision, last_page_before),
            &mut self.floor,
        );
    }

    pub fn note_update(&mut self, revision: u64, page: PageId) {
        note(&mut self.updates, (revision, page), &mut self.floor);
    }

    pub fn note_content(&mut self, revision: u64, page: PageId) {
        note(&mut self.contents, (revision, page), &mut self.floor);
    }

    pub fn changed_content(&self, update: Mark) -> bool {
        self.contents.get(update).is_some()
    }

    pub fn note_branch(&mut self, branch: HistoryBranch) {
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
            .after(end_of(revision))
            .next()
            .map(|mark| mark.1)
    }

    pub fn updates_after(&self, mark: Mark) -> impl Iterator<Item = Mark> {
        self.updates.after(mark).copied()
    }
}

fn note(marks: &mut Sorted<Mark>, mark: Mark, floor: &mut u64) {
    if marks.get(mark).is_none() {
        marks.insert(mark);
    }
    if marks.len() <= limits::JOURNAL_MARKS {
        return;
    }
    let oldest = marks.after(end_of(0)).next().copied();
    if let Some(oldest) = oldest {
        marks.remove(oldest);
        *floor = oldest.0.max(*floor);
    }
}
