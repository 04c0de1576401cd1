//! The log lines for refused changes, which no client may turn into a flood.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use parking_lot::Mutex;

/// The least time between two lines.
const INTERVAL: Duration = Duration::from_secs(1);

/// Logs a refused change at most once in each `INTERVAL`, and counts the others.
#[derive(Default)]
pub struct RefusalLog(Mutex<LastLine>);

#[derive(Default)]
struct LastLine {
    at: Option<Instant>,
    /// How many refusals have gone without a line since.
    unlogged: u64,
}

impl RefusalLog {
    /// Logs or counts a refusal. `route` is the route's template, so nothing that the client wrote
    /// reaches the log. `by` is the provider whose token the request had, if any.
    pub fn record(
        &self,
        method: &str,
        route: &str,
        status: StatusCode,
        by: Option<&str>,
        client: Option<IpAddr>,
    ) {
        if let Some(unlogged) = self.admit(Instant::now()) {
            let client = client.map(tracing::field::display);
            let unlogged = Some(unlogged).filter(|count| *count > 0);
            tracing::info!(
                method,
                route,
                status = status.as_u16(),
                by,
                client,
                unlogged,
                "refused a change"
            );
        }
    }

    /// If a line may be written at `now`, returns how many refusals had none since the last line.
    fn admit(&self, now: Instant) -> Option<u64> {
        let mut last = self.0.lock();
        if last.at.is_some_and(|at| now < at + INTERVAL) {
            last.unlogged += 1;
            return None;
        }
        last.at = Some(now);
        Some(std::mem::take(&mut last.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_refusal_in_a_second_is_logged_and_the_next_line_counts_the_others() {
        let (log, start) = (RefusalLog::default(), Instant::now());
        let lines =
            [0, 1, 999, 1_000, 5_000].map(|ms| log.admit(start + Duration::from_millis(ms)));
        assert_eq!(lines, [Some(0), None, None, Some(2), Some(0)]);
    }
}
