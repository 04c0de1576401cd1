//! When a watched file may go out. It reads no clock and no file: times count from 1970, and come as arguments.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::local::{FileIdentity, FileStamp};
use super::writers::WriteState;

/// A file counts as written once it is closed, and nothing has happened to it for this long.
pub const QUIET_TIME: Duration = Duration::from_millis(500);
/// The same for a file that is open, or may be. Only Linux tells when a writer closes one.
const QUIET_TIME_WHILE_OPEN: Duration =
    Duration::from_secs(if cfg!(target_os = "linux") { 30 } else { 2 });

#[derive(Debug, PartialEq)]
pub enum FileReadiness {
    Ready,
    /// It keeps changing, and has waited for a window. If it is open, it may go only as a longer form of what is on air.
    StillChanging {
        must_extend: bool,
    },
    /// Ask again after this long.
    Wait(Duration),
    BeingWritten,
}

#[derive(Default)]
struct FileHistory {
    stamp: FileStamp,
    /// When it got that stamp, at the latest.
    stamped_at: Duration,
    /// This file has been whole once, so it is not being written for the first time.
    once_complete: Option<FileIdentity>,
    /// The file has gone out as finished, and has not been written since.
    is_finished: bool,
    waiting_since: Option<Duration>,
    was_open: bool,
    round: u64,
}

#[derive(Default)]
pub struct Debouncer {
    /// By real path.
    files: HashMap<PathBuf, FileHistory>,
    /// The last notification for each real path: its time, and whether it left the file closed.
    /// The entry of a folder that was moved into place stands for the files inside it.
    last_events: BTreeMap<PathBuf, (Duration, bool)>,
    /// Since when each path on air has had no file, and since when its change has been held.
    absent: HashMap<String, (Duration, u64)>,
    held: HashMap<String, (Duration, u64)>,
    round: u64,
}

impl Debouncer {
    pub fn record_event(&mut self, real: PathBuf, is_closed: bool, now: Duration) {
        self.last_events.insert(real, (now, is_closed));
    }

    /// Drops the notifications for a path and for all that lies under it, and returns them.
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

    /// Keeps a file that is open known as open when it, or its folder, gets another name.
    pub fn rename(&mut self, from: &Path, to: &Path) {
        for (path, (at, is_closed)) in self.forget_events(from) {
            if !is_closed && let Ok(inside) = path.strip_prefix(from) {
                self.record_event(to.iter().chain(inside).collect(), false, at);
            }
        }
    }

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
            // A move, a link or a copy that keeps the times brings a file that was written long ago.
            (WriteState::Unknown, _)
                if seen.is_finished || written_at + QUIET_TIME_WHILE_OPEN <= now =>
            {
                WriteState::Closed
            }
            (writer, _) => writer,
        };
        if seen.stamp != stamp {
            // Another machine's clock may be ahead.
            (seen.stamp, seen.stamped_at) = (stamp, stamp.changed.min(now));
        }
        // One long write that has just ended is no log.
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

    /// A file that has gone as it stands waits for another window.
    pub fn restart_wait(&mut self, real: &Path) {
        if let Some(seen) = self.files.get_mut(real) {
            seen.waiting_since = None;
        }
    }

    /// Some programs replace a file by deleting it first.
    pub fn may_remove(&mut self, path: &str, now: Duration) -> bool {
        now >= first_asked_at(&mut self.absent, path, self.round, now) + QUIET_TIME
    }

    /// How long a change waits for receivers to finish the version before, which takes `rest`.
    /// A change to a shorter window waits no longer than that window, for which the old version may have been on air already.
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

    /// Forgets what this round has not asked about.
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

    /// One round at `now_ms`, for the file of this inode, which changed at `changed_ms` and has a window of 5 s.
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
