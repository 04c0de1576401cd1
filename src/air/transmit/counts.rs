//! What went out, what did not, and why.

use std::collections::BTreeMap;

use crate::api::changes::TransmitterCounts;

/// Why a packet that was due did not go out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Cause {
    #[error(
        "the transmitter did not run for longer than --max-late: it was stopped, or the machine was suspended or too busy"
    )]
    Stalled,
    #[error("the output is blocked, or takes packets more slowly than they are due")]
    SlowOutput,
    #[error("the server's clock jumped forward")]
    ClockStep,
    #[error(
        "a new page became known only after its slots: the server was out of reach, or its commit took longer than the lead"
    )]
    LateChange,
    #[error(
        "a file's bytes had not been fetched yet: the server was out of reach, or the way to it is too slow"
    )]
    NotFetched,
    #[error("{0}")]
    CannotSend(String),
}

#[derive(Default)]
pub struct SendCounts {
    pub totals: TransmitterCounts,
    pub send_errors: u64,
    /// The skips that have not been logged yet.
    pub unlogged: BTreeMap<Cause, u64>,
}

impl SendCounts {
    pub fn sent(&mut self, is_final: bool, is_late: bool, bytes: usize) {
        self.totals.sent += 1;
        self.totals.sent_bytes += bytes as u64;
        self.totals.not_final += u64::from(!is_final);
        self.totals.late_slots += u64::from(is_late);
    }

    pub fn extra(&mut self, bytes: usize) {
        self.totals.extras += 1;
        self.totals.extra_bytes += bytes as u64;
    }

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
