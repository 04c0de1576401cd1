//! `receive --exec`: running the user's shell command for each file that is received or removed.

use std::io;
use std::path::{self, Path};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, SyncSender};

use tokio::task::JoinHandle;

use crate::air::receive::{DueCommand, FileEvent};
use crate::cli::environment::{HOOK_EVENT, HOOK_FILE, HOOK_PATH};
use crate::limits;
use crate::text::quoted;

/// Runs the `--exec` command for each received or removed file, one at a time and in order, on a
/// thread of its own so that no packet is held up. Call `start`, then `enqueue` for each file, then
/// `finish`.
pub struct ExecHook {
    queue: SyncSender<DueCommand>,
    worker: JoinHandle<()>,
}

impl ExecHook {
    /// Starts the thread that runs the shell command `command` for the files under `folder`.
    pub fn start(command: &str, folder: &Path) -> io::Result<Self> {
        // With an absolute path, a received file's name can never be mistaken for a flag.
        let folder = path::absolute(folder)?;
        let command = command.to_owned();
        let (queue, events) = mpsc::sync_channel(limits::RECEIVED_PATHS);
        let worker = tokio::task::spawn_blocking(move || {
            for DueCommand {
                event,
                path,
                receipt,
            } in events
            {
                let event = match event {
                    FileEvent::Received => "received",
                    FileEvent::Removed => "removed",
                };
                let file = folder.join(path.as_str());
                let mut shell = shell(&command, &file);
                shell
                    .env(HOOK_FILE, &file)
                    .env(HOOK_PATH, path.as_str())
                    .env(HOOK_EVENT, event);
                let path = quoted(path.as_str());
                match shell.stdin(Stdio::null()).stdout(io::stderr()).status() {
                    Ok(status) => {
                        if !status.success() {
                            tracing::warn!("--exec failed for {path}, with {status}");
                        }
                        // A command that a signal has ended, as Ctrl-C does, is run again after a
                        // restart.
                        if status.code().is_some() {
                            receipt.confirm();
                        }
                    }
                    Err(error) => tracing::warn!("--exec could not be run for {path}: {error}"),
                }
            }
        });
        Ok(Self { queue, worker })
    }

    /// Queues a run of the `--exec` command for one file, without waiting. If the queue is full,
    /// the run is skipped with a warning.
    pub fn enqueue(&self, command: DueCommand) {
        let path = quoted(command.path.as_str());
        if self.queue.try_send(command).is_err() {
            tracing::warn!("--exec is too far behind, and is not run now for {path}");
        }
    }

    /// Waits until every queued run of the `--exec` command has ended.
    pub async fn finish(self) {
        drop(self.queue);
        self.worker.await.ok();
    }
}

/// Builds the `/bin/sh` process that runs `command` with the file as `$1`. A command that is only a
/// program's name gets the file as its argument.
#[cfg(unix)]
fn shell(command: &str, file: &Path) -> Command {
    let is_name = |c: char| c.is_alphanumeric() || "/._-~+".contains(c);
    let argument = if command.chars().all(is_name) {
        r#" "$1""#
    } else {
        ""
    };
    let mut shell = Command::new("/bin/sh");
    shell
        .arg("-c")
        .arg(format!("{command}{argument}"))
        .arg("lacecast")
        .arg(file);
    shell
}

/// Builds the `cmd` process that runs `command`. `cmd` would read an argument as more of the
/// command, so the file is given only in environment variables.
#[cfg(not(unix))]
fn shell(command: &str, _: &Path) -> Command {
    let mut shell = Command::new("cmd");
    shell.args(["/C", command]);
    shell
}
