//! `lacecast receive`: the flags and the output around the receiver in `air::receive`.
//!
//! `options.rs` turns the flags into the receiver's settings. The receiver sends its news through a
//! bounded queue to a thread that runs `output.rs`, which prints, writes the status file and hands
//! `--exec` commands to the thread of `hook.rs`. So a slow reader or command holds up no packet.
//! When the receiver ends, the queued news and commands are finished before the summary is printed.

mod hook;
mod options;
mod output;
mod player;
mod status_file;

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio_util::sync::CancellationToken;

use crate::air::receive::{self, FilmToPlay, Listening};
use crate::cli::process;
use hook::ExecHook;
pub use options::ReceiveCommand;
use output::ReceiveOutput;

/// How many of the receiver's events may wait to be printed while the reader of standard output is
/// slow.
const OUTPUT_QUEUE_LENGTH: usize = 50_000;
/// How long `receive` may take after Ctrl-C or SIGTERM to finish its queued files, output and
/// `--exec` commands.
const SHUTDOWN_GRACE_PERIOD: Duration = Duration::from_secs(20);

impl ReceiveCommand {
    /// Receives until a signal, `--duration`, `--until-complete` or the end of a film stops it,
    /// then prints a summary. Fails if something wanted did not come.
    pub async fn run(self) -> Result<()> {
        let mut settings = self.settings()?;
        let mut scratch = None;
        if self.play.is_some() && self.folder.is_none() {
            let folder = tempfile::tempdir()
                .context("cannot make a temporary folder; give a FOLDER, or set TMPDIR")?;
            settings.folder = Some(scratch.insert(folder).path().into());
        }
        let signal = process::stop_signal()?;
        let (sockets, sources) = self.listen.open(&self.udp)?;
        let listening = Listening {
            sockets,
            sources,
            ends_when_complete: self.until_complete,
            film: self.play.clone().map(|playlist| FilmToPlay {
                playlist,
                is_scratch: scratch.is_some(),
                play: player::play,
            }),
        };
        let hook = self.exec.as_deref().zip(self.folder.as_deref());
        let hook = hook
            .map(|(command, folder)| ExecHook::start(command, folder))
            .transpose()?;
        let mut output = ReceiveOutput::new(&self, hook)?;
        let (news, queue) = mpsc::sync_channel(OUTPUT_QUEUE_LENGTH);
        let printer = tokio::task::spawn_blocking(move || {
            let printed_news = queue.iter().try_for_each(|news| output.handle_news(news));
            (output, printed_news)
        });

        let duration = self.duration.map(Duration::from).unwrap_or_default();
        let signalled = CancellationToken::new();
        let stop = async {
            tokio::select! {
                () = signalled.cancelled() => {}
                () = process::hang_up(), if scratch.is_some() => {}
                () = player::closed(), if self.play.is_some() => {}
                () = tokio::time::sleep(duration), if !duration.is_zero() => {}
            }
        };
        let work = async {
            let report = receive::run(settings, listening, stop, news).await?;
            let (mut output, printed_news) = printer.await?;
            if let Some(hook) = output.hook.take() {
                hook.finish().await;
            }
            printed_news?;
            if self.play.is_some() && player::is_closed() {
                return Ok(());
            }
            output.finish(&report, &self)
        };
        let grace_period_over = async {
            signal.await;
            signalled.cancel();
            tokio::time::sleep(SHUTDOWN_GRACE_PERIOD).await;
        };
        tokio::select! {
            outcome = work => outcome,
            () = grace_period_over => bail!(
                "stopped with work undone: --exec has not been run for the last files, standard output is not being read, or the disk is slow"
            ),
        }
    }
}
