use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde_json::value::RawValue;

use crate::api::pages::{BatchResult, OrderName, PageBody};
use crate::cli::input::{self, BadInput};
use crate::cli::list_flags::ListFlags;
use crate::cli::rule_flags::RuleFlags;
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, print_line};
use crate::client::{self, ApplyRequest, Client, PageRequest};
use crate::limits;
use crate::page::NewPage;
use crate::schedule::ChannelId;
use crate::text::counted;
use crate::units::Unit;

/// Register one page, or a file of them; safe to repeat
#[derive(Args)]
pub struct RegisterCommand {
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
    /// Not on air before this time: RFC 3339, or a duration from now
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Off the air from this time on
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// If the name is taken, change that page with no gap. It keeps the metadata, content and
    /// rules that are not given, but not --from and --until
    #[arg(long)]
    replace: bool,
    /// With --replace, remove the page's rules that are not given again
    #[arg(long, requires = "replace", conflicts_with = "file")]
    drop_rules: bool,
    /// Register the pages of this page file; - is standard input
    #[arg(long, conflicts_with_all = ["name", "window", "metadata", "content", "from", "until", "replace"])]
    file: Option<PathBuf>,
    /// The order in which the file's pages are placed
    #[arg(long, default_value = "given")]
    order: OrderName,
    #[command(flatten)]
    remote: ServerFlags,
    #[command(flatten)]
    rule_flags: RuleFlags,
    #[command(flatten)]
    list_flags: ListFlags,
}

impl RegisterCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        match (&self.file, &self.name, &self.window) {
            (Some(path), ..) => self.register_file(&client, path).await,
            (None, Some(name), Some(window)) => self.register_page(&client, name, window).await,
            _ => anyhow::bail!(BadInput("give a name and a window, or --file".into())),
        }
    }

    /// Registers one page, or with `--replace` changes the page of that name, and prints it.
    async fn register_page(&self, client: &Client, name: &str, window: &str) -> Result<()> {
        let metadata = self.metadata.clone().map(RawValue::from_string).transpose();
        let metadata =
            metadata.map_err(|error| BadInput(format!("--metadata is not JSON: {error}")))?;
        // Read first, so that content that is too large registers nothing.
        let content = match &self.content {
            Some(path) => Some(input::read_content(
                path,
                client.status().await?.max_page_size,
            )?),
            None => None,
        };
        let mut request = PageRequest {
            name: name.into(),
            window: window.into(),
            min_period: self.rule_flags.min_period.clone(),
            on_channel: self.rule_flags.on_channel.map(|channel| channel.0),
            metadata,
            from: self.from.clone(),
            until: self.until.clone(),
            ..PageRequest::default()
        };
        if let Some(bytes) = &content {
            request.set_content(bytes, self.media_type.as_deref());
        }
        let page = if self.replace {
            replace_page(client, request, self.drop_rules).await?
        } else {
            register_or_update_content(client, request, content).await?
        };
        if self.remote.json {
            terminal::print_json(&page)
        } else {
            terminal::print_page_table(&[page], client.slot_duration().await?)
        }
    }

    /// Registers the pages of a page file in batches, and prints how many were new. The whole file
    /// is parsed before any of it is sent. If a batch fails, the earlier ones stay registered.
    async fn register_file(&self, client: &Client, path: &Path) -> Result<()> {
        let file = input::read_pages(
            path,
            &self
                .list_flags
                .options(&self.rule_flags, client.slot_duration().await?),
        )?;
        input::warn_of_unnamed(&file);
        let bar = terminal::progress_bar(file.len()).with_message("pages");
        let mut pages = file.pages().peekable();
        let mut all = BatchResult {
            pages: Vec::new(),
            created: 0,
        };
        while pages.peek().is_some() {
            let (lines, batch) = next_batch(&mut pages);
            let requests: Vec<_> = batch.iter().map(PageRequest::from).collect();
            let outcome = client.register_batch(&requests, self.order).await;
            let mut done =
                outcome.map_err(|error| batch_error(error, path, &lines, bar.position()))?;
            bar.inc(lines.len() as u64);
            all.created += done.created;
            if self.remote.json {
                all.pages.append(&mut done.pages);
            }
        }
        drop(bar);
        if self.remote.json {
            return terminal::print_json(&all);
        }
        print_line(format!(
            "{}, {} new.",
            counted(file.len(), "page"),
            all.created
        ))
    }
}

/// Takes as many pages as fit in one request, by number and by size. Returns their line numbers in
/// the page file, and the pages.
fn next_batch(pages: &mut impl Iterator<Item = (usize, NewPage)>) -> (Vec<usize>, Vec<NewPage>) {
    let mut lines = Vec::new();
    let mut batch = Vec::new();
    let mut bytes = 0;
    for (line, page) in pages {
        let metadata_bytes = page
            .metadata
            .as_ref()
            .map_or(0, |metadata| metadata.json().get().len());
        let rule_bytes = if page.rules.is_none() { 0 } else { 48 };
        // JSON escapes can double a name's length.
        bytes += 64 + 2 * page.name.as_str().len() + metadata_bytes + rule_bytes;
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

/// Adds to a failed batch's error the page file's name, the line at fault, and how many pages
/// earlier batches have `registered`.
fn batch_error(
    error: client::Error,
    path: &Path,
    lines: &[usize],
    registered: u64,
) -> anyhow::Error {
    let mut place = path.display().to_string();
    if registered > 0 {
        place += &format!(
            " (its first {registered} pages are registered, and running this again is safe)"
        );
    }
    input::with_line_number(error, lines).context(place)
}

/// Registers a page and returns it. If the same page is registered already and differs only in its
/// content, it gets the new content.
async fn register_or_update_content(
    client: &Client,
    mut request: PageRequest,
    content: Option<Vec<u8>>,
) -> Result<PageBody> {
    let outcome = client.register(&request).await;
    let is_taken = outcome
        .as_ref()
        .is_err_and(|error| error.code() == Some("name_taken"));
    let Some(bytes) = content.filter(|_| is_taken) else {
        return Ok(outcome?);
    };
    request.content_base64 = None;
    let media_type = request.media_type.take().unwrap_or_default();
    let page = client.register(&request).await?;
    Ok(client.put_content(page.id, &media_type, bytes).await?)
}

/// Adds a page, or changes the page of that name with no gap on air, and returns the page as it now
/// is. The page keeps the rules that the request leaves out, unless `drop_rules`. Warns if the page
/// moves to another channel, or loses its start or end time.
async fn replace_page(
    client: &Client,
    mut request: PageRequest,
    drop_rules: bool,
) -> Result<PageBody> {
    let name = request.name.clone();
    let old = client.page_named(&name).await?;
    if let Some(old) = old.as_ref().filter(|old| old.has_rules() && !drop_rules) {
        keep_rules(client, old, &mut request).await?;
    }
    let mut applied = client
        .apply(&ApplyRequest {
            pages: vec![request],
            ..ApplyRequest::default()
        })
        .await?;
    if let Some(change) = applied.changes.pop() {
        if let Some(old) = &old {
            warn_of_dropped_times(old, &change.page);
        }
        if let Some(old) = change.moved_from {
            let reason = match change.page.on_channel {
                Some(_) => "is not the page's on_channel",
                None => "has no room for that window",
            };
            terminal::warn(format!(
                "channel {old} {reason}, so the page moves to channel {0}; receivers must now hear channel {0}",
                change.page.channel
            ));
        }
        return Ok(change.page);
    }
    let unchanged = client.page_named(&name).await?;
    Ok(unchanged.ok_or_else(|| BadInput("--until has passed; give a later time".into()))?)
}

/// Adds to `request` each rule of the `old` page that it leaves out, and tells the user. A page
/// with an exact period stays exact when its window changes.
async fn keep_rules(client: &Client, old: &PageBody, request: &mut PageRequest) -> Result<()> {
    let mut kept = RuleFlags::default();
    if let (None, Some(slots)) = (&request.min_period, old.min_period) {
        let window = client
            .slot_duration()
            .await?
            .window(&request.window, Unit::Slots);
        let is_same_window = window.is_ok_and(|window| window.get() == old.window);
        kept.min_period = Some(if slots == old.window && !is_same_window {
            "100%".into()
        } else {
            slots.to_string()
        });
        request.min_period = kept.min_period.clone();
    }
    if request.on_channel.is_none() {
        kept.on_channel = old.on_channel.map(ChannelId);
        request.on_channel = old.on_channel;
    }
    if kept.any_given() {
        terminal::note(format!(
            "the page keeps {}; to remove the rules that are not given, add --drop-rules",
            kept.to_arguments().join(" ")
        ));
    }
    Ok(())
}

/// Warns if `--replace` has dropped the old page's start or end time, which happens unless `--from`
/// and `--until` are given again.
fn warn_of_dropped_times(old: &PageBody, new: &PageBody) {
    if let (Some(until), None) = (old.end_at, new.end_slot) {
        terminal::warn(format!(
            "the page was to end at {until}, and now has no end; to keep that end, run this again with --until {until}"
        ));
    }
    if let (Some(from), None) = (old.from_at, new.from_at) {
        terminal::warn(format!(
            "the page was to wait until {from}, and now starts at once; --replace keeps a start only if --from gives it"
        ));
    }
}
