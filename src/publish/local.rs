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

/// What tells one file from another that has taken its name: its device, its inode and its birth.
pub type FileIdentity = (u64, u64, Option<SystemTime>);

/// What changes whenever anyone changes a file. Times count from 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FileStamp {
    pub identity: FileIdentity,
    pub size: u64,
    pub modified: Option<Duration>,
    /// Unlike `modified`, no program can set it back.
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

#[derive(Clone)]
pub struct LocalFile {
    pub path: FilePath,
    pub source: PathBuf,
    /// With no link in it, as the system's notifications name it.
    pub real: PathBuf,
    pub stamp: FileStamp,
    pub window: Window,
    pub loss: Option<Loss>,
    /// Only the files of a film have one of their own.
    pub risk: Option<Risk>,
}

impl LocalFile {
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

    pub fn coding(&self, sent_size: u64, part_size: u16, loss: Loss) -> Coding {
        let risk = self.risk.unwrap_or_default();
        Coding::new(&self.path, sent_size, part_size, loss, risk)
    }

    /// Of its first `bytes`.
    pub fn sha256(&self, bytes: u64) -> io::Result<String> {
        let mut unread = fs::File::open(&self.source)?.take(bytes);
        let mut sha256 = Sha256::new();
        let mut buffer = vec![0; PIECE_BYTES.min(bytes as usize)];
        while let length @ 1.. = unread.read(&mut buffer)? {
            sha256.update(&buffer[..length]);
        }
        Ok(hex(&sha256.finalize()))
    }

    pub fn stamp_now(&self) -> io::Result<FileStamp> {
        Ok(FileStamp::of(&fs::metadata(&self.source)?))
    }

    /// Its size in gzip, if that is smaller.
    pub fn packed_size(&self) -> io::Result<Option<u64>> {
        let size = gzip::packed_size(fs::File::open(&self.source)?.take(self.stamp.size))?;
        Ok((size < self.stamp.size).then_some(size))
    }
}

/// The path with no link in it, as far as it exists.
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
