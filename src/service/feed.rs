//! The change feed: what a copy of the schedule lacks, in bounded parts.
//!
//! A change is a page's whole record as it is now, so applying one twice does no harm. A part has
//! the updates of pages that the copy knows, in order of revision, and then new pages by id. So a
//! page's end always comes before the page that takes its leaf, and a snapshot is just the feed of
//! a copy that knows no page. The parts need not come from one revision, or from one server.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::str::FromStr;

use super::current::View;
use super::handle::Service;
use super::journal::{JournalKey, last_key_of};
use super::rejection::Rejection;
use super::state::State;
use crate::limits;
use crate::page::{Content, ContentStamp, Page};
use crate::schedule::PageId;
use crate::store::MAX_IDS_PER_QUERY;

/// How far a client's copy of the schedule has read in the change feed. As text, it is the cursor.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    /// The latest revision that the client has heard of.
    seen: u64,
    /// The name of the branch of history that revision `seen` belongs to. The API calls it `past`.
    branch: u64,
    /// The last update in the journal that the client has received.
    updates_through: JournalKey,
    /// The highest page id that the client has been told of. Pages above it are new to the client.
    pages_through: PageId,
}

impl Position {
    /// The position of a client that has no pages yet, and so needs a snapshot.
    pub fn start(state: &State) -> Self {
        Self::in_state(state, last_key_of(state.revision), PageId(0))
    }

    /// The position of a client whose copy is complete as of `revision`, which `state` must have
    /// reached. `branch` is the branch of history that the client names; `None` assumes this
    /// server's.
    pub fn at(state: &State, revision: u64, branch: Option<u64>) -> Self {
        Self {
            seen: revision,
            branch: branch.unwrap_or_else(|| state.journal.branch_of(revision)),
            updates_through: last_key_of(revision),
            pages_through: state
                .journal
                .additions_after(revision)
                .unwrap_or(state.last_page),
        }
    }

    /// A position with the given progress, for a client that has now heard of the state's revision.
    fn in_state(state: &State, updates_through: JournalKey, pages_through: PageId) -> Self {
        let seen = state.revision;
        Self {
            seen,
            branch: state.journal.branch_of(seen),
            updates_through,
            pages_through,
        }
    }

    /// The latest revision that the client has heard of.
    pub fn seen(&self) -> u64 {
        self.seen
    }
}

/// Writes the position as a cursor: five hexadecimal numbers joined by dashes.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (revision, page) = self.updates_through;
        write!(
            f,
            "{:x}-{:x}-{revision:x}-{:x}-{:x}",
            self.seen, self.branch, page.0, self.pages_through.0
        )
    }
}

impl FromStr for Position {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let numbers: Result<Vec<_>, _> = text
            .split('-')
            .map(|number| u64::from_str_radix(number, 16))
            .collect();
        let Ok(&[seen, branch, revision, page, pages_through]) = numbers.as_deref() else {
            return Err(());
        };
        Ok(Self {
            seen,
            branch,
            updates_through: (revision, PageId(page)),
            pages_through: PageId(pages_through),
        })
    }
}

/// A client's choice of which pages, and how much data with each, to get from the change feed.
pub struct FeedSelection<'a> {
    /// Returns true for the pages that the client wants.
    pub pages: &'a (dyn Fn(&Page) -> bool + Sync),
    /// Whether each page comes with its content.
    pub with_content: bool,
    /// Whether to leave out contents that the client should have already. A client can tell if it
    /// lacks one, and ask again.
    pub skips_known: bool,
    /// Whether the bytes of a small file come with the file's first strand.
    pub with_small_files: bool,
    /// The most changes in one part of the feed.
    pub limit: usize,
}

/// One bounded answer of the change feed: some changes, and where to continue.
pub struct FeedPart {
    pub changes: Vec<FeedItem>,
    /// The position to ask from next. `None` if the client's copy is now complete.
    pub rest: Option<Position>,
}

/// One change in the feed: a page's whole record, with any bytes that go with it.
pub struct FeedItem {
    pub page: Page,
    /// The page's content, if the client needs it. It can be of a later version than `page` names.
    pub content: Option<Content>,
    /// The bytes of the small file whose first strand this page is, if the client asked for those.
    pub file_bytes: Option<Vec<u8>>,
    /// The data that has to be read from the store to complete this item.
    pending: PendingRead,
    /// The position just before this change, from which the client resumes if the part is cut here.
    before: Position,
}

/// The data that has to be read from the store before a `FeedItem` can be sent.
#[derive(Clone, Copy, PartialEq)]
enum PendingRead {
    Nothing,
    /// The page's content.
    Content,
    /// The bytes of a small file, which are stored under this upload id.
    Upload(u64),
}

impl FeedItem {
    fn new(page: &Page, pending: PendingRead, before: Position) -> Self {
        Self {
            page: page.clone(),
            content: None,
            file_bytes: None,
            pending,
            before,
        }
    }

    /// The size in bytes of the content or file that comes with this change; 0 if there is none.
    pub fn bytes(&self) -> usize {
        let content = self.content.as_ref().map(|content| &content.bytes);
        content.or(self.file_bytes.as_ref()).map_or(0, Vec::len)
    }
}

/// Reads the change feed of a service.
pub struct Feed<'a>(pub &'a Service);

impl Feed<'_> {
    /// Waits until this server has a revision that a client has seen, perhaps on another server.
    /// Fails if the database does not have that revision, or if the wait times out.
    pub async fn catch_up_with(&self, revision: u64) -> Result<(), Rejection> {
        if self.0.current.view().state.revision >= revision {
            return Ok(());
        }
        if self.0.store.revision().await? < revision {
            return Err(self.diverged_rejection(revision));
        }
        self.0.reach(revision).await
    }

    /// The rejection for a client whose `revision` is not in this server's history. A server with a
    /// fault may itself be the one that lost history, so it only says that it is unavailable.
    fn diverged_rejection(&self, revision: u64) -> Rejection {
        match self.0.current.fault() {
            Some(fault) => Rejection::Unavailable(fault),
            None => Rejection::AnotherPast(revision),
        }
    }

    /// Fails if the client's position is on another branch of history than `state`, as after the
    /// database was restored from a backup.
    pub fn check_branch(&self, state: &State, position: Position) -> Result<(), Rejection> {
        if state.journal.branch_of(position.seen) != position.branch {
            return Err(self.diverged_rejection(position.seen));
        }
        Ok(())
    }

    /// Returns the next part of the feed after `from`, with its contents and small files read from
    /// the store. `from` must have passed `check_branch`.
    pub async fn changes(
        &self,
        view: &View,
        from: Position,
        selection: &FeedSelection<'_>,
    ) -> Result<FeedPart, Rejection> {
        let mut part = select(view, from, selection)?;
        let lacking: Vec<usize> = (0..part.changes.len())
            .filter(|at| part.changes[*at].pending != PendingRead::Nothing)
            .collect();
        let mut bytes = 0;
        for some in lacking.chunks(MAX_IDS_PER_QUERY) {
            if bytes >= limits::FEED_CONTENT_BYTES {
                part.rest = Some(part.changes[some[0]].before);
                part.changes.truncate(some[0]);
                break;
            }
            let changes = &mut part.changes[some[0]..=some[some.len() - 1]];
            self.add_contents(changes).await?;
            self.add_files(changes).await?;
            bytes += changes.iter().map(FeedItem::bytes).sum::<usize>();
        }
        Ok(part)
    }

    /// Reads from the store the content of each item that needs one. Fails if a seated page's
    /// content is missing.
    async fn add_contents(&self, changes: &mut [FeedItem]) -> Result<(), Rejection> {
        let is_lacking = |change: &FeedItem| change.pending == PendingRead::Content;
        let lacking = changes.iter().filter(|change| is_lacking(change));
        let ids: Vec<_> = lacking.map(|change| change.page.id).collect();
        let mut contents: HashMap<_, _> = self.0.store.contents(&ids).await?.into_iter().collect();
        for change in changes.iter_mut().filter(|change| is_lacking(change)) {
            let id = change.page.id;
            change.content = contents.remove(&id);
            if change.content.is_some() {
                continue;
            }
            if change.page.holds_leaf() {
                let lost = format!("it has lost the content of page {id}");
                return Err(Rejection::Unavailable(lost.into()));
            }
            // A page that is long over may have been deleted with its content.
            change.page.content = ContentStamp::default();
        }
        Ok(())
    }

    /// Reads from the store the bytes of the small files that the items need. A version that the
    /// sweeper has deleted comes without its bytes.
    async fn add_files(&self, changes: &mut [FeedItem]) -> Result<(), Rejection> {
        let upload = |change: &FeedItem| match change.pending {
            PendingRead::Upload(upload) => Some(upload),
            _ => None,
        };
        let uploads: Vec<_> = changes.iter().filter_map(upload).collect();
        let pieces = self.0.store.last_pieces(&uploads).await?;
        let mut pieces: HashMap<_, _> = pieces.into_iter().collect();
        for change in changes {
            change.file_bytes = upload(change).and_then(|upload| pieces.remove(&upload));
        }
        Ok(())
    }
}

impl FeedSelection<'_> {
    /// Says whether the page's content must be read for the client. `is_known` means that the
    /// client should have that content already.
    fn pending_content(&self, page: &Page, is_known: bool) -> PendingRead {
        if self.with_content && page.content.version() > 0 && !(self.skips_known && is_known) {
            PendingRead::Content
        } else {
            PendingRead::Nothing
        }
    }

    /// Says which bytes must be read for a page that is new to the client: its content, its small
    /// file, or none. `last` is the item before this page in the part.
    fn pending_for_new_page(
        &self,
        view: &View,
        page: &Page,
        last: Option<&FeedItem>,
    ) -> PendingRead {
        let Some(file) = &page.life.file else {
            // The pages of one name count their versions together.
            let predecessor = page.life.replaces.and_then(|id| view.state.page(id));
            let is_known = predecessor.is_some_and(|old| {
                old.content.version() == page.content.version() && (self.pages)(old)
            });
            return self.pending_content(page, is_known);
        };
        let is_first = last.is_none_or(|last| !(file.first_page..page.id).contains(&last.page.id));
        let is_over = page
            .life
            .end_slot
            .is_some_and(|end| end < view.current_slot);
        let is_small = file.coding.size <= limits::FEED_FILE_BYTES;
        if self.with_small_files && is_small && is_first && !is_over {
            PendingRead::Upload(file.upload)
        } else {
            PendingRead::Nothing
        }
    }
}

/// Chooses the changes of the next part from memory alone; contents and files are read afterwards.
/// Fails if the journal no longer reaches back to `from`.
fn select(view: &View, from: Position, selection: &FeedSelection) -> Result<FeedPart, Rejection> {
    let state = &*view.state;
    let forgotten = Rejection::ChangesForgotten(from.updates_through.0);
    if from.pages_through > PageId(0)
        && from.updates_through < last_key_of(state.journal.complete_after)
    {
        return Err(forgotten);
    }
    let mut position = Position::in_state(state, from.updates_through, from.pages_through);
    let mut changes = Vec::new();
    let mut looked_at = 0;
    let is_full = |changes: &[FeedItem], looked_at| {
        changes.len() == selection.limit || looked_at >= limits::SEARCH_PAGES
    };

    let mut listed = HashSet::new();
    for key in state.journal.updates_after(from.updates_through) {
        if is_full(&changes, looked_at) {
            return Ok(FeedPart {
                changes,
                rest: Some(position),
            });
        }
        looked_at += 1;
        if key.1 <= from.pages_through && listed.insert(key.1) {
            let Some(page) = state.page(key.1) else {
                return Err(forgotten);
            };
            if (selection.pages)(page) {
                looked_at += extra_cost(page);
                let pending = selection.pending_content(page, !state.journal.changed_content(key));
                changes.push(FeedItem::new(page, pending, position));
            }
        }
        position.updates_through = key;
    }
    position.updates_through = last_key_of(state.revision);

    for page in state.pages_after(from.pages_through) {
        if is_full(&changes, looked_at) {
            return Ok(FeedPart {
                changes,
                rest: Some(position),
            });
        }
        looked_at += 1;
        if (selection.pages)(page) {
            looked_at += extra_cost(page);
            let pending = selection.pending_for_new_page(view, page, changes.last());
            changes.push(FeedItem::new(page, pending, position));
        }
        position.pages_through = page.id;
    }
    Ok(FeedPart {
        changes,
        rest: None,
    })
}

/// How many further pages a selected page counts as, against the limit on pages looked at. A strand
/// comes with its file's whole layout, so it costs more. That keeps a part to a few MiB.
fn extra_cost(page: &Page) -> usize {
    page.life
        .file
        .as_ref()
        .map_or(0, |file| 20 + 2 * file.strands.len())
}
