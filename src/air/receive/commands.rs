//! The runs of `--exec` that are due. Each stays in the state until its command has run.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::report::{Command, FileEvent, Receipt};
use super::state::{StateFolder, StateLog};
use crate::file::FilePath;
use crate::limits;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum CommandLogLine {
    Due(u64, FileEvent, FilePath),
    Ran(u64),
}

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

/// The keeper adds to the journal, and the thread that runs the commands confirms them.
pub struct PendingCommands(Arc<Mutex<CommandJournal>>);

impl PendingCommands {
    /// Also returns the commands that an earlier run has left undone.
    pub fn open(state: Option<StateFolder>) -> io::Result<(Self, Vec<Command>)> {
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

    /// The command is in the state from the next `save`.
    pub fn add(&self, event: FileEvent, path: FilePath) -> Command {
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
        Command {
            event,
            path,
            receipt,
        }
    }

    pub fn save(&self) {
        self.0.lock().save();
    }
}
