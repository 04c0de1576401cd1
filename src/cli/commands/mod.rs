//! The subcommands. Each has a file or a folder with one `*Command` struct, whose fields are its
//! arguments and whose `run` does the work and prints the result.
//!
//! The doc comments of those structs and their fields are the text of `--help`. A new subcommand
//! needs a variant of [`Command`], and a group and an example in `cli/help.rs`; tests check for
//! both.

mod apply;
mod backup;
mod channels;
mod compact;
mod completions;
mod copy;
mod files;
mod health;
mod log;
mod monitor;
mod next;
mod pages;
mod plan;
mod providers;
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
use futures_util::future::LocalBoxFuture;

use crate::cli::process::LogFlags;
use crate::cli::terminal;

/// The subcommand that the user chose, with its parsed arguments.
#[derive(Subcommand)]
pub enum Command {
    Serve(Box<serve::ServeCommand>),
    Plan(plan::PlanCommand),
    Register(register::RegisterCommand),
    Apply(apply::ApplyCommand),
    Retire(retire::RetireCommand),
    Compact(compact::CompactCommand),
    Publish(publish::PublishCommand),
    #[command(visible_alias = "list", alias = "ls")]
    Pages(pages::PagesCommand),
    Files(files::FilesCommand),
    Show(show::ShowCommand),
    Channels(channels::ChannelsCommand),
    Status(status::StatusCommand),
    Schedule(schedule::ScheduleCommand),
    Next(next::NextCommand),
    Log(log::LogCommand),
    Providers(providers::ProvidersCommand),
    Transmit(transmit::TransmitCommand),
    Receive(receive::ReceiveCommand),
    Monitor(monitor::MonitorCommand),
    Health(health::HealthCommand),
    Verify(verify::VerifyCommand),
    Backup(backup::BackupCommand),
    Copy(copy::CopyCommand),
    Completions(completions::CompletionsCommand),
    /// Print the version
    Version,
}

impl Command {
    /// Returns the subcommand's log flags, or `None` if it keeps no log. Only `serve`, `transmit`,
    /// `monitor` and `receive` keep one.
    pub fn logging(&self) -> Option<&LogFlags> {
        match self {
            Self::Serve(command) => Some(&command.logging),
            Self::Transmit(command) => Some(&command.logging),
            Self::Monitor(command) => Some(&command.logging),
            Self::Receive(command) => Some(&command.logging),
            _ => None,
        }
    }

    /// Returns the future that runs the subcommand. `program` builds clap's description of the
    /// whole program, for `version` and `completions`. Each subcommand's future is boxed, since
    /// together they would be one huge function that is slow to compile.
    pub fn run(self, program: fn() -> clap::Command) -> LocalBoxFuture<'static, Result<()>> {
        match self {
            Self::Serve(command) => Box::pin(command.run()),
            Self::Plan(command) => Box::pin(async { command.run() }),
            Self::Register(command) => Box::pin(command.run()),
            Self::Apply(command) => Box::pin(command.run()),
            Self::Compact(command) => Box::pin(command.run()),
            Self::Retire(command) => Box::pin(command.run()),
            Self::Pages(command) => Box::pin(command.run()),
            Self::Files(command) => Box::pin(command.run()),
            Self::Show(command) => Box::pin(command.run()),
            Self::Channels(command) => Box::pin(command.run()),
            Self::Version => {
                Box::pin(async move { terminal::print_line(program().render_version().trim_end()) })
            }
            Self::Status(command) => Box::pin(command.run()),
            Self::Schedule(command) => Box::pin(command.run()),
            Self::Next(command) => Box::pin(command.run()),
            Self::Log(command) => Box::pin(command.run()),
            Self::Providers(command) => Box::pin(command.run()),
            Self::Transmit(command) => Box::pin(command.run()),
            Self::Monitor(command) => Box::pin(command.run()),
            Self::Publish(command) => Box::pin(command.run()),
            Self::Receive(command) => Box::pin(command.run()),
            Self::Health(command) => Box::pin(command.run()),
            Self::Verify(command) => Box::pin(command.run()),
            Self::Backup(command) => Box::pin(command.run()),
            Self::Copy(command) => Box::pin(command.run()),
            Self::Completions(command) => Box::pin(async move { command.run(program()) }),
        }
    }
}
