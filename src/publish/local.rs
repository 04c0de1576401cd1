//! A file on this machine, and the path that it gets on air.

use std::fs::{self, Metadata};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::bad_input::bad_file;
use crate::file::{Coding, FilePath, PIECE_BYTES, Risk, gzip};
use crate::limits;
use crate::schedule::Window;
use crate::text::hex;
use crate::units::Loss;

/// A file's device, inode and creation time, which tell it from another file that has taken its
/// name.
pub type FileIdentity = (u64, u64, Option<SystemTime>);

/// The metadata by which a change to a local file is detected without reading the file. Times are
/// durations since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FileStamp {
    pub identity: FileIdentity,
    pub size: u64,
    /// The modification time (mtime). `None` if it is unavailable or before 1970.
    pub modified: Option<Duration>,
    /// The inode's change time (ctime), which no program can set back. Outside Unix, the mtime.
    pub changed: Duration,
    pub is_executable: bool,
}

impl FileStamp {
    pub fn of(file: &Metadata) -> Self {
        let modified = file
            .modified()
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let stamp = Self {
            identity: (0, 0, file.created().ok()),
            size: file.len(),
            modified,
            changed: modified.unwrap_or_default(),
            ..Self::default()
        };
        #[cfg(unix)]
        let stamp = {
            use std::os::unix::fs::MetadataExt;
            Self {
                identity: (file.dev(), file.ino(), stamp.identity.2),
                changed: Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32),
                is_executable: file.mode() & 0o100 != 0,
                ..stamp
            }
        };
        stamp
    }
}

/// A file on this machine that is to be published, with its path, window and loss on air.
#[derive(Clone)]
pub struct LocalFile {
    /// The path that the file gets on air, with the prefix.
    pub path: FilePath,
    /// The path on disk as the user would write it, for opening the file and for messages.
    pub source: PathBuf,
    /// The canonical path on disk, with symbolic links resolved, as notifications give it.
    pub real: PathBuf,
    /// The file's metadata at the time when it was found.
    pub stamp: FileStamp,
    pub window: Window,
    /// The packet loss that receivers must be able to bear. `None` keeps that of the version on
    /// air, or means no loss for a new file.
    pub loss: Option<Loss>,
    /// The accepted chance that a receiver misses the window. `None`, the default risk, for all but
    /// the files of a film.
    pub risk: Option<Risk>,
}

impl LocalFile {
    /// Reads the metadata of `source`, which is to go on air as `name`. Fails if it is not a
    /// regular file or is too large, or if `name` is not a valid path.
    pub fn new(source: &Path, real: PathBuf, name: &str, window: Window) -> Result<Self> {
        let found = fs::metadata(source).map_err(|error| bad_file(source, error))?;
        if !found.is_file() {
            return Err(bad_file(source, "it is not a plain file"));
        }
        if found.len() > limits::FILE_SIZE {
            return Err(bad_file(source, "it is over the limit of 1GiB; split it"));
        }
        Ok(Self {
            path: FilePath::new(name).map_err(|why| bad_file(source, why))?,
            source: source.into(),
            real,
            stamp: FileStamp::of(&found),
            window,
            loss: None,
            risk: None,
        })
    }

    /// Returns how the server would cut this file into parts, if it takes `sent_size` bytes on air.
    pub fn coding(&self, sent_size: u64, part_size: u16, loss: Loss) -> Coding {
        let risk = self.risk.unwrap_or_default();
        Coding::new(&self.path, sent_size, part_size, loss, risk)
    }

    /// Returns the SHA-256, in hex, of the file's first `bytes` bytes.
    pub fn sha256(&self, bytes: u64) -> io::Result<String> {
        let mut unread = fs::File::open(&self.source)?.take(bytes);
        let mut sha256 = Sha256::new();
        let mut buffer = vec![0; PIECE_BYTES.min(bytes as usize)];
        while let length @ 1.. = unread.read(&mut buffer)? {
            sha256.update(&buffer[..length]);
        }
        Ok(hex(&sha256.finalize()))
    }

    /// Reads the file's current metadata from disk, for comparison with `stamp`.
    pub fn stamp_now(&self) -> io::Result<FileStamp> {
        Ok(FileStamp::of(&fs::metadata(&self.source)?))
    }

    /// Whether the file has changed, or can no longer be found, since `stamp` was taken.
    pub fn has_changed(&self) -> bool {
        self.stamp_now().ok() != Some(self.stamp)
    }

    /// Compresses the file to measure its gzip size in bytes. `None` if gzip makes it no smaller.
    pub fn packed_size(&self) -> io::Result<Option<u64>> {
        let size = gzip::packed_size(fs::File::open(&self.source)?.take(self.stamp.size))?;
        Ok((size < self.stamp.size).then_some(size))
    }
}

/// Returns the canonical form of a path, with symbolic links resolved. For a missing file, only its
/// folder is resolved. If that is missing too, the path is returned unchanged.
pub fn real_path(path: &Path) -> PathBuf {
    let in_real_folder = || {
        Some(
            crate::bad_input::folder_of(path)
                .canonicalize()
                .ok()?
                .join(path.file_name()?),
        )
    };
    path.canonicalize()
        .ok()
        .or_else(in_real_folder)
        .unwrap_or_else(|| path.into())
}
