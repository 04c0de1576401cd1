//! The slow work on the folder: assembling, syncing, removing, and seeing that files stay as they were put.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use tempfile::TempPath;

use super::assembly::{self, BlockStreams};
use super::commands::PendingCommands;
use super::disk_messages::{DiskEvent, DiskRequest};
use super::folder::{OutputFolder, PlacedStamp, apply_metadata};
use super::report::FileEvent;
use super::state::{FileLogLine, FileRecord, FileRecords, StateFolder, StateLog};
use super::warnings::Warnings;
use crate::air::flute::Description;
use crate::file::FilePath;
use crate::text::quoted;

/// An order with the symbols that it needs, and an outcome with those that it gives back.
pub type DiskJob = (DiskRequest, BlockStreams);
pub type DiskReply = (DiskEvent, BlockStreams);

/// Drafts wait for a sync together, up to these bounds.
const MAX_STAGED_FILES: usize = 1_024;
const MAX_STAGED_BYTES: u64 = 16 << 20;

struct StagedFile {
    file: Arc<Description>,
    sum: String,
    path: TempPath,
}

pub struct DiskWorker {
    folder: OutputFolder,
    /// With `--exec`.
    commands: Option<PendingCommands>,
    records: FileRecords,
    log: StateLog<FileLogLine>,
    /// The last path that was patrolled.
    last_rechecked: Option<FilePath>,
    /// The recorded files that someone else has changed.
    changed_locally: HashSet<FilePath>,
    staged: Vec<StagedFile>,
    staged_paths: HashSet<FilePath>,
    staged_bytes: u64,
    replies: Vec<DiskReply>,
    warnings: Warnings,
}

impl DiskWorker {
    /// Finishes the records of whatever an earlier run was doing when it ended.
    pub fn new(
        folder: OutputFolder,
        state: Option<StateFolder>,
        runs_commands: bool,
    ) -> io::Result<Self> {
        let mut disk_worker = Self {
            folder,
            commands: None,
            records: FileRecords::new(),
            log: StateLog::new(state.clone(), "files.jsonl"),
            last_rechecked: None,
            changed_locally: HashSet::new(),
            staged: Vec::new(),
            staged_paths: HashSet::new(),
            staged_bytes: 0,
            replies: Vec::new(),
            warnings: Warnings::default(),
        };
        if runs_commands {
            let (commands, undone) = PendingCommands::open(state)?;
            disk_worker.commands = Some(commands);
            for command in undone {
                disk_worker.emit(DiskEvent::Command(command));
            }
        }
        let mut intents = BTreeMap::new();
        disk_worker.log.read(|line| {
            intents.remove(line.path());
            match line {
                FileLogLine::Placed(record) if !record.file.is_sound() => {}
                FileLogLine::Placed(record) => {
                    drop(disk_worker.records.insert(record.file.path.clone(), record))
                }
                FileLogLine::Gone(path) => drop(disk_worker.records.remove(&path)),
                intent => drop(intents.insert(intent.path().clone(), intent)),
            }
        })?;
        for intent in intents.into_values() {
            disk_worker.recover(intent);
        }
        Ok(disk_worker)
    }

    /// Records an intent of an earlier run as done, if the folder shows that it was.
    fn recover(&mut self, intent: FileLogLine) {
        match intent {
            FileLogLine::Placing(file, intended) if file.is_sound() => {
                if let Some((sum, stamp)) = self.read_sum(&file).filter(|(sum, _)| *sum == intended)
                {
                    self.add_command(FileEvent::Received, &file.path);
                    self.record(FileRecord { file, sum, stamp });
                }
            }
            FileLogLine::Removing(path) if self.folder.stamp(&path).is_none() => {
                self.add_command(FileEvent::Removed, &path);
                self.log.unsaved.push(FileLogLine::Gone(path.clone()));
                self.records.remove(&path);
            }
            _ => {}
        }
    }

    pub fn placed(&self) -> impl Iterator<Item = Arc<Description>> {
        self.records.values().map(|record| record.file.clone())
    }

    /// Carries out the first of the jobs, at least, and as many more as share a sync with it.
    pub fn work(&mut self, jobs: impl Iterator<Item = DiskJob>) -> Vec<DiskReply> {
        for (request, streams) in jobs.take(4 * MAX_STAGED_FILES) {
            match request {
                DiskRequest::Check(file) => self.check(file),
                DiskRequest::Assemble(file) => self.assemble(file, streams),
                DiskRequest::Remove { path, was_heard } => self.remove(path, was_heard),
                DiskRequest::Forget(path) => self.forget(&path),
                DiskRequest::Discard(_) => {}
            }
            if self.staged.len() >= MAX_STAGED_FILES || self.staged_bytes >= MAX_STAGED_BYTES {
                break;
            }
        }
        self.place_staged();
        self.save_and_take_replies()
    }

    /// Looks at up to `most` files, going on from those of the last patrol.
    pub fn recheck_files(&mut self, most: usize) -> Vec<DiskReply> {
        let after = self
            .last_rechecked
            .take()
            .filter(|_| most < self.records.len());
        let paths = self
            .records
            .range((after.map_or(Unbounded, Excluded), Unbounded));
        let paths: Vec<FilePath> = paths.take(most).map(|(path, _)| path.clone()).collect();
        self.last_rechecked = paths.last().filter(|_| paths.len() == most).cloned();
        for path in paths {
            self.intact_sum(&path);
        }
        self.save_and_take_replies()
    }

    fn save_and_take_replies(&mut self) -> Vec<DiskReply> {
        self.save(Vec::new());
        std::mem::take(&mut self.replies)
    }

    /// Writes down what has been done, and then these intents. The commands go first, because a
    /// record ends its intent, from which the next run could otherwise tell that a command is due.
    fn save(&mut self, intents: Vec<FileLogLine>) {
        if let Some(commands) = &self.commands {
            commands.save();
        }
        self.log.unsaved.extend_from_slice(&intents);
        let current = self.records.values().cloned().map(FileLogLine::Placed);
        self.log
            .save(self.records.len() + intents.len(), current.chain(intents));
    }

    fn add_command(&mut self, event: FileEvent, path: &FilePath) {
        if let Some(commands) = &self.commands {
            self.emit(DiskEvent::Command(commands.add(event, path.clone())));
        }
    }

    fn emit(&mut self, event: DiskEvent) {
        self.replies.push((event, BlockStreams::new()));
    }

    fn record(&mut self, record: FileRecord) {
        self.changed_locally.remove(&record.file.path);
        self.records
            .insert(record.file.path.clone(), record.clone());
        self.log.unsaved.push(FileLogLine::Placed(record));
    }

    fn forget(&mut self, path: &FilePath) {
        self.place_if_staged(path);
        self.changed_locally.remove(path);
        if self.records.remove(path).is_some() {
            self.log.unsaved.push(FileLogLine::Gone(path.clone()));
        }
    }

    /// Reads the file at its path, if it has its size.
    fn read_sum(&self, file: &Description) -> Option<(String, PlacedStamp)> {
        let (path, size) = (&file.path, file.size);
        let stamp = self
            .folder
            .stamp(path)
            .filter(|stamp| stamp.size() == size)?;
        let (_, sum) = assembly::copy(self.folder.read(path).ok()?, &mut io::sink(), file).ok()?;
        Some((sum, stamp))
    }

    /// The sum of a recorded file that is as it was put. It is read only if it has been touched.
    fn intact_sum(&mut self, path: &FilePath) -> Option<String> {
        let record = self
            .records
            .get(path)
            .filter(|_| !self.changed_locally.contains(path))?;
        if self.folder.stamp(path) == Some(record.stamp) {
            return Some(record.sum.clone());
        }
        match self.read_sum(&record.file) {
            Some((sum, stamp)) if sum == record.sum => {
                self.record(FileRecord {
                    stamp,
                    ..record.clone()
                });
                Some(sum)
            }
            _ => {
                self.changed_locally.insert(path.clone());
                self.emit(DiskEvent::Lost(path.clone()));
                None
            }
        }
    }

    /// Takes the file in the folder for this version, if it has this sum.
    fn adopt(&mut self, file: &Arc<Description>, wanted: &str) -> bool {
        self.place_if_staged(&file.path);
        let known = self
            .intact_sum(&file.path)
            .zip(self.records.get(&file.path));
        let known =
            known.filter(|(_, record)| record.file.sha256.is_some() == file.sha256.is_some());
        let known = known.map(|(sum, record)| (sum, record.stamp));
        let found = known.or_else(|| self.read_sum(file));
        let Some((sum, mut stamp)) = found.filter(|(sum, _)| sum == wanted) else {
            return false;
        };
        let record = self.records.get(&file.path);
        let has_metadata = |file: &Description| file.modified_s.is_some() || file.is_executable;
        if (has_metadata(file) || record.is_some_and(|record| has_metadata(&record.file)))
            && let Ok(found) = self.folder.read(&file.path)
        {
            apply_metadata(&found, file);
            stamp = self.folder.stamp(&file.path).unwrap_or(stamp);
        }
        if record.is_none_or(|record| (&record.file, record.stamp) != (file, stamp)) {
            self.record(FileRecord {
                file: file.clone(),
                sum,
                stamp,
            });
        }
        self.emit(DiskEvent::InPlace {
            file: file.clone(),
            is_written: false,
        });
        true
    }

    fn check(&mut self, file: Arc<Description>) {
        if let Some(sum) = file.sum() {
            self.adopt(&file, sum);
        }
    }

    fn assemble(&mut self, file: Arc<Description>, mut streams: BlockStreams) {
        let written = assembly::decode(&file, &mut streams).and_then(|is_decoded| {
            if !is_decoded {
                self.replies
                    .push((DiskEvent::NeedsMore(file.clone()), streams));
                return Ok(());
            }
            let (mut out, path) = self.folder.temp_file()?.into_parts();
            match assembly::write(&file, streams, &mut out)? {
                None => self.emit(DiskEvent::Damaged(file.clone())),
                Some(sum) if self.adopt(&file, &sum) => {}
                Some(sum) => {
                    apply_metadata(&out, &file);
                    self.staged_paths.insert(file.path.clone());
                    self.staged_bytes += file.size;
                    self.staged.push(StagedFile {
                        file: file.clone(),
                        sum,
                        path,
                    });
                }
            }
            Ok(())
        });
        if let Err(error) = written {
            self.emit(DiskEvent::Failed(file.object, error.to_string()));
        }
    }

    /// What happens to one path happens in order.
    fn place_if_staged(&mut self, path: &FilePath) {
        if self.staged_paths.contains(path) {
            self.place_staged();
        }
    }

    fn place_staged(&mut self) {
        (self.staged_paths, self.staged_bytes) = Default::default();
        let staged = std::mem::take(&mut self.staged);
        if staged.is_empty() {
            return;
        }
        let intent = |staged_file: &StagedFile| {
            FileLogLine::Placing(staged_file.file.clone(), staged_file.sum.clone())
        };
        self.save(staged.iter().map(intent).collect());
        let synced = self
            .folder
            .sync(staged.iter().map(|staged_file| &staged_file.path));
        let synced = synced.map_err(|error| error.to_string());
        for StagedFile { file, sum, path } in staged {
            let put = |()| {
                self.folder
                    .put(path, &file.path)
                    .map_err(|error| error.to_string())
            };
            match synced.clone().and_then(put) {
                Ok(stamp) => {
                    self.record(FileRecord {
                        file: file.clone(),
                        sum,
                        stamp,
                    });
                    let path = file.path.clone();
                    self.emit(DiskEvent::InPlace {
                        file,
                        is_written: true,
                    });
                    self.add_command(FileEvent::Received, &path);
                }
                Err(cause) => self.emit(DiskEvent::Failed(file.object, cause)),
            }
        }
    }

    fn remove(&mut self, path: FilePath, was_heard: bool) {
        self.place_if_staged(&path);
        let may_remove = was_heard || self.intact_sum(&path).is_some();
        let name = quoted(path.as_str());
        let is_there = self.folder.stamp(&path).is_some();
        if is_there && !may_remove {
            tracing::warn!(
                "file {name} has left the air, and stays because it has been changed here"
            );
        } else if is_there {
            self.save(vec![FileLogLine::Removing(path.clone())]);
            if let Err(error) = self.folder.remove(&path) {
                // The record stays, so the next run tries again.
                return self
                    .warnings
                    .warn_once(&format!("cannot remove file {name}: {error}"));
            }
            self.emit(DiskEvent::Removed(path.clone()));
            self.add_command(FileEvent::Removed, &path);
            // This line ends the intent, even for a file that had no record.
            self.records.remove(&path);
            self.log.unsaved.push(FileLogLine::Gone(path.clone()));
        }
        self.forget(&path);
    }
}
