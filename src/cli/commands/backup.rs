use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::copy::export;
use crate::cli::database::DatabaseFlag;
use crate::cli::input;
use crate::cli::terminal::print_line;
use crate::store::{Location, Purpose};

/// Write a consistent copy of a database to a new SQLite file; a server may be running
#[derive(Args)]
pub struct BackupCommand {
    /// The file to create
    file: PathBuf,
    #[command(flatten)]
    database: DatabaseFlag,
}

impl BackupCommand {
    /// Copies the database to a temporary file, and renames that only when it is complete, so a
    /// backup that exists can be trusted. Fails if the target exists.
    pub async fn run(self) -> Result<()> {
        let from = self.database.location()?;
        let name = self.file.display();
        ensure!(
            !self.file.exists(),
            "{name} exists already; name a new file"
        );
        let folder = input::folder_of(&self.file);
        let scratch = tempfile::tempdir_in(folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        let partial = scratch.path().join("backup.db");
        let head = export(&from, Purpose::Inspect, &Location::Sqlite(partial.clone())).await?;

        fs::rename(&partial, &self.file).with_context(|| format!("cannot create {name}"))?;
        if cfg!(unix) {
            File::open(folder)?.sync_all()?;
        }
        print_line(format!("Wrote {name}, at revision {}.", head.revision))
    }
}
