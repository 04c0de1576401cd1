use std::io;

use anyhow::Result;
use clap::Args;

use crate::api::pages::{PageBody, PageFilter, PageList};
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal;
use crate::limits;
use crate::plan::{self, Assigned};

/// List the pages that are not retired
#[derive(Args)]
pub struct PagesCommand {
    /// Only the pages of this channel
    #[arg(long, value_name = "N")]
    channel: Option<u32>,
    /// Only names that hold this text, in any case
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Sort by id, name, channel, window, period, share or rounding; - in front reverses. "-share"
    /// lists first the pages that take the most, and "-rounding" those that lose the most
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    sort: Option<String>,
    /// Stop after this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print CSV, which reads back as a page file
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    remote: ServerFlags,
}

impl PagesCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let mut filter = PageFilter {
            channel: self.channel,
            search: self.search,
            sort: self.sort,
            ..PageFilter::default()
        };
        let slot = client.slot_duration().await?;
        let most = self.limit.unwrap_or(usize::MAX);
        let mut pages = Vec::new();
        let bar = terminal::progress_bar(client.status().await?.pages.min(most as u64))
            .with_message("pages");
        while pages.len() < most {
            filter.limit = Some((most - pages.len()).min(limits::LIST) as u64);
            let mut list = client.pages(&filter).await?;
            pages.append(&mut list.pages);
            bar.set_position(pages.len() as u64);
            filter.cursor = list.next_cursor;
            if filter.cursor.is_none() {
                break;
            }
        }
        drop(bar);
        if self.csv {
            let has_rules = pages.iter().any(PageBody::has_rules);
            let rows = pages.into_iter().map(|page| Assigned {
                name: page.name.into(),
                window: page.window,
                channel: page.channel,
                period: Some(page.period),
                offset: Some(page.offset),
                min_period: page.min_period,
                on_channel: page.on_channel,
            });
            return Ok(plan::write_csv(io::stdout().lock(), rows, slot, has_rules)?);
        }
        if self.remote.json {
            terminal::print_json(&PageList {
                contents: Vec::new(),
                pages,
                next_cursor: filter.cursor,
                slot_duration_us: slot.micros(),
            })
        } else {
            terminal::print_page_table(&pages, slot)
        }
    }
}
