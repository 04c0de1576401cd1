use std::num::NonZeroUsize;

use anyhow::{Result, bail};
use clap::Args;

use crate::api::audit::{AuditEntryBody, AuditFilter, AuditList};
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal;
use crate::client::Client;
use crate::limits;
use crate::text::listed;
use crate::units::When;

/// The most names that a row of the table shows.
const SHOWN_NAMES: usize = 3;

/// List who changed the schedule and when, the newest change first
#[derive(Args)]
pub struct LogCommand {
    /// Only the requests that made or changed the page with this id
    #[arg(long, value_name = "ID")]
    page: Option<u64>,
    /// Only the requests of this caller: a provider's name, operator, anonymous or server
    #[arg(long, value_name = "NAME")]
    by: Option<String>,
    /// Only from this time on, such as 2030-01-31T18:00:00Z, or 24h for the last day
    #[arg(long, value_name = "TIME", value_parser = check_since)]
    since: Option<String>,
    /// Stop after this many
    #[arg(long, value_name = "N", default_value = "50")]
    limit: NonZeroUsize,
    #[command(flatten)]
    remote: ServerFlags,
}

impl LogCommand {
    pub async fn run(self) -> Result<()> {
        let filter = AuditFilter {
            page: self.page,
            by: self.by,
            since: self.since,
            ..AuditFilter::default()
        };
        let log = fetch(&self.remote.client()?, filter, self.limit.get()).await?;
        if self.remote.json {
            return terminal::print_json(&log);
        }
        terminal::print_table(
            [">revision", "time", "by", "action", "changes", "names"],
            log.entries.iter().map(row),
        )?;
        if log.next_cursor.is_some() {
            terminal::note("there may be older entries; raise --limit to see them");
        }
        Ok(())
    }
}

/// Checks the text of `--since`. It stays text, so that a duration counts back from the server's
/// clock.
fn check_since(text: &str) -> Result<String, String> {
    When::parse_past(text).map(|_| text.into())
}

/// Fetches the newest `most` entries that match the filter, in as many requests as that takes.
async fn fetch(client: &Client, mut filter: AuditFilter, most: usize) -> Result<AuditList> {
    let _spinner = terminal::spinner("reading the audit log");
    let mut entries = Vec::new();
    loop {
        filter.limit = Some((most - entries.len()).min(limits::AUDIT_LIST) as u64);
        let mut part = match client.audit(&filter).await {
            Err(error) if error.code() == Some("unknown_route") => bail!(
                "{} has no audit log; upgrade the server, or check the address in --server",
                client.server()
            ),
            answer => answer?,
        };
        entries.append(&mut part.entries);
        if part.next_cursor.is_none() || entries.len() >= most {
            return Ok(AuditList { entries, ..part });
        }
        filter.cursor = part.next_cursor;
    }
}

/// Formats an entry as a row of the table. Names are quoted and escaped, so that none can pass for
/// two names or reorder the line.
fn row(entry: &AuditEntryBody) -> [String; 6] {
    let counts = [
        (entry.added, "added"),
        (entry.replaced, "replaced"),
        (entry.updated, "updated"),
        (entry.retired, "retired"),
    ];
    let changes: Vec<String> = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, verb)| format!("{count} {verb}"))
        .collect();
    let total: u64 = counts.iter().map(|(count, _)| count).sum();
    let shown = entry.names.get(..SHOWN_NAMES).unwrap_or(&entry.names);
    let names = match total.saturating_sub(shown.len() as u64) {
        0 => listed(shown),
        more => format!("{} and {more} more", listed(shown)),
    };
    [
        entry.revision.to_string(),
        format!("{:.0}", entry.at),
        entry.by.escape_debug().to_string(),
        entry.action.escape_debug().to_string(),
        changes.join(", "),
        names,
    ]
}
