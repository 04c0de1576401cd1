use anyhow::{Context, Result};
use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::remote::Remote;
use super::terminal::{self, moment, say};
use crate::api::pages::PageBody;
use crate::client::Client;

/// Take pages off the air, after the slots that are final
#[derive(Args)]
pub struct Retire {
    /// Their ids or names
    #[arg(value_name = "PAGE", required_unless_present = "name", value_parser = NonEmptyStringValueParser::new())]
    pages: Vec<String>,
    /// A page's name, even if that is a number; may be repeated
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    name: Vec<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Retire {
    /// All are looked up first, so that a slip in one retires none.
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let mut ids = Vec::new();
        for page in &self.pages {
            ids.push(match page.parse() {
                Ok(id) => client.page(id).await?.page.id,
                Err(_) => id_of(&client, page).await?,
            });
        }
        for name in &self.name {
            ids.push(id_of(&client, name).await?);
        }
        let mut pages: Vec<PageBody> = Vec::new();
        // A closed pipe must not leave the rest on air.
        let mut printed = Ok(());
        for id in ids {
            let page = client.retire(id).await?;
            if !self.remote.json && printed.is_ok() {
                let end = moment(page.end_slot.unwrap_or_default(), page.end_at);
                printed = say(format!(
                    "Page {id} ({}) is off the air from slot {end}.",
                    page.name
                ));
            }
            pages.push(page);
        }
        match &pages[..] {
            _ if !self.remote.json => printed,
            [page] => terminal::json(page),
            _ => terminal::json(&Retired { pages }),
        }
    }
}

#[derive(serde::Serialize)]
struct Retired {
    pages: Vec<PageBody>,
}

async fn id_of(client: &Client, name: &str) -> Result<u64> {
    let page = client.page_named(name).await?;
    Ok(page
        .with_context(|| format!("no live page is named {name:?}; lacecast pages lists them"))?
        .id)
}
