//! Decides when a film starts, and when each segment goes to the player.

use std::time::Duration;

use crate::file::FilePath;
use crate::file::playlist::Segment;

/// The state of one of a film's files: whether it is in place, and if not, when to
/// expect it.
#[derive(Clone, Copy, Default)]
pub struct FileAvailability {
    pub is_in_place: bool,
    /// Since when the receiver has been listening while the file was on air.
    pub since: Duration,
    /// The time within which the whole file is sent. `None` until the file's FDT has come, and with
    /// a sender that gives no windows.
    pub window: Option<Duration>,
}

/// The next step of playing a film, which the caller of [`Playback::poll`] must take.
#[derive(Debug, PartialEq)]
pub enum PlaybackStep {
    /// Poll again when a file arrives, or at this time if there is one.
    Wait(Option<Duration>),
    /// Give the segment at `index` to the player, and poll again once the player has taken it.
    /// `stall` is how long the film was held up by this segment, or zero.
    Give { index: usize, stall: Duration },
    /// The segment at `index` is due and has not arrived. This is returned once for each late
    /// segment.
    Late { index: usize },
    /// Every segment has gone to the player.
    End,
}

/// Decides when a film can start without stalling later, and when each segment goes to the player.
/// It reads no clock and does no I/O: call [`Self::poll`], and do as the result says.
pub struct Playback {
    playlist: FilePath,
    pub segments: Vec<Segment>,
    /// The index of the first segment that is not known to be in place.
    first_missing: usize,
    /// The earliest safe start, as last computed. New information can only make it later.
    start: Duration,
    /// The time that corresponds to the film's beginning, moved later by each stall and pause.
    /// `None` until the film starts.
    zero: Option<Duration>,
    /// The index of the next segment to go to the player.
    pub next: usize,
    /// True if the next segment has been reported as late.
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

    /// Returns the next step of playing the film. `look` tells what is known of each file.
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

    /// Returns the earliest time from which the film can play with no stall. `None` if the sender
    /// gives no windows and some segment is still missing.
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
        // Assume that a segment whose FDT has not come needs no longer a wait than the playlist,
        // and is no newer than the other segments.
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
