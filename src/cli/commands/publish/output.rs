//! Printing the report of a round of publishing.

use anyhow::Result;
use indicatif::DecimalBytes;

use super::options::PublishCommand;
use crate::cli::terminal::{self, print_line};
use crate::publish::report::{Action, RoundReport};
use crate::text::counted;
use crate::units::Rate;

/// Each thing that publishing can do to a file, with its label, in the order in which they are
/// printed.
const ACTIONS: [(Action, &str); 3] = [
    (Action::Added, "added"),
    (Action::Updated, "updated"),
    (Action::Removed, "removed"),
];

/// Prints a round of publishing: a table of the changed files and a summary, or with `--json` the
/// whole report.
pub fn print(outcome: &RoundReport, options: &PublishCommand) -> Result<()> {
    if options.remote.json {
        return terminal::print_json(outcome);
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
                terminal::format_seconds(u64::from(change.window) * outcome.slot_duration_us),
            ]
        }));
    }
    if outcome.held > 0 {
        counts.push(format!("{} held", outcome.held));
    }
    if !rows.is_empty() {
        terminal::print_table(["action", "path", ">size", ">window"], rows)?;
        print_line("")?;
    }
    let channels = outcome.max_channels.unwrap_or(outcome.channels).max(1);
    print_line(format!(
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
        print_line(format!(
            "A receiver that is listening has them by {time:.0}."
        ))?;
    }
    if outcome.unlisted > 0 {
        print_line(format!(
            "Also on air: {}, which --prune would remove.",
            counted(outcome.unlisted as u64, "other file")
        ))?;
    }
    if options.dry_run {
        eprintln!("This was a dry run; nothing has changed.");
    }
    Ok(())
}
