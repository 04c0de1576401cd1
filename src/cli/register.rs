use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::value::RawValue;

use super::input::{self, BadInput};
use super::remote::Remote;
use super::terminal::{self, say};
use crate::api::pages::{BatchResult, OrderName};
use crate::client::{self, Client, PageRequest};
use crate::limits;
use crate::page::NewPage;
use crate::text::counted;
use crate::units::SlotDuration;

/// Register one page, or a file of them; safe to repeat
#[derive(Args)]
pub struct Register {
    /// The page's name
    #[arg(required_unless_present = "file")]
    name: Option<String>,
    /// The longest a receiver may wait: slots, or a duration such as 2s
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    window: Option<String>,
    /// Any JSON to keep with the page
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
    /// Set the page's content from this file; - is standard input
    #[arg(long, value_name = "FILE")]
    content: Option<PathBuf>,
    /// The content's media type [default: text/plain for UTF-8, or else application/octet-stream]
    #[arg(long, value_name = "TYPE", requires = "content")]
    media_type: Option<String>,
    /// Register the pages of this page file; - is standard input
    #[arg(long, conflicts_with_all = ["name", "window", "metadata", "content"])]
    file: Option<PathBuf>,
    /// The order in which the file's pages are placed
    #[arg(long, default_value = "given")]
    order: OrderName,
    #[command(flatten)]
    remote: Remote,
}

impl Register {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        match (&self.file, &self.name, &self.window) {
            (Some(path), ..) => self.register_file(&client, path).await,
            (None, Some(name), Some(window)) => self.register_page(&client, name, window).await,
            _ => anyhow::bail!(BadInput("give a name and a window, or --file".into())),
        }
    }

    async fn register_page(&self, client: &Client, name: &str, window: &str) -> Result<()> {
        let metadata = self.metadata.clone().map(RawValue::from_string).transpose();
        let metadata =
            metadata.map_err(|error| BadInput(format!("--metadata is not JSON: {error}")))?;
        // Read first, so that content that is too large registers nothing.
        let content = match &self.content {
            Some(path) => Some(input::read(
                path,
                client.status().await?.max_page_size as u64,
            )?),
            None => None,
        };
        let mut page = client
            .register(&PageRequest {
                name,
                window,
                metadata: metadata.as_deref(),
            })
            .await?;
        if let Some(bytes) = content {
            let guess = if str::from_utf8(&bytes).is_ok() {
                "text/plain; charset=utf-8"
            } else {
                "application/octet-stream"
            };
            let stored = client
                .put_content(page.id, self.media_type.as_deref().unwrap_or(guess), bytes)
                .await;
            page = stored.with_context(|| {
                format!(
                    "page {} is registered, but its content is not stored",
                    page.id
                )
            })?;
        }
        if self.remote.json {
            terminal::json(&page)
        } else {
            terminal::page_table(&[page])
        }
    }

    /// The whole file is checked before any of it is sent.
    async fn register_file(&self, client: &Client, path: &Path) -> Result<()> {
        let slot = SlotDuration::from_micros(client.status().await?.slot_duration_us)
            .map_err(anyhow::Error::msg)?;
        let file = input::read_pages(path, slot)?;
        if file.has_unnamed() {
            terminal::warn(
                "pages with no column \"name\" are named page-1, page-2, ..., as they are in any other such file",
            );
        }
        let bar = terminal::progress(file.len()).with_message("pages");
        let mut pages = file.pages().peekable();
        let mut all = BatchResult {
            pages: Vec::new(),
            created: 0,
        };
        while pages.peek().is_some() {
            let (lines, batch) = next_batch(&mut pages);
            let windows: Vec<_> = batch.iter().map(|page| page.window.to_string()).collect();
            let requests = batch
                .iter()
                .zip(&windows)
                .map(|(page, window)| PageRequest {
                    name: page.name.as_str(),
                    window,
                    metadata: page.metadata.as_ref().map(|metadata| metadata.json()),
                });
            let outcome = client
                .register_batch(&requests.collect::<Vec<_>>(), self.order)
                .await;
            let mut done = outcome.map_err(|error| blame(error, path, &lines, bar.position()))?;
            bar.inc(lines.len() as u64);
            all.created += done.created;
            if self.remote.json {
                all.pages.append(&mut done.pages);
            }
        }
        drop(bar);
        if self.remote.json {
            return terminal::json(&all);
        }
        say(format!(
            "{}, {} new.",
            counted(file.len(), "page"),
            all.created
        ))
    }
}

/// As many pages as one request takes, by number and by size, with their lines.
fn next_batch(pages: &mut impl Iterator<Item = (usize, NewPage)>) -> (Vec<usize>, Vec<NewPage>) {
    let mut lines = Vec::new();
    let mut batch = Vec::new();
    let mut bytes = 0;
    for (line, page) in pages {
        let metadata_bytes = page
            .metadata
            .as_ref()
            .map_or(0, |metadata| metadata.json().get().len());
        // Escapes can double a name.
        bytes += 64 + 2 * page.name.as_str().len() + metadata_bytes;
        lines.push(line);
        batch.push(page);
        if batch.len() == limits::BATCH_PAGES
            || bytes >= limits::BULK_BODY_BYTES - limits::BODY_BYTES
        {
            break;
        }
    }
    (lines, batch)
}

/// Turns an index in a batch into a line of the file, and says what earlier batches did.
fn blame(mut error: client::Error, path: &Path, lines: &[usize], registered: u64) -> anyhow::Error {
    let mut place = path.display().to_string();
    if let client::Error::Refused(problem) = &mut error
        && let Some((index, line)) = problem
            .index
            .and_then(|index| Some((index, lines.get(index)?)))
    {
        problem.detail =
            problem
                .detail
                .replacen(&format!("pages[{index}]"), &format!("line {line}"), 1);
    }
    if registered > 0 {
        place += &format!(
            " (its first {registered} pages are registered, and running this again is safe)"
        );
    }
    anyhow::Error::new(error).context(place)
}
