//! Keeps a SQLite database from filling its disk.
//!
//! Every commit goes to the write-ahead log, deletions included. The log is reused only after a
//! checkpoint has copied it into the database file, and that file may have to grow for it. So a
//! database whose disk is too full for a checkpoint can never free any room again. Two rules
//! prevent that:
//!
//! - A request that adds data is refused if it does not fit in [`room`].
//! - Any commit is refused if a reader blocks the checkpoint and the log would take the room that
//!   the checkpoint needs. See [`LogRoom::suffices`].

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::Mutex;

use super::dialect::QueryRunner;

/// The disk space to allow for a small commit: the most that one commit of the sweeper adds to the
/// write-ahead log (5 MiB), with some to spare.
const COMMIT_BYTES: u64 = 6 << 20;
/// The disk space that is kept free for the write-ahead log, which holds 4 MiB between checkpoints,
/// and for one commit.
pub const RESERVE_BYTES: u64 = 12 << 20;
/// With this much space to spare, the disk is not measured again for `AMPLE_FOR`. Small commits
/// cannot fill it in that time, and measuring before each would slow a lone client by a fifth.
const AMPLE_BYTES: u64 = 1 << 30;
const AMPLE_FOR: Duration = Duration::from_millis(100);
/// How many times a commit tries a checkpoint. Retrying waits out the server's own short reads,
/// which also block one.
const CHECKPOINT_TRIES: u32 = 5;
/// The wait between two tries of a checkpoint.
const CHECKPOINT_PAUSE: Duration = Duration::from_millis(40);

/// Selects the size in bytes of SQLite's B-tree pages in use, including those still in the
/// write-ahead log.
pub const SELECT_USED: &str = "SELECT (page_count - freelist_count) * page_size \
    FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
/// Selects the size that the database file will have after a checkpoint, and SQLite's page size,
/// both in bytes.
const SELECT_SIZE: &str =
    "SELECT page_count * page_size, page_size FROM pragma_page_count, pragma_page_size";
/// The size of the header before each SQLite page in the write-ahead log.
const FRAME_HEADER_BYTES: u64 = 24;

/// The sizes of a SQLite file and its write-ahead log, and the free space on their file system, all
/// in bytes.
struct DiskUsage {
    database: u64,
    log: u64,
    available: u64,
}

impl DiskUsage {
    /// Measures the database at this path. `None` if the file system does not report its free
    /// space.
    fn of(database: &Path) -> Option<Self> {
        let length = |path: &Path| path.metadata().map_or(0, |file| file.len());
        let mut log = database.as_os_str().to_owned();
        log.push("-wal");
        Some(Self {
            database: length(database),
            log: length(log.as_ref()),
            available: available(database)?,
        })
    }
}

/// Returns how many more bytes a SQLite database that now uses `used` bytes can hold while leaving
/// [`RESERVE_BYTES`] free. `None` if the free space is unknown.
pub fn room(database: &Path, used: u64) -> Option<u64> {
    let usage = DiskUsage::of(database)?;
    let ours = usage.database + usage.log.min(RESERVE_BYTES);
    Some((usage.available + ours).saturating_sub(used + RESERVE_BYTES))
}

/// Returns the most disk space, in bytes, that a commit can take if it adds `bytes` and writes
/// `rows` rows to a database of `stored` bytes. New bytes go in both the log and the database file,
/// and a row can change a page in each of three B-trees.
fn commit_cost(stored: u64, bytes: u64, rows: u64) -> u64 {
    let own = 2 * bytes + (rows * 3 * 4096).min(stored);
    // All small commits cost the same, so that none gets through while others are refused.
    COMMIT_BYTES.max(own + COMMIT_BYTES / 2)
}

/// Checks before each commit that the disk has room for it and for a checkpoint.
#[derive(Default)]
pub struct LogRoom {
    /// Until when small commits need no check, because the disk had ample room.
    ample_until: Mutex<Option<Instant>>,
}

impl LogRoom {
    /// Returns `true` if a commit of `bytes` and `rows` surely leaves disk space for a checkpoint,
    /// or if the free space is unknown. A checkpoint grows the database file by at most the log's
    /// length.
    pub fn suffices(&self, database: &Path, bytes: u64, rows: u64) -> bool {
        let mut ample_until = self.ample_until.lock();
        let is_small = commit_cost(u64::MAX, bytes, rows) == COMMIT_BYTES;
        if is_small && ample_until.is_some_and(|until| Instant::now() < until) {
            return true;
        }
        let Some(usage) = DiskUsage::of(database) else {
            return true;
        };
        let needed = usage.log + commit_cost(usage.database + usage.log, bytes, rows);
        *ample_until =
            (usage.available >= needed + AMPLE_BYTES).then(|| Instant::now() + AMPLE_FOR);
        usage.available >= needed
    }
}

/// Checkpoints the log before a commit for which [`LogRoom::suffices`] is false. Fails if a reader
/// blocks the checkpoint and the commit could take the room that the checkpoint needs.
pub async fn make_room_to_log<DB: QueryRunner>(
    connection: &mut DB::Connection,
    database: &Path,
    bytes: u64,
    rows: u64,
) -> Result<()> {
    let pair =
        |row: &DB::Row, at| Ok((DB::number::<i64>(row, at)?, DB::number::<i64>(row, at + 1)?));
    for _ in 0..CHECKPOINT_TRIES {
        let checkpoint = DB::query(connection, "PRAGMA wal_checkpoint(PASSIVE)", []);
        // If the disk is too full already, only a deletion can help, so no commit is refused.
        let Ok(Some((frames, copied))) = checkpoint.one(|row| pair(row, 1)).await else {
            return Ok(());
        };
        // Both counts are -1 while another connection is checkpointing.
        if frames >= 0 && copied == frames {
            return Ok(());
        }
        let size = DB::query(connection, SELECT_SIZE, []).one(|row| pair(row, 0));
        if let (Some((size, page_size)), Some(usage)) = (size.await?, DiskUsage::of(database)) {
            let frame_bytes = page_size.unsigned_abs() + FRAME_HEADER_BYTES;
            let log_in_use = u64::try_from(frames).map_or(usage.log, |count| count * frame_bytes);
            let cost = commit_cost(usage.database + usage.log, bytes, rows)
                .saturating_sub(usage.log.saturating_sub(log_in_use));
            if usage.available >= size.unsigned_abs().saturating_sub(usage.database) + cost {
                return Ok(());
            }
        }
        tokio::time::sleep(CHECKPOINT_PAUSE).await;
    }
    bail!(
        "a long reader, such as a backup, keeps the write-ahead log from being checkpointed, and the log would fill the disk; changes resume when that reader ends"
    )
}

/// Returns the free bytes on the file system that holds `path`, or `None` if that is unknown.
#[cfg(unix)]
fn available(path: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(path).ok()?;
    // Some file systems report no size.
    (disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize))
}

#[cfg(not(unix))]
fn available(_: &Path) -> Option<u64> {
    None
}
