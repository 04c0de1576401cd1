//! `--exec`: a command for each file, run in order on a thread of its own, so that it holds up no packet.

use std::io;
use std::path::{self, Path};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, SyncSender};

use tokio::task::JoinHandle;

use crate::air::receive::{self, FileEvent};
use crate::cli::environment::{HOOK_EVENT, HOOK_FILE, HOOK_PATH};
use crate::limits;
use crate::text::quoted;

pub struct ExecHook {
    queue: SyncSender<receive::Command>,
    worker: JoinHandle<()>,
}

impl ExecHook {
    pub fn start(command: &str, folder: &Path) -> io::Result<Self> {
        // A name from the air can then never pass for a flag.
        let folder = path::absolute(folder)?;
        let command = command.to_owned();
        let (queue, events) = mpsc::sync_channel(limits::RECEIVED_PATHS);
        let worker = tokio::task::spawn_blocking(move || {
            for receive::Command {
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
                        // A command that a signal has ended, as Ctrl-C does, is run again after a restart.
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

    pub fn enqueue(&self, command: receive::Command) {
        let path = quoted(command.path.as_str());
        if self.queue.try_send(command).is_err() {
            tracing::warn!("--exec is too far behind, and is not run now for {path}");
        }
    }

    /// Waits for the commands that are queued.
    pub async fn finish(self) {
        drop(self.queue);
        self.worker.await.ok();
    }
}

/// A command that is only a program's name gets the file as its argument.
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

/// `cmd` would read an argument as more of the command, so the file is only in the variables.
#[cfg(not(unix))]
fn shell(command: &str, _: &Path) -> Command {
    let mut shell = Command::new("cmd");
    shell.args(["/C", command]);
    shell
}
