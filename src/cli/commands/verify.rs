use anyhow::{Context, Result};
use clap::Args;

use crate::cli::database::DatabaseFlag;
use crate::cli::terminal::print_line;
use crate::service;
use crate::store::{self, Purpose};
use crate::text::counted;

/// Check a database's integrity and its schedule, changing nothing; a server may be running
#[derive(Args)]
pub struct VerifyCommand {
    #[command(flatten)]
    database: DatabaseFlag,
}

impl VerifyCommand {
    pub async fn run(self) -> Result<()> {
        let location = self.database.location()?;
        let store = store::open(&location, Purpose::Inspect).await?;
        let audited = service::audit(&*store).await;
        store.close().await;
        let state = audited.with_context(|| format!("database {location} fails the check"))?;
        let mut pages = counted(state.live_pages(), "page");
        if !state.files.is_empty() {
            pages += &format!(" and {}", counted(state.files.len() as u64, "file"));
        }
        let channels = counted(state.schedule.channels(), "channel");
        print_line(format!(
            "{location} is sound: {pages} on {channels}, at revision {}.",
            state.revision
        ))
    }
}
