//! The slow work on the folder: assembling, syncing, removing, and seeing that files stay as they were put.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use tempfile::TempPath;

use super::assembly::{self, Streams};
use super::commands::Commands;
use super::folder::{Folder, PlacedStamp, give_traits};
use super::orders::{Order, Outcome};
use super::report::FileEvent;
use super::state::{Change, Log, Record, Records, State};
use super::warnings::Warnings;
use crate::air::flute::Description;
use crate::file::FilePath;
use crate::text::quoted;

/// An order with the symbols that it needs, and an outcome with those that it gives back.
pub type Job = (Order, Streams);
pub type Done = (Outcome, Streams);

/// Drafts wait for a sync together, up to these bounds.
const DRAFTS: usize = 1_024;
const DRAFT_BYTES: u64 = 16 << 20;

struct Draft {
    file: Arc<Description>,
    sum: String,
    path: TempPath,
}

pub struct Keeper {
    folder: Folder,
    /// With `--exec`.
    commands: Option<Commands>,
    records: Records,
    log: Log<Change>,
    /// The last path that was patrolled.
    patrolled: Option<FilePath>,
    /// The recorded files that someone else has changed.
    lost: HashSet<FilePath>,
    drafts: Vec<Draft>,
    draft_paths: HashSet<FilePath>,
    draft_bytes: u64,
    done: Vec<Done>,
    warnings: Warnings,
}

impl Keeper {
    /// Finishes the records of whatever an earlier run was doing when it ended.
    pub fn new(folder: Folder, state: Option<State>, runs_commands: bool) -> io::Result<Self> {
        let mut keeper = Self {
            folder,
            commands: None,
            records: Records::new(),
            log: Log::new(state.clone(), "files.jsonl"),
            patrolled: None,
            lost: HashSet::new(),
            drafts: Vec::new(),
            draft_paths: HashSet::new(),
            draft_bytes: 0,
            done: Vec::new(),
            warnings: Warnings::default(),
        };
        if runs_commands {
            let (commands, undone) = Commands::open(state)?;
            keeper.commands = Some(commands);
            for command in undone {
                keeper.tell(Outcome::Command(command));
            }
        }
        let mut intents = BTreeMap::new();
        keeper.log.read(|change| {
            intents.remove(change.path());
            match change {
                Change::Placed(record) if !record.file.is_sound() => {}
                Change::Placed(record) => {
                    drop(keeper.records.insert(record.file.path.clone(), record))
                }
                Change::Gone(path) => drop(keeper.records.remove(&path)),
                intent => drop(intents.insert(intent.path().clone(), intent)),
            }
        })?;
        for intent in intents.into_values() {
            keeper.recover(intent);
        }
        Ok(keeper)
    }

    /// Records an intent of an earlier run as done, if the folder shows that it was.
    fn recover(&mut self, intent: Change) {
        match intent {
            Change::Placing(file, intended) if file.is_sound() => {
                if let Some((sum, stamp)) = self.read_sum(&file).filter(|(sum, _)| *sum == intended)
                {
                    self.add_command(FileEvent::Received, &file.path);
                    self.record(Record { file, sum, stamp });
                }
            }
            Change::Removing(path) if self.folder.stamp(&path).is_none() => {
                self.add_command(FileEvent::Removed, &path);
                self.log.unsaved.push(Change::Gone(path.clone()));
                self.records.remove(&path);
            }
            _ => {}
        }
    }

    pub fn placed(&self) -> impl Iterator<Item = Arc<Description>> {
        self.records.values().map(|record| record.file.clone())
    }

    /// Carries out the first of the jobs, at least, and as many more as share a sync with it.
    pub fn work(&mut self, jobs: impl Iterator<Item = Job>) -> Vec<Done> {
        for (order, streams) in jobs.take(4 * DRAFTS) {
            match order {
                Order::Check(file) => self.check(file),
                Order::Assemble(file) => self.assemble(file, streams),
                Order::Remove { path, was_heard } => self.remove(path, was_heard),
                Order::Forget(path) => self.forget(&path),
                Order::Discard(_) => {}
            }
            if self.drafts.len() >= DRAFTS || self.draft_bytes >= DRAFT_BYTES {
                break;
            }
        }
        self.put_drafts();
        self.finish()
    }

    /// Looks at up to `most` files, going on from those of the last patrol.
    pub fn patrol(&mut self, most: usize) -> Vec<Done> {
        let after = self.patrolled.take().filter(|_| most < self.records.len());
        let paths = self
            .records
            .range((after.map_or(Unbounded, Excluded), Unbounded));
        let paths: Vec<FilePath> = paths.take(most).map(|(path, _)| path.clone()).collect();
        self.patrolled = paths.last().filter(|_| paths.len() == most).cloned();
        for path in paths {
            self.intact_sum(&path);
        }
        self.finish()
    }

    fn finish(&mut self) -> Vec<Done> {
        self.save(Vec::new());
        std::mem::take(&mut self.done)
    }

    /// Writes down what has been done, and then these intents. The commands go first, because a
    /// record ends its intent, from which the next run could otherwise tell that a command is due.
    fn save(&mut self, intents: Vec<Change>) {
        if let Some(commands) = &self.commands {
            commands.save();
        }
        self.log.unsaved.extend_from_slice(&intents);
        let current = self.records.values().cloned().map(Change::Placed);
        self.log
            .save(self.records.len() + intents.len(), current.chain(intents));
    }

    fn add_command(&mut self, event: FileEvent, path: &FilePath) {
        if let Some(commands) = &self.commands {
            self.tell(Outcome::Command(commands.add(event, path.clone())));
        }
    }

    fn tell(&mut self, outcome: Outcome) {
        self.done.push((outcome, Streams::new()));
    }

    fn record(&mut self, record: Record) {
        self.lost.remove(&record.file.path);
        self.records
            .insert(record.file.path.clone(), record.clone());
        self.log.unsaved.push(Change::Placed(record));
    }

    fn forget(&mut self, path: &FilePath) {
        self.put_draft_of(path);
        self.lost.remove(path);
        if self.records.remove(path).is_some() {
            self.log.unsaved.push(Change::Gone(path.clone()));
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
            .filter(|_| !self.lost.contains(path))?;
        if self.folder.stamp(path) == Some(record.stamp) {
            return Some(record.sum.clone());
        }
        match self.read_sum(&record.file) {
            Some((sum, stamp)) if sum == record.sum => {
                self.record(Record {
                    stamp,
                    ..record.clone()
                });
                Some(sum)
            }
            _ => {
                self.lost.insert(path.clone());
                self.tell(Outcome::Lost(path.clone()));
                None
            }
        }
    }

    /// Takes the file in the folder for this version, if it has this sum.
    fn adopt(&mut self, file: &Arc<Description>, wanted: &str) -> bool {
        self.put_draft_of(&file.path);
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
        let has_traits = |file: &Description| file.modified_s.is_some() || file.is_executable;
        if (has_traits(file) || record.is_some_and(|record| has_traits(&record.file)))
            && let Ok(found) = self.folder.read(&file.path)
        {
            give_traits(&found, file);
            stamp = self.folder.stamp(&file.path).unwrap_or(stamp);
        }
        if record.is_none_or(|record| (&record.file, record.stamp) != (file, stamp)) {
            self.record(Record {
                file: file.clone(),
                sum,
                stamp,
            });
        }
        self.tell(Outcome::InPlace {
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

    fn assemble(&mut self, file: Arc<Description>, mut streams: Streams) {
        let written = assembly::decode(&file, &mut streams).and_then(|is_decoded| {
            if !is_decoded {
                self.done.push((Outcome::NeedsMore(file.clone()), streams));
                return Ok(());
            }
            let (mut out, path) = self.folder.draft()?.into_parts();
            match assembly::write(&file, streams, &mut out)? {
                None => self.tell(Outcome::Damaged(file.clone())),
                Some(sum) if self.adopt(&file, &sum) => {}
                Some(sum) => {
                    give_traits(&out, &file);
                    self.draft_paths.insert(file.path.clone());
                    self.draft_bytes += file.size;
                    self.drafts.push(Draft {
                        file: file.clone(),
                        sum,
                        path,
                    });
                }
            }
            Ok(())
        });
        if let Err(error) = written {
            self.tell(Outcome::Failed(file.object, error.to_string()));
        }
    }

    /// What happens to one path happens in order.
    fn put_draft_of(&mut self, path: &FilePath) {
        if self.draft_paths.contains(path) {
            self.put_drafts();
        }
    }

    fn put_drafts(&mut self) {
        (self.draft_paths, self.draft_bytes) = Default::default();
        let drafts = std::mem::take(&mut self.drafts);
        if drafts.is_empty() {
            return;
        }
        let intent = |draft: &Draft| Change::Placing(draft.file.clone(), draft.sum.clone());
        self.save(drafts.iter().map(intent).collect());
        let synced = self.folder.sync(drafts.iter().map(|draft| &draft.path));
        let synced = synced.map_err(|error| error.to_string());
        for Draft { file, sum, path } in drafts {
            let put = |()| {
                self.folder
                    .put(path, &file.path)
                    .map_err(|error| error.to_string())
            };
            match synced.clone().and_then(put) {
                Ok(stamp) => {
                    self.record(Record {
                        file: file.clone(),
                        sum,
                        stamp,
                    });
                    let path = file.path.clone();
                    self.tell(Outcome::InPlace {
                        file,
                        is_written: true,
                    });
                    self.add_command(FileEvent::Received, &path);
                }
                Err(cause) => self.tell(Outcome::Failed(file.object, cause)),
            }
        }
    }

    fn remove(&mut self, path: FilePath, was_heard: bool) {
        self.put_draft_of(&path);
        let is_ours = was_heard || self.intact_sum(&path).is_some();
        let name = quoted(path.as_str());
        let is_there = self.folder.stamp(&path).is_some();
        if is_there && !is_ours {
            tracing::warn!(
                "file {name} has left the air, and stays because it has been changed here"
            );
        } else if is_there {
            self.save(vec![Change::Removing(path.clone())]);
            if let Err(error) = self.folder.remove(&path) {
                // The record stays, so the next run tries again.
                return self
                    .warnings
                    .give(&format!("cannot remove file {name}: {error}"));
            }
            self.tell(Outcome::Removed(path.clone()));
            self.add_command(FileEvent::Removed, &path);
            // This line ends the intent, even for a file that had no record.
            self.records.remove(&path);
            self.log.unsaved.push(Change::Gone(path.clone()));
        }
        self.forget(&path);
    }
}
