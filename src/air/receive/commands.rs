//! The runs of the `--exec` command that are due. Each stays in the state folder until it has run.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::report::{DueCommand, FileEvent, Receipt};
use super::state::{StateFolder, StateLog};
use crate::file::FilePath;
use crate::limits;

/// A line of `commands.jsonl`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum CommandLogLine {
    /// The command with this number is due for this event and path.
    Due(u64, FileEvent, FilePath),
    /// The command with this number has run.
    Ran(u64),
}

/// The `--exec` commands that have not run yet, by number, and the log that keeps them across
/// restarts.
struct CommandJournal {
    due: BTreeMap<u64, (FileEvent, FilePath)>,
    last_number: u64,
    log: StateLog<CommandLogLine>,
}

impl CommandJournal {
    fn save(&mut self) {
        let line = |(number, (event, path)): (&u64, &(_, FilePath))| {
            CommandLogLine::Due(*number, *event, path.clone())
        };
        self.log.save(self.due.len(), self.due.iter().map(line));
    }
}

/// A shared handle to the `--exec` commands that have not run yet. The disk worker adds commands,
/// and the thread that runs them confirms each through its receipt.
pub struct PendingCommands(Arc<Mutex<CommandJournal>>);

impl PendingCommands {
    /// Opens the log of commands, and also returns the commands that an earlier run did not finish.
    pub fn open(state: Option<StateFolder>) -> io::Result<(Self, Vec<DueCommand>)> {
        let (log, mut due) = (StateLog::new(state, "commands.jsonl"), BTreeMap::new());
        log.read(|line| {
            match line {
                CommandLogLine::Due(number, event, path) => due.insert(number, (event, path)),
                CommandLogLine::Ran(number) => due.remove(&number),
            };
        })?;
        let journal = CommandJournal {
            due: BTreeMap::new(),
            last_number: 0,
            log,
        };
        let commands = Self(Arc::new(Mutex::new(journal)));
        let undone = due
            .into_values()
            .map(|(event, path)| commands.add(event, path));
        let undone = undone.collect();
        Ok((commands, undone))
    }

    /// Records that a command is due for a file, and returns the command. It reaches the state
    /// folder at the next `save`.
    pub fn add(&self, event: FileEvent, path: FilePath) -> DueCommand {
        let mut journal = self.0.lock();
        journal.last_number += 1;
        let number = journal.last_number;
        if journal.due.len() >= limits::RECEIVED_OBJECTS {
            journal.due.pop_first();
        }
        journal.due.insert(number, (event, path.clone()));
        journal
            .log
            .unsaved
            .push(CommandLogLine::Due(number, event, path.clone()));
        let shared = self.0.clone();
        let receipt = Receipt::new(move || {
            let mut journal = shared.lock();
            journal.due.remove(&number);
            journal.log.unsaved.push(CommandLogLine::Ran(number));
            journal.save();
        });
        DueCommand {
            event,
            path,
            receipt,
        }
    }

    /// Writes the commands that have been added to the state folder.
    pub fn save(&self) {
        self.0.lock().save();
    }
}
