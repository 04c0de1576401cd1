//! What a receiver tells its user.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::file::FilePath;

/// The report that one version of a file is in place in the output folder.
#[derive(Clone, Debug, Serialize)]
pub struct Arrival {
    pub path: FilePath,
    pub size: u64,
    /// The wall-clock time at which the file was in place.
    pub at: Timestamp,
    /// The microseconds from the start of listening until the file was in place.
    pub after_us: u64,
    /// The microseconds from the file's first packet until it was in place.
    pub took_us: u64,
    /// The file's window in microseconds. `None` if the sender gives none.
    pub window_us: Option<u64>,
    /// False if the output folder already had the file's bytes, so that nothing was written.
    pub written: bool,
}

/// A new content of a page, as `--pages` prints it.
#[derive(Debug, Serialize)]
pub struct ReceivedContent {
    pub name: String,
    pub id: u64,
    pub version: u64,
    pub content_base64: String,
    /// The content as text. `None` if it is not UTF-8.
    pub text: Option<String>,
    pub at: Timestamp,
}

/// A snapshot of a receiver's progress, for the status file, the progress bar and the final report.
/// It counts wanted files only.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ReceiverStatus {
    /// True if every wanted file on air is in place. `None` if that cannot be told: with no roll,
    /// while the link is silent, or while the evidence is in doubt.
    pub complete: Option<bool>,
    /// How many wanted files are on air. `None` with no roll, and while the link is silent.
    pub files_on_air: Option<usize>,
    pub files_in_place: usize,
    /// Some of the paths that are not in place. A file whose FDT has not come yet has no path.
    pub missing: Vec<String>,
    /// How many files are known to be missing, with a path or not.
    pub files_missing: usize,
    pub last_packet_at: Option<Timestamp>,
    /// The fraction of packets lost since the start of the run, from 0 to 1.
    pub loss: f64,
    /// How many descriptions, pages and slices were unsigned, forged or replayed. `None` without
    /// `--trust`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejected: Option<u64>,
}

/// The final result of a receiver's run.
#[derive(Serialize)]
pub struct ReceiverReport {
    /// True if the run succeeded: every wanted file on air is in place. With no roll, something
    /// must have come, and every announced file must be in place. With `--play`, the film must have
    /// been played to its end.
    pub ok: bool,
    /// The last version that arrived of each file.
    pub files: Vec<Arrival>,
    /// The paths of the wanted files that are not in place.
    pub incomplete: Vec<String>,
    /// How many packets came, of files and of pages together.
    pub packets: u64,
    pub page_packets: u64,
    /// How many datagrams were of no known format, or came from a sender that is not accepted.
    pub ignored: u64,
    /// How many packets are missing between those that came.
    pub lost: u64,
    /// With `--play`, a description of how far the film got. `None` unless it was cut short.
    #[serde(skip)]
    pub unplayed: Option<String>,
    #[serde(flatten)]
    pub status: ReceiverStatus,
}

/// Something that a running receiver has to tell its user, or to have done.
#[derive(Debug)]
pub enum News {
    /// A file has been written to the output folder.
    Arrived(Arrival),
    /// A file has been deleted from the output folder, at this time.
    Removed(FilePath, Timestamp),
    /// A page has a new content. Confirm the receipt once the content is printed.
    Page(ReceivedContent, Receipt),
    /// The `--exec` command is due for a file.
    Command(DueCommand),
    /// The receiver's progress, sent about once a second.
    Status(ReceiverStatus),
}

/// The change to a file in the output folder for which the `--exec` command runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileEvent {
    Received,
    Removed,
}

/// A run of the `--exec` command that is due for one file. Confirm its receipt once it has run.
#[derive(Debug)]
pub struct DueCommand {
    pub event: FileEvent,
    pub path: FilePath,
    pub receipt: Receipt,
}

/// A token to confirm once a page's content has been printed or a command has run. If it is dropped
/// unconfirmed, the next run repeats that output.
#[derive(Default)]
pub struct Receipt(Option<Box<dyn FnOnce() + Send>>);

impl Receipt {
    pub(super) fn new(record: impl FnOnce() + Send + 'static) -> Self {
        Self(Some(Box::new(record)))
    }

    /// Records in the state folder, if there is one, that the output has happened.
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
