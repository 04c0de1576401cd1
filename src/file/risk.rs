//! How much must be sent for enough to arrive, when each packet is lost by chance.
//!
//! Half of the risk goes to missing every FDT, and half to a block that cannot be decoded.

use serde::{Deserialize, Serialize};

/// RaptorQ fails with exactly K symbols less often than this, and each further one multiplies by it again.
const DECODER_FAILURE: f64 = 0.01;

/// The chance that a receiver which has a file's loss does not have the file after one window.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Risk(f64);

impl Risk {
    const USUAL: f64 = 1e-3;
    const LEAST: f64 = 1e-9;

    /// For each of so many files, if together they are to be as safe as one.
    pub fn shared_by(files: usize) -> Self {
        Self((Self::USUAL / files.max(1) as f64).max(Self::LEAST))
    }

    /// Whether a version that has `parts` must be sent anew, where this risk takes `needed`. At the usual risk it never
    /// must, so that a better estimate changes no file that is on air.
    pub fn outgrows(self, parts: u32, needed: impl FnOnce() -> u32) -> bool {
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

/// How many copies of each of some packets it takes for all of them to arrive.
pub fn copies_needed(packets: u32, loss: f64, risk: Risk) -> u32 {
    ((risk.0 / 2.0 / f64::from(packets)).ln() / loss.ln()).ceil() as u32
}

/// How many symbols each of `blocks` blocks of `source` symbols needs in a window.
pub fn symbols_needed(source: u32, blocks: u32, loss: f64, risk: Risk) -> u32 {
    // At the greatest loss, a half, this is far more than enough.
    let (mut too_few, mut enough) = (source - 1, 3 * source + 128);
    while too_few + 1 < enough {
        let sent = too_few.midpoint(enough);
        if failure_chance(source, sent, loss) * f64::from(blocks) <= risk.0 / 2.0 {
            enough = sent;
        } else {
            too_few = sent;
        }
    }
    enough
}

/// The chance that a block cannot be decoded: the binomial chance that r symbols arrive, times that of failing with r.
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
