//! Compares one local file with its version on air, and decides whether watch mode must hold back
//! its change or removal.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;

use super::debounce::{FileReadiness, QUIET_TIME};
use super::local::LocalFile;
use super::report::{Action, ContentSummary, ServerInfo, WantedFile};
use super::round::Publisher;
use super::watch_state::now;
use super::writers::{OpenFiles, WriteState};
use crate::api::files::FileBody;
use crate::bad_input::bad_file;

/// How soon watch mode checks again on a file that is still being written.
const OPEN_FILE_POLL: Duration = Duration::from_secs(1);

impl Publisher {
    /// Whether watch mode may now take a deleted file off the air. If not, because the file may
    /// reappear or receivers need time to finish it, a later round is requested.
    pub(super) fn may_remove(&mut self, old: &FileBody, server: &ServerInfo) -> bool {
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
        if compared.is_err() && file.has_changed() {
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
    pub(super) fn compare(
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
