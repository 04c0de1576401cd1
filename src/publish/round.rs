//! One round of publishing: compare the local files with those on air, check that they fit, and
//! send the differences.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use anyhow::{Context, Error, Result, bail};

use super::debounce::QUIET_TIME;
use super::film_check;
use super::local::LocalFile;
use super::notifier::Notifier;
use super::report::{RoundReport, ServerInfo, WantedFile};
use super::reporter::Reporter;
use super::requests::{self, is_refusal};
use super::rules::{FileRules, FoundFiles};
use super::watch_state::{FILE_RETRY_DELAY, WatchState, now};
use super::writers::OpenFiles;
use crate::api::files::{FileBody, FilePlan};
use crate::bad_input::BadInput;
use crate::client::Client;
use crate::text::listed;
use crate::units::SlotDuration;

/// Makes the server's files under one prefix match a set of local files.
///
/// The publisher owns the [`FileRules`] that select the files, the HTTP client, and the
/// [`WatchState`] that is kept between rounds. The server is the only record of what has been
/// published: each round lists the files on air afresh, so it is safe to run again after any
/// failure.
///
/// # Use
///
/// Fill in the fields, with a default `watch` and `notifier`. To publish once, call
/// [`Publisher::round`]. To keep publishing, set `is_watching` and pass the publisher to
/// [`super::watch::run`].
///
/// # The steps of a round
///
/// 1. Fetch the server's status, which has the slot duration that turns windows into slots.
/// 2. `find_files` lists the local files, and takes a `FileStamp` of each.
/// 3. `compare_all` checksums each file, and compares it with the version on air. Watch mode holds
///    back a file that may be half written, and a change that would cut off a version before
///    receivers have had one window to get it.
/// 4. With `prunes`, the files on air that have no local file are picked for removal. A provider's
///    token picks only those under the provider's prefix.
/// 5. `plan` asks the server whether everything fits, and in which order to upload.
/// 6. `send` makes the removals, which free capacity, and then the uploads. Small files share
///    requests, but a round may take many, and so is not atomic.
///
/// In watch mode, a change to a file with a short window can overtake these steps; see
/// `overtake.rs`.
///
/// # What must stay true
///
/// - A mix of two versions of a file never goes on air. The stamp is checked again after the file
///   is read, and the server checks each upload against the checksum.
/// - If the plan is refused, nothing is sent. The exception is watch mode, after the first round or
///   while a removal is held back: each file is then tried alone, as is one that overtakes.
/// - A file or folder that cannot be read is never taken for deleted, and finding no files at all
///   is an error when pruning. So a folder that is suddenly empty does not take everything off the
///   air.
/// - Once watch mode is running, an error in one file does not hold up the others.
pub struct Publisher {
    pub rules: FileRules,
    pub client: Client,
    pub reporter: Reporter,
    /// Whether to remove the files on air under the prefix that have no local file (`--prune`).
    pub prunes: bool,
    /// Whether to only report the changes, without making them (`--dry-run`).
    pub is_dry_run: bool,
    /// Whether this is watch mode (`--watch`), which holds back files that may be half written, and
    /// carries on after an error in one file.
    pub is_watching: bool,
    pub watch: WatchState,
    pub notifier: Notifier,
}

/// The result of comparing all local files with those on air.
#[derive(Default)]
struct Comparison {
    /// The local files, changed or not, apart from those that are held back.
    wanted: Vec<WantedFile>,
    /// The files on air that are to be removed now.
    removed: Vec<FileBody>,
    /// How many files on air have no local file, and stay because pruning is off.
    unlisted: usize,
    held_changes: usize,
    held_removals: usize,
    /// The canonical paths of the held files that may overtake the rest of the round.
    held_urgent: Vec<PathBuf>,
}

impl Publisher {
    /// Runs one round: finds the local files, compares them with those on air, and sends the
    /// differences. After an error, some of the changes may have been made.
    pub async fn round(&mut self) -> Result<RoundReport> {
        let server = requests::server_info(&self.client).await?;
        let compared = self.compare_all(&server).await?;
        let (wanted, removed) = (&compared.wanted, &compared.removed);
        film_check::check(
            &self.client,
            &self.rules,
            wanted,
            removed,
            &mut self.reporter,
        )
        .await?;
        let plan = self.plan(&compared, &server).await?;
        self.watch.overtaking.changed.extend(compared.held_urgent);
        self.watch.overtaking.request_in(QUIET_TIME);
        let mut changes = self.send(wanted, &plan, removed).await?;

        let overtaken = std::mem::take(&mut self.watch.overtaking.unreported);
        let overtaken_paths: HashSet<_> = overtaken.iter().map(|change| &*change.path).collect();
        let is_unchanged = |file: &&WantedFile| {
            file.action.is_none() && !overtaken_paths.contains(file.local.path.as_str())
        };
        let unchanged = wanted.iter().filter(is_unchanged).count();
        changes.extend(overtaken);
        changes.sort_by(|a, b| a.path.cmp(&b.path));
        self.reporter.end_round();
        self.watch.debouncer.end_round(now());
        self.watch.has_published = true;
        Ok(RoundReport {
            changes,
            unchanged,
            unlisted: compared.unlisted,
            channels: plan.channels,
            max_channels: server.status.max_channels,
            used: plan.used,
            rate_bps: server.status.rate_bps,
            slot_duration_us: server.slot.micros(),
            held: compared.held_changes + compared.held_removals,
        })
    }

    /// Finds the local files, compares each with its version on air, and picks the removals.
    async fn compare_all(&mut self, server: &ServerInfo) -> Result<Comparison> {
        let (local, unread) = self.find_files(server.slot)?;
        self.watch.overtaking.sent.clear();
        // Scan after taking the stamps and before computing the checksums, so that a writer is
        // either seen here or changes the stamp.
        let writers = self.is_watching.then(OpenFiles::scan);
        let (client, prefix) = (self.client.clone(), self.rules.prefix.clone());
        let on_air = self.with_overtaking(client.files(&prefix), &[]).await?;
        let mut others: BTreeMap<_, _> = on_air
            .into_iter()
            .map(|file| (file.path.clone(), file))
            .collect();

        let mut compared = Comparison::default();
        let reading = (self.reporter.transfer)(local.iter().map(|file| file.stamp.size).sum())
            .with_message("comparing");
        for file in local {
            self.overtake_if_due(&[]).await;
            let urgent_path = self
                .may_overtake(&file, server.slot)
                .then(|| file.real.clone());
            let old = others.remove(file.path.as_str());
            reading.inc(file.stamp.size);
            let decided = match &writers {
                Some(writers) => self.compare_if_ready(file, old.as_ref(), writers, server),
                None => self.compare(file, old.as_ref(), false, server).map(Some),
            };
            match decided {
                Ok(Some(file)) => compared.wanted.push(file),
                Ok(None) => {
                    compared.held_changes += 1;
                    compared.held_urgent.extend(urgent_path);
                }
                Err(fault) => self.handle_file_error(fault)?,
            }
        }
        drop(reading);

        let own_prefix = server.status.caller_prefix.as_deref().unwrap_or_default();
        others.retain(|path, _| path.starts_with(own_prefix) && !self.is_under_any(path, &unread));
        for old in others.into_values() {
            if !self.prunes {
                compared.unlisted += 1;
            } else if !self.is_watching || self.may_remove(&old, server) {
                compared.removed.push(old);
            } else {
                compared.held_removals += 1;
            }
        }
        Ok(compared)
    }

    /// Asks the server whether the changes fit, and in which order to upload them. If watch mode
    /// has nothing to send, or may go on after a refusal, the files keep their own order.
    async fn plan(&mut self, compared: &Comparison, server: &ServerInfo) -> Result<FilePlan> {
        let (wanted, removed) = (&compared.wanted, &compared.removed);
        let unplanned = || FilePlan {
            channels: server.status.channels,
            used: server.status.used,
            order: (0..wanted.len()).collect(),
        };
        let has_published = self.watch.has_published;
        if has_published && removed.is_empty() && wanted.iter().all(|file| file.action.is_none()) {
            return Ok(unplanned());
        }
        let client = self.client.clone();
        let planning = requests::plan(&client, wanted, removed, server);
        match self.with_overtaking(planning, &[]).await {
            // One file that does not fit must not hold up the others, so each is tried alone. That
            // also applies to a first round with a held removal, which may yet make room.
            Err(error) if (has_published || compared.held_removals > 0) && is_refusal(&error) => {
                Ok(unplanned())
            }
            plan => plan.with_context(|| match &self.watch.overtaking.unreported[..] {
                [] => "nothing was sent".into(),
                sent => {
                    let paths: Vec<_> = sent.iter().map(|change| &change.path).collect();
                    format!(
                        "nothing was sent but {}, which changed meanwhile",
                        listed(&paths)
                    )
                }
            }),
        }
    }

    /// Returns the local files to publish, and the paths on air of the files and folders that could
    /// not be read. Also records which paths to watch.
    fn find_files(&mut self, slot: SlotDuration) -> Result<(Vec<LocalFile>, HashSet<String>)> {
        let FoundFiles {
            files,
            faults,
            folders,
            single_files,
        } = self.rules.find(slot, &mut self.reporter)?;
        let mut unread = HashSet::new();
        for (path, fault) in faults {
            if files.is_empty() && !self.watch.has_published {
                return Err(fault);
            }
            self.handle_file_error(fault)?;
            unread.insert(path);
        }
        (self.watch.folders, self.watch.single_files) = (folders, single_files);
        let present: HashSet<_> = files.iter().map(|file| &file.real).collect();
        self.watch
            .summaries
            .retain(|real, _| present.contains(real));
        if files.is_empty() && unread.is_empty() && (self.prunes || !self.is_watching) {
            bail!(BadInput(
                "there are no files to publish, so nothing was changed".into()
            ));
        }
        self.rules.warn(&files, slot, &mut self.reporter);
        Ok((files, unread))
    }

    /// Whether a path on air is one of `places`, or lies inside one. The prefix itself, as a place,
    /// covers every path.
    fn is_under_any(&self, path: &str, places: &HashSet<String>) -> bool {
        let mut folders = path.match_indices('/').map(|(end, _)| &path[..end]);
        places.contains(path)
            || places.contains(&self.rules.prefix)
            || folders.any(|folder| places.contains(folder))
    }

    /// Handles an error that concerns one file. Watch mode warns, requests a retry and returns
    /// `Ok`. Otherwise the error is returned, and ends the round.
    pub(super) fn handle_file_error(&mut self, fault: Error) -> Result<()> {
        if !self.is_watching {
            return Err(fault);
        }
        self.watch.request_round_in(FILE_RETRY_DELAY);
        self.reporter.warn(format!(
            "{fault:#}. It stays as it is on air, and the other files go on"
        ));
        Ok(())
    }
}
