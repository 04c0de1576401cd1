use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::copy::export;
use super::input;
use super::terminal::say;
use crate::store::{Location, Purpose};

/// Write a consistent copy of a database to a new SQLite file; a server may be running
#[derive(Args)]
pub struct Backup {
    /// The file to create
    file: PathBuf,
    /// A SQLite file or postgres://...
    #[arg(
        long,
        env = "LACECAST_DATABASE",
        hide_env_values = true,
        default_value = "lacecast.db"
    )]
    database: String,
}

impl Backup {
    /// The file gets its name only when it is whole, so a backup that exists can be trusted.
    pub async fn run(self) -> Result<()> {
        let from = input::database(&self.database)?;
        let name = self.file.display();
        ensure!(
            !self.file.exists(),
            "{name} exists already; name a new file"
        );
        let folder = self
            .file
            .parent()
            .filter(|folder| *folder != "")
            .unwrap_or(Path::new("."));
        let scratch = tempfile::tempdir_in(folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        let partial = scratch.path().join("backup.db");
        let head = export(&from, Purpose::Inspect, &Location::Sqlite(partial.clone())).await?;

        fs::rename(&partial, &self.file).with_context(|| format!("cannot create {name}"))?;
        if cfg!(unix) {
            File::open(folder)?.sync_all()?;
        }
        say(format!("Wrote {name}, at revision {}.", head.revision))
    }
}
