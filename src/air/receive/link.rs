//! Whether the link is alive. How long a pause is usual depends on what is on air, so it is learnt.

use std::time::Duration;

const SHORTEST_SILENCE: Duration = Duration::from_secs(3);
/// What counts as silence before anything is heard, and until a few pauses have been.
const FIRST_SILENCE: Duration = Duration::from_secs(10);
const EARLY_SILENCE: Duration = Duration::from_secs(60);
const EARLY_PACKETS: u64 = 4;
/// Pauses are remembered for two eras of this many packets.
const PACKETS_PER_SAMPLE: u64 = 200;

/// The packets of files, or those of pages. Each may have a path of its own.
#[derive(Default)]
pub struct LinkMonitor {
    traffic: &'static str,
    pub packets: u64,
    pub last_packet: Option<Duration>,
    /// The two longest pauses of this era, and of the one before. The very longest may have been a fault.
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

    /// Whether a packet that came now would end a silence.
    pub fn was_silent_until(&mut self, now: Duration) -> bool {
        if self.packets > 0 {
            self.check_for_silence(now);
        }
        self.is_silent
    }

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
