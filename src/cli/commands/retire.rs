use anyhow::{Context, Result};
use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use crate::api::pages::PageBody;
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, format_slot_time, print_line};
use crate::client::Client;

/// Take pages off the air, once the server's lead has passed (half a second by default)
#[derive(Args)]
pub struct RetireCommand {
    /// Their ids or names. A number is an id, if a page has that id
    #[arg(value_name = "PAGE", required_unless_present_any = ["name", "id"], value_parser = NonEmptyStringValueParser::new())]
    pages: Vec<String>,
    /// A page's name, even if that is a number; may be repeated
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    name: Vec<String>,
    /// A page's id, which is never taken for a name; may be repeated
    #[arg(long)]
    id: Vec<u64>,
    #[command(flatten)]
    remote: ServerFlags,
}

impl RetireCommand {
    /// Retires the pages, and prints when each leaves the air. All are looked up first, so that a
    /// mistake in one name retires none.
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let mut targets = Vec::new();
        for page in &self.pages {
            targets.push(PageToRetire::by_id_or_name(&client, page).await?);
        }
        for name in &self.name {
            targets.push(PageToRetire::by_name(&client, name).await?);
        }
        for &id in &self.id {
            client.page(id).await?;
            targets.push(PageToRetire { id, name: None });
        }
        let mut pages: Vec<PageBody> = Vec::new();
        // An error in printing, such as a closed pipe, must not stop the other pages from being
        // retired.
        let mut printed = Ok(());
        for target in targets {
            let page = target.retire(&client).await?;
            if !self.remote.json && printed.is_ok() {
                let end = format_slot_time(page.end_slot.unwrap_or_default(), page.end_at);
                printed = print_line(format!(
                    "Page {} ({}) is off the air from slot {end}.",
                    page.id, page.name
                ));
            }
            pages.push(page);
        }
        match &pages[..] {
            _ if !self.remote.json => printed,
            [page] => terminal::print_json(page),
            _ => terminal::print_json(&RetiredPages { pages }),
        }
    }
}

/// The JSON that `retire --json` prints for several pages.
#[derive(serde::Serialize)]
struct RetiredPages {
    pages: Vec<PageBody>,
}

/// A page that the user has asked to retire.
struct PageToRetire<'a> {
    id: u64,
    /// The name by which the user chose the page, or `None` if they gave its id.
    name: Option<&'a str>,
}

impl<'a> PageToRetire<'a> {
    /// Looks up a page by id if `text` is a number and a page has that id, and otherwise by name.
    /// Warns if the number is one page's id and another page's name.
    async fn by_id_or_name(client: &Client, text: &'a str) -> Result<Self> {
        let Some(id) = text.parse().ok().filter(|_| !text.starts_with('+')) else {
            return Self::by_name(client, text).await;
        };
        let Err(error) = client.page(id).await else {
            if let Some(named) = client.page_named(text).await?.filter(|page| page.id != id) {
                terminal::warn(format!(
                    "{text} is taken as an id, so the page named {text}, whose id is {}, stays on air; say which you mean with --name {text} or --id {id}",
                    named.id
                ));
            }
            return Ok(Self { id, name: None });
        };
        if error.code() == Some("unknown_page")
            && let Ok(named) = Self::by_name(client, text).await
        {
            return Ok(named);
        }
        Err(error.into())
    }

    /// Looks up the live page that has this name. Fails if there is none.
    async fn by_name(client: &Client, name: &'a str) -> Result<Self> {
        let page = client.page_named(name).await?;
        let page = page.with_context(|| {
            format!("no live page is named {name:?}; lacecast pages lists them")
        })?;
        Ok(Self {
            id: page.id,
            name: Some(name),
        })
    }

    /// Retires the page and returns its record. If the page was chosen by name and has been
    /// replaced since the lookup, its successor is retired in its place.
    async fn retire(&self, client: &Client) -> Result<PageBody> {
        match (client.retire(self.id).await, self.name) {
            (Err(error), Some(name)) if error.code() == Some("page_retired") => {
                let successor = Self::by_name(client, name).await?;
                Ok(client.retire(successor.id).await?)
            }
            (outcome, _) => Ok(outcome?),
        }
    }
}
