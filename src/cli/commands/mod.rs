//! The subcommands. Each has a file or a folder, with its arguments and its output.

mod apply;
mod backup;
mod channels;
mod compact;
mod completions;
mod copy;
mod files;
mod health;
mod monitor;
mod next;
mod pages;
mod plan;
mod publish;
mod receive;
mod register;
mod retire;
mod schedule;
mod serve;
mod show;
mod status;
mod transmit;
mod verify;

use anyhow::Result;
use clap::Subcommand;

use crate::cli::process::Logging;
use crate::cli::terminal;

#[derive(Subcommand)]
pub enum Command {
    Serve(Box<serve::Serve>),
    Plan(plan::Plan),
    Register(register::Register),
    Apply(apply::Apply),
    Retire(retire::Retire),
    Compact(compact::Compact),
    Publish(publish::Publish),
    #[command(visible_alias = "list", alias = "ls")]
    Pages(pages::Pages),
    Files(files::Files),
    Show(show::Show),
    Channels(channels::Channels),
    Status(status::Status),
    Schedule(schedule::Schedule),
    Next(next::Next),
    Transmit(transmit::Transmit),
    Receive(receive::Receive),
    Monitor(monitor::Monitor),
    Health(health::Health),
    Verify(verify::Verify),
    Backup(backup::Backup),
    Copy(copy::Copy),
    Completions(completions::Completions),
    /// Print the version
    Version,
}

impl Command {
    /// Only the commands that keep running have a log.
    pub fn logging(&self) -> Option<&Logging> {
        match self {
            Self::Serve(command) => Some(&command.logging),
            Self::Transmit(command) => Some(&command.logging),
            Self::Monitor(command) => Some(&command.logging),
            Self::Receive(command) => Some(&command.logging),
            _ => None,
        }
    }

    pub async fn run(self, program: fn() -> clap::Command) -> Result<()> {
        match self {
            Self::Serve(command) => command.run().await,
            Self::Plan(command) => command.run(),
            Self::Register(command) => command.run().await,
            Self::Apply(command) => command.run().await,
            Self::Compact(command) => command.run().await,
            Self::Retire(command) => command.run().await,
            Self::Pages(command) => command.run().await,
            Self::Files(command) => command.run().await,
            Self::Show(command) => command.run().await,
            Self::Channels(command) => command.run().await,
            Self::Version => terminal::say(program().render_version().trim_end()),
            Self::Status(command) => command.run().await,
            Self::Schedule(command) => command.run().await,
            Self::Next(command) => command.run().await,
            Self::Transmit(command) => command.run().await,
            Self::Monitor(command) => command.run().await,
            Self::Publish(command) => command.run().await,
            Self::Receive(command) => command.run().await,
            Self::Health(command) => command.run().await,
            Self::Verify(command) => command.run().await,
            Self::Backup(command) => command.run().await,
            Self::Copy(command) => command.run().await,
            Self::Completions(command) => command.run(program()),
        }
    }
}
