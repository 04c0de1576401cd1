use anyhow::{Context, Result};
use clap::Args;

use crate::cli::database;
use crate::cli::terminal::{self, print_line};
use crate::store::{self, Head, Location, Purpose};

/// Move a stopped service's data between SQLite and PostgreSQL, either way
#[derive(Args)]
pub struct CopyCommand {
    /// A SQLite file or postgres://...; it is left as it is
    #[arg(long, value_name = "DATABASE")]
    from: String,
    /// A SQLite file or postgres://... that holds no service yet
    #[arg(long, value_name = "DATABASE")]
    to: String,
}

impl CopyCommand {
    pub async fn run(self) -> Result<()> {
        let from = database::parse_location(&self.from)?;
        let to = database::parse_location(&self.to)?;
        let head = export(&from, Purpose::Drain, &to).await?;
        print_line(format!(
            "Copied {from} to {to}, at revision {}. Do not serve from the old one again.",
            head.revision
        ))
    }
}

/// Copies one consistent snapshot of the database `from`, opened for `purpose`, into the empty
/// database `to`, completely or not at all. Returns the snapshot's head record, which has its
/// revision.
pub async fn export(from: &Location, purpose: Purpose, to: &Location) -> Result<Head> {
    let _spinner = terminal::spinner("copying");
    let source = store::open(from, purpose).await?;
    let target = store::open(to, Purpose::Fill).await?;
    let head = source
        .export(&*target)
        .await
        .with_context(|| format!("cannot copy {from} to {to}"));
    source.close().await;
    target.close().await;
    head
}
