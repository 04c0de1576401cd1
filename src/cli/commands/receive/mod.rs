//! `lacecast receive`.

mod hook;
mod options;
mod output;
mod pipe;
mod status_file;

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio_util::sync::CancellationToken;

use crate::air::receive::{self, Film, Listening};
use crate::cli::process;
use hook::Hook;
pub use options::Receive;
use output::Output;

/// How many lines wait for a reader that is slow.
const QUEUED_NEWS: usize = 50_000;
/// After Ctrl-C, how long the files, the lines and the commands that are still queued get.
const LAST_WORK_TIME: Duration = Duration::from_secs(20);

impl Receive {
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
            film: self.play.clone().map(|playlist| Film {
                playlist,
                is_scratch: scratch.is_some(),
                play: pipe::play,
            }),
        };
        let hook = self.exec.as_deref().zip(self.folder.as_deref());
        let hook = hook
            .map(|(command, folder)| Hook::start(command, folder))
            .transpose()?;
        let mut output = Output::new(&self, hook)?;
        let (news, queue) = mpsc::sync_channel(QUEUED_NEWS);
        let telling = tokio::task::spawn_blocking(move || {
            let told = queue.iter().try_for_each(|news| output.tell(news));
            (output, told)
        });

        let duration = self.duration.map(Duration::from).unwrap_or_default();
        let signalled = CancellationToken::new();
        let stop = async {
            tokio::select! {
                () = signalled.cancelled() => {}
                () = process::hang_up(), if scratch.is_some() => {}
                () = pipe::closed(), if self.play.is_some() => {}
                () = tokio::time::sleep(duration), if !duration.is_zero() => {}
            }
        };
        let work = async {
            let report = receive::run(settings, listening, stop, news).await?;
            let (mut output, told) = telling.await?;
            if let Some(hook) = output.hook.take() {
                hook.finish().await;
            }
            told?;
            if self.play.is_some() && pipe::is_closed() {
                return Ok(());
            }
            output.conclude(&report, &self)
        };
        let out_of_patience = async {
            signal.await;
            signalled.cancel();
            tokio::time::sleep(LAST_WORK_TIME).await;
        };
        tokio::select! {
            outcome = work => outcome,
            () = out_of_patience => bail!(
                "stopped with work undone: --exec has not been run for the last files, standard output is not being read, or the disk is slow"
            ),
        }
    }
}
