//! Decides when watch mode may publish or remove a file, so that half-written files stay off the
//! air.
//!
//! This module reads no clock and no file. Times come as arguments, as durations since the Unix
//! epoch.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::local::{FileIdentity, FileStamp};
use super::writers::WriteState;

/// How long a closed file must stay unchanged before it counts as completely written.
pub const QUIET_TIME: Duration = Duration::from_millis(500);
/// How long a file that is open, or may be, must stay unchanged before it counts as completely
/// written. It is short outside Linux, because only Linux reports when a writer closes a file.
const QUIET_TIME_WHILE_OPEN: Duration =
    Duration::from_secs(if cfg!(target_os = "linux") { 30 } else { 2 });

/// The debouncer's decision on whether a watched file may be published now.
#[derive(Debug, PartialEq)]
pub enum FileReadiness {
    /// The file is completely written, and may be published.
    Ready,
    /// The file keeps changing, like a log, and has waited for one window, so its current contents
    /// may be published.
    StillChanging {
        /// Whether the file may be published only if it has just had bytes appended to the version
        /// on air. Set when a writer may be overwriting it.
        must_extend: bool,
    },
    /// The file changed recently. Check it again after this long.
    Wait(Duration),
    /// The file has never been complete, and a writer has or may have it open. Do not publish it.
    BeingWritten,
}

/// The debouncer's memory of one local file from earlier rounds.
#[derive(Default)]
struct FileHistory {
    /// The file's metadata when it was last checked.
    stamp: FileStamp,
    /// The Unix time by which the file had its current `stamp`. The quiet time counts from here.
    stamped_at: Duration,
    /// The identity of the last file at this path that was seen complete. A file with any other
    /// identity is being written for the first time.
    once_complete: Option<FileIdentity>,
    /// Whether the file has been found `Ready`, and has not been written since.
    is_finished: bool,
    /// The Unix time at which the file began its wait to be published. `None` if it is not waiting.
    waiting_since: Option<Duration>,
    /// Whether the previous check found the file open for writing, other than in append mode.
    was_open: bool,
    /// The number of the last round that checked the file.
    round: u64,
}

/// Holds back changes in watch mode until files are completely written.
///
/// Between rounds, feed it notifications with `record_event`, `rename` and `forget_events`. In a
/// round, call `check_file` for each local file, `hold_time` for each changed one and `may_remove`
/// for each missing one, and then `end_round`. A file that a round does not ask about is forgotten,
/// so its wait starts again.
#[derive(Default)]
pub struct Debouncer {
    /// The history of each local file, by canonical path.
    files: HashMap<PathBuf, FileHistory>,
    /// The last notification for each canonical path: its time, and whether it left the file
    /// closed. The entry of a folder that was moved into place stands for the files inside it.
    last_events: BTreeMap<PathBuf, (Duration, bool)>,
    /// For each path on air whose local file is missing: the time since which it has been missing,
    /// and the last round that asked.
    absent: HashMap<String, (Duration, u64)>,
    /// For each path on air with a pending change: the time since which the change has been held
    /// back, and the last round that asked.
    held: HashMap<String, (Duration, u64)>,
    /// The number of the current round, from 0.
    round: u64,
}

impl Debouncer {
    /// Records a notification that the file at `real` was written to or, with `is_closed`, that it
    /// was closed or moved into place.
    pub fn record_event(&mut self, real: PathBuf, is_closed: bool, now: Duration) {
        self.last_events.insert(real, (now, is_closed));
    }

    /// Drops the notifications for a path and for everything under it, and returns them.
    pub fn forget_events(&mut self, real: &Path) -> Vec<(PathBuf, (Duration, bool))> {
        let from_here = self
            .last_events
            .range(real.to_owned()..)
            .map(|(path, _)| path);
        let paths: Vec<_> = from_here
            .take_while(|path| path.starts_with(real))
            .cloned()
            .collect();
        let removed = paths.iter().map(|path| self.last_events.remove_entry(path));
        removed.flatten().collect()
    }

    /// Moves the notifications of open files from `from` to `to`, so that a file is still known to
    /// be open after it, or its folder, is renamed.
    pub fn rename(&mut self, from: &Path, to: &Path) {
        for (path, (at, is_closed)) in self.forget_events(from) {
            if !is_closed && let Ok(inside) = path.strip_prefix(from) {
                self.record_event(to.iter().chain(inside).collect(), false, at);
            }
        }
    }

    /// Decides whether the local file at `real` may be published now, from its metadata, its
    /// writers and past notifications. A file that keeps changing is let through once per `window`.
    pub fn check_file(
        &mut self,
        real: &Path,
        stamp: FileStamp,
        writer: WriteState,
        is_on_air: bool,
        window: Duration,
        now: Duration,
    ) -> FileReadiness {
        let seen = self.files.entry(real.into()).or_default();
        let content = |stamp: FileStamp| (stamp.identity, stamp.size, stamp.modified);
        seen.is_finished &= content(seen.stamp) == content(stamp);
        let written_at = stamp.changed.min(stamp.modified.unwrap_or(Duration::MAX));
        let last_event = real.ancestors().find_map(|path| self.last_events.get(path));
        let writer = match (writer, last_event) {
            (WriteState::Closed | WriteState::Unknown, Some((_, false))) => WriteState::Unknown,
            // A close says nothing about a later write, unless that write is so recent that its
            // own notifications may still be on their way.
            (WriteState::Unknown, Some((at, true)))
                if written_at <= *at || now < written_at + QUIET_TIME =>
            {
                WriteState::Closed
            }
            // A move, a link or a copy that keeps the times brings a file that was written long
            // ago.
            (WriteState::Unknown, _)
                if seen.is_finished || written_at + QUIET_TIME_WHILE_OPEN <= now =>
            {
                WriteState::Closed
            }
            (writer, _) => writer,
        };
        if seen.stamp != stamp {
            // The file may be on another machine whose clock is ahead, so cap its time at `now`.
            (seen.stamp, seen.stamped_at) = (stamp, stamp.changed.min(now));
        }
        // The writer just closed the file. Restart the wait, so that the file is not treated as a
        // growing log.
        if std::mem::replace(&mut seen.was_open, writer == WriteState::Writing)
            && writer == WriteState::Closed
        {
            seen.waiting_since = None;
        }
        let is_start = self.round == 0;
        seen.round = self.round;
        let was_whole = is_start && (is_on_air || writer == WriteState::Appending);
        if writer == WriteState::Closed || was_whole {
            seen.once_complete = Some(stamp.identity);
        }
        let was_complete = seen.once_complete == Some(stamp.identity);
        let quiet = if writer == WriteState::Closed {
            QUIET_TIME
        } else {
            QUIET_TIME_WHILE_OPEN
        };
        let until_quiet = (seen.stamped_at + quiet).saturating_sub(now);
        let until_due = (*seen.waiting_since.get_or_insert(now) + window.max(2 * QUIET_TIME))
            .saturating_sub(now);
        match writer {
            WriteState::Appending | WriteState::Writing if !was_complete => {
                FileReadiness::BeingWritten
            }
            _ if until_quiet.is_zero() => {
                (seen.once_complete, seen.waiting_since) = (Some(stamp.identity), None);
                seen.is_finished = true;
                FileReadiness::Ready
            }
            _ if !was_complete => FileReadiness::BeingWritten,
            _ if until_due.is_zero() => FileReadiness::StillChanging {
                must_extend: matches!(writer, WriteState::Writing | WriteState::Unknown),
            },
            _ => FileReadiness::Wait(until_quiet.min(until_due)),
        }
    }

    /// Records that a file which is still changing has been published, so that it waits for another
    /// window before it is published again.
    pub fn restart_wait(&mut self, real: &Path) {
        if let Some(seen) = self.files.get_mut(real) {
            seen.waiting_since = None;
        }
    }

    /// Whether the local file of a path on air has been missing for `QUIET_TIME`, counted from the
    /// first call. The delay is for programs that replace a file by deleting it first.
    pub fn may_remove(&mut self, path: &str, now: Duration) -> bool {
        now >= first_asked_at(&mut self.absent, path, self.round, now) + QUIET_TIME
    }

    /// Returns how much longer to hold back a change to `path`, so that receivers can finish the
    /// version on air, which takes them `rest`.
    ///
    /// A change to a shorter window waits no longer than that window, and the time that the old
    /// version has already been on air counts towards it.
    pub fn hold_time(
        &mut self,
        path: &str,
        rest: Duration,
        [old_window, window]: [Duration; 2],
        now: Duration,
    ) -> Duration {
        let since = first_asked_at(&mut self.held, path, self.round, now);
        if window >= old_window {
            return rest;
        }
        rest.saturating_sub(old_window - window)
            .min((since + window).saturating_sub(now))
    }

    /// Forgets the files that this round did not ask about, and old notifications, and starts the
    /// next round.
    pub fn end_round(&mut self, now: Duration) {
        let round = self.round;
        self.files.retain(|_, seen| seen.round == round);
        self.absent.retain(|_, (_, asked)| *asked == round);
        self.held.retain(|_, (_, asked)| *asked == round);
        self.last_events
            .retain(|_, (at, _)| now < *at + 2 * QUIET_TIME_WHILE_OPEN);
        self.round += 1;
    }
}

/// Returns the time at which `path` was first entered in `times`, entering it at `now` if it is
/// new. Marks the entry as used in `round`, so that `end_round` keeps it.
fn first_asked_at(
    times: &mut HashMap<String, (Duration, u64)>,
    path: &str,
    round: u64,
    now: Duration,
) -> Duration {
    let (since, asked) = times.entry(path.into()).or_insert((now, round));
    *asked = round;
    *since
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Runs one round at `now_ms` for the file with this inode, which changed at `changed_ms` and
    /// has a window of 5 s.
    fn round(
        debouncer: &mut Debouncer,
        inode: u64,
        changed_ms: u64,
        writer: WriteState,
        now_ms: u64,
    ) -> FileReadiness {
        let stamp = FileStamp {
            identity: (1, inode, None),
            modified: Some(Duration::from_millis(changed_ms)),
            changed: Duration::from_millis(changed_ms),
            ..FileStamp::default()
        };
        let now = Duration::from_millis(now_ms);
        let verdict = debouncer.check_file(Path::new("/a"), stamp, writer, false, 5 * SECOND, now);
        debouncer.end_round(now);
        verdict
    }

    #[test]
    fn a_file_that_is_written_for_the_first_time_waits_however_long_its_writer_pauses() {
        let debouncer = &mut Debouncer::default();
        for now_ms in [1_000, 9_000, 900_000] {
            assert_eq!(
                round(debouncer, 1, 0, WriteState::Writing, now_ms),
                FileReadiness::BeingWritten
            );
        }
        assert_eq!(
            round(debouncer, 1, 900_000, WriteState::Closed, 900_100),
            FileReadiness::Wait(SECOND * 2 / 5)
        );
        assert_eq!(
            round(debouncer, 1, 900_000, WriteState::Closed, 900_500),
            FileReadiness::Ready
        );
        // It is written over, for longer than its window.
        round(debouncer, 1, 900_600, WriteState::Writing, 900_700);
        assert_eq!(
            round(debouncer, 1, 910_000, WriteState::Closed, 910_000),
            FileReadiness::Wait(QUIET_TIME)
        );
        // Another file takes its name.
        for writer in [WriteState::Writing, WriteState::Appending] {
            assert_eq!(
                round(debouncer, 2, 911_000, writer, 990_000),
                FileReadiness::BeingWritten
            );
        }
    }

    #[test]
    fn a_writer_that_cannot_be_seen_is_known_by_notifications_or_waited_out() {
        let debouncer = &mut Debouncer::default();
        debouncer.end_round(Duration::ZERO);
        assert_eq!(
            round(debouncer, 1, 0, WriteState::Unknown, 9_000),
            FileReadiness::BeingWritten
        );
        debouncer.record_event("/a".into(), false, 9 * SECOND);
        assert_eq!(
            round(debouncer, 1, 9_000, WriteState::Closed, 20_000),
            FileReadiness::BeingWritten
        );
        debouncer.record_event("/a".into(), true, 20 * SECOND);
        assert_eq!(
            round(debouncer, 1, 9_000, WriteState::Unknown, 20_000),
            FileReadiness::Ready
        );
    }

    #[test]
    fn a_close_does_not_vouch_for_a_later_write() {
        let debouncer = &mut Debouncer::default();
        debouncer.record_event("/a".into(), true, SECOND);
        assert_eq!(
            round(debouncer, 1, 1_000, WriteState::Unknown, 2_000),
            FileReadiness::Ready
        );
        assert_eq!(
            round(debouncer, 2, 3_000, WriteState::Unknown, 32_000),
            FileReadiness::BeingWritten
        );
        assert_eq!(
            round(debouncer, 2, 3_000, WriteState::Unknown, 33_000),
            FileReadiness::Ready
        );
    }

    #[test]
    fn a_moved_folder_counts_as_finished_except_for_files_known_to_be_open() {
        for (open, verdict) in [
            ("/old/b", FileReadiness::Ready),
            ("/old/a", FileReadiness::BeingWritten),
        ] {
            let debouncer = &mut Debouncer::default();
            debouncer.end_round(Duration::ZERO);
            debouncer.record_event(open.into(), false, SECOND);
            debouncer.record_event("/".into(), true, 2 * SECOND);
            debouncer.rename(Path::new("/old"), Path::new("/"));
            assert_eq!(
                round(debouncer, 1, 1_000, WriteState::Unknown, 3_000),
                verdict
            );
        }
    }

    #[test]
    fn a_new_mode_alone_does_not_make_a_finished_file_wait_for_a_writer() {
        let debouncer = &mut Debouncer::default();
        assert_eq!(
            round(debouncer, 1, 0, WriteState::Unknown, 90_000),
            FileReadiness::Ready
        );
        let stamp = FileStamp {
            changed: 100 * SECOND,
            is_executable: true,
            ..debouncer.files[Path::new("/a")].stamp
        };
        let now = 101 * SECOND;
        let verdict = debouncer.check_file(
            Path::new("/a"),
            stamp,
            WriteState::Unknown,
            true,
            SECOND,
            now,
        );
        assert_eq!(verdict, FileReadiness::Ready);
    }

    #[test]
    fn a_new_file_that_was_last_written_long_ago_does_not_wait_for_a_writer() {
        let stamp = FileStamp {
            modified: Some(SECOND),
            changed: 100 * SECOND,
            ..FileStamp::default()
        };
        let (path, now) = (Path::new("/a"), 101 * SECOND);
        let verdict =
            Debouncer::default().check_file(path, stamp, WriteState::Unknown, false, SECOND, now);
        assert_eq!(verdict, FileReadiness::Ready);
    }

    #[test]
    fn a_log_goes_as_it_stands_once_in_each_window() {
        for (writer, must_extend) in [
            (WriteState::Closed, false),
            (WriteState::Appending, false),
            (WriteState::Writing, true),
        ] {
            let debouncer = &mut Debouncer::default();
            assert_eq!(
                round(debouncer, 1, 0, WriteState::Closed, 1_000),
                FileReadiness::Ready
            );
            let mut sent = Vec::new();
            for now_ms in (2_000..14_000).step_by(500) {
                if round(debouncer, 1, now_ms - 100, writer, now_ms)
                    == (FileReadiness::StillChanging { must_extend })
                {
                    debouncer.restart_wait(Path::new("/a"));
                    sent.push(now_ms);
                }
            }
            assert_eq!(sent, [7_000, 12_500], "{writer:?}");
        }
    }

    #[test]
    fn a_change_is_held_no_longer_than_its_new_window() {
        let mut debouncer = Debouncer::default();
        let mut hold = |rest: u32, window: u32, now: u32| {
            debouncer
                .hold_time(
                    "a",
                    rest * SECOND,
                    [120 * SECOND, window * SECOND],
                    now * SECOND,
                )
                .as_secs()
        };
        assert_eq!(
            [hold(125, 2, 0), hold(124, 2, 1), hold(123, 2, 2)],
            [2, 1, 0]
        );
        assert_eq!(
            [hold(100, 60, 2), hold(100, 120, 2), hold(100, 500, 2)],
            [40, 100, 100]
        );
    }

    #[test]
    fn a_file_that_is_away_for_a_moment_is_not_removed() {
        let mut debouncer = Debouncer::default();
        assert!(!debouncer.may_remove("a", SECOND));
        debouncer.end_round(SECOND);
        debouncer.end_round(2 * SECOND);
        assert!(!debouncer.may_remove("a", 3 * SECOND) && debouncer.may_remove("a", 4 * SECOND));
    }
}
