//! Computes how many packets must be sent for enough to arrive, when each is lost at random.
//!
//! Half of the risk goes to missing every FDT (the file's description), and half to a block that
//! cannot be decoded. With a loss of p, each window therefore has:
//!
//! - f copies of an FDT of d packets, where f is the least number with `d * p^f <= risk / 2`;
//! - n symbols for K parts, where n is the least number for which the sum over r of
//!   `P(r of n arrive) * F(r)` is at most `risk / 2`. F(r), the chance that decoding fails, is 1
//!   for `r < K`, and is taken as `0.01^(r - K + 1)` from there.
//!
//! A file of over 8,192 parts is cut into blocks, which take turns and share that half of the risk.

use serde::{Deserialize, Serialize};

use super::bisect::bisect;

/// An upper bound on the chance that RaptorQ fails to decode a block of K source symbols from
/// exactly K symbols. Each further symbol multiplies the chance by this factor again.
const DECODER_FAILURE: f64 = 0.01;

/// The accepted chance that a receiver lacks a file after one window, when it loses packets at the
/// file's `loss` rate. From 1e-9 to 0.001, which is the default.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Risk(f64);

impl Risk {
    /// The default risk, which is also the highest allowed.
    const USUAL: f64 = 1e-3;
    /// The lowest risk allowed.
    const LEAST: f64 = 1e-9;

    /// Returns the risk for each of `files` files that together must be as safe as one file is by
    /// default.
    pub fn shared_by(files: usize) -> Self {
        Self((Self::USUAL / files.max(1) as f64).max(Self::LEAST))
    }

    /// Whether a version on air with `parts` parts must be sent anew to meet this risk, which takes
    /// `needed()` parts. Always `false` at the default risk, so that a better estimate changes no
    /// file that is on air.
    pub fn needs_resend(self, parts: u32, needed: impl FnOnce() -> u32) -> bool {
        self != Self::default() && parts < needed()
    }
}

impl Default for Risk {
    fn default() -> Self {
        Self(Self::USUAL)
    }
}

impl TryFrom<f64> for Risk {
    type Error = &'static str;

    fn try_from(risk: f64) -> Result<Self, Self::Error> {
        match risk {
            Self::LEAST..=Self::USUAL => Ok(Self(risk)),
            _ => Err("give a chance from 1e-9 to 0.001"),
        }
    }
}

/// Returns how many copies of each of `packets` packets to send, so that at the loss rate `loss` at
/// least one copy of each arrives, except with half of `risk`.
pub fn copies_needed(packets: u32, loss: f64, risk: Risk) -> u32 {
    ((risk.0 / 2.0 / f64::from(packets)).ln() / loss.ln()).ceil() as u32
}

/// Returns how many symbols to send in a window for each of `blocks` blocks of `source` source
/// symbols, so that at the loss rate `loss` all blocks decode, except with half of `risk`.
pub fn symbols_needed(source: u32, blocks: u32, loss: f64, risk: Risk) -> u32 {
    // At the greatest loss, a half, this is far more than enough.
    let enough = 3 * source + 128;
    bisect(source - 1, enough, |sent| {
        failure_chance(source, sent, loss) * f64::from(blocks) <= risk.0 / 2.0
    })
}

/// Returns the chance that a block of `source` symbols cannot be decoded when `sent` are sent: the
/// sum over r of the binomial chance that r arrive, times the chance of failing with r.
fn failure_chance(source: u32, sent: u32, loss: f64) -> f64 {
    let mut ln_chance = f64::from(sent) * loss.ln();
    let mut sum = 0.0;
    for arrived in 0..=sent.min(source + 10) {
        let spare = (arrived + 1).saturating_sub(source);
        sum += ln_chance.exp() * DECODER_FAILURE.powi(spare.cast_signed());
        ln_chance +=
            (f64::from(sent - arrived) / f64::from(arrived + 1) * (1.0 - loss) / loss).ln();
    }
    sum
}
