//! Why the service did not do as asked.

use std::sync::Arc;

use crate::file::FilePath;
use crate::file::fit::{Trial, UnplacedFile};
use crate::limits;
use crate::page::Name;
use crate::schedule::{PageId, Refusal, Window};
use crate::text::counted;

const NAME_TAKEN_CURE: &str = "choose another name, or change that page with lacecast register --replace or lacecast apply (POST /v1/pages/apply)";

#[derive(Clone, Debug, thiserror::Error)]
pub enum Rejection {
    /// `holder` is `None` when the other page is earlier in the same request.
    #[error("name {:?} is taken by {} with a window of {window} slots, and this one differs from it; {}", name.as_str(),
            holder.map_or("an earlier page of the batch".into(), |id| format!("page {id}")),
            holder.map_or("rename or remove one", |_| NAME_TAKEN_CURE))]
    NameTaken {
        index: usize,
        name: Name,
        holder: Option<PageId>,
        window: Window,
    },
    #[error("{refusal}")]
    Refused { index: usize, refusal: Refusal },
    #[error("the service would hold more than {0} pages; retire some, or raise max_pages")]
    TooManyPages(u64),
    #[error(
        "the database's encoding, {encoding}, has no {character:?}; leave that character out, or move to a UTF8 database with lacecast copy"
    )]
    Unstorable {
        index: usize,
        in_name: bool,
        character: char,
        encoding: String,
    },
    #[error(
        "{0} retired pages are still in memory, which is the limit; each leaves {minutes} minutes after its end, so retry then",
        minutes = limits::PAST.as_secs() / 60
    )]
    TooManyRetired(u64),
    #[error("until has passed, or comes before a change could take effect; give a later time")]
    Over { index: usize },
    #[error("the page would end before its first turn on air; {cure}")]
    NeverOnAir { index: usize, cure: String },
    #[error(
        "the page is on air already, and from lies ahead; leave from out, or retire the page first"
    )]
    Started { index: usize },
    #[error("page {id} has been replaced by page {by}; change that one")]
    Replaced { id: PageId, by: PageId },
    #[error("page {id} is a strand of the file {:?}; change or remove that file", path.as_str())]
    Strand { id: PageId, path: FilePath },
    #[error("there is no file {:?}; list them at /v1/files", .0.as_str())]
    UnknownFile(FilePath),
    #[error("{detail}")]
    NoRoom {
        detail: String,
        shortest_window: Option<Window>,
    },
    #[error(
        "the service holds {} files, which is the limit; remove some",
        limits::FILES
    )]
    TooManyFiles,
    #[error("paths {:?} and {:?} would make one name both a file and a folder; remove or rename one", .0.as_str(), .1.as_str())]
    PathClash(FilePath, FilePath),
    #[error(
        "the request's condition rules out the file as it is now; get it again, and send its ETag with the quotes"
    )]
    StaleFile,
    #[error(
        "that version of the file has been replaced, and its bytes are gone; get the file again"
    )]
    VersionGone,
    #[error("the upload took over {} s for one MiB; send it again, faster", limits::UPLOAD_TIME.as_secs())]
    UploadLapsed,
    #[error(
        "the database's disk has no room for this, beside the little that the server needs to work; remove some files, whose space is free a few seconds later, end any long reader of the database such as a backup, or free space on that disk"
    )]
    DiskFull,
    #[error("page {0} was retired, and its record has been deleted since, as keep_retired asks")]
    ForgottenPage(PageId),
    /// It never reaches a client: the service compares, and asks again.
    #[error("a content has changed since it was compared")]
    CompareAgain,
    #[error("there is no page {0}; list them at /v1/pages")]
    UnknownPage(PageId),
    #[error("page {0} is retired and can no longer change; register a new page")]
    Retired(PageId),
    #[error(
        "the content is at version {0}, which the request's condition rules out; get it again, and send its ETag with the quotes"
    )]
    Stale(u64),
    #[error("this server has not seen revision {0} yet; retry, or ask another")]
    RevisionNotReached(u64),
    #[error(
        "the changes since revision {0} are no longer known here; start from a snapshot, by leaving since out"
    )]
    ChangesForgotten(u64),
    #[error(
        "the service never had the revision {0} that you saw, as after a restore; drop your copy, and start from a snapshot by leaving since out"
    )]
    AnotherPast(u64),
    #[error("too many writes are queued; retry in a moment")]
    Busy,
    #[error("the server is shutting down; retry when it is back")]
    ShuttingDown,
    #[error("the database is not available ({0}); the same request is safe to retry")]
    Unavailable(Arc<str>),
}

impl Rejection {
    /// For files that do not fit the trial's schedule.
    pub fn no_room(trial: &Trial, unplaced_files: &[UnplacedFile]) -> Self {
        let shortest_window = trial.shortest_window(unplaced_files);
        let cure = match shortest_window {
            Some(window) => {
                // Not rounded: a longer window does not always fit where a shorter one does.
                let micros = trial.slot.times(window.get().into()).0;
                format!(
                    "the shortest window that fits now is {window} slots ({} s)",
                    micros as f64 / 1e6
                )
            }
            None => "no window fits now, so remove something or allow more channels".into(),
        };
        let needed: f64 = unplaced_files.iter().map(UnplacedFile::share).sum();
        Self::NoRoom {
            detail: format!(
                "there is no room for {} that would take {:.0}% of a channel; {cure}",
                counted(unplaced_files.len() as u64, "file"),
                100.0 * needed
            ),
            shortest_window,
        }
    }

    /// Returns the message as a cause and a cure, if the cure names a route or a setting and so
    /// reads differently on the command line. Otherwise returns the whole message and `None`.
    pub fn cause_and_cure(&self) -> (String, Option<String>) {
        let message = self.to_string();
        let parts = match self {
            // A name or a path in these causes may hold a semicolon, and their cures hold none.
            Self::NameTaken {
                holder: Some(_), ..
            }
            | Self::TooManyPages(_)
            | Self::UnknownFile(_)
            | Self::UnknownPage(_) => message.rsplit_once("; "),
            // This cause holds no semicolon, and its cure may.
            Self::Refused { .. } if self.setting_to_raise().is_some() => message.split_once("; "),
            _ => None,
        };
        match parts {
            Some((cause, cure)) => (cause.into(), Some(cure.into())),
            None => (message, None),
        }
    }

    /// Returns the name of the server's setting that the message suggests raising, if any.
    pub fn setting_to_raise(&self) -> Option<&'static str> {
        match self {
            Self::TooManyPages(_) => Some("max_pages"),
            Self::Refused {
                refusal:
                    Refusal::NoCapacity {
                        shortest_window: None,
                        ..
                    },
                ..
            } => Some("max_channels"),
            _ => None,
        }
    }

    /// Which page of a request is at fault.
    pub fn index(&self) -> Option<usize> {
        match self {
            Self::NameTaken { index, .. }
            | Self::Refused { index, .. }
            | Self::Unstorable { index, .. }
            | Self::Over { index }
            | Self::NeverOnAir { index, .. }
            | Self::Started { index } => Some(*index),
            _ => None,
        }
    }
}

impl From<anyhow::Error> for Rejection {
    fn from(error: anyhow::Error) -> Self {
        Self::Unavailable(format!("{error:#}").into())
    }
}
