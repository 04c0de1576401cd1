//! The data of a round of publishing: the files that it wants on air, and its report of changes.

use std::time::Duration;

use serde::Serialize;

use super::local::LocalFile;
use crate::api::files::FileBody;
use crate::api::status::Status;
use crate::units::{Loss, SlotDuration};

/// The kind of change that a round of publishing makes to a file on air.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Added,
    Updated,
    Removed,
}

/// One file that a round added, updated or removed, as listed in the round's report.
#[derive(Serialize)]
pub struct FileAction {
    pub path: String,
    pub action: Action,
    pub size: u64,
    /// The file's window, in slots.
    pub window: u32,
    /// The server's record of the file after the change. `None` in a dry run.
    pub file: Option<FileBody>,
}

/// The result of one round of publishing, which the command line prints as text or JSON.
#[derive(Serialize)]
pub struct RoundReport {
    pub changes: Vec<FileAction>,
    /// How many local files were already on air as they should be.
    pub unchanged: usize,
    /// How many files under the prefix have no local file, and stay on air because pruning is off.
    pub unlisted: usize,
    /// How many channels are in use after the round, according to the server's plan.
    pub channels: u32,
    /// The server's limit on channels. `None` if it has none.
    pub max_channels: Option<u32>,
    /// The capacity that files and pages take together, in channels: 1.5 is one and a half
    /// channels.
    pub used: f64,
    /// The rate of one full channel, in bits per second.
    pub rate_bps: u64,
    pub slot_duration_us: u64,
    /// How many changes and removals watch mode has put off until a later round.
    pub held: usize,
}

/// A local file that has been compared with the server: how it should be on air, and which change
/// that takes.
pub struct WantedFile {
    pub local: LocalFile,
    /// The packet loss to allow for: the local setting, or else that of the version on air.
    pub loss: Loss,
    pub summary: ContentSummary,
    /// The change to make. `None` if the file is already on air as it should be.
    pub action: Option<Action>,
}

/// The checksum and compressed size of a local file, which are cached because they take a full read
/// to compute.
#[derive(Clone)]
pub struct ContentSummary {
    /// The SHA-256 of the uncompressed bytes, in hex.
    pub sha256: String,
    /// The file's gzip size in bytes. `None` if it is to go out uncompressed.
    pub packed_size: Option<u64>,
}

impl WantedFile {
    /// Returns the report's line for this file. `file` is the server's record after the change.
    pub fn reported(&self, action: Action, file: Option<FileBody>) -> FileAction {
        FileAction {
            path: self.local.path.to_string(),
            action,
            size: self.local.stamp.size,
            window: self.local.window.get(),
            file,
        }
    }

    /// Returns the file's size on air in bytes, after any compression.
    pub fn sent_size(&self) -> u64 {
        self.summary.packed_size.unwrap_or(self.local.stamp.size)
    }
}

/// The server's status and slot duration, fetched at the start of a round.
pub struct ServerInfo {
    pub status: Status,
    pub slot: SlotDuration,
}

impl ServerInfo {
    /// Returns how long to put off changing or removing `file`, so that this version gets one whole
    /// window on air. Allows for a change taking effect only after the slots that are final.
    pub fn time_to_complete(&self, file: &FileBody) -> Duration {
        let slots = file
            .complete_slot
            .saturating_sub(self.status.final_through + 1);
        self.slot.times(slots).into()
    }
}
