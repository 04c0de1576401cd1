//! What a round wants, and what it has done.

use std::time::Duration;

use serde::Serialize;

use super::local::LocalFile;
use crate::api::files::FileBody;
use crate::api::status::Status;
use crate::units::{Loss, SlotDuration};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Added,
    Updated,
    Removed,
}

#[derive(Serialize)]
pub struct FileAction {
    pub path: String,
    pub action: Action,
    pub size: u64,
    /// In slots.
    pub window: u32,
    /// Null in a dry run.
    pub file: Option<FileBody>,
}

#[derive(Serialize)]
pub struct RoundReport {
    pub changes: Vec<FileAction>,
    pub unchanged: usize,
    /// Files under the prefix that stay on air and are not among these.
    pub unlisted: usize,
    pub channels: u32,
    pub max_channels: Option<u32>,
    /// The channels' worth of slots that is taken, by pages too.
    pub used: f64,
    pub rate_bps: u64,
    pub slot_duration_us: u64,
    /// Changes and removals that a watch is holding back.
    pub held: usize,
}

/// A file as it should be on air.
pub struct WantedFile {
    pub local: LocalFile,
    pub loss: Loss,
    pub summary: ContentSummary,
    /// `None` if it is so already.
    pub action: Option<Action>,
}

#[derive(Clone)]
pub struct ContentSummary {
    pub sha256: String,
    /// Set if it is to go out in gzip.
    pub packed_size: Option<u64>,
}

impl WantedFile {
    pub fn sent_size(&self) -> u64 {
        self.summary.packed_size.unwrap_or(self.local.stamp.size)
    }
}

/// The server, as a round found it.
pub struct ServerInfo {
    pub status: Status,
    pub slot: SlotDuration,
}

impl ServerInfo {
    /// How long until a change or a removal would leave this version one whole window on air.
    /// Either takes effect after the slots that are final.
    pub fn time_to_complete(&self, file: &FileBody) -> Duration {
        let slots = file
            .complete_slot
            .saturating_sub(self.status.final_through + 1);
        self.slot.times(slots).into()
    }
}
