//! The state that watch mode keeps between rounds.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

use super::debounce::Debouncer;
use super::local::FileStamp;
use super::report::{ContentSummary, FileAction};

/// How soon watch mode tries again after a file could not be read or was refused, or after inotify
/// ran out of resources.
pub(super) const FILE_RETRY_DELAY: Duration = Duration::from_secs(5);

/// Returns the wall-clock time as a duration since the Unix epoch, comparable with file times.
pub fn now() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}

/// The state that the publisher keeps from one round to the next in watch mode.
#[derive(Default)]
pub struct WatchState {
    pub(super) debouncer: Debouncer,
    /// A cache of checksums by canonical path. A file is read again only when its stamp changes.
    pub(super) summaries: HashMap<PathBuf, (FileStamp, ContentSummary)>,
    /// The Unix time at which to run another round even if no file changes. `None` if no such round
    /// was requested.
    pub(super) next_round_at: Option<Duration>,
    /// The canonical paths of the folders to watch: those that the last round walked, and any that
    /// were created in them since.
    pub(super) folders: HashSet<PathBuf>,
    /// The canonical paths that the user, a list or a playlist named directly. Each is watched
    /// through its parent folder.
    pub(super) single_files: HashSet<PathBuf>,
    /// Whether any round has run to its end, even one that changed nothing.
    pub(super) has_published: bool,
    pub(super) overtaking: Overtaking,
}

/// The changes that may overtake a long round, and those that have; see `overtake.rs`.
#[derive(Default)]
pub struct Overtaking {
    /// The canonical paths that have changed, and have not been looked at for overtaking yet.
    pub changed: HashSet<PathBuf>,
    /// When to look at `changed` next. `None` if there is no need.
    pub due: Option<Instant>,
    /// The paths on air that have overtaken since the round listed the local files. The round
    /// leaves them alone, since it knows only their older state.
    pub sent: HashSet<String>,
    /// The changes that have overtaken, and are not in a report yet.
    pub unreported: Vec<FileAction>,
}

impl Overtaking {
    /// Asks for a look at the changed paths after `time`, unless an earlier one is due.
    pub fn request_in(&mut self, time: Duration) {
        let wanted = Instant::now() + time;
        self.due = Some(self.due.map_or(wanted, |due| due.min(wanted)));
    }
}

impl WatchState {
    /// Asks for another round after `time`, unless an earlier one is already requested.
    pub(super) fn request_round_in(&mut self, time: Duration) {
        self.next_round_at = Some(
            self.next_round_at
                .unwrap_or(Duration::MAX)
                .min(now() + time),
        );
    }
}
