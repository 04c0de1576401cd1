//! What a receiver keeps across restarts. What is damaged in it is passed over, and comes by air again.
//!
//! | file | holds |
//! | --- | --- |
//! | `files.jsonl` | a line for each file that was put in place or given up; the last of a path holds |
//! | `spool` | the symbols of unfinished files |
//! | `unfinished.jsonl` | a line for each of those files, with where its symbols are |
//! | `trusted-time` | with `--trust`, the Unix time of the latest slice of the roll, in milliseconds |
//! | `pages.jsonl` | with `--trust`, a line for each content of a page; the last of a name holds |

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::folder::PlacedStamp;
use super::spool::Extent;
use crate::air::flute::{Description, ObjectId};
use crate::file::FilePath;

pub const FILES: &str = "files.jsonl";
const UNFINISHED: &str = "unfinished.jsonl";
const TRUSTED_TIME: &str = "trusted-time";
/// Longer than the line of an unfinished file of the largest size.
const LINE_BYTES: u64 = 16 << 20;

/// A file that this receiver has put in the folder, or has found there as it is on air.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub file: Arc<Description>,
    /// Of the kind that `Description::sum` is, or else MD5.
    pub sum: String,
    pub stamp: PlacedStamp,
}

pub type Records = BTreeMap<FilePath, Record>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Placed(Record),
    Gone(FilePath),
}

#[derive(Serialize, Deserialize)]
pub struct Unfinished {
    pub object: ObjectId,
    pub file: Option<Arc<Description>>,
    pub blocks: Vec<(u32, Extent)>,
}

#[derive(Clone)]
pub struct State(PathBuf);

impl State {
    /// Returns the spool too, whose lock keeps other receivers out.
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

    pub fn records(&self) -> io::Result<Records> {
        let mut records = Records::new();
        self.read(FILES, |change| {
            match change {
                Change::Placed(record) if !record.file.is_sound() => None,
                Change::Placed(record) => records.insert(record.file.path.clone(), record),
                Change::Gone(path) => records.remove(&path),
            };
        })?;
        Ok(records)
    }

    pub fn trusted_ms(&self) -> io::Result<u64> {
        let mut trusted_ms = 0;
        self.read(TRUSTED_TIME, |time_ms| trusted_ms = time_ms)?;
        Ok(trusted_ms)
    }

    /// It is written over in place, at one length, so that a full disk does not stop it.
    pub fn write_trusted_ms(&self, time_ms: u64) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create(true).truncate(false);
        let line = format!("{time_ms:20}\n");
        options
            .open(self.0.join(TRUSTED_TIME))?
            .write_all(line.as_bytes())
    }

    pub fn each_unfinished(&self, mut visit: impl FnMut(Unfinished)) -> io::Result<()> {
        self.read(UNFINISHED, |line: Unfinished| {
            let file = line.file.as_ref();
            if file.is_none_or(|file| file.is_sound() && file.object == line.object) {
                visit(line);
            }
        })
    }

    /// It is not synced, since the symbols are not either. Each has a checksum.
    pub fn write_unfinished(&self, lines: impl Iterator<Item = Unfinished>) -> io::Result<()> {
        self.replace(UNFINISHED, lines, false)
    }

    pub fn read<T: DeserializeOwned>(
        &self,
        name: &str,
        mut visit: impl FnMut(T),
    ) -> io::Result<()> {
        let path = self.0.join(name);
        let mut lines = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => BufReader::new(file?),
        };
        let (mut line, mut damaged) = (Vec::new(), 0);
        while lines
            .by_ref()
            .take(LINE_BYTES)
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

    fn replace(
        &self,
        name: &str,
        lines: impl Iterator<Item = impl Serialize>,
        is_synced: bool,
    ) -> io::Result<()> {
        let draft = self.0.join(format!("{name}.new"));
        let file = File::create(&draft)?;
        write_lines(&file, lines)?;
        if is_synced {
            file.sync_data()?;
        }
        fs::rename(draft, self.0.join(name))
    }
}

/// A file of the state that takes a line for each change, and is written anew when over half of its lines are outdated.
pub struct Log<T> {
    name: &'static str,
    /// The changes that the file does not have yet.
    pub unsaved: Vec<T>,
    /// How many lines the file has. `None` if it is to be written anew.
    lines: Option<usize>,
}

impl<T: Serialize> Log<T> {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            unsaved: Vec::new(),
            lines: None,
        }
    }

    /// `current` is what all the changes so far come to.
    pub fn save(
        &mut self,
        state: Option<&State>,
        current: impl ExactSizeIterator<Item = impl Serialize>,
    ) -> io::Result<()> {
        let unsaved = std::mem::take(&mut self.unsaved);
        let Some(state) = state else { return Ok(()) };
        let needed = current.len();
        let lines = self.lines.take().map(|lines| lines + unsaved.len());
        if lines.is_none_or(|lines| lines >= 2 * needed + 1_000) {
            state.replace(self.name, current, true)?;
            self.lines = Some(needed);
            return Ok(());
        }
        if !unsaved.is_empty() {
            let file = File::options().append(true).open(state.0.join(self.name))?;
            write_lines(file, unsaved.iter())?;
        }
        self.lines = lines;
        Ok(())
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
