//! Publishing again whenever the system says that something has changed.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Error, Result};
use notify::event::{AccessKind, AccessMode, CreateKind, ModifyKind};
use notify::{Event, EventKind, RecursiveMode, Watcher};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::gate::QUIET;
use super::local::{Identity, Stamp};
use super::outcome::Outcome;
use super::round::{Publisher, Watch, now};
use super::voice::Voice;
use crate::client;
use crate::units::SlotDuration;

const RETRY: Duration = Duration::from_secs(2);
/// Some changes bring no notification: a link that is pointed elsewhere, or a write from another machine.
const RESCAN: Duration = Duration::from_secs(30);
/// Rounds that send nothing take no more than one part in this many of the time.
const SPARE_TIME: u32 = 4;

/// Ends only on an error of the first round. `tell` gets that round, and each that changes something.
pub async fn run(
    mut publisher: Publisher,
    mut tell: impl FnMut(&Outcome) -> Result<()>,
) -> Result<()> {
    let (sender, mut events) = mpsc::unbounded_channel();
    let mut watcher = notify::recommended_watcher(move |event| drop(sender.send(event)))?;
    let mut watched = HashMap::new();
    let mut has_told = false;
    // The server may not be up yet, and what is written meanwhile must not go unnoticed. The first round reports any fault.
    if let Ok(found) = publisher.rules.find(
        SlotDuration::from_micros(1_000).map_err(Error::msg)?,
        &mut Voice::silent(),
    ) {
        (publisher.watch.folders, publisher.watch.named) = (found.folders, found.named);
        renew(&mut watcher, &mut watched, &publisher.watch);
    }
    loop {
        let started = Instant::now();
        let is_first = !publisher.watch.has_published;
        let outcome = publisher.round().await;
        let mut earliest = Instant::now();
        match outcome {
            // The first round may hold everything, as when the files have only just been written.
            Ok(outcome) if outcome.changes.is_empty() && (has_told || outcome.held > 0) => {
                earliest += (SPARE_TIME - 1) * started.elapsed();
            }
            Ok(outcome) => {
                tell(&outcome)?;
                has_told = true;
            }
            Err(error)
                if is_first && !error.downcast_ref().is_some_and(client::Error::may_pass) =>
            {
                return Err(error);
            }
            Err(error) => {
                publisher
                    .voice
                    .warn(format!("trying again, after this: {error:#}"));
                sleep(RETRY).await;
                publisher.watch.again_at = Some(now());
            }
        }
        let watch = &mut publisher.watch;
        let wanted = watch
            .again_at
            .take()
            .map_or(RESCAN, |time| time.saturating_sub(now()));
        let mut due = Instant::now() + wanted.min(RESCAN);
        // What happened in a folder before it was watched shows in the next round.
        if renew(&mut watcher, &mut watched, watch) {
            due = due.min(Instant::now() + QUIET);
        }
        loop {
            tokio::select! {
                Some(event) = events.recv() => {
                    if note(event, watch, &mut watched) {
                        due = due.min(Instant::now() + QUIET);
                    }
                }
                () = sleep_until(due.max(earliest)) => break,
            }
        }
        while let Ok(event) = events.try_recv() {
            note(event, watch, &mut watched);
        }
    }
}

/// Watches each folder by itself, so that one which cannot be watched is alone in being left to the rescan.
/// Editors save a file by replacing it, so a single file is watched through its folder. Returns whether any folder is new.
fn renew(
    watcher: &mut impl Watcher,
    watched: &mut HashMap<PathBuf, Identity>,
    watch: &Watch,
) -> bool {
    let parents = watch.named.iter().filter_map(|file| file.parent());
    let mut wanted = HashMap::new();
    for folder in watch.folders.iter().map(PathBuf::as_path).chain(parents) {
        if !wanted.contains_key(folder)
            && let Ok(found) = folder.metadata()
        {
            wanted.insert(folder.to_owned(), Stamp::of(&found).identity);
        }
    }
    for (folder, _) in watched.extract_if(|folder, identity| wanted.get(folder) != Some(identity)) {
        watcher.unwatch(&folder).ok();
    }
    let has_new = wanted.len() > watched.len();
    for folder in wanted
        .keys()
        .filter(|folder| !watched.contains_key(*folder))
    {
        watcher.watch(folder, RecursiveMode::NonRecursive).ok();
    }
    *watched = wanted;
    has_new
}

/// Returns whether the event calls for a round.
fn note(
    event: notify::Result<Event>,
    watch: &mut Watch,
    watched: &mut HashMap<PathBuf, Identity>,
) -> bool {
    let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
        return true;
    };
    let mut matters = false;
    for path in event.paths {
        let is_in_folder = path
            .parent()
            .is_some_and(|folder| watch.folders.contains(folder));
        if !is_in_folder && !watch.named.contains(&path) && !watched.contains_key(&path) {
            continue;
        }
        match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => watch.gate.notify(path, false, now()),
            // Its writer has opened it and written nothing yet.
            EventKind::Create(CreateKind::File)
                if path.metadata().is_ok_and(|file| file.len() == 0) =>
            {
                watch.gate.notify(path, false, now());
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                watch.gate.notify(path, true, now())
            }
            EventKind::Modify(ModifyKind::Name(_)) | EventKind::Remove(_) => {
                // A folder that is made in the place of another can get the same inode.
                if let Some(identity) = watched.get_mut(&path) {
                    *identity = Identity::default();
                }
                watch.gate.notify(path, true, now());
            }
            EventKind::Access(_) => continue,
            _ => {}
        }
        matters = true;
    }
    matters
}

#[cfg(test)]
mod tests {
    use notify::event::DataChange;

    use super::*;

    #[test]
    fn what_lies_beside_a_list_is_not_watched_and_calls_for_no_round() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("unreadable")).unwrap();
        let (mut watch, mut watched) = (Watch::default(), HashMap::new());
        watch.named.insert(folder.path().join("list.csv"));
        let mut watcher = notify::NullWatcher;
        assert!(renew(&mut watcher, &mut watched, &watch));
        assert!(!renew(&mut watcher, &mut watched, &watch));
        assert!(watched.keys().eq([folder.path()]));
        for (name, matters) in [
            ("list.csv", true),
            ("publish.log", false),
            ("unreadable", false),
        ] {
            let written = Event::new(EventKind::Modify(ModifyKind::Data(DataChange::Any)));
            let event = Ok(written.add_path(folder.path().join(name)));
            assert_eq!(note(event, &mut watch, &mut watched), matters, "{name}");
        }
    }
}
