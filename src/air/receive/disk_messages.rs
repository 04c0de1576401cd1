//! What the collector asks of the disk, and what it hears back.

use std::sync::Arc;

use super::report::Command;
use crate::air::flute::{Description, ObjectId};
use crate::file::FilePath;

#[derive(Debug)]
pub enum DiskRequest {
    /// Drop the symbols that are kept of it.
    Discard(ObjectId),
    /// See whether the folder has these bytes already.
    Check(Arc<Description>),
    Assemble(Arc<Description>),
    /// The file has left the air. One that someone else has changed goes only if it was heard in this run.
    Remove {
        path: FilePath,
        was_heard: bool,
    },
    /// Leave the file alone from now on.
    Forget(FilePath),
}

#[derive(Debug)]
pub enum DiskEvent {
    /// It is not written if the folder had the same bytes.
    InPlace {
        file: Arc<Description>,
        is_written: bool,
    },
    /// RaptorQ needs another symbol, as it does about once in 200 times.
    NeedsMore(Arc<Description>),
    /// The symbols did not give the file that was announced, and are gone.
    Damaged(Arc<Description>),
    /// The symbols or the file could not be written, and are gone.
    Failed(ObjectId, String),
    /// A file that was in place has been changed or deleted by someone else.
    Lost(FilePath),
    Removed(FilePath),
    /// The user's command is due for a file that has been put in place or removed.
    Command(Command),
}
