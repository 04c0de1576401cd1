//! The transmitter's counters of packets that were sent and skipped, with the causes of the skips.

use std::collections::BTreeMap;

use crate::api::changes::TransmitterCounts;

/// Why a packet that was due did not go out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Cause {
    #[error(
        "the transmitter did not run for longer than --max-late: it was stopped, or the machine was suspended or too busy"
    )]
    /// The process did not run for longer than `--max-late`.
    Stalled,
    /// The output was blocked, or too slow.
    #[error("the output is blocked, or takes packets more slowly than they are due")]
    SlowOutput,
    /// The server's clock jumped forward, past the slot.
    #[error("the server's clock jumped forward")]
    ClockStep,
    #[error(
        "a new page became known only after its slots: the server was out of reach, or its commit took longer than the lead"
    )]
    /// The transmitter learned of a new page only after the page's slot had passed.
    LateChange,
    #[error(
        "a file's bytes had not been fetched yet: the server was out of reach, or the way to it is too slow"
    )]
    /// The packet was a part of a file whose bytes had not been downloaded yet.
    NotFetched,
    /// The packet could not be written or sent. The string is the message for the log.
    #[error("{0}")]
    CannotSend(String),
}

/// A transmitter's counters of sent and skipped packets, since it started.
#[derive(Default)]
pub struct SendCounts {
    /// The counters that are reported to the server with each poll.
    pub totals: TransmitterCounts,
    /// How many scheduled packets were skipped because they could not be written or sent.
    pub send_errors: u64,
    /// The number of skipped packets that have not been logged yet, by cause.
    pub unlogged: BTreeMap<Cause, u64>,
}

impl SendCounts {
    /// Counts one scheduled packet that was sent.
    pub fn sent(&mut self, is_final: bool, is_late: bool, bytes: usize) {
        self.totals.sent += 1;
        self.totals.sent_bytes += bytes as u64;
        self.totals.not_final += u64::from(!is_final);
        self.totals.late_slots += u64::from(is_late);
    }

    /// Counts one packet that was sent in an idle slot.
    pub fn extra(&mut self, bytes: usize) {
        self.totals.extras += 1;
        self.totals.extra_bytes += bytes as u64;
    }

    /// Counts scheduled packets that were not sent, and keeps their cause for the log.
    pub fn skip(&mut self, cause: Cause, packets: u64) {
        if packets == 0 {
            return;
        }
        self.totals.skipped_slots += packets;
        if matches!(cause, Cause::CannotSend(_)) {
            self.send_errors += packets;
        }
        *self.unlogged.entry(cause).or_default() += packets;
    }
}
