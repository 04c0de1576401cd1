use std::path::PathBuf;

use clap::Args;

use crate::cli::remote::Remote;
use crate::page_file::Choices;
use crate::units::Loss;

/// Put files on air, each within a window; only what has changed is sent
///
/// A folder's files are named by their paths inside it. If they do not all fit, nothing is sent.
#[derive(Args)]
pub struct Publish {
    /// Files and folders
    #[arg(
        value_name = "PATH",
        required_unless_present = "list",
        requires = "window"
    )]
    pub(super) paths: Vec<PathBuf>,
    /// The longest a receiver may wait for each file: a duration such as 60s, or slots
    #[arg(long, allow_negative_numbers = true)]
    pub(super) window: Option<String>,
    /// A page file with a column file, for a window each. Paths start from its folder
    #[arg(long, value_name = "FILE", conflicts_with_all = ["paths", "window"])]
    pub(super) list: Option<PathBuf>,
    /// Keep the window for a receiver that loses this share of packets, up to 50% [default: as it is, or 0]
    #[arg(long)]
    pub(super) loss: Option<Loss>,
    /// Put this before each path, as in maps/
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    pub(super) prefix: String,
    /// Remove the other files whose paths start with the prefix
    #[arg(long)]
    pub(super) prune: bool,
    /// Go on, and publish each change once receivers have had time for the version before
    #[arg(long, conflicts_with = "dry_run")]
    pub(super) watch: bool,
    /// Print what would change, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    #[command(flatten)]
    pub(super) remote: Remote,
    #[command(flatten)]
    pub(super) choices: Choices,
}
