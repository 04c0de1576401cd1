//! The errors with which the service refuses or fails a request.

use std::sync::Arc;

use crate::file::FilePath;
use crate::file::fit::{Trial, UnplacedFile};
use crate::limits;
use crate::page::Name;
use crate::schedule::{PageId, Refusal, Window};
use crate::text::counted;

/// The advice in the error for a name that a registered page already has.
const NAME_TAKEN_CURE: &str = "choose another name, or change that page with PUT /v1/names/{name}, lacecast register --replace or lacecast apply";

/// Why the service refused a request, or could not carry it out.
///
/// Each message gives the cause and the cure, and becomes the `detail` of an HTTP error. A field
/// `index` is the position of the page at fault in the request's list, counted from 0.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Rejection {
    /// A different page has the name already. `holder` is that page's id, or `None` if it comes
    /// earlier in the same request, and `window` is its window.
    #[error("name {:?} is taken by {} with a window of {window} slots, and this one differs from it; {}", name.as_str(),
            holder.map_or("an earlier page of the batch".into(), |id| format!("page {id}")),
            holder.map_or("rename or remove one", |_| NAME_TAKEN_CURE))]
    NameTaken {
        index: usize,
        name: Name,
        holder: Option<PageId>,
        window: Window,
    },
    /// The scheduler has no place for the page: the channels are full, its window is below the
    /// ladder, or one of its rules cannot be met.
    #[error("{refusal}")]
    Refused { index: usize, refusal: Refusal },
    /// The change is outside the prefix or the permissions of the caller, which is a provider.
    #[error("{detail}")]
    NotAllowed {
        index: Option<usize>,
        detail: String,
    },
    /// The change would take a provider past one of its limits.
    #[error("{0}")]
    OverLimit(String),
    /// The request would take the number of live pages over `max_pages`, which is the value held.
    #[error("the service would hold more than {0} pages; retire some, or raise max_pages")]
    TooManyPages(u64),
    /// A page has a character that the database's encoding lacks: in its name if `in_name`, and
    /// otherwise in its metadata.
    #[error(
        "the database's encoding, {encoding}, has no {character:?}; leave that character out, or move to a UTF8 database with lacecast copy"
    )]
    Unstorable {
        index: usize,
        in_name: bool,
        character: char,
        encoding: String,
    },
    /// Memory holds as many retired pages as is allowed, which is the value held.
    #[error(
        "{0} retired pages are still in memory, which is the limit; each leaves {minutes} minutes after its end, so retry then",
        minutes = limits::PAST.as_secs() / 60
    )]
    TooManyRetired(u64),
    /// The page's `until` has passed, or comes before a change could take effect.
    #[error("until has passed, or comes before a change could take effect; give a later time")]
    Over { index: usize },
    /// The page would reach its `until` before its first slot. `cure` names a window or an end that
    /// would work.
    #[error("the page would end before its first turn on air; {cure}")]
    NeverOnAir { index: usize, cure: String },
    /// The request gives a future `from` for a page that is on air already.
    #[error(
        "the page is on air already, and from lies ahead; leave from out, or retire the page first"
    )]
    Started { index: usize },
    /// Page `id` cannot be changed, because its successor `by` has replaced it.
    #[error("page {id} has been replaced by page {by}; change that one")]
    Replaced { id: PageId, by: PageId },
    /// Page `id` is one of the pages that carry the file at `path`, and can change only with that
    /// file.
    #[error("page {id} is a strand of the file {:?}; change or remove that file", path.as_str())]
    Strand { id: PageId, path: FilePath },
    /// The file at this path is why a whole batch of files was rejected.
    #[error("file {:?}: {}", .0.as_str(), .1)]
    InFile(FilePath, Box<Rejection>),
    /// No file is on air at this path.
    #[error("there is no file {:?}; list them at /v1/files", .0.as_str())]
    UnknownFile(FilePath),
    /// The files do not fit in the channels. `detail` is the whole message, and `shortest_window`
    /// is the shortest window at which they would fit, if any.
    #[error("{detail}")]
    NoRoom {
        detail: String,
        shortest_window: Option<Window>,
    },
    /// The service holds as many files as is allowed.
    #[error(
        "the service holds {} files, which is the limit; remove some",
        limits::FILES
    )]
    TooManyFiles,
    /// One of two files' paths is a folder in the other, as with `a` and `a/b`.
    #[error("paths {:?} and {:?} would make one name both a file and a folder; remove or rename one", .0.as_str(), .1.as_str())]
    PathClash(FilePath, FilePath),
    /// The request's precondition, such as `If-Match`, does not hold for the file's current
    /// version.
    #[error(
        "the request's condition rules out the file as it is now; get it again, and send its ETag with the quotes"
    )]
    StaleFile,
    /// The requested version of a file has been replaced, and its bytes are deleted.
    #[error(
        "that version of the file has been replaced, and its bytes are gone; get the file again"
    )]
    VersionGone,
    /// An upload stalled for so long that the pieces stored so far may have been deleted.
    #[error("the upload took over {} s for one MiB; send it again, faster", limits::UPLOAD_TIME.as_secs())]
    UploadTimedOut,
    /// The database's disk has too little free space for the request.
    #[error(
        "the database's disk has no room for this, beside the little that the server needs to work; remove some files, whose space is free a few seconds later, end any long reader of the database such as a backup, or free space on that disk"
    )]
    DiskFull,
    /// The page was retired, and its record has since been deleted because of `keep_retired`.
    #[error("page {0} was retired, and its record has been deleted since, as keep_retired asks")]
    ForgottenPage(PageId),
    /// A page's stored content changed after it was compared with the request's. No client sees
    /// this error: the service compares again, and resubmits the request.
    #[error("a content has changed since it was compared")]
    ContentChanged,
    /// No page has ever had this id.
    #[error("there is no page {0}; list them at /v1/pages")]
    UnknownPage(PageId),
    /// The page is retired, and so cannot be changed.
    #[error("page {0} is retired and can no longer change; register a new page")]
    Retired(PageId),
    /// The request's precondition, such as `If-Match`, does not hold for the page's content. The
    /// value is the content's current version.
    #[error(
        "the content is at version {0}, which the request's condition rules out; get it again, and send its ETag with the quotes"
    )]
    Stale(u64),
    /// The client asked for a revision that this server has not seen yet.
    #[error("this server has not seen revision {0} yet; retry, or ask another")]
    RevisionNotReached(u64),
    /// The feed no longer has the changes since this revision.
    #[error(
        "the changes since revision {0} are no longer known here; start from a snapshot, by leaving since out"
    )]
    ChangesForgotten(u64),
    /// The client's revision belongs to a history that the service does not have, as after a
    /// restore from a backup.
    #[error(
        "the service never had the revision {0} that you saw, as after a restore; drop your copy, and start from a snapshot by leaving since out"
    )]
    AnotherPast(u64),
    /// The writer's queue is full.
    #[error("too many writes are queued; retry in a moment")]
    Busy,
    #[error("the server is shutting down; retry when it is back")]
    ShuttingDown,
    /// The database failed, for the reason held.
    #[error("the database is not available ({0}); the same request is safe to retry")]
    Unavailable(Arc<str>),
}

impl Rejection {
    /// Builds the [`Rejection::NoRoom`] for files that do not fit in the trial's schedule. It says
    /// how much of a channel they need, and the shortest window that would fit.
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

    /// Returns the position of the page at fault in the request's list, counted from 0, or `None`
    /// if no one page is at fault.
    pub fn index(&self) -> Option<usize> {
        match self {
            Self::NameTaken { index, .. }
            | Self::Refused { index, .. }
            | Self::Unstorable { index, .. }
            | Self::Over { index }
            | Self::NeverOnAir { index, .. }
            | Self::Started { index } => Some(*index),
            Self::NotAllowed { index, .. } => *index,
            _ => None,
        }
    }
}

impl From<anyhow::Error> for Rejection {
    fn from(error: anyhow::Error) -> Self {
        Self::Unavailable(format!("{error:#}").into())
    }
}
