//! The state folder: what a receiver keeps across restarts. Damaged lines are skipped, and what
//! they held is received again.
//!
//! | file | holds |
//! | --- | --- |
//! | `files.jsonl` | a line before each file is put in place or removed, and one after; a path's last line wins |
//! | `commands.jsonl` | with `--exec`, a line when a command is due, and one when it has run |
//! | `spool` | the symbols of unfinished files |
//! | `unfinished.jsonl` | a line for each of those files, with where its symbols are |
//! | `trusted-time` | with `--trust`, the latest signed time of any broadcast, and then a line for each broadcast |
//! | `pages.jsonl` | with `--trust`, a line for each content that was printed; a name's last line wins |
//! | `page-time` | with `--trust`, the latest signed time of a page |
//!
//! An intent is recorded before the folder is touched, and an output after it has happened. So a
//! crash may repeat a step, and never loses one. Times are Unix times in milliseconds.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::crash::crash_point;
use super::folder::PlacedStamp;
use super::spool::Extent;
use super::warnings::Warnings;
use crate::air::flute::{Description, ObjectId};
use crate::file::FilePath;

const UNFINISHED: &str = "unfinished.jsonl";
const TRUSTED_TIME: &str = "trusted-time";
const PAGE_TIME: &str = "page-time";
/// The longest line that is read from a state file. The line of an unfinished file of the largest
/// size is shorter.
const MAX_LINE_BYTES: u64 = 16 << 20;

/// The record of a file that this receiver has put in the output folder, or has found there with
/// the same bytes as on air.
#[derive(Clone, Serialize, Deserialize)]
pub struct FileRecord {
    pub file: Arc<Description>,
    /// The file's checksum: SHA-256 in hex if its description has a SHA-256, and otherwise MD5 in
    /// Base64.
    pub sum: String,
    pub stamp: PlacedStamp,
}

/// The records of the files in the output folder, by path.
pub type FileRecords = BTreeMap<FilePath, FileRecord>;

/// A line of `files.jsonl`: an intent to place or remove a file, or the result.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileLogLine {
    /// The version, which has this checksum, is about to be put in place.
    Placing(Arc<Description>, String),
    /// The file is in place.
    Placed(FileRecord),
    /// The file is about to be deleted.
    Removing(FilePath),
    /// The path has no record any more: its file has been deleted, or is left alone from now on.
    Gone(FilePath),
}

impl FileLogLine {
    pub fn path(&self) -> &FilePath {
        match self {
            Self::Placing(file, _) | Self::Placed(FileRecord { file, .. }) => &file.path,
            Self::Removing(path) | Self::Gone(path) => path,
        }
    }
}

/// The latest signed times that a receiver with `--trust` has accepted, in Unix milliseconds. They
/// are saved so that the next run rejects recordings.
#[derive(Default)]
pub struct TrustedTimes {
    /// The latest signed time of any broadcast.
    pub newest_ms: u64,
    /// Each broadcast's id, with the time of its latest slice.
    pub broadcasts: Vec<(u32, u64)>,
}

/// A line of `trusted-time`: the latest signed time of all, or one broadcast's id and time.
#[derive(Deserialize)]
#[serde(untagged)]
enum TrustedTimeLine {
    Newest(u64),
    Broadcast(u32, u64),
}

/// A line of `unfinished.jsonl`: a partly received object, its description if that has come, and
/// where each block's symbols are in the spool.
#[derive(Serialize, Deserialize)]
pub struct UnfinishedObject {
    pub object: ObjectId,
    pub file: Option<Arc<Description>>,
    pub blocks: Vec<(u32, Extent)>,
}

/// The folder in which a receiver keeps its state across restarts, with methods to read and write
/// the files there. A clone is only a copy of the path.
#[derive(Clone)]
pub struct StateFolder(PathBuf);

impl StateFolder {
    /// Opens the state folder, creating it if need be. Also returns the spool file, whose lock
    /// keeps other receivers out while it is open. Fails if another receiver has the lock.
    pub fn open(folder: &Path) -> io::Result<(Self, File)> {
        fs::create_dir_all(folder)?;
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let spool = options.open(folder.join("spool"))?;
        if let Err(TryLockError::WouldBlock) = spool.try_lock() {
            return Err(io::Error::other("another receiver is using it"));
        }
        Ok((Self(folder.into()), spool))
    }

    pub fn trusted_times(&self) -> io::Result<TrustedTimes> {
        let mut times = TrustedTimes::default();
        self.read(TRUSTED_TIME, |line| match line {
            TrustedTimeLine::Newest(time_ms) => times.newest_ms = time_ms,
            TrustedTimeLine::Broadcast(id, time_ms) => times.broadcasts.push((id, time_ms)),
        })?;
        Ok(times)
    }

    pub fn write_trusted_times(&self, times: &TrustedTimes) -> io::Result<()> {
        let mut text = format!("{:20}\n", times.newest_ms);
        for (id, time_ms) in &times.broadcasts {
            text += &format!("[{id:10},{time_ms:20}]\n");
        }
        self.overwrite(TRUSTED_TIME, &text)
    }

    /// Reads the latest signed time of a page, in Unix milliseconds, or 0 if none is stored.
    pub fn page_time_ms(&self) -> io::Result<u64> {
        let mut latest_ms = 0;
        self.read(PAGE_TIME, |time_ms| latest_ms = time_ms)?;
        Ok(latest_ms)
    }

    pub fn write_page_time_ms(&self, time_ms: u64) -> io::Result<()> {
        self.overwrite(PAGE_TIME, &format!("{time_ms:20}\n"))
    }

    /// Writes over a small file in place, so that a full disk does not stop it. The text must be
    /// no shorter than the last.
    fn overwrite(&self, name: &str, text: &str) -> io::Result<()> {
        crash_point();
        let mut options = File::options();
        options.write(true).create(true).truncate(false);
        options.open(self.0.join(name))?.write_all(text.as_bytes())
    }

    /// Calls `visit` for each partly received object that an earlier run has saved, skipping
    /// invalid ones.
    pub fn each_unfinished(&self, mut visit: impl FnMut(UnfinishedObject)) -> io::Result<()> {
        self.read(UNFINISHED, |line: UnfinishedObject| {
            let file = line.file.as_ref();
            if file.is_none_or(|file| file.is_sound() && file.object == line.object) {
                visit(line);
            }
        })
    }

    /// Replaces the saved list of partly received objects. The list is not synced, since the
    /// symbols are not either: each symbol has a checksum instead.
    pub fn write_unfinished(
        &self,
        lines: impl Iterator<Item = UnfinishedObject>,
    ) -> io::Result<()> {
        self.replace(UNFINISHED, lines, false)
    }

    /// Calls `visit` for each JSON line of a state file. A missing file counts as empty, and
    /// damaged lines are skipped with a warning.
    fn read<T: DeserializeOwned>(&self, name: &str, mut visit: impl FnMut(T)) -> io::Result<()> {
        let path = self.0.join(name);
        let mut lines = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => BufReader::new(file?),
        };
        let (mut line, mut damaged) = (Vec::new(), 0);
        while lines
            .by_ref()
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut line)?
            > 0
        {
            match serde_json::from_slice(&line) {
                Ok(value) => visit(value),
                Err(_) => damaged += 1,
            }
            line.clear();
        }
        if damaged > 0 {
            tracing::warn!(
                lines = damaged,
                "{} is damaged; what it has lost will be received again",
                path.display()
            );
        }
        Ok(())
    }

    /// Replaces a state file atomically with these JSON lines. If `is_synced`, they are synced
    /// before the rename.
    fn replace(
        &self,
        name: &str,
        lines: impl Iterator<Item = impl Serialize>,
        is_synced: bool,
    ) -> io::Result<()> {
        let temp_path = self.0.join(format!("{name}.new"));
        let file = File::create(&temp_path)?;
        write_lines(&file, lines)?;
        if is_synced {
            file.sync_data()?;
        }
        crash_point();
        fs::rename(temp_path, self.0.join(name))
    }
}

/// A state file to which a JSON line is appended for each change. It is rewritten when over half of
/// its lines are outdated. Push changes to `unsaved`, and then call `save`.
pub struct StateLog<T> {
    /// The folder that has the file. With `None`, nothing is saved.
    state: Option<StateFolder>,
    name: &'static str,
    /// The changes that the file does not have yet.
    pub unsaved: Vec<T>,
    /// How many lines the file has. `None` if the next `save` must rewrite it.
    lines: Option<usize>,
    warnings: Warnings,
}

impl<T> Default for StateLog<T> {
    fn default() -> Self {
        Self::new(None, "")
    }
}

impl<T> StateLog<T> {
    pub fn new(state: Option<StateFolder>, name: &'static str) -> Self {
        Self {
            state,
            name,
            unsaved: Vec::new(),
            lines: None,
            warnings: Warnings::default(),
        }
    }
}

impl<T: Serialize + DeserializeOwned> StateLog<T> {
    pub fn read(&self, visit: impl FnMut(T)) -> io::Result<()> {
        self.state
            .as_ref()
            .map_or(Ok(()), |state| state.read(self.name, visit))
    }

    /// Appends the unsaved lines, or else rewrites the file from `current`. `current` must be the
    /// result of all changes so far, and have about `count` lines. A failure only gives a warning.
    pub fn save(&mut self, count: usize, current: impl Iterator<Item = impl Serialize>) {
        let unsaved = std::mem::take(&mut self.unsaved);
        let Some(state) = &self.state else { return };
        let lines = self.lines.map(|lines| lines + unsaved.len());
        let saved = match lines.filter(|lines| *lines < 2 * count + 1_000) {
            None => state.replace(self.name, current, true).map(|()| count),
            Some(lines) if unsaved.is_empty() => Ok(lines),
            Some(lines) => {
                crash_point();
                let file = File::options().append(true).open(state.0.join(self.name));
                file.and_then(|file| write_lines(file, unsaved.iter()))
                    .map(|()| lines)
            }
        };
        self.lines = saved.as_ref().ok().copied();
        self.warn_if_unsaved(saved.map(drop));
    }

    pub fn warn_if_unsaved(&mut self, saved: io::Result<()>) {
        if let Err(error) = saved {
            self.warnings
                .warn_once(&format!("cannot save the state: {error}"));
        }
    }
}

fn write_lines(file: impl Write, lines: impl Iterator<Item = impl Serialize>) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, file);
    for line in lines {
        serde_json::to_writer(&mut out, &line)?;
        out.write_all(b"\n")?;
    }
    out.flush()
}
