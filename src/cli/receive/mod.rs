//! `lacecast receive`.

mod hook;
mod options;
mod output;
mod status_file;

use std::pin::pin;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, bail};

use super::process;
use crate::air::receive::{self, Listening};
use crate::air::udp;
use hook::Hook;
pub use options::Receive;
use output::Output;

/// How many lines wait for a reader that is slow.
const QUEUED_NEWS: usize = 50_000;
/// After Ctrl-C, how long the lines and the commands that are still queued get.
const LAST_WORK_TIME: Duration = Duration::from_secs(5);

impl Receive {
    pub async fn run(self) -> Result<()> {
        let settings = self.settings()?;
        let mut signal = pin!(process::stop_signal()?);
        let mut listening = Listening {
            sockets: Vec::new(),
            source: self.source,
            ends_when_complete: self.until_complete,
        };
        for address in &self.udp {
            let socket = udp::receiver(*address, self.interface, self.source)?;
            tracing::info!("listening on {}", socket.local_addr()?);
            listening.sockets.push(socket);
        }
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
        let mut is_signalled = false;
        let stop = async {
            tokio::select! {
                () = &mut signal => is_signalled = true,
                () = tokio::time::sleep(duration), if !duration.is_zero() => {}
            }
        };
        let report = receive::run(settings, listening, stop, news).await?;
        let mut out_of_patience = pin!(async {
            if !is_signalled {
                signal.await;
            }
            tokio::time::sleep(LAST_WORK_TIME).await;
        });
        let (mut output, told) = tokio::select! {
            told = telling => told?,
            () = &mut out_of_patience => bail!("stopped with lines unwritten: standard output is not being read"),
        };
        if let Some(hook) = output.hook.take() {
            hook.finish(out_of_patience).await;
        }
        told?;
        output.conclude(&report, &self)
    }
}
