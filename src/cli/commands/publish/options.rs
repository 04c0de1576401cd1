use std::path::PathBuf;

use clap::{ArgGroup, Args};

use crate::cli::config_file::ConfigFlag;
use crate::cli::file_flags::FileFlags;
use crate::cli::list_flags::ListFlags;
use crate::cli::server_flags::ServerFlags;

/// Put files on air, each within a window; only what has changed is sent
///
/// A folder's files are named by their paths inside it. If they do not all fit, nothing is sent.
#[derive(Args)]
#[command(group = ArgGroup::new("windows").args(["window", "start_within"]))]
pub struct PublishCommand {
    /// Files and folders, or with --start-within a film's playlist
    #[arg(
        value_name = "PATH",
        required_unless_present = "list",
        requires = "windows"
    )]
    pub(super) paths: Vec<PathBuf>,
    /// Remove the other files whose paths start with the prefix. A provider removes only its own
    #[arg(long)]
    pub(super) prune: bool,
    /// Keep running, and publish each change once receivers have had time for the version before
    #[arg(long, conflicts_with = "dry_run")]
    pub(super) watch: bool,
    /// Print what would change, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    #[command(flatten)]
    config: ConfigFlag,
    #[command(flatten)]
    pub(super) remote: ServerFlags,
    #[command(flatten)]
    pub(super) list_flags: ListFlags,
    #[command(flatten)]
    pub(super) files: FileFlags,
}
