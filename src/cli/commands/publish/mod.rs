//! `lacecast publish`: making the files on air match those on disk.

mod options;
mod output;

use anyhow::Result;

use crate::cli::{file_flags, process};
use crate::publish::round::Publisher;
use crate::publish::watch;
pub use options::PublishCommand;

impl PublishCommand {
    pub async fn run(self) -> Result<()> {
        let mut publisher = Publisher {
            rules: self.files.rules(&self.paths, &self.list_flags.choices())?,
            client: self.remote.client()?,
            reporter: file_flags::reporter(),
            prunes: self.prune,
            is_dry_run: self.dry_run,
            is_watching: self.watch,
            watch: Default::default(),
        };
        if !self.watch {
            return output::print(&publisher.round().await?, &self);
        }
        let stop = process::stop_signal()?;
        tokio::select! {
            () = stop => Ok(()),
            outcome = watch::run(publisher, |outcome| output::print(outcome, &self)) => outcome,
        }
    }
}
