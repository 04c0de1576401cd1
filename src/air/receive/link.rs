//! Detects when the link has gone silent. The usual pause between packets depends on what is on
//! air, so it is learnt.

use std::time::Duration;

/// A pause between packets must be longer than this to count as silence, however busy the link.
const SHORTEST_SILENCE: Duration = Duration::from_secs(3);
/// The link counts as silent if the first packet has not come after this long.
const FIRST_SILENCE: Duration = Duration::from_secs(10);
/// The pause that counts as silence after the first packet, until `EARLY_PACKETS` have come.
const EARLY_SILENCE: Duration = Duration::from_secs(60);
/// How many packets must come before the usual pause is estimated from them.
const EARLY_PACKETS: u64 = 4;
/// Pauses are measured in samples of this many packets. The current and the previous sample count.
const PACKETS_PER_SAMPLE: u64 = 200;

/// Detects and logs when one kind of traffic, files or pages, stops and resumes. Each kind has its
/// own monitor, because they may come by different network paths.
#[derive(Default)]
pub struct LinkMonitor {
    /// The kind of traffic, as log lines name it: "files" or "pages".
    traffic: &'static str,
    pub packets: u64,
    pub last_packet: Option<Duration>,
    /// The two longest pauses of the current sample, and of the previous one. The second longest
    /// sets the limit, because the longest may have been an outage.
    pauses: [[Duration; 2]; 2],
    pub is_silent: bool,
    /// When the last silence ended.
    pub alive_since: Duration,
}

impl LinkMonitor {
    pub fn new(traffic: &'static str) -> Self {
        Self {
            traffic,
            ..Self::default()
        }
    }

    /// Checks for silence, and returns true if a packet that came at `now` would end one.
    pub fn was_silent_until(&mut self, now: Duration) -> bool {
        if self.packets > 0 {
            self.check_for_silence(now);
        }
        self.is_silent
    }

    /// Notes that a packet has come, which ends any silence and updates the usual pause.
    pub fn record_packet(&mut self, now: Duration) {
        self.was_silent_until(now);
        let pause = now - self.last_packet.unwrap_or(now);
        if std::mem::take(&mut self.is_silent) {
            self.alive_since = now;
            match self.last_packet {
                Some(_) => tracing::info!(
                    "the link is back for {}, after {:.1} s",
                    self.traffic,
                    pause.as_secs_f64()
                ),
                None => tracing::info!("the link is up"),
            }
        }
        self.last_packet = Some(now);
        self.packets += 1;
        if self.packets.is_multiple_of(PACKETS_PER_SAMPLE) {
            self.pauses = [Default::default(), self.pauses[0]];
        }
        let [longest, second] = self.pauses[0];
        self.pauses[0] = [longest.max(pause), second.max(longest.min(pause))];
    }

    /// Sets `is_silent`, and warns, if the time since the last packet is unusually long for this
    /// link.
    pub fn check_for_silence(&mut self, now: Duration) {
        let limit = match self.packets {
            0 => FIRST_SILENCE,
            1..EARLY_PACKETS => EARLY_SILENCE,
            _ => SHORTEST_SILENCE.max(4 * self.pauses[0][1].max(self.pauses[1][1])),
        };
        let pause = now - self.last_packet.unwrap_or_default();
        if pause > limit && !self.is_silent {
            self.is_silent = true;
            tracing::warn!(
                "the link is silent: no packet of {} for {} s",
                self.traffic,
                pause.as_secs()
            );
        }
    }
}
