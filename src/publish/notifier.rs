//! Subscribes to the system's notifications of changed files, and passes them to the debouncer.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use notify::event::{AccessKind, AccessMode, CreateKind, ModifyKind, RenameMode};
use notify::{
    Config, ErrorKind, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
};
use rustix::io::Errno;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use walkdir::WalkDir;

use super::local::{FileIdentity, FileStamp};
use super::reporter::Reporter;
use super::watch_state::{FILE_RETRY_DELAY, WatchState, now};

/// One notification from the system, or its report that some have been lost.
pub type Notification = notify::Result<Event>;

/// Owns the operating system's watches (inotify on Linux) on the folders being published.
///
/// Call `update_watches` after each round, and `handle_event` with each notification from `next` or
/// `try_next`. None comes before the first `update_watches`.
pub struct Notifier {
    sender: UnboundedSender<Notification>,
    receiver: UnboundedReceiver<Notification>,
    /// The system's watcher. `None` until one has been created successfully.
    watcher: Option<RecommendedWatcher>,
    /// The folders being watched, each with its identity, to notice when one is replaced.
    watched: BTreeMap<PathBuf, FileIdentity>,
}

impl Default for Notifier {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self {
            sender,
            receiver,
            watcher: None,
            watched: BTreeMap::new(),
        }
    }
}

impl Notifier {
    /// Waits for the next notification.
    pub async fn next(&mut self) -> Notification {
        self.receiver
            .recv()
            .await
            .expect("the notifier holds a sender")
    }

    /// Returns the next notification, if one is waiting.
    pub fn try_next(&mut self) -> Option<Notification> {
        self.receiver.try_recv().ok()
    }

    /// Watches the folders of the last round and no others, and returns whether any is newly
    /// watched. A folder that cannot be watched is reported, and tried again by the next call.
    ///
    /// Editors save a file by replacing it, so a single file is watched through its folder.
    pub fn update_watches(&mut self, watch: &mut WatchState, reporter: &mut Reporter) -> bool {
        let parents = watch.single_files.iter().filter_map(|file| file.parent());
        let mut wanted = BTreeMap::new();
        for folder in watch.folders.iter().map(PathBuf::as_path).chain(parents) {
            if !wanted.contains_key(folder)
                && let Ok(found) = folder.metadata()
            {
                wanted.insert(folder.to_owned(), FileStamp::of(&found).identity);
            }
        }
        let is_stale = |folder: &PathBuf, old: &mut FileIdentity| wanted.get(folder) != Some(old);
        for (folder, _) in self.watched.extract_if(.., is_stale) {
            if let Some(watcher) = &mut self.watcher {
                watcher.unwatch(&folder).ok();
            }
        }
        wanted.retain(|folder, _| !self.watched.contains_key(folder));
        let (mut has_new, mut first_fault) = (false, None);
        for (folder, identity) in wanted {
            let Err(error) = self.add(&folder, identity) else {
                has_new = true;
                continue;
            };
            if let Some((what, sysctl)) = exhausted_limit(&error) {
                first_fault = Some(format!(
                    "inotify has no {what} left; raise the sysctl fs.inotify.{sysctl}"
                ));
                watch.request_round_in(FILE_RETRY_DELAY);
                break;
            } else if !matches!(error.kind, ErrorKind::PathNotFound) {
                first_fault.get_or_insert(format!("a folder cannot be watched: {error}"));
            }
        }
        if let Some(fault) = first_fault {
            reporter.warn(format!(
                "{fault}. Changes can take 30 s or more to go out until a later try succeeds"
            ));
        }
        has_new
    }

    /// Starts watching one folder, without its subfolders. Creates the system's watcher if needed.
    fn add(&mut self, folder: &Path, identity: FileIdentity) -> notify::Result<()> {
        let watcher = match &mut self.watcher {
            Some(watcher) => watcher,
            none => {
                let sender = self.sender.clone();
                // A round reads every file, and notifications of that would overflow the queue.
                let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
                let config = Config::default().with_event_kinds(kinds);
                none.insert(RecommendedWatcher::new(
                    move |event| drop(sender.send(event)),
                    config,
                )?)
            }
        };
        watcher.watch(folder, RecursiveMode::NonRecursive)?;
        self.watched.insert(folder.into(), identity);
        Ok(())
    }

    /// Watches a new folder and its subfolders without waiting for a round, because a file whose
    /// close is not notified is held back for 30 s. `update_watches` later drops excluded folders,
    /// and reports any error.
    fn add_new_folder(&mut self, folder: &Path, watch: &mut WatchState) {
        let entries = WalkDir::new(folder).follow_root_links(false).into_iter();
        for entry in entries
            .filter_entry(|entry| entry.file_type().is_dir())
            .flatten()
        {
            if let Ok(found) = entry.metadata()
                && self
                    .add(entry.path(), FileStamp::of(&found).identity)
                    .is_ok()
            {
                watch.folders.insert(entry.into_path());
            }
        }
    }

    /// Records a file system event in the debouncer, and returns whether it calls for a new round.
    pub fn handle_event(&mut self, event: Notification, watch: &mut WatchState) -> bool {
        let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
            // Events were lost, so any file may have been opened again.
            watch.debouncer.forget_events(Path::new("/"));
            return true;
        };
        // This event repeats a `From` and a `To`, which have been handled.
        if let (EventKind::Modify(ModifyKind::Name(RenameMode::Both)), [from, to]) =
            (event.kind, &event.paths[..])
        {
            watch.debouncer.rename(from, to);
            return false;
        }
        let mut matters = false;
        for path in event.paths {
            let is_in_folder = path
                .parent()
                .is_some_and(|folder| watch.folders.contains(folder));
            if !is_in_folder
                && !watch.single_files.contains(&path)
                && !self.watched.contains_key(&path)
            {
                continue;
            }
            let changed = path.clone();
            match event.kind {
                EventKind::Modify(ModifyKind::Data(_)) => {
                    watch.debouncer.record_event(path, false, now())
                }
                // The writer has opened the file and written nothing yet.
                EventKind::Create(CreateKind::File)
                    if path.metadata().is_ok_and(|file| file.len() == 0) =>
                {
                    watch.debouncer.record_event(path, false, now());
                }
                EventKind::Create(CreateKind::Folder) => {
                    watch.debouncer.forget_events(&path);
                    self.add_new_folder(&path, watch);
                }
                EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                    watch.debouncer.record_event(path, true, now())
                }
                EventKind::Modify(ModifyKind::Name(_)) | EventKind::Remove(_) => {
                    // A folder that is made in the place of another can get the same inode.
                    if let Some(identity) = self.watched.get_mut(&path) {
                        *identity = FileIdentity::default();
                    }
                    match event.kind {
                        EventKind::Modify(ModifyKind::Name(RenameMode::From)) => {}
                        EventKind::Remove(_) => drop(watch.debouncer.forget_events(&path)),
                        // Moving a file or a folder into place is how programs say it is finished.
                        _ => {
                            watch.debouncer.forget_events(&path);
                            watch.debouncer.record_event(path, true, now());
                        }
                    }
                }
                EventKind::Access(_) => continue,
                _ => {}
            }
            watch.overtaking.changed.insert(changed);
            matters = true;
        }
        matters
    }
}

/// If the error means that an inotify limit was reached, returns the resource that ran out and the
/// name of its sysctl. A container may have further limits, in `user.max_inotify_watches` and
/// `user.max_inotify_instances`.
fn exhausted_limit(error: &notify::Error) -> Option<(&'static str, &'static str)> {
    match &error.kind {
        ErrorKind::MaxFilesWatch => Some(("watches", "max_user_watches")),
        // The limit on open files gives the same error, but then no file can be opened either.
        ErrorKind::Io(error)
            if Errno::from_io_error(error) == Some(Errno::MFILE) && File::open("/").is_ok() =>
        {
            Some(("instances", "max_user_instances"))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use notify::event::DataChange;

    use super::*;

    #[test]
    fn what_lies_beside_a_list_is_not_watched_and_calls_for_no_round() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("unreadable")).unwrap();
        let (mut watch, mut notifier) = (WatchState::default(), Notifier::default());
        watch.single_files.insert(folder.path().join("list.csv"));
        assert!(notifier.update_watches(&mut watch, &mut Reporter::silent()));
        assert!(!notifier.update_watches(&mut watch, &mut Reporter::silent()));
        assert!(notifier.watched.keys().eq([folder.path()]));
        for (name, matters) in [
            ("list.csv", true),
            ("publish.log", false),
            ("unreadable", false),
        ] {
            let written = Event::new(EventKind::Modify(ModifyKind::Data(DataChange::Any)));
            let event = Ok(written.add_path(folder.path().join(name)));
            assert_eq!(notifier.handle_event(event, &mut watch), matters, "{name}");
        }
    }

    #[test]
    fn a_new_folder_and_those_in_it_are_watched_before_the_next_round() {
        let root = tempfile::tempdir().unwrap();
        let (new, deep) = (root.path().join("new"), root.path().join("new/deep"));
        std::fs::create_dir_all(&deep).unwrap();
        let (mut watch, mut notifier) = (WatchState::default(), Notifier::default());
        watch.folders.insert(root.path().into());
        let made = Event::new(EventKind::Create(CreateKind::Folder)).add_path(new.clone());
        assert!(notifier.handle_event(Ok(made), &mut watch));
        assert!(notifier.watched.keys().eq([&new, &deep]));
    }
}
