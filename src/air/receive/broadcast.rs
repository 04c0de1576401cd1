//! All the evidence about one broadcast: its roll, its trusted time, and when it was last heard.

use std::time::Duration;

use super::roll::{HeardArc, LONGEST_DELAY, ReceivedRoll};

/// The evidence about one broadcast (all that is sent from one database): its roll, its
/// signed times, and when it was last heard.
#[derive(Default)]
pub struct BroadcastEvidence {
    /// The broadcast's list of files on air. `None` until a slice is heard, and again once the
    /// broadcast has ended or its slices have stopped.
    pub roll: Option<ReceivedRoll>,
    /// True if `roll` was dropped because its slices stopped while other packets went on.
    pub has_lost_roll: bool,
    /// When the broadcast was last heard. `None` if it has ended or is known only from an earlier
    /// run.
    pub heard_at: Option<Duration>,
    /// True if the broadcast has fallen silent while another went on.
    pub has_ended: bool,
    /// The shortest window among the broadcast's files. A slice is due at least this often.
    pub shortest_window: Option<Duration>,
    /// With `--trust`, the time of the latest slice, of this run or an earlier one. An older slice
    /// is never believed.
    pub trusted_ms: u64,
    /// With `--trust`, the latest signed time of a slice or a heartbeat.
    pub alive_ms: u64,
    /// With `--trust`, the first signed time after the last outage, in Unix milliseconds. Anything
    /// may have happened in the outage, so older evidence shows nothing to be on air.
    pub resumed_ms: u64,
    /// When the first signed slice after the last outage was heard.
    pub resumed_at: Duration,
    /// When `trusted_ms` last went up in this run.
    advanced_at: Option<Duration>,
}

impl BroadcastEvidence {
    /// Creates the evidence for a broadcast whose latest slice in an earlier run had this signed
    /// time.
    pub fn restored(trusted_ms: u64) -> Self {
        Self {
            trusted_ms,
            alive_ms: trusted_ms,
            resumed_ms: trusted_ms,
            ..Self::default()
        }
    }

    /// Returns true if the broadcast has been heard in this run and has not ended.
    pub fn is_heard(&self) -> bool {
        self.heard_at.is_some() && !self.has_ended
    }

    pub fn mark_heard(&mut self, now: Duration) {
        (self.heard_at, self.has_ended) = (Some(now), false);
    }

    /// Marks the broadcast as ended, and drops its roll. Nothing then shows which versions the roll
    /// had dropped, so as after a restart, only a version that started after the latest slice can
    /// be on air without a new slice.
    pub fn end(&mut self) {
        *self = Self {
            has_ended: true,
            alive_ms: self.alive_ms,
            ..Self::restored(self.trusted_ms)
        };
    }

    /// The longest time between two slices on a link that loses none.
    pub fn longest_pause(&self) -> Duration {
        LONGEST_DELAY.saturating_add(self.shortest_window.unwrap_or_default())
    }

    /// Moves the trusted time on to that of a signed slice. Returns whether an outage came before
    /// the slice: the link was silent until `link_up_at`, or the signed time has jumped.
    pub fn advance(&mut self, time_ms: u64, link_up_at: Duration, now: Duration) -> bool {
        let step = Duration::from_millis(time_ms.saturating_sub(self.trusted_ms));
        if step.is_zero() {
            return false;
        }
        let follows_outage = step > self.longest_pause() || self.advanced_at < Some(link_up_at);
        (self.trusted_ms, self.advanced_at) = (time_ms, Some(now));
        if follows_outage {
            (self.resumed_ms, self.resumed_at) = (time_ms, now);
        }
        follows_outage
    }

    /// Returns the latest that the broadcast's roll has said of a path's hash. `None` if no slice
    /// that covers the hash is known.
    pub fn look_up(&self, hash: u64) -> Option<HeardArc> {
        self.roll.as_ref()?.look_up(hash)
    }

    /// Returns the time since which every part of the roll has been heard. `None` if some part has
    /// not been heard since the last outage, or if other packets have gone on while the slices
    /// stayed away.
    pub fn roll_known_since(&self) -> Option<Duration> {
        let roll = self.roll.as_ref()?;
        let is_overdue = self.heard_at > Some(roll.heard_at.saturating_add(self.longest_pause()));
        let since = roll.whole_since()?;
        (since >= self.resumed_at && !is_overdue).then_some(since)
    }
}
