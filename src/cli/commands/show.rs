use std::io::{self, Write};

use anyhow::{Result, bail};
use clap::Args;
use indicatif::DecimalBytes;

use crate::api::files::FileBody;
use crate::api::pages::PageWithNext;
use crate::cli::input::BadInput;
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, format_slot_time, format_slots};
use crate::client::Client;
use crate::file::FilePath;
use crate::units::SlotDuration;

/// Show one page or file
#[derive(Args)]
pub struct ShowCommand {
    /// A page's name, or else a file's path, or else a page's id
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// Write its content to standard output, and nothing else
    #[arg(long, conflicts_with = "json")]
    content: bool,
    /// Take the file, if a page has the same name
    #[arg(long)]
    file: bool,
    /// Take NAME only as a page's name, even if it is a number
    #[arg(long = "name", conflicts_with = "file")]
    is_name: bool,
    /// Take NAME only as a page's id
    #[arg(long = "id", conflicts_with_all = ["file", "is_name"])]
    is_id: bool,
    #[command(flatten)]
    remote: ServerFlags,
}

impl ShowCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        if self.is_id {
            let id = self.name.parse().map_err(|_| {
                BadInput(format!(
                    "{:?} is not an id; give a number, or leave --id out",
                    self.name
                ))
            })?;
            return self.show_page(&client, id).await;
        }
        if !self.file
            && let Some(page) = client.page_named(&self.name).await?
        {
            if !self.is_name && self.name.parse::<u64>().is_ok_and(|id| id != page.id) {
                terminal::warn(format!(
                    "this is the page named {0}, whose id is {1}; lacecast retire takes a number for an id, so give it --name {0}",
                    self.name, page.id
                ));
            }
            return self.show_page(&client, page.id).await;
        }
        if self.is_name {
            bail!(
                "no live page is named {:?}; lacecast pages lists them",
                self.name
            );
        }
        if let Some(file) = client.file(&self.name).await? {
            return self.show_file(&client, &file).await;
        }
        match self.name.parse() {
            Ok(id) if !self.file => self.show_page(&client, id).await,
            _ => bail!(
                "nothing on air is named {:?}; lacecast pages and lacecast files list what is",
                self.name
            ),
        }
    }

    /// Fetches a page and prints its record, or with `--content` its content.
    async fn show_page(&self, client: &Client, id: u64) -> Result<()> {
        if self.content {
            return Ok(io::stdout().write_all(&client.content(id).await?)?);
        }
        let page = client.page(id).await?;
        if self.remote.json {
            terminal::print_json(&page)
        } else {
            print_page(&page, client.slot_duration().await?)
        }
    }

    /// Prints a file's record, or with `--content` downloads its bytes to standard output.
    async fn show_file(&self, client: &Client, file: &FileBody) -> Result<()> {
        if !self.content {
            return if self.remote.json {
                terminal::print_json(file)
            } else {
                print_file(file, client.slot_duration().await?)
            };
        }
        let mut download = client
            .download(
                &FilePath::new(&file.path).map_err(anyhow::Error::msg)?,
                &Default::default(),
            )
            .await?;
        while let Some(bytes) = download.next().await? {
            io::stdout().write_all(&bytes)?;
        }
        Ok(())
    }
}

fn print_page(
    PageWithNext {
        page,
        next_slot,
        next_at,
    }: &PageWithNext,
    slot: SlotDuration,
) -> Result<()> {
    let content = match page.content_version {
        0 => "none".into(),
        version => format!("version {version}, which --content prints"),
    };
    let min_period = page.min_period.map(|slots| {
        let exact = if slots == page.window {
            ", so the period is exact"
        } else {
            ""
        };
        format!("min_period {}{exact}", format_slots(slots, slot))
    });
    let on_channel = page
        .on_channel
        .map(|channel| format!("on_channel {channel}"));
    let lines = [
        ("page", Some(format!("{} (id {})", page.name, page.id))),
        ("window", Some(format_slots(page.window, slot))),
        ("rule", min_period),
        ("rule", on_channel),
        (
            "period",
            Some(format!(
                "{}, at offset {} of channel {}",
                format_slots(page.period, slot),
                page.offset,
                page.channel
            )),
        ),
        (
            "first",
            Some(format!(
                "slot {}",
                format_slot_time(page.first_slot, page.first_at)
            )),
        ),
        (
            "next",
            next_slot.map(|next| format!("slot {}", format_slot_time(next, *next_at))),
        ),
        (
            "end",
            page.end_slot
                .map(|end| format!("slot {}", format_slot_time(end, page.end_at))),
        ),
        ("replaces", page.replaces.map(|id| format!("page {id}"))),
        ("successor", page.replaced_by.map(|id| format!("page {id}"))),
        ("content", Some(content)),
        ("metadata", page.metadata.as_ref().map(ToString::to_string)),
    ];
    terminal::print_fields(
        lines
            .into_iter()
            .filter_map(|(label, value)| Some((label, value?))),
    )
}

fn print_file(file: &FileBody, slot: SlotDuration) -> Result<()> {
    let strands: Vec<String> = file.pages.iter().map(u64::to_string).collect();
    terminal::print_fields([
        (
            "file",
            format!("{} (id {}, version {})", file.path, file.id, file.version),
        ),
        (
            "content",
            format!(
                "{} of {}, which --content prints",
                DecimalBytes(file.size),
                file.media_type
            ),
        ),
        ("sha256", file.sha256.clone()),
        (
            "window",
            format!(
                "{}, at a loss of {:.1}%",
                format_slots(file.window, slot),
                100.0 * file.loss
            ),
        ),
        (
            "share",
            format!(
                "{:.2}% of a channel, for {} parts",
                100.0 * file.share,
                file.parts
            ),
        ),
        ("strands", strands.join(", ")),
        (
            "first",
            format!("slot {}", format_slot_time(file.first_slot, file.first_at)),
        ),
        (
            "complete",
            format!(
                "slot {}",
                format_slot_time(file.complete_slot, file.complete_at)
            ),
        ),
    ])
}
