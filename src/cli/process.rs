//! Logs and signals, for the subcommands that keep running.

use std::io::{self, BufWriter, IsTerminal, Stderr, Write};
use std::time::Duration;

use clap::{Args, ValueEnum};
use futures_util::{Stream, StreamExt, stream};
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

use crate::limits;

/// The values of `--log-format`: plain text, or a JSON object on each line.
#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// The `--log-level` and `--log-format` flags of the subcommands that keep running.
#[derive(Args)]
pub struct LogFlags {
    /// The least level to log on standard error; debug adds every request
    #[arg(
        long,
        env = "LACECAST_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log_level: Level,
    /// How log lines are written
    #[arg(
        long,
        env = "LACECAST_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: LogFormat,
}

impl LogFlags {
    /// Installs the process's logger, which writes to standard error. Call it only once.
    ///
    /// With `is_queued`, a thread of its own writes the lines, so that a reader that stalls holds
    /// up no request. Lines that do not fit in the queue are lost. Dropping the guard writes the
    /// rest.
    pub fn start(&self, is_queued: bool) -> Option<WorkerGuard> {
        let (writer, guard) = if is_queued {
            let queue =
                NonBlockingBuilder::default().buffered_lines_limit(limits::QUEUED_LOG_LINES);
            let (writer, guard) = queue.finish(BatchedStderr(BufWriter::new(io::stderr())));
            (BoxMakeWriter::new(writer), Some(guard))
        } else {
            (BoxMakeWriter::new(io::stderr), None)
        };
        // Log only lacecast's own events: sqlx logs parts of the database's URL.
        let registry = tracing_subscriber::registry()
            .with(Targets::new().with_target("lacecast", self.log_level));
        // A log that cannot be written, as on a full disk, must not stop the service.
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(writer)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => registry
                .with(lines.with_ansi(
                    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
                ))
                .init(),
            LogFormat::Json => registry.with(lines.json().flatten_event(true)).init(),
        }
        guard
    }
}

/// Standard error for the log's own thread, which pauses after each flush. Lines gather in the
/// queue meanwhile, so a busy server does not wake that thread for each one.
struct BatchedStderr(BufWriter<Stderr>);

impl Write for BatchedStderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()?;
        std::thread::sleep(Duration::from_millis(10));
        Ok(())
    }
}

/// Catches SIGXFSZ for the rest of the process's life, so that a write past the file-size limit
/// (`ulimit -f`) returns an error and does not kill the process.
pub fn catch_file_size_signal() -> io::Result<()> {
    #[cfg(unix)]
    let _caught = tokio::signal::unix::signal(rustix::process::Signal::XFSZ.as_raw().into())?;
    Ok(())
}

/// Returns a future that resolves on Ctrl-C or SIGTERM. Both signals are caught from the moment of
/// the call, before the future is polled.
#[cfg(unix)]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async {
        tokio::signal::ctrl_c().await.ok();
    })
}

/// Returns a stream with an item for each SIGHUP, which asks a server to reload. The signal is
/// caught from the moment of the call. The stream ends if the signal comes because the terminal on
/// standard error has been closed.
#[cfg(unix)]
pub fn reload_signals() -> io::Result<impl Stream<Item = ()> + Unpin> {
    let mut hang_up = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    let had_terminal = io::stderr().is_terminal();
    let signals = stream::poll_fn(move |context| hang_up.poll_recv(context));
    Ok(signals
        .take_while(move |()| std::future::ready(!had_terminal || io::stderr().is_terminal())))
}

#[cfg(not(unix))]
pub fn reload_signals() -> io::Result<impl Stream<Item = ()> + Unpin> {
    Ok(stream::pending())
}

/// Resolves when the terminal is closed (SIGHUP). If standard error is no terminal, as under
/// `nohup`, it never resolves and does not catch the signal.
pub async fn hang_up() {
    #[cfg(unix)]
    if io::stderr().is_terminal()
        && let Ok(mut hang_up) =
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())
    {
        hang_up.recv().await;
        return;
    }
    std::future::pending().await
}
