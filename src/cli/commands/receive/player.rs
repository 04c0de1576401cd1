//! Standard output, as the way to a film's player.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(200);

pub fn play(mut segment: File) -> io::Result<()> {
    let mut out = io::stdout().lock();
    io::copy(&mut segment, &mut out)?;
    out.flush()
}

/// Ends once the player has closed the pipe. No write shows that while the film has yet to start.
pub async fn closed() {
    while !is_closed() {
        tokio::time::sleep(CLOSE_POLL_INTERVAL).await;
    }
}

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
