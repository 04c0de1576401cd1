//! Publishing again whenever the system says that something has changed.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use notify::event::{AccessKind, AccessMode, CreateKind, ModifyKind};
use notify::{Event, EventKind, RecursiveMode, Watcher};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::options::Publish;
use super::output;
use super::round::Publisher;
use crate::cli::input::folder_of;
use crate::cli::{process, terminal, wording};

/// A file counts as written once nothing has happened to it for this long.
const QUIET: Duration = Duration::from_millis(500);
/// Linux tells when a writer closes a file. One that keeps it open gets this long.
const QUIET_WHILE_OPEN: Duration =
    Duration::from_secs(if cfg!(target_os = "linux") { 30 } else { 2 });
const RETRY: Duration = Duration::from_secs(5);
/// Some changes bring no notification: a link that is pointed elsewhere, or a write from another machine.
const RESCAN: Duration = Duration::from_secs(30);

pub async fn run(options: &Publish, mut publisher: Publisher<'_>) -> Result<()> {
    let mut stop = pin!(process::stop_signal()?);
    let (sender, mut events) = mpsc::unbounded_channel();
    let mut watcher = notify::recommended_watcher(move |event| drop(sender.send(event)))?;
    for (path, mode) in watched(options) {
        watcher
            .watch(&real(&path), mode)
            .with_context(|| format!("cannot watch {}", path.display()))?;
    }
    let first = publisher.round(&|_| false).await?;
    renew(&mut watcher, options, &publisher);
    output::print(&first, options)?;

    // Each path that has changed, with the time from which it counts as written.
    let mut changed = HashMap::<PathBuf, Instant>::new();
    let mut again_at = after(first.held_for);
    let mut last_error = String::new();
    loop {
        let next = changed.values().copied().fold(again_at, Instant::min);
        tokio::select! {
            biased;
            () = &mut stop => return Ok(()),
            Some(event) = events.recv() => {
                note(event, &mut changed, &mut again_at);
                continue;
            }
            () = sleep_until(next) => {}
        }
        for (path, _) in changed.extract_if(|_, written_at| *written_at <= Instant::now()) {
            publisher.forget_sum(&path);
        }
        renew(&mut watcher, options, &publisher);
        let is_being_written =
            |source: &Path| !changed.is_empty() && changed.contains_key(&real(source));
        let outcome = tokio::select! {
            () = &mut stop => return Ok(()),
            outcome = publisher.round(&is_being_written) => outcome,
        };
        again_at = match outcome {
            Ok(outcome) => {
                last_error.clear();
                if !outcome.changes.is_empty() {
                    output::print(&outcome, options)?;
                }
                after(outcome.held_for)
            }
            Err(error) => {
                let error = wording::for_the_command_line(&format!("{error:#}; trying again"));
                if error != last_error {
                    terminal::warn(&error);
                    last_error = error;
                }
                Instant::now() + RETRY
            }
        };
    }
}

/// When the next round is due if nothing changes.
fn after(held_for: Option<Duration>) -> Instant {
    Instant::now() + held_for.unwrap_or(RESCAN).min(RESCAN)
}

/// A watch stays with a folder that is moved away, so the one that now has its name needs another.
/// A list's files may lie outside its folder. What cannot be watched is left to the rescan.
fn renew(watcher: &mut impl Watcher, options: &Publish, publisher: &Publisher) {
    let mut roots = Vec::new();
    for (path, mode) in watched(options) {
        let root = real(&path);
        drop(watcher.watch(&root, mode));
        roots.push(root);
    }
    let outside: HashSet<&Path> = publisher
        .sources()
        .filter(|source| !roots.iter().any(|root| source.starts_with(root)))
        .filter_map(|source| source.parent())
        .collect();
    for folder in outside {
        drop(watcher.watch(folder, RecursiveMode::NonRecursive));
    }
}

/// Editors save a file by replacing it, so a single file is watched through its folder.
fn watched(options: &Publish) -> Vec<(PathBuf, RecursiveMode)> {
    let given = options.paths.iter().map(|path| match path.is_dir() {
        true => (path.clone(), RecursiveMode::Recursive),
        false => (folder_of(path).into(), RecursiveMode::NonRecursive),
    });
    given
        .chain(
            options
                .list
                .iter()
                .map(|list| (folder_of(list).into(), RecursiveMode::Recursive)),
        )
        .collect()
}

/// The name that the system's notifications give.
fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

fn note(
    event: notify::Result<Event>,
    changed: &mut HashMap<PathBuf, Instant>,
    again_at: &mut Instant,
) {
    let now = Instant::now();
    let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
        *again_at = now + QUIET;
        return;
    };
    for path in event.paths {
        let written_at = match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => now + QUIET_WHILE_OPEN,
            // Its writer has opened it and written nothing yet.
            EventKind::Create(CreateKind::File)
                if path.metadata().is_ok_and(|file| file.len() == 0) =>
            {
                now + QUIET_WHILE_OPEN
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write)) | EventKind::Remove(_) => {
                now + QUIET
            }
            EventKind::Modify(ModifyKind::Name(_)) => now + QUIET,
            EventKind::Access(_) => continue,
            _ => changed
                .get(&path)
                .map_or(now + QUIET, |known| (now + QUIET).max(*known)),
        };
        changed.insert(path, written_at);
    }
}
