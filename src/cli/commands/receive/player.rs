//! `receive --play`: writing a film to standard output, which is a pipe to a player.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

/// How often to check whether the player has closed the pipe.
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Copies one segment of a film to standard output, blocking until the player has taken it.
pub fn play(mut segment: File) -> io::Result<()> {
    let mut out = io::stdout().lock();
    io::copy(&mut segment, &mut out)?;
    out.flush()
}

/// Resolves once the player has closed standard output. It polls, because before the film starts
/// there is no write that would fail.
pub async fn closed() {
    while !is_closed() {
        tokio::time::sleep(CLOSE_POLL_INTERVAL).await;
    }
}

/// Whether the reader of standard output has closed it. Always false on systems other than Unix.
#[cfg(unix)]
pub fn is_closed() -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let out = io::stdout();
    let mut ends = [PollFd::new(&out, PollFlags::empty())];
    poll(&mut ends, Some(&Timespec::default())).is_ok_and(|closed| closed > 0)
}

#[cfg(not(unix))]
pub fn is_closed() -> bool {
    false
}
