use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::air::receive::{Filter, ReceiverSettings, STATE_FOLDER};
use crate::air::signing::PublicKey;
use crate::air::udp;
use crate::cli::config_file::ConfigFlag;
use crate::cli::input::{BadInput, read_key};
use crate::cli::listen_flags::ListenFlags;
use crate::cli::process::LogFlags;
use crate::file::{FilePath, Globs};
use crate::units::Micros;

/// Receive the files that are on air into a folder, print the contents of pages, or play a film; it
/// needs no server
///
/// Each file is checked, and then takes the place of its old version in one step. It exits with 0
/// only if every wanted file on air is in place.
#[derive(Args)]
pub struct ReceiveCommand {
    /// Created if it is missing
    #[arg(required_unless_present_any = ["pages", "play"])]
    pub(super) folder: Option<PathBuf>,
    /// Receive datagrams on this unicast, multicast or broadcast HOST:PORT; repeat it for each
    /// channel's
    #[arg(long, required = true, value_name = "ADDRESS", value_parser = |text: &str| udp::resolve(text, 4000))]
    pub(super) udp: Vec<SocketAddr>,
    #[command(flatten)]
    pub(super) listen: ListenFlags,
    /// Take only what is signed by this Ed25519 public key in PEM; may be repeated
    #[arg(long, value_name = "FILE")]
    trust: Vec<PathBuf>,
    /// Print a JSON line when a page is first heard with content, and when its content changes
    #[arg(long)]
    pub(super) pages: bool,
    /// Write the film that has this playlist on air to standard output, for a player, and exit at
    /// its end
    #[arg(long, value_name = "PLAYLIST", value_parser = FilePath::new, conflicts_with_all = ["pages", "until_complete"])]
    pub(super) play: Option<FilePath>,
    /// Take only the files that match this pattern, written as in .gitignore; may be repeated
    #[arg(long, value_name = "GLOB", requires = "folder")]
    include: Vec<String>,
    /// Leave out the files that match this pattern; may be repeated
    #[arg(long, value_name = "GLOB", requires = "folder")]
    exclude: Vec<String>,
    /// Remove a file that has left the air, if this receiver put it there or has seen it on air
    #[arg(long, requires = "folder")]
    delete: bool,
    /// Keep unfinished files and what is known across restarts in this folder [default with
    /// --delete or --trust: FOLDER/.lacecast]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Run this shell command after each file is put in place or removed, with the file as $1
    ///
    /// LACECAST_FILE is the same, LACECAST_PATH is the path on air, and LACECAST_EVENT is received
    /// or removed.
    #[arg(long, value_name = "COMMAND", requires = "folder")]
    pub(super) exec: Option<String>,
    /// Exit as soon as every wanted file on air is in place
    #[arg(long, requires = "folder")]
    pub(super) until_complete: bool,
    /// How long to listen [default: until Ctrl-C]
    #[arg(long)]
    pub(super) duration: Option<Micros>,
    /// Rewrite this file with the status each second: JSON, or Prometheus text if its name ends in
    /// .prom
    #[arg(long, value_name = "FILE")]
    pub(super) status_file: Option<PathBuf>,
    /// Print one JSON report at the end, and log each file as it comes
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    config: ConfigFlag,
    #[command(flatten)]
    pub logging: LogFlags,
}

impl ReceiveCommand {
    /// Whether pages or a film go to standard output, so that messages must go to standard error.
    pub(super) fn uses_stdout_for_data(&self) -> bool {
        self.pages || self.play.is_some()
    }

    /// Builds the receiver's settings from the flags, and reads the keys of `--trust`. Fails for
    /// bad patterns or keys, and for a `--play` that cannot work.
    pub(super) fn settings(&self) -> Result<ReceiverSettings, BadInput> {
        let globs = |flag: &str, patterns: &[String]| {
            Globs::new(patterns).map_err(|why| BadInput(format!("{flag}: {why}")))
        };
        let mut trusted = Vec::new();
        for path in &self.trust {
            trusted.extend(read_key(path, PublicKey::all_from_pem)?);
        }
        let filter = Filter {
            include: globs("--include", &self.include)?,
            exclude: globs("--exclude", &self.exclude)?,
            only: None,
        };
        if filter.include.is_empty() && !self.include.is_empty() {
            return Err(BadInput(
                "--include is empty or a comment; give a pattern such as maps/, write \\# for a leading #, or leave --include out to take every file".into(),
            ));
        }
        if let Some(playlist) = &self.play {
            if !filter.wants(playlist.as_str()) {
                return Err(BadInput(format!(
                    "--include or --exclude leaves out {playlist}, which is to be played"
                )));
            }
            if io::stdout().is_terminal() {
                return Err(BadInput(
                    "--play writes the film to standard output; add | ffplay - or > film.ts".into(),
                ));
            }
        }
        self.warn_of_exposure();
        let default_state = self
            .folder
            .as_ref()
            .filter(|_| self.delete || !trusted.is_empty());
        Ok(ReceiverSettings {
            folder: self.folder.clone(),
            state: self
                .state
                .clone()
                .or(default_state.map(|folder| folder.join(STATE_FOLDER))),
            filter,
            deletes: self.delete,
            wants_pages: self.pages,
            runs_commands: self.exec.is_some(),
            trusted,
        })
    }

    /// Warns of flags that leave the receiver open to attack: `--delete` or `--exec` beyond
    /// loopback without `--trust`, and `--trust` with nowhere to keep the state that stops replays.
    fn warn_of_exposure(&self) {
        let open = self
            .udp
            .iter()
            .find(|on| !on.ip().to_canonical().is_loopback());
        if let Some(address) =
            open.filter(|_| self.trust.is_empty() && (self.delete || self.exec.is_some()))
        {
            tracing::warn!(
                "whoever can send to {address} can set off --delete and --exec; sign the air with `transmit --key`, and add --trust"
            );
        }
        if !self.trust.is_empty() && self.folder.is_none() && self.state.is_none() {
            tracing::warn!(
                "old contents can be replayed after a restart; add --state to prevent that"
            );
        }
    }
}
