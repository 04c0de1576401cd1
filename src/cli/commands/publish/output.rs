//! What a round of publishing prints.

use anyhow::Result;
use indicatif::DecimalBytes;

use super::options::Publish;
use crate::cli::terminal::{self, say};
use crate::publish::report::{Action, RoundReport};
use crate::text::counted;
use crate::units::Rate;

const ACTIONS: [(Action, &str); 3] = [
    (Action::Added, "added"),
    (Action::Updated, "updated"),
    (Action::Removed, "removed"),
];

pub fn print(outcome: &RoundReport, options: &Publish) -> Result<()> {
    if options.remote.json {
        return terminal::json(outcome);
    }
    let mut rows = Vec::new();
    let mut counts = Vec::new();
    for (action, word) in ACTIONS {
        let changes = outcome
            .changes
            .iter()
            .filter(|change| change.action == action);
        counts.push(format!("{} {word}", changes.clone().count()));
        rows.extend(changes.map(|change| {
            [
                word.into(),
                change.path.clone(),
                DecimalBytes(change.size).to_string(),
                terminal::seconds(u64::from(change.window) * outcome.slot_duration_us),
            ]
        }));
    }
    if outcome.held > 0 {
        counts.push(format!("{} held", outcome.held));
    }
    if !rows.is_empty() {
        terminal::table(["action", "path", ">size", ">window"], rows)?;
        say("")?;
    }
    let channels = outcome.max_channels.unwrap_or(outcome.channels).max(1);
    say(format!(
        "{}, {} unchanged. {:.1}% of the link is taken: {} of {:.1}.",
        counts.join(", "),
        outcome.unchanged,
        100.0 * outcome.used / f64::from(channels),
        counted(channels, "channel"),
        Rate(outcome.rate_bps)
    ))?;
    let sent = outcome
        .changes
        .iter()
        .filter(|change| change.action != Action::Removed);
    if let Some(time) = sent
        .filter_map(|change| change.file.as_ref()?.complete_at)
        .max()
    {
        say(format!(
            "A receiver that is listening has them by {time:.0}."
        ))?;
    }
    if outcome.unlisted > 0 {
        say(format!(
            "Also on air: {}, which --prune would remove.",
            counted(outcome.unlisted as u64, "other file")
        ))?;
    }
    if options.dry_run {
        eprintln!("This was a dry run; nothing has changed.");
    }
    Ok(())
}
