use anyhow::Result;
use clap::Args;

use super::remote::Remote;
use super::terminal::{self, or_dash, say};
use crate::api::pages::PageFilter;

/// Take a page off the air, after the slots that are final
#[derive(Args)]
pub struct Retire {
    /// The page's id
    #[arg(required_unless_present = "name", value_parser = |text: &str| text.parse::<u64>().map_err(|_| "give a number, or use --name"))]
    id: Option<u64>,
    /// The page's name, in place of its id
    #[arg(long, conflicts_with = "id", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Retire {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let id = match self.id {
            Some(id) => id,
            None => {
                let filter = PageFilter {
                    name: self.name.clone(),
                    ..PageFilter::default()
                };
                match client.pages(&filter).await?.pages.first() {
                    Some(page) => page.id,
                    None => {
                        anyhow::bail!("no live page is named {:?}", self.name.unwrap_or_default())
                    }
                }
            }
        };
        let page = client.retire(id).await?;
        if self.remote.json {
            return terminal::json(&page);
        }
        say(format!(
            "Page {id} ({}) is off the air from slot {}.",
            page.name,
            or_dash(page.end_slot)
        ))
    }
}
