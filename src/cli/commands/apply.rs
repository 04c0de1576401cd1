use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::api::apply::{ActionName, ApplyResult};
use crate::api::pages::OrderName;
use crate::cli::input;
use crate::cli::list_flags::ListFlags;
use crate::cli::rule_flags::RuleFlags;
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, print_line};
use crate::client::{ApplyRequest, PageRequest};
use crate::limits;
use crate::page_file::{Details, Options, WantedDetails};
use crate::text::counted;
use crate::units::SlotDuration;

/// Make the schedule match a page file, all or nothing, with no gap; safe to repeat
///
/// Besides name and window, it reads the columns min_period, on_channel, content, file, media_type,
/// from and until. Content and metadata that are left out are kept, but rules and times are not.
#[derive(Args)]
pub struct ApplyCommand {
    /// A page file; - is standard input. Paths in its column file start from its folder
    file: PathBuf,
    /// Retire the pages that are not listed
    #[arg(long)]
    prune: bool,
    /// Leave alone the unlisted pages whose names do not start with this
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
    /// Print what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The order in which new pages are placed
    #[arg(long, default_value = "given")]
    order: OrderName,
    #[command(flatten)]
    remote: ServerFlags,
    #[command(flatten)]
    rule_flags: RuleFlags,
    #[command(flatten)]
    list_flags: ListFlags,
}

impl ApplyCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let status = client.status().await?;
        let slot =
            SlotDuration::from_micros(status.slot_duration_us).map_err(anyhow::Error::msg)?;
        let options = Options {
            most_pages: limits::BATCH_PAGES as u64,
            details: WantedDetails::All,
            ..self.list_flags.options(&self.rule_flags, slot)
        };
        let file = input::read_pages(&self.file, &options)?;
        input::warn_of_unnamed(&file);

        let spinner = terminal::spinner("applying");
        let mut list = ApplyRequest {
            pages: Vec::new(),
            prune: self.prune,
            prefix: self.prefix.clone(),
            dry_run: self.dry_run,
            order: self.order,
        };
        let mut lines = Vec::new();
        for ((line, page), details) in file.pages().zip(file.details()) {
            let mut request = PageRequest::from(&page);
            if let Some(details) = details {
                let added = self.add_details(&mut request, details, status.max_page_size);
                added.map_err(|error| {
                    input::bad_file(&self.file, format!("line {line}: {error}"))
                })?;
            }
            list.pages.push(request);
            lines.push(line);
        }
        let applied = client
            .apply(&list)
            .await
            .map_err(|error| input::with_line_number(error, &lines));
        let applied =
            applied.with_context(|| format!("{} was not applied", self.file.display()))?;
        drop(spinner);
        if self.remote.json {
            terminal::print_json(&applied)
        } else {
            self.print(&applied, slot)
        }
    }

    /// Copies a row's times, content and media type into its request, reading the content from a
    /// file if the row names one. Fails if a text or a file is over `max_page_size` bytes.
    fn add_details(
        &self,
        request: &mut PageRequest,
        details: &Details,
        max_page_size: usize,
    ) -> Result<()> {
        request.from = details.from.clone();
        request.until = details.until.clone();
        request.content_base64 = details.content_base64.clone();
        let media_type = details.media_type.as_deref();
        if let Some(text) = &details.content {
            anyhow::ensure!(
                text.len() <= max_page_size,
                "the content is over the limit of {max_page_size} bytes{}",
                input::TOO_LARGE_FOR_A_PAGE
            );
            request.set_content(text.as_bytes(), media_type);
        } else if let Some(path) = &details.file {
            // The folder is at least `.`, so a file named `-` never means standard input.
            let folder = input::folder_of(&self.file);
            request.set_content(
                &input::read_content(&folder.join(path), max_page_size)?,
                media_type,
            );
        } else if request.content_base64.is_some() {
            request.media_type = details.media_type.clone();
        }
        Ok(())
    }

    /// Prints a table of the pages that changed, and a summary.
    fn print(&self, applied: &ApplyResult, slot: SlotDuration) -> Result<()> {
        if !applied.changes.is_empty() {
            let rows = applied.changes.iter().map(|change| {
                let page = &change.page;
                let window = terminal::format_slots(page.window, slot);
                [
                    action_label(change.action).into(),
                    page.name.to_string(),
                    page.id.to_string(),
                    window,
                    match change.moved_from {
                        Some(old) => format!("{old} -> {}", page.channel),
                        None => page.channel.to_string(),
                    },
                ]
            });
            let headers = ["action", "name", ">id", ">window", ">channel"];
            let pages = applied.changes.iter().map(|change| &change.page);
            terminal::print_table_with_rules(headers, pages, rows, slot)?;
            print_line("")?;
        }
        let mut counts = Vec::new();
        for action in [
            ActionName::Added,
            ActionName::Replaced,
            ActionName::Updated,
            ActionName::Retired,
        ] {
            let count = applied
                .changes
                .iter()
                .filter(|change| change.action == action)
                .count();
            counts.push(format!("{count} {}", action_label(action)));
        }
        print_line(format!(
            "{}, {} unchanged. Channels: {} before, {} after.",
            counts.join(", "),
            applied.unchanged,
            applied.channels_before,
            applied.channels
        ))?;
        for (by_rule, reason) in [(false, "for lack of room"), (true, "as on_channel asks")] {
            let moved = applied
                .changes
                .iter()
                .filter(|it| it.moved_from.is_some() && it.page.on_channel.is_some() == by_rule)
                .count();
            if moved > 0 {
                print_line(format!(
                    "Moved to another channel, {reason}: {}. Receivers must hear the new channel.",
                    counted(moved as u64, "page")
                ))?;
            }
        }
        if applied.expired > 0 {
            print_line(format!(
                "Listed, and off the air because until has passed: {}.",
                counted(applied.expired as u64, "page")
            ))?;
        }
        if applied.unlisted > 0 {
            print_line(format!(
                "On air and not listed: {}, which --prune would retire.",
                counted(applied.unlisted, "page")
            ))?;
        }
        if self.dry_run {
            eprintln!("This was a dry run; nothing has changed.");
        }
        Ok(())
    }
}

/// Returns the word that `apply` prints for what happened to a page.
fn action_label(action: ActionName) -> &'static str {
    match action {
        ActionName::Added => "added",
        ActionName::Replaced => "replaced",
        ActionName::Updated => "updated",
        ActionName::Retired => "retired",
    }
}
