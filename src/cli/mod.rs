//! The command line: arguments, settings and terminal output.
//!
//! Each subcommand is in `commands/`, and the files beside this one hold what several share.
//! [`main`] parses the arguments together with any `--config` file, starts the log and the runtime,
//! runs the subcommand, and turns its error into a message and an exit code. Subcommands return
//! their errors and leave the exit code to `main`, which chooses it by the error's type: 2 for
//! `BadInput` or a 422, 3 for a server that is not available, and 1 otherwise. Results go to
//! standard output; warnings, progress and logs go to standard error.

mod commands;
mod config_file;
mod credentials;
mod database;
mod environment;
mod file_flags;
mod help;
mod hints;
mod input;
mod list_flags;
mod listen_flags;
mod process;
mod rule_flags;
mod server_flags;
mod terminal;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser};

use crate::client;
use commands::Command;
use input::BadInput;

/// The last lines of `lacecast --help`.
const AFTER_HELP: &str = "`lacecast help COMMAND` has each command's options and examples.\nExit codes: 0 done; 1 refused or failed; 2 bad arguments or input; 3 server not available.";

/// A broadcast scheduler that guarantees each page's longest wait, on provably few channels.
#[derive(Parser)]
#[command(name = "lacecast", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// Runs the `lacecast` program on the process's arguments.
pub fn main() -> ExitCode {
    let Err(error) = parse().and_then(run) else {
        return ExitCode::SUCCESS;
    };
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let needs_token = error
        .downcast_ref::<client::Error>()
        .is_some_and(|error| error.status() == Some(401));
    let hint = if needs_token {
        " (set LACECAST_WRITE_TOKEN or LACECAST_READ_TOKEN, or give --token-file)"
    } else {
        ""
    };
    let message = hints::error_message(&error);
    writeln!(io::stderr(), "error: {message}{hint}").ok();
    ExitCode::from(match error.downcast_ref::<client::Error>() {
        Some(error) if error.status() == Some(422) => 2,
        Some(error) if error.is_transient() => 3,
        _ if error.is::<BadInput>() => 2,
        _ => 1,
    })
}

/// Parses the process's arguments and any `--config` file. For `--help`, or a mistake in the
/// arguments themselves, clap prints its text and exits.
fn parse() -> Result<Command> {
    let program = help::with_examples(help::with_command_groups(Cli::command()));
    let matches = config_file::parse(program, std::env::args_os().collect())?;
    Ok(Cli::from_arg_matches(&matches)?.command)
}

/// Starts the log if the subcommand has one, then runs the subcommand to its end on a new tokio
/// runtime. Only `serve` gets several threads.
fn run(command: Command) -> Result<()> {
    // A server logs every change, so its log must not hold up requests.
    let is_queued = matches!(command, Command::Serve(_));
    let _log = command.logging().map(|logging| logging.start(is_queued));
    environment::warn_of_unknown_variables(&Cli::command());

    let mut builder = match &command {
        Command::Serve(command) => {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            builder.worker_threads(command.request_threads());
            // A busy thread checks for new requests after this many task polls. With tokio's
            // default of 61, a download could delay a transmitter's poll.
            builder.event_interval(16);
            builder
        }
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    // Idle threads end after 1.5 s, because that is when the allocator returns to the system the
    // memory that a large batch freed over a second earlier.
    let runtime = builder
        .enable_all()
        .thread_keep_alive(Duration::from_millis(1_500))
        .build()?;
    let outcome = runtime.block_on(async {
        process::catch_file_size_signal()?;
        command.run(Cli::command).await
    });
    // Do not wait for background work, such as a plan whose client is gone by now.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_listed_in_one_group() {
        let help = help::with_command_groups(Cli::command())
            .render_help()
            .to_string();
        for command in Cli::command().get_subcommands() {
            let line = format!("\n  {}  ", command.get_name());
            assert_eq!(help.matches(&line).count(), 1, "{command} in {help}");
        }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in help::with_examples(Cli::command()).get_subcommands() {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.lines().count() > 1, "{command} has none");
            for example in help.lines().skip(1) {
                assert!(
                    Cli::try_parse_from(example.split_whitespace()).is_ok(),
                    "{example}"
                );
            }
        }
    }
}
