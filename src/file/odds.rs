//! How much must be sent for enough to arrive, when each packet is lost by chance.
//!
//! A receiver may fail once in 1,000 windows. Half of that goes to missing every FDT, and half to
//! a block that cannot be decoded.

const RISK: f64 = 0.0005;
/// RaptorQ fails with exactly K symbols less often than this, and each further one multiplies by it again.
const DECODER_FAILURE: f64 = 0.01;

/// How many copies of each of some packets it takes for all of them to arrive.
pub fn copies(packets: u32, loss: f64) -> u32 {
    ((RISK / f64::from(packets)).ln() / loss.ln()).ceil() as u32
}

/// How many symbols each of `blocks` blocks of `source` symbols needs in a window.
pub fn symbols(source: u32, blocks: u32, loss: f64) -> u32 {
    // At the greatest loss, a half, this is far more than enough.
    let (mut too_few, mut enough) = (source - 1, 3 * source + 64);
    while too_few + 1 < enough {
        let sent = too_few.midpoint(enough);
        if failure(source, sent, loss) * f64::from(blocks) <= RISK {
            enough = sent;
        } else {
            too_few = sent;
        }
    }
    enough
}

/// The chance that a block cannot be decoded: the binomial chance that r symbols arrive, times that of failing with r.
fn failure(source: u32, sent: u32, loss: f64) -> f64 {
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
