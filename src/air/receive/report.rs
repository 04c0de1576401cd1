//! What a receiver tells its user.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::file::FilePath;

#[derive(Clone, Debug, Serialize)]
pub struct Arrival {
    pub path: FilePath,
    pub size: u64,
    /// When it was in place.
    pub at: Timestamp,
    /// The same, from the start of listening.
    pub after_us: u64,
    /// The same, from its own first packet.
    pub took_us: u64,
    pub window_us: Option<u64>,
    /// False if the folder had its bytes already.
    pub written: bool,
}

#[derive(Debug, Serialize)]
pub struct ReceivedContent {
    pub name: String,
    pub id: u64,
    pub version: u64,
    pub content_base64: String,
    pub text: Option<String>,
    pub at: Timestamp,
}

/// One snapshot for the status file, the progress bar and the report. It counts wanted files only.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Status {
    /// These two are `None` with no roll, and while the link is silent.
    pub complete: Option<bool>,
    pub files_on_air: Option<usize>,
    pub files_in_place: usize,
    /// Some of the paths that are not in place. A file whose FDT has not come yet has no path.
    pub missing: Vec<String>,
    /// How many files are known to be missing, with a path or not.
    pub files_missing: usize,
    pub last_packet_at: Option<Timestamp>,
    pub loss: f64,
    /// With `--trust`, the descriptions, pages and slices that were unsigned, forged or replayed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejected: Option<u64>,
}

#[derive(Serialize)]
pub struct Report {
    /// Every wanted file on air is in place. With no roll: something came, and every file that was announced.
    pub ok: bool,
    /// The last version of each.
    pub files: Vec<Arrival>,
    /// The paths of those that are not in place.
    pub incomplete: Vec<String>,
    /// Of files and of pages.
    pub packets: u64,
    pub page_packets: u64,
    /// Datagrams that were neither, or came from another sender.
    pub ignored: u64,
    /// Packets that are missing between those that came.
    pub lost: u64,
    /// With `--play`, how far it came if the film was cut short.
    #[serde(skip)]
    pub unplayed: Option<String>,
    #[serde(flatten)]
    pub status: Status,
}

#[derive(Debug)]
pub enum News {
    Arrived(Arrival),
    Removed(FilePath, Timestamp),
    Page(ReceivedContent, Receipt),
    Command(Command),
    /// About once a second.
    Status(Status),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileEvent {
    Received,
    Removed,
}

/// A run of `--exec` that is due.
#[derive(Debug)]
pub struct Command {
    pub event: FileEvent,
    pub path: FilePath,
    pub receipt: Receipt,
}

/// Records in the state that an output has happened. If it is dropped unconfirmed, the next run
/// repeats the output.
#[derive(Default)]
pub struct Receipt(Option<Box<dyn FnOnce() + Send>>);

impl Receipt {
    pub(super) fn new(record: impl FnOnce() + Send + 'static) -> Self {
        Self(Some(Box::new(record)))
    }

    pub fn confirm(self) {
        if let Some(record) = self.0 {
            record();
        }
    }
}

impl std::fmt::Debug for Receipt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Receipt")
    }
}
