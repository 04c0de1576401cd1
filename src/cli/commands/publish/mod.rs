//! `lacecast publish`: making the files on air match those on disk.
//!
//! `crate::publish` does the work. This folder turns the flags in `options.rs` into a `Publisher`,
//! runs one round or with `--watch` many, and prints the rounds' reports with `output.rs`.

mod options;
mod output;

use anyhow::Result;

use crate::cli::{file_flags, process};
use crate::publish::round::Publisher;
use crate::publish::watch;
pub use options::PublishCommand;

impl PublishCommand {
    /// Publishes once and prints the changes, or with `--watch` keeps publishing until Ctrl-C or
    /// SIGTERM.
    pub async fn run(self) -> Result<()> {
        let mut publisher = Publisher {
            rules: self.files.rules(&self.paths, &self.list_flags.choices())?,
            client: self.remote.client()?,
            reporter: file_flags::reporter(),
            prunes: self.prune,
            is_dry_run: self.dry_run,
            is_watching: self.watch,
            watch: Default::default(),
            notifier: Default::default(),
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
