//! The requests that the collector makes of the disk worker, and the events that come back.

use std::sync::Arc;

use super::report::DueCommand;
use crate::air::flute::{Description, ObjectId};
use crate::file::FilePath;

/// A piece of disk work that the collector asks for.
#[derive(Debug)]
pub enum DiskRequest {
    /// Drop the stored symbols of this object.
    Discard(ObjectId),
    /// Check whether the output folder already has this version's bytes, so that it need not be
    /// received.
    Check(Arc<Description>),
    /// Build this version from its symbols, verify it and put it in place.
    Assemble(Arc<Description>),
    /// Delete a file that has left the air or is no longer wanted. A file that was changed locally
    /// is deleted only if `was_heard`, which means that it was heard in this run.
    Remove { path: FilePath, was_heard: bool },
    /// Drop the record of this path, and leave any file there alone from now on.
    Forget(FilePath),
}

/// The result of a disk request, or something that the disk worker has noticed in the output
/// folder.
#[derive(Debug)]
pub enum DiskEvent {
    /// The output folder now has this version. `is_written` is false if the same bytes were there
    /// already.
    InPlace {
        file: Arc<Description>,
        is_written: bool,
    },
    /// The version could not be decoded yet: RaptorQ needs another symbol about once in 200 times.
    NeedsMore(Arc<Description>),
    /// The symbols did not give the announced size or checksum, and have been dropped.
    Damaged(Arc<Description>),
    /// The object's symbols or its file could not be written, and have been dropped. The string is
    /// the cause.
    Failed(ObjectId, String),
    /// A file that was in place has been changed or deleted by someone else.
    Lost(FilePath),
    /// The receiver has deleted this file from the output folder.
    Removed(FilePath),
    /// The user's command is due for a file that has been put in place or removed.
    Command(DueCommand),
}
