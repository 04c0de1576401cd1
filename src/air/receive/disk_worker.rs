//! The slow work on the output folder: assembling, syncing and removing files, and noticing local
//! changes to them.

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

/// A request for the disk worker, with the symbols that it needs. Only `Assemble` has any.
pub type DiskJob = (DiskRequest, BlockStreams);
/// An event from the disk worker, with the symbols that it gives back. Only `NeedsMore` has any.
pub type DiskReply = (DiskEvent, BlockStreams);

/// The most assembled files that wait to be synced together.
const MAX_STAGED_FILES: usize = 1_024;
/// Assembled files stop waiting for a shared sync once they add up to this many bytes.
const MAX_STAGED_BYTES: u64 = 16 << 20;

/// A verified file under a temporary name, which waits to be synced and renamed into place. `sum`
/// is its checksum.
struct StagedFile {
    file: Arc<Description>,
    sum: String,
    path: TempPath,
}

/// Does all writing and deleting in the output folder, and owns the record of the files there
/// (`files.jsonl`).
///
/// Call [`Self::work`] with the core's jobs in order, and [`Self::recheck_files`] now and then.
/// Both block on the disk, and return replies for the core.
///
/// An intent is logged before a file is placed or removed, and the result after, so that the next
/// run can finish the record after a crash. Requests for one path take effect in order.
pub struct DiskWorker {
    folder: OutputFolder,
    /// The `--exec` commands that have not run yet. `None` without `--exec`.
    commands: Option<PendingCommands>,
    records: FileRecords,
    log: StateLog<FileLogLine>,
    /// The path after which `recheck_files` goes on. `None` to start from the first.
    last_rechecked: Option<FilePath>,
    /// The recorded files that someone else has changed or deleted. Each is reported only once.
    changed_locally: HashSet<FilePath>,
    staged: Vec<StagedFile>,
    staged_paths: HashSet<FilePath>,
    staged_bytes: u64,
    replies: Vec<DiskReply>,
    warnings: Warnings,
}

impl DiskWorker {
    /// Loads the record of placed files, and completes it for any step that an earlier run was in
    /// the middle of.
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

    /// Records a placement or removal that an earlier run had begun, if the output folder shows
    /// that it happened.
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

    /// Returns the versions that are recorded as being in the output folder.
    pub fn placed(&self) -> impl Iterator<Item = Arc<Description>> {
        self.records.values().map(|record| record.file.clone())
    }

    /// Carries out one batch of jobs, whose files share a sync, and returns the replies. It takes
    /// at least one job if there is any, and may leave the rest in the iterator.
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

    /// Checks up to `most` placed files for local changes, going on from where the last call
    /// stopped. The replies have a `Lost` event for each file that is newly found changed or
    /// deleted.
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

    /// Logs what has been done, and then these intents. The commands are saved first: a record ends
    /// its intent, and after that the next run could no longer tell that a command is due.
    fn save(&mut self, intents: Vec<FileLogLine>) {
        if let Some(commands) = &self.commands {
            commands.save();
        }
        self.log.unsaved.extend_from_slice(&intents);
        let current = self.records.values().cloned().map(FileLogLine::Placed);
        self.log
            .save(self.records.len() + intents.len(), current.chain(intents));
    }

    /// With `--exec`, records and reports that the user's command is due for a file.
    fn add_command(&mut self, event: FileEvent, path: &FilePath) {
        if let Some(commands) = &self.commands {
            self.emit(DiskEvent::Command(commands.add(event, path.clone())));
        }
    }

    /// Adds an event with no symbols to the replies.
    fn emit(&mut self, event: DiskEvent) {
        self.replies.push((event, BlockStreams::new()));
    }

    /// Records that a file is in place. The record reaches the state folder at the next `save`.
    fn record(&mut self, record: FileRecord) {
        self.changed_locally.remove(&record.file.path);
        self.records
            .insert(record.file.path.clone(), record.clone());
        self.log.unsaved.push(FileLogLine::Placed(record));
    }

    /// Drops the record of a path, and leaves any file there alone.
    fn forget(&mut self, path: &FilePath) {
        self.place_if_staged(path);
        self.changed_locally.remove(path);
        if self.records.remove(path).is_some() {
            self.log.unsaved.push(FileLogLine::Gone(path.clone()));
        }
    }

    /// Returns the checksum and the stamp of the file at a version's path. `None` if it is missing,
    /// cannot be read or has another size than the version.
    fn read_sum(&self, file: &Description) -> Option<(String, PlacedStamp)> {
        let (path, size) = (&file.path, file.size);
        let stamp = self
            .folder
            .stamp(path)
            .filter(|stamp| stamp.size() == size)?;
        let (_, sum) = assembly::copy(self.folder.read(path).ok()?, &mut io::sink(), file).ok()?;
        Some((sum, stamp))
    }

    /// Returns the checksum of a recorded file that is unchanged. `None` if it has no record or has
    /// changed, and a new change is reported as `Lost`. The file is read only if its stamp differs.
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

    /// If the file already at a version's path has the checksum `wanted`, records it as that
    /// version and reports it as in place. Returns true if so, and then nothing needs writing.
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

    /// Reports a version as in place if the output folder already has a file with its announced
    /// checksum.
    fn check(&mut self, file: Arc<Description>) {
        if let Some(sum) = file.sum() {
            self.adopt(&file, sum);
        }
    }

    /// Builds a version from its symbols, verifies it and stages it for the next sync, or else
    /// reports why not. Nothing is staged if the output folder already has the same bytes.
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

    /// Puts all staged files in place if one of them has this path, so that requests for one path
    /// take effect in order.
    fn place_if_staged(&mut self, path: &FilePath) {
        if self.staged_paths.contains(path) {
            self.place_staged();
        }
    }

    /// Syncs all staged files, renames them into place, and reports the result for each.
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

    /// Deletes a file and its record. A file that was changed locally stays, unless its path
    /// `was_heard` in this run.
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
