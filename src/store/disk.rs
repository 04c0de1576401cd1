//! How much room the disk has left for a SQLite file.
//!
//! Deleting takes room too: it goes through the log, and the log cannot be reused until the file has grown
//! to hold what is in it. So a database that has filled its disk can never free it again.

use std::path::Path;

/// Kept free for the log. That holds 4 MiB between checkpoints, and a sweep adds 5 MiB.
pub const RESERVE_BYTES: u64 = 12 << 20;

/// The bytes of the pages in use, those that are still in the log included.
pub const SELECT_USED: &str = "SELECT (page_count - freelist_count) * page_size \
    FROM pragma_page_count, pragma_freelist_count, pragma_page_size";

pub fn room(database: &Path, used: u64) -> Option<u64> {
    let length = |path: &Path| path.metadata().map_or(0, |file| file.len());
    let mut log = database.as_os_str().to_owned();
    log.push("-wal");
    let ours = length(database) + length(log.as_ref()).min(RESERVE_BYTES);
    Some((available(database)? + ours).saturating_sub(used + RESERVE_BYTES))
}

#[cfg(unix)]
fn available(path: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(path).ok()?;
    // Some file systems have no size to tell.
    (disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize))
}

#[cfg(not(unix))]
fn available(_: &Path) -> Option<u64> {
    None
}
