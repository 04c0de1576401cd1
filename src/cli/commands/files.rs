use anyhow::Result;
use clap::Args;
use indicatif::DecimalBytes;

use crate::api::files::{FileBody, FileList};
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal;

/// List the files that are on air
#[derive(Args)]
pub struct FilesCommand {
    /// Only paths that start with this
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    prefix: String,
    #[command(flatten)]
    remote: ServerFlags,
}

impl FilesCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let files = client.files(&self.prefix).await?;
        if self.remote.json {
            return terminal::print_json(&FileList {
                files,
                next_cursor: None,
            });
        }
        let slot = client.slot_duration().await?;
        let row = |file: FileBody| {
            [
                file.path,
                DecimalBytes(file.size).to_string(),
                file.version.to_string(),
                terminal::format_slots(file.window, slot),
                format!("{:.1}%", 100.0 * file.loss),
                format!("{:.2}%", 100.0 * file.share),
            ]
        };
        terminal::print_table(
            [
                "path",
                ">size",
                ">version",
                ">window",
                ">loss",
                ">of a channel",
            ],
            files.into_iter().map(row),
        )
    }
}
