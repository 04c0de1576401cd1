//! Parses the names of scheduling policies as users type them. `Policy`'s `Display` writes the same
//! form.

use crate::schedule::{Policy, Rungs};
use crate::text::quoted;
use crate::units::{SlotDuration, Unit};

/// Parses a policy: `dynamic`, `tight`, `fixed:K` or `ladder:R1,R2,...`. Rungs that are given as
/// durations are converted to slots of length `slot`. The error is a message for the user.
pub fn parse(text: &str, slot: SlotDuration) -> Result<Policy, String> {
    let policy = match text.split_once(':').unwrap_or((text, "")) {
        ("dynamic", "") => Ok(Policy::Dynamic),
        ("tight", "") => Ok(Policy::Tight),
        ("fixed", k) => match k.trim().parse() {
            Ok(k) => Ok(Policy::Fixed(k)),
            Err(_) => Err("K must be a whole number from 1, as in fixed:2".into()),
        },
        ("ladder", "") => Err("list the rungs, as in ladder:2,6,30 or ladder:1s,5s".into()),
        ("ladder", rungs) => parse_ladder(rungs, slot),
        ("offline", "") => {
            Err("that is a way to place a whole list; use --policy tight --order best".into())
        }
        _ => Err("no such policy; choose dynamic, tight, fixed:K or ladder:R1,R2,...".into()),
    };
    policy.map_err(|why| format!("policy {}: {why}", quoted(text)))
}

/// Parses comma-separated rungs, each a number of slots or a duration, into a ladder policy.
fn parse_ladder(rungs: &str, slot: SlotDuration) -> Result<Policy, String> {
    let mut windows = Vec::new();
    for rung in rungs.split(',') {
        windows.push(slot.window(rung, Unit::Slots)?);
    }
    Rungs::new(windows).map(Policy::Ladder)
}
