//! One round of publishing: compare the local files with those on air, check that they fit, and
//! send the differences.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::{Context, Error, Result, bail};
use jiff::Timestamp;

use super::debounce::{FileReadiness, QUIET_TIME};
use super::film_check;
use super::local::LocalFile;
use super::notifier::Notifier;
use super::report::{Action, ContentSummary, RoundReport, ServerInfo, WantedFile};
use super::reporter::Reporter;
use super::requests::{self, is_refusal};
use super::rules::{FileRules, FoundFiles};
use super::watch_state::{FILE_RETRY_DELAY, WatchState, now};
use super::writers::{OpenFiles, WriteState};
use crate::api::files::{FileBody, FilePlan};
use crate::bad_input::{BadInput, bad_file};
use crate::client::Client;
use crate::text::listed;
use crate::units::SlotDuration;

/// How soon watch mode checks again on a file that is still being written.
const OPEN_FILE_POLL: Duration = Duration::from_secs(1);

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
/// 3. `compare` checksums each file, and compares it with the version on air. In watch mode,
///    `compare_if_ready` first holds back a file that may be half written, and then a change that
///    would cut off a version before receivers have had one window to get it.
/// 4. With `prunes`, the files on air that have no local file are picked for removal. A
///    provider's token picks only those under the provider's prefix.
/// 5. The server is asked for a plan: whether everything fits, and in which order to upload.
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

impl Publisher {
    /// Runs one round: finds the local files, compares them with those on air, and sends the
    /// differences. After an error, some of the changes may have been made.
    pub async fn round(&mut self) -> Result<RoundReport> {
        let client = self.client.clone();
        let server = requests::server_info(&client).await?;
        let (local, unread) = self.find_files(server.slot)?;
        self.watch.overtaking.sent.clear();
        // Scan after taking the stamps and before computing the checksums, so that a writer is
        // either seen here or changes the stamp.
        let writers = self.is_watching.then(OpenFiles::scan);
        let prefix = self.rules.prefix.clone();
        let on_air = self.with_overtaking(client.files(&prefix), &[]).await?;
        let mut others: BTreeMap<_, _> = on_air
            .into_iter()
            .map(|file| (file.path.clone(), file))
            .collect();

        let (mut wanted, mut held, mut held_urgent) = (Vec::new(), 0, Vec::new());
        let reading = (self.reporter.transfer)(local.iter().map(|file| file.stamp.size).sum())
            .with_message("comparing");
        for file in local {
            self.overtake_if_due(&[]).await;
            let may_overtake = self
                .may_overtake(&file, server.slot)
                .then(|| file.real.clone());
            let old = others.remove(file.path.as_str());
            reading.inc(file.stamp.size);
            let decided = match &writers {
                Some(writers) => self.compare_if_ready(file, old.as_ref(), writers, &server),
                None => self.compare(file, old.as_ref(), false, &server).map(Some),
            };
            match decided {
                Ok(Some(file)) => wanted.push(file),
                Ok(None) => {
                    held += 1;
                    held_urgent.extend(may_overtake);
                }
                Err(fault) => self.handle_file_error(fault)?,
            }
        }
        drop(reading);
        let own_prefix = server.status.caller_prefix.as_deref().unwrap_or_default();
        others.retain(|path, _| path.starts_with(own_prefix) && !self.is_under_any(path, &unread));
        let unlisted = if self.prunes { 0 } else { others.len() };
        others.retain(|_, _| self.prunes);
        let (removed, leaving): (Vec<_>, Vec<_>) = others
            .into_values()
            .partition(|old| !self.is_watching || self.may_remove(old, &server));
        held += leaving.len();
        film_check::check(
            &self.client,
            &self.rules,
            &wanted,
            &removed,
            &mut self.reporter,
        )
        .await?;

        let has_published = self.watch.has_published;
        let is_idle =
            has_published && removed.is_empty() && wanted.iter().all(|file| file.action.is_none());
        let unplanned = || FilePlan {
            channels: server.status.channels,
            used: server.status.used,
            order: (0..wanted.len()).collect(),
        };
        let plan = match is_idle {
            true => Ok(unplanned()),
            false => {
                self.with_overtaking(requests::plan(&client, &wanted, &removed, &server), &[])
                    .await
            }
        };
        let plan = match plan {
            // One file that does not fit must not hold up the others, so each is tried alone.
            // In the first round too, a removal that is held may yet make room.
            Err(error) if (has_published || !leaving.is_empty()) && is_refusal(&error) => {
                unplanned()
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
            })?,
        };
        self.watch.overtaking.changed.extend(held_urgent);
        self.watch.overtaking.request_in(QUIET_TIME);
        let mut changes = self.send(&wanted, &plan, &removed).await?;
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
            unlisted,
            channels: plan.channels,
            max_channels: server.status.max_channels,
            used: plan.used,
            rate_bps: server.status.rate_bps,
            slot_duration_us: server.slot.micros(),
            held,
        })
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

    /// Whether watch mode may now take a deleted file off the air. If not, because the file may
    /// reappear or receivers need time to finish it, a later round is requested.
    fn may_remove(&mut self, old: &FileBody, server: &ServerInfo) -> bool {
        let (watch, path) = (&mut self.watch, &old.path);
        if !watch.debouncer.may_remove(path, now()) && watch.has_published {
            watch.request_round_in(QUIET_TIME);
            return false;
        }
        let hold = server.time_to_complete(old);
        if !hold.is_zero() {
            watch.request_round_in(hold);
            self.reporter.note(format!("removal {path}"), || {
                format!(
                    "the removal of {path} is held until {:.0}, so that receivers can finish it; publish --prune without --watch removes it at once",
                    time_after(hold)
                )
            });
        }
        hold.is_zero()
    }

    /// Compares a local file with `old`, its version on air, in watch mode. Returns `None`, and
    /// requests a later round, if the file is still being written or receivers need time to finish
    /// `old`.
    pub(super) fn compare_if_ready(
        &mut self,
        file: LocalFile,
        old: Option<&FileBody>,
        writers: &OpenFiles,
        server: &ServerInfo,
    ) -> Result<Option<WantedFile>> {
        let times = |slots: u64| Duration::from(server.slot.times(slots));
        let (path, window) = (file.path.clone(), times(file.window.get().into()));
        let watch = &mut self.watch;
        let verdict = watch.debouncer.check_file(
            &file.real,
            file.stamp,
            writers.state_of(&file.stamp),
            old.is_some(),
            window,
            now(),
        );
        let extends = |old: &FileBody| {
            old.size < file.stamp.size && file.sha256(old.size).is_ok_and(|sum| sum == old.sha256)
        };
        let may_grow = match verdict {
            FileReadiness::Ready => false,
            FileReadiness::StillChanging { .. } if old.is_some_and(extends) => true,
            FileReadiness::StillChanging { must_extend: false } => {
                old.is_none() && file.stamp.size > 0
            }
            FileReadiness::Wait(time) => {
                watch.request_round_in(time);
                return Ok(None);
            }
            FileReadiness::StillChanging { .. } | FileReadiness::BeingWritten => {
                watch.request_round_in(OPEN_FILE_POLL);
                self.reporter.note(format!("open {path}"), || {
                    let cure = match writers.state_of(&file.stamp) {
                        WriteState::Unknown => "; no writer can be seen, so it goes out once it is closed, or after 30 s with no change",
                        _ => "",
                    };
                    format!("{path} is held until its writer has finished{cure}")
                });
                return Ok(None);
            }
        };
        let compared = self.compare(file.clone(), old, may_grow, server);
        let watch = &mut self.watch;
        if compared.is_err() && file.stamp_now().ok() != Some(file.stamp) {
            watch.request_round_in(QUIET_TIME);
            return Ok(None);
        }
        let wanted = compared?;
        if let Some(old) = old.filter(|_| wanted.action.is_some()) {
            let hold = watch.debouncer.hold_time(
                path.as_str(),
                server.time_to_complete(old),
                [times(old.window.into()), window],
                now(),
            );
            if !hold.is_zero() {
                watch.request_round_in(hold);
                let until = time_after(hold);
                let text = || {
                    format!(
                        "the change of {path} is held until {until:.0}, so that receivers can finish the version before"
                    )
                };
                self.reporter.note(format!("held {path}"), text);
                return Ok(None);
            }
        }
        if verdict != FileReadiness::Ready {
            watch.debouncer.restart_wait(&file.real);
            self.reporter.note(format!("stands {path}"), || {
                format!("{path} keeps changing, and goes out as it stands")
            });
        }
        Ok(Some(wanted))
    }

    /// Compares a local file with `old`, its version on air, to decide whether it must be added,
    /// updated or left alone. `may_grow` allows the file to be appended to while it is read.
    fn compare(
        &mut self,
        local: LocalFile,
        old: Option<&FileBody>,
        may_grow: bool,
        server: &ServerInfo,
    ) -> Result<WantedFile> {
        let most = server.status.max_file_size;
        if local.stamp.size > most {
            let why = format!(
                "it is over the server's limit of {most} bytes; raise that with serve --max-file-size"
            );
            return Err(bad_file(&local.source, why));
        }
        let old_loss = old.and_then(|old| old.loss.to_string().parse().ok());
        let loss = local.loss.or(old_loss).unwrap_or_default();
        let summary = self
            .summarize(&local, old, may_grow)
            .map_err(|error| bad_file(&local.source, error))?;
        let is_same = |old: &FileBody| {
            (&old.sha256, old.window, old_loss) == (&summary.sha256, local.window.get(), Some(loss))
                && (is_packed(old), old.executable)
                    == (summary.packed_size.is_some(), local.stamp.is_executable)
                && !local.risk.unwrap_or_default().needs_resend(old.parts, || {
                    local
                        .coding(old.sent_size, server.status.part_size, loss)
                        .parts
                })
        };
        let action = match old {
            None => Some(Action::Added),
            Some(old) => (!is_same(old)).then_some(Action::Updated),
        };
        Ok(WantedFile {
            local,
            loss,
            summary,
            action,
        })
    }

    /// Returns a file's checksum and gzip size, from the cache if its stamp is unchanged.
    ///
    /// Fails if the file has changed since it was found, unless `may_grow` is set and it has grown.
    /// The server checks an upload against the checksum, so a mix of two versions never goes on
    /// air.
    fn summarize(
        &mut self,
        file: &LocalFile,
        old: Option<&FileBody>,
        may_grow: bool,
    ) -> std::io::Result<ContentSummary> {
        let known = self.watch.summaries.get(&file.real);
        if let Some((_, summary)) = known.filter(|(stamp, _)| *stamp == file.stamp) {
            return Ok(summary.clone());
        }
        let sha256 = file.sha256(file.stamp.size)?;
        let packed_size = match old {
            _ if !self.rules.wants_gzip => None,
            Some(old) if old.sha256 == sha256 && is_packed(old) => Some(old.sent_size),
            _ => file.packed_size()?,
        };
        let read = file.stamp_now()?;
        if read != file.stamp && !(may_grow && read.size > file.stamp.size) {
            return Err(std::io::Error::other(
                "it changed while it was read, so nothing was sent",
            ));
        }
        let summary = ContentSummary {
            sha256,
            packed_size,
        };
        self.watch
            .summaries
            .insert(file.real.clone(), (file.stamp, summary.clone()));
        Ok(summary)
    }
}

/// Returns the wall-clock time at which `wait` will have passed.
fn time_after(wait: Duration) -> Timestamp {
    Timestamp::now().checked_add(wait).unwrap_or(Timestamp::MAX)
}

/// Whether a file on air really goes out in gzip: gzip was asked for, and makes it smaller.
fn is_packed(file: &FileBody) -> bool {
    file.gzip && file.sent_size < file.size
}
