//! When a film starts, and when each segment goes to the player. It reads no clock and does no I/O.

use std::time::Duration;

use crate::file::FilePath;
use crate::file::playlist::Segment;

/// What a receiver knows of one file.
#[derive(Clone, Copy, Default)]
pub struct FileAvailability {
    pub is_in_place: bool,
    /// Since when the receiver has been listening while the file was on air.
    pub since: Duration,
    /// Unknown until the file's FDT has come, and with a sender that gives none.
    pub window: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub enum PlaybackStep {
    /// Nothing is to be done until a file arrives, or until this time.
    Wait(Option<Duration>),
    /// The segment goes to the player. The next call comes once the player has taken it.
    Give {
        index: usize,
        stall: Duration,
    },
    /// Told once for each such segment.
    Late {
        index: usize,
    },
    End,
}

pub struct Playback {
    playlist: FilePath,
    pub segments: Vec<Segment>,
    /// All segments before this one are in place.
    first_missing: usize,
    /// As it was last worked out. News can only put it off.
    start: Duration,
    /// When the film would have started, to be where it is with no stall and no pause.
    zero: Option<Duration>,
    pub next: usize,
    is_stalled: bool,
}

impl Playback {
    pub fn new(playlist: FilePath, segments: Vec<Segment>) -> Self {
        Self {
            playlist,
            segments,
            first_missing: 0,
            start: Duration::ZERO,
            zero: None,
            next: 0,
            is_stalled: false,
        }
    }

    pub fn poll(
        &mut self,
        now: Duration,
        look: impl Fn(&FilePath) -> FileAvailability,
    ) -> PlaybackStep {
        let zero = match self.zero {
            Some(zero) => zero,
            None => match self.start(now, &look) {
                Some(start) if start <= now => *self.zero.insert(now),
                start => return PlaybackStep::Wait(start),
            },
        };
        let index = self.next;
        let Some(segment) = self.segments.get(index) else {
            return PlaybackStep::End;
        };
        let due = zero + segment.at;
        if look(&segment.path).is_in_place {
            // If nothing was late, the player has been paused.
            let delay = now.saturating_sub(due);
            let stall = if self.is_stalled {
                delay
            } else {
                Duration::ZERO
            };
            (self.zero, self.next, self.is_stalled) = (Some(zero + delay), index + 1, false);
            PlaybackStep::Give { index, stall }
        } else if now <= due {
            PlaybackStep::Wait(Some(due + Duration::from_millis(1)))
        } else if std::mem::replace(&mut self.is_stalled, true) {
            PlaybackStep::Wait(None)
        } else {
            PlaybackStep::Late { index }
        }
    }

    /// From when no stall is possible. With a sender that gives no windows, that is unknown until all of the film is in.
    fn start(
        &mut self,
        now: Duration,
        look: impl Fn(&FilePath) -> FileAvailability,
    ) -> Option<Duration> {
        let unchecked = &self.segments[self.first_missing..];
        self.first_missing += unchecked
            .iter()
            .take_while(|it| look(&it.path).is_in_place)
            .count();
        if self.first_missing == self.segments.len() {
            return Some(now);
        }
        if now < self.start {
            return Some(self.start);
        }
        // A segment whose FDT has not come is taken to keep the playlist's wait, and to be no newer than the others.
        let playlist = look(&self.playlist);
        let (mut since, mut wait) = (playlist.since, playlist.window?);
        for segment in &self.segments {
            let seen = look(&segment.path);
            since = since.max(seen.since);
            if let Some(window) = seen.window.filter(|_| !seen.is_in_place) {
                wait = wait.max(window.saturating_sub(segment.at));
            }
        }
        self.start = since.saturating_add(wait);
        Some(self.start)
    }
}
