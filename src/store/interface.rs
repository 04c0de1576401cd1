//! What every database offers.

use anyhow::Result;
use async_trait::async_trait;

use super::records::{Changes, ClockAnchor, Head, Loaded, LooseUpload, PageRow, Sample, Since};
use crate::page::{Content, Page};
use crate::schedule::{PageId, Slot};

pub const IDS_AT_ONCE: usize = 64;
/// How many pieces of an upload one sweep deletes, so that no other write waits long.
pub const SWEPT_PIECES: usize = 16;

/// A database.
///
/// One task writes: a transaction starts when it is needed, and `commit` or `unlock` ends it. An
/// error ends it too, and after an error from `commit` its outcome is unknown until the next
/// `lock`. Any task may read pages, contents and samples: that never waits for the writer, and
/// shares no connection with what the writer reads.
#[async_trait]
pub trait Store: Send + Sync {
    /// Whether other servers may be writing too.
    fn is_shared(&self) -> bool;

    /// Unix time in microseconds, by the clock that all of the database's servers can see.
    async fn now_us(&self) -> Result<i64>;

    /// Waits until no one else is writing, and returns the head, if there is one yet. A shared
    /// store takes the lock back from a writer that goes quiet; locking again shows life.
    async fn lock(&self) -> Result<Option<Head>>;

    async fn write(&self, changes: &Changes) -> Result<()>;

    /// Makes what was written durable, together with these changes and the new head.
    async fn commit(&self, changes: &Changes, head: &Head) -> Result<()>;

    async fn unlock(&self);

    async fn head(&self) -> Result<Head>;

    /// From one snapshot: visits the known pages that changed, then the new ones in id order.
    async fn read(
        &self,
        since: Since,
        visit: &mut (dyn FnMut(PageRow) -> Result<()> + Send),
    ) -> Result<Loaded>;

    async fn clock_anchor(&self) -> Result<Option<ClockAnchor>>;

    /// Resolves when another server may have committed. It is a hint, and can be lost.
    async fn wait_for_remote_commit(&self);

    async fn page(&self, id: PageId) -> Result<Option<Page>>;

    async fn content(&self, id: PageId) -> Result<Option<Content>>;

    /// The contents of up to `IDS_AT_ONCE` pages, in any order.
    async fn contents(&self, ids: &[PageId]) -> Result<Vec<(PageId, Content)>>;

    /// Likewise, the last piece of each of some uploads. Of a file that is small on air, that is all that goes out.
    async fn last_pieces(&self, uploads: &[u64]) -> Result<Vec<(u64, Vec<u8>)>>;

    /// `None` once it has been swept away.
    async fn piece(&self, upload: u64, number: u32) -> Result<Option<Vec<u8>>>;

    /// Some of the uploads that no file on air has; those that are kept for the shortest time first.
    async fn loose_uploads(&self) -> Result<Vec<LooseUpload>>;

    /// Some of the pages that ended by this slot, with their ends; the earliest first. A file's first strand
    /// comes after its others, which cannot be read without it.
    async fn retired_by(&self, slot: Slot) -> Result<Vec<(PageId, Slot)>>;

    /// How many bytes can be stored and still leave room to work, if the database can tell.
    async fn room(&self) -> Result<Option<u64>>;

    /// Makes the space of what has been deleted free for use, and that of a commit that has failed, perhaps for lack of room.
    async fn reclaim(&self, has_failed: bool, has_deleted: bool) -> Result<()>;

    /// The first strand of the last file that had this path.
    async fn last_file(&self, path: &str) -> Result<Option<PageId>>;

    /// The latest revision, read as a client reads.
    async fn revision(&self) -> Result<u64>;

    /// The last sample before `from_s`, and the last of each `step_s` seconds since.
    async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<Sample>>;

    /// The name of the database's encoding, if that lacks some of Unicode.
    fn narrow_encoding(&self) -> Option<&str>;

    /// The first of the characters that the database's encoding lacks.
    async fn first_unstorable(&self, characters: &[char]) -> Result<Option<char>>;

    /// Copies one snapshot of everything into `target`, in one transaction.
    async fn export(&self, target: &dyn Store) -> Result<Head>;

    /// Runs the database's own checks, and compares tables that must agree.
    async fn check(&self) -> Result<()>;

    async fn close(&self);
}

/// What a database is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Creates and migrates it. A SQLite file takes one server at a time.
    Serve,
    /// Creates and migrates it, and keeps servers out.
    Fill,
    /// Changes nothing, beside any running server.
    Inspect,
    /// Changes nothing, and keeps servers out.
    Drain,
}

impl Purpose {
    pub(super) fn writes(self) -> bool {
        matches!(self, Self::Serve | Self::Fill)
    }
}
