//! File locks that decide which processes may use a SQLite database, and a way to read one without
//! leaving `-wal` or `-shm` files beside it.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::store::interface::Purpose;

/// The error message for a database that another process has locked.
const IN_USE: &str = "another lacecast process is using it; stop that one first";

/// The offsets in the database file of the bytes that lacecast locks. SQLite's own lock bytes lie
/// at 1 GiB.
#[derive(Clone, Copy)]
enum LockByte {
    /// Locked exclusively by the process that writes, and shared by readers that keep writers out.
    Owner = 0,
    /// Shared by readers of a file that has no write-ahead log, and locked exclusively while a
    /// writer creates the log.
    WithoutLog = 1,
}

/// How to lock a byte of the database file: exclusively, shared with other readers, or not at all.
#[derive(Clone, Copy)]
enum LockMode {
    Exclusive,
    Shared,
    Released,
}

/// The file locks that let this process use a SQLite database for one [`Purpose`].
///
/// Call `take`, open `path` with SQLite, and then call `opened`. The value must outlive the
/// connections, because closing its file also releases SQLite's own locks.
pub struct DatabaseLock {
    /// The file that SQLite should open: the database's real path, or a temporary copy for reading.
    pub path: PathBuf,
    /// `true` if nothing can change the file, so that SQLite needs no `-wal` and `-shm` files to
    /// read it.
    pub immutable: bool,
    file: File,
    purpose: Purpose,
    /// The open `.lock` file, which stays locked until it is dropped.
    _lock_file: Option<File>,
    /// The temporary folder that holds the copy, if the database is read from one.
    _scratch: Option<TempDir>,
}

impl DatabaseLock {
    /// Takes the locks that `purpose` needs, and creates the file if `purpose` writes. Fails if
    /// another process has a conflicting use. Waits for a backup or a check to finish.
    pub async fn take(path: &Path, purpose: Purpose) -> Result<Self> {
        // A link has no real path until its target exists, so the file is made first.
        let writes = purpose.writes();
        let file = File::options()
            .read(true)
            .append(writes)
            .create(writes)
            .open(path);
        let file = file.context("cannot write in its folder")?;
        let path = path.canonicalize()?;

        let mut lock_file = None;
        if purpose != Purpose::Inspect {
            let mode = if writes {
                LockMode::Exclusive
            } else {
                LockMode::Shared
            };
            ensure!(try_lock(&file, LockByte::Owner, mode)?, IN_USE);
            lock_file = take_lock_file(&path, writes)?;
        }
        let mut lock = Self {
            path,
            immutable: false,
            file,
            purpose,
            _lock_file: lock_file,
            _scratch: None,
        };
        if writes {
            lock.wait_for_log_lock(LockMode::Exclusive).await?;
        } else {
            lock.wait_for_log_lock(LockMode::Shared).await?;
            lock.prepare_to_read()?;
        }
        Ok(lock)
    }

    /// Releases the lock that was needed only while opening. Call this once SQLite has opened the
    /// file, and has created its write-ahead log if it will have one.
    pub fn opened(self) -> Result<Self> {
        if self.purpose != Purpose::Fill && !self.immutable {
            try_lock(&self.file, LockByte::WithoutLog, LockMode::Released)?;
        }
        Ok(self)
    }

    /// Locks [`LockByte::WithoutLog`] in `mode`, waiting up to ten minutes for other holders.
    async fn wait_for_log_lock(&self, mode: LockMode) -> Result<()> {
        for tenth in 0..6_000 {
            if try_lock(&self.file, LockByte::WithoutLog, mode)? {
                return Ok(());
            }
            if tenth == 10 {
                tracing::info!("waiting for a backup or a check of the database to finish");
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        bail!(IN_USE)
    }

    /// Arranges to read the database without creating files beside it: marks it immutable if it has
    /// no log, or copies it if it has a log but no `-shm` file.
    ///
    /// SQLite creates any missing `-wal` and `-shm` files, and a reader cannot remove them. They
    /// would belong to the reader's user, and shut the database's owner out.
    fn prepare_to_read(&mut self) -> Result<()> {
        let log = with_suffix(&self.path, "-wal");
        if !log.exists() {
            // After a crash in mid-copy, only SQLite can tell what the file holds.
            self.immutable = !with_suffix(&self.path, "-journal").exists();
        } else if !with_suffix(&self.path, "-shm").exists() {
            let scratch = tempfile::tempdir().context("cannot make a folder to read its log in")?;
            let copy = scratch.path().join("copy.db");
            std::io::copy(&mut &self.file, &mut File::create(&copy)?)?;
            fs::copy(log, with_suffix(&copy, "-wal"))?;
            self.path = copy;
            self._scratch = Some(scratch);
        }
        Ok(())
    }
}

/// Returns `path` with `suffix` appended to its file name.
fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Locks the `.lock` file beside the database, which is the only lock that older servers and
/// systems other than Linux use. A file that belongs to another user works too. Returns `None` if
/// there is no such file and `create` is false.
fn take_lock_file(path: &Path, create: bool) -> Result<Option<File>> {
    let path = with_suffix(path, ".lock");
    // Windows cannot lock a file that is open only for appending.
    let opened = File::options()
        .read(true)
        .append(true)
        .create(create)
        .open(&path);
    let file = match opened {
        Ok(file) => file,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(_) if path.exists() => File::open(&path).context("cannot open its .lock file")?,
        Err(error) => return Err(error).context("cannot write in its folder"),
    };
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => bail!(IN_USE),
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock it"),
    }
}

/// Locks or unlocks one byte of the database file without waiting. Returns `false` if another
/// process holds a conflicting lock. The lock is on the file itself, so a hard link, a bind mount
/// or a new name cannot bypass it.
#[cfg(target_os = "linux")]
fn try_lock(file: &File, byte: LockByte, mode: LockMode) -> Result<bool> {
    use nix::errno::Errno;
    use nix::fcntl::{FcntlArg, fcntl};
    use nix::libc;

    let kind = match mode {
        LockMode::Exclusive => libc::F_WRLCK,
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Released => libc::F_UNLCK,
    };
    let lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: byte as _,
        l_len: 1,
        l_pid: 0,
    };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&lock)) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        Err(error) => Err(error).context("cannot lock it"),
    }
}

/// Always succeeds: outside Linux, only the `.lock` file is locked.
#[cfg(not(target_os = "linux"))]
fn try_lock(_: &File, _: LockByte, _: LockMode) -> Result<bool> {
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_file_is_open_for_reading_as_windows_needs() {
        let folder = tempfile::tempdir().unwrap();
        let file = take_lock_file(&folder.path().join("a.db"), true).unwrap();
        assert_eq!(std::io::read_to_string(file.unwrap()).unwrap(), "");
    }
}
