//! The [`Store`] trait, which is all that the rest of the crate knows about a database.

use anyhow::Result;
use async_trait::async_trait;

use super::audit_entry::{AuditPart, AuditQuery};
use super::records::{
    Changes, ClockAnchor, Head, LooseUpload, PageRow, ReadSummary, Since, UsageSample,
};
use crate::page::{Content, Page};
use crate::schedule::{PageId, Slot};

/// The most ids that one call of [`Store::contents`] or [`Store::last_pieces`] may be given.
pub const MAX_IDS_PER_QUERY: usize = 64;
/// The most pieces of an upload that one entry of `UploadChanges::swept` deletes. The limit keeps
/// the commit short, so that no other write waits long.
pub const PIECES_PER_SWEEP: usize = 16;

/// The durable state of one service, in SQLite, in PostgreSQL or on the simulation's fake disk.
///
/// A store holds the [`Head`] (one row of service-wide state), a row for each page, the pages'
/// contents, the records and bytes of files, the history branches, the clock anchor, the audit log
/// and the usage samples. The service decides every change; the store only records it.
///
/// # Writing
///
/// Only one task in a process, the writer, may call these methods, in this order:
///
/// 1. `lock` waits for other writers, opens a transaction and returns the stored head. If that head
///    is ahead of the writer's, `read` fetches what is missing. A writer that knows that it is
///    alone (see `is_shared`) may skip this step.
/// 2. `write` adds changes to the transaction, and opens one if none is open. It is optional, and
///    may be repeated.
/// 3. `commit` adds the last changes and the new head, and makes it all durable. Or else `unlock`
///    rolls it all back.
///
/// An error from `lock`, `write` or `commit` also ends the transaction. After an error from
/// `commit`, the commit may or may not have happened: the head from the next `lock` tells which.
///
/// # Reading
///
/// - The writer follows the database with `head`, `read`, `now_us`, `clock_anchor` and `room`.
///   `wait_for_remote_commit` tells it when to look again.
/// - Any task may call the look-ups, such as `page`, `contents`, `piece` and `samples`. They never
///   wait for the writer, and share no connection with it, so clients cannot delay a commit.
/// - The sweeper finds what to delete with `loose_uploads`, `retired_by` and `expired_audit`, has
///   the writer commit the deletions, and then calls `reclaim`.
/// - `export` copies the whole database and `check` verifies it, each from one snapshot.
///
/// Call `close` last.
///
/// # Invariants
///
/// - A commit is atomic: the changes and the head are stored together or not at all. They are
///   durable by the time that `commit` returns `Ok`.
/// - Reads see only committed data, even while this store has a transaction open.
/// - At most one transaction writes at a time, across all servers that share the database.
/// - Stored rows are validated as they are read. A damaged row is an error, and is never skipped.
#[async_trait]
pub trait Store: Send + Sync {
    /// Returns `true` if other servers may write to this database too, as with PostgreSQL.
    fn is_shared(&self) -> bool;

    /// Returns Unix time in microseconds, by the clock that all of the database's servers can see.
    async fn now_us(&self) -> Result<i64>;

    /// Waits until no one else is writing, opens a write transaction, and returns the stored head,
    /// or `None` if the database is new. A shared database takes the lock away from a writer that
    /// stays idle for a few seconds; call this again to keep the lock.
    async fn lock(&self) -> Result<Option<Head>>;

    /// Adds `changes` to the write transaction, opening one if needed. Nothing is visible or
    /// durable until `commit`.
    async fn write(&self, changes: &Changes) -> Result<()>;

    /// Atomically stores all earlier `write`s, these `changes` and the new `head`, and releases the
    /// write lock. After an error, the commit may or may not have happened.
    async fn commit(&self, changes: &Changes, head: &Head) -> Result<()>;

    /// Rolls back the write transaction, if one is open, and releases the write lock.
    async fn unlock(&self);

    /// Returns the last committed head, without taking the write lock. Fails if the database has
    /// none yet.
    async fn head(&self) -> Result<Head>;

    /// Reads all that is newer than `since`, from one snapshot. Calls `visit` for each known page
    /// that has changed, and then for each new page in id order. Returns the snapshot's head and
    /// its new history branches.
    async fn read(
        &self,
        since: Since,
        visit: &mut (dyn FnMut(PageRow) -> Result<()> + Send),
    ) -> Result<ReadSummary>;

    /// Returns the stored link between the slot clock and the machine's uptime, or `None` if no
    /// server has stored one.
    async fn clock_anchor(&self) -> Result<Option<ClockAnchor>>;

    /// Waits until another server may have committed. A notification can be lost, so callers must
    /// also poll. On a database that is not shared, this never returns.
    async fn wait_for_remote_commit(&self);

    /// Returns the stored page, live or retired, or `None` if it never existed or has been deleted.
    async fn page(&self, id: PageId) -> Result<Option<Page>>;

    /// Returns a page's stored content, or `None` if the page has none.
    async fn content(&self, id: PageId) -> Result<Option<Content>>;

    /// Returns the contents of up to [`MAX_IDS_PER_QUERY`] pages, in any order. Pages with no
    /// content are left out.
    async fn contents(&self, ids: &[PageId]) -> Result<Vec<(PageId, Content)>>;

    /// Returns the upload's id and its highest-numbered piece, for each of up to
    /// [`MAX_IDS_PER_QUERY`] uploads, in any order. If a file's bytes as sent (in gzip or not) fit
    /// in one piece, this is that piece.
    async fn last_pieces(&self, uploads: &[u64]) -> Result<Vec<(u64, Vec<u8>)>>;

    /// Returns one piece of an upload's bytes, or `None` if there is no such piece, as after the
    /// sweeper has deleted it.
    async fn piece(&self, upload: u64, number: u32) -> Result<Option<Vec<u8>>>;

    /// Returns a bounded batch of the uploads that no file on air uses, those that expire soonest
    /// first.
    async fn loose_uploads(&self) -> Result<Vec<LooseUpload>>;

    /// Returns the ids and end slots of a bounded batch of the pages that ended by `slot` and have
    /// given up their leaves, the earliest end first. A file's first strand comes after its other
    /// strands: deleting it deletes the file's record, without which they cannot be read.
    async fn retired_by(&self, slot: Slot) -> Result<Vec<(PageId, Slot)>>;

    /// Returns the entries of the audit log that match the query, the newest first.
    async fn audit(&self, query: &AuditQuery) -> Result<AuditPart>;

    /// Returns the revision through which a bounded batch of the oldest audit entries are from
    /// before the Unix time `before_us`, or `None` if no entry is.
    async fn expired_audit(&self, before_us: i64) -> Result<Option<u64>>;

    /// Returns how many more bytes can be stored while leaving the database enough disk space to
    /// work, or `None` if that is unknown.
    async fn room(&self) -> Result<Option<u64>>;

    /// Makes the disk space of deleted rows and failed commits available again.
    ///
    /// PostgreSQL also keeps a small reserve of space. `has_failed` (a commit failed, perhaps on a
    /// full disk) releases the reserve, and `has_deleted` (rows were deleted) takes it again.
    async fn reclaim(&self, has_failed: bool, has_deleted: bool) -> Result<()>;

    /// Returns the id of the first strand of the newest stored file version at `path`, on air or
    /// not, or `None` if there is no such version.
    async fn last_file(&self, path: &str) -> Result<Option<PageId>>;

    /// Returns the last committed revision. Unlike `head`, this uses the clients' connections, so a
    /// request may call it without delaying the writer.
    async fn revision(&self) -> Result<u64>;

    /// Returns usage samples in time order: the last one before `from_s` (Unix time), and then the
    /// last one in each interval of `step_s` seconds.
    async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<UsageSample>>;

    /// Returns the name of the database's text encoding if that lacks some of Unicode, or `None` if
    /// any text can be stored.
    fn narrow_encoding(&self) -> Option<&str>;

    /// Returns the first of `characters` that the database's encoding lacks, or `None` if all can
    /// be stored.
    async fn first_unstorable(&self, characters: &[char]) -> Result<Option<char>>;

    /// Copies one snapshot of this database into `target` in one transaction, and returns the
    /// copied head. Fails if `target` is not empty. The clock anchor and unfinished uploads are not
    /// copied.
    async fn export(&self, target: &dyn Store) -> Result<Head>;

    /// Looks for damage, and fails if it finds any: runs the database's own integrity check,
    /// compares pages with their contents, and verifies the checksums of the files on air.
    async fn check(&self) -> Result<()>;

    /// Closes the idle connections and the writer's. Call this last, so that SQLite merges its
    /// write-ahead log into the database file.
    async fn close(&self);
}

/// Why a database is being opened. This decides whether it is written to, and which other processes
/// may use it meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To run a server. Creates and migrates the database. A SQLite file allows one server at a
    /// time.
    Serve,
    /// To be the target of a copy or a backup. Creates and migrates the database, and keeps servers
    /// out.
    Fill,
    /// To verify or back up the database. Changes nothing, and works beside a running server.
    Inspect,
    /// To be the source of a copy. Changes nothing, and keeps servers out so that the copy misses
    /// no change.
    Drain,
}

impl Purpose {
    /// Returns `true` if the database is created, migrated and written to for this purpose.
    pub(super) fn writes(self) -> bool {
        matches!(self, Self::Serve | Self::Fill)
    }
}
