//! Works out whether transmitters are really sending the schedule, as far as this server can tell.

use super::app::App;
use super::transmitters::last_heard_us;
use crate::api::changes::Traffic;
use crate::api::status::{Air, AirState};
use crate::limits;
use crate::schedule::ChannelId;
use crate::service::View;
use crate::text::counted;

/// A channel counts as silent once no transmitter has asked for it for this many microseconds. Long
/// slots or a long lead extend the time.
const SILENCE_US: u64 = 10_000_000;
/// The share of packets that may be late before the status says `late`. With short slots, a busy
/// machine sends a few packets late, and no receiver notices.
const LATE_SHARE: f64 = 0.02;

/// Which of the channels that carry pages have a transmitter. Only the first thousand channels are
/// examined.
#[derive(Default)]
struct ChannelCoverage {
    /// How many channels have had a transmitter recently.
    sent: u32,
    /// How many of those are only known to be polled or streamed by a client that gave no name.
    unnamed: u32,
    /// The ids of the channels that carry pages but have had no transmitter recently.
    silent: Vec<u32>,
    /// True if an unnamed client polls a channel whose named transmitter has gone silent.
    has_ignored_polls: bool,
    /// When a transmitter that counts was last heard, on the slot clock. `None` if none has been.
    last_read_us: Option<u64>,
}

/// Finds the channels that no transmitter has recently polled, streamed or named in a report. On a
/// channel that has had a named transmitter in the last hour, only named transmitters count, so
/// that nobody hides a dead one with a stray request.
fn channel_coverage(app: &App, view: &View) -> ChannelCoverage {
    let current = &app.service.current;
    let silence_us = SILENCE_US.max(current.clock.slot_duration.times(2 * (current.lead + 1)).0);
    let is_recent = |time_us: u64| view.now_us < time_us.saturating_add(silence_us);
    let reports = app.transmitters.reports(view.now_us);
    let mut running = reports.clone();
    running.retain(|report| !report.has_stopped);
    let mut channels = ChannelCoverage {
        last_read_us: reports.iter().map(|report| report.heard_us).max(),
        ..ChannelCoverage::default()
    };
    let last_channel = view.state.schedule.forest.created();
    for id in 1..=last_channel.min(limits::METRIC_CHANNELS) {
        let Some(pages) = view
            .state
            .channel_pages(ChannelId(id))
            .filter(|it| it.pages() > 0)
        else {
            continue;
        };
        let polled_us = pages.activity.last_us();
        let is_polled = polled_us.is_some_and(is_recent);
        let is_sent = match last_heard_us(&reports, id) {
            Some(named_us) => {
                let is_sent = last_heard_us(&running, id).is_some_and(is_recent);
                channels.has_ignored_polls |= !is_sent && is_polled && polled_us > Some(named_us);
                is_sent
            }
            None => {
                channels.last_read_us = channels.last_read_us.max(polled_us);
                channels.unnamed += u32::from(is_polled);
                is_polled
            }
        };
        if is_sent {
            channels.sent += 1;
        } else {
            channels.silent.push(id);
        }
    }
    channels
}

/// Builds the `air` field of `/v1/status`, which says whether the schedule is being transmitted.
pub fn air_status(app: &App, view: &View) -> Air {
    let channels = channel_coverage(app, view);
    let recent: Vec<Traffic> = app
        .transmitters
        .traffic
        .lock()
        .recent(view.now_us)
        .copied()
        .collect();
    let (state, mut detail) = match view.state.schedule.channels() {
        0 => (
            AirState::NothingToSend,
            "there is no page and no file".into(),
        ),
        _ => classify(&channels, &recent, view.now_us),
    };
    if channels.has_ignored_polls {
        detail += "; polls with no transmitter=NAME do not count where a named transmitter has gone silent";
    }
    if state == AirState::NobodySending && app.service.is_shared() {
        detail += "; a transmitter may be following another server of this database";
    }
    let clock = &app.service.current.clock;
    Air {
        state,
        detail,
        channels_sent: channels.sent,
        channels_unnamed: channels.unnamed,
        has_been_heard: app.service.current.has_heard_transmitter(),
        last_read_at: channels
            .last_read_us
            .and_then(|time_us| clock.timestamp(time_us)),
    }
}

/// Picks the worst state that applies, with a sentence that explains it. From worst to best: a
/// channel without a transmitter, skipped slots, late packets, and all well.
fn classify(channels: &ChannelCoverage, recent: &[Traffic], now_us: u64) -> (AirState, String) {
    let sum = |figure: fn(&Traffic) -> f64| recent.iter().map(figure).sum::<f64>();
    let (sent, late, skipped) = (
        sum(|it| it.sent),
        sum(|it| it.late_slots),
        sum(|it| it.skipped_slots),
    );
    if let [first, others @ ..] = &channels.silent[..] {
        let sent = channels.sent;
        let in_use = sent as usize + channels.silent.len();
        let share = format!("{sent} of {in_use} channels are sent");
        let detail = match (sent > 0, others.len(), channels.last_read_us) {
            (true, 0, _) => format!("{share}; no transmitter sends channel {first}"),
            (true, others, _) => format!(
                "{share}; no transmitter sends channel {first}, or {}",
                counted(others as u64, "other")
            ),
            (false, _, Some(time_us)) => format!(
                "the last transmitter was heard {} s ago",
                now_us.saturating_sub(time_us) / 1_000_000
            ),
            (false, _, None) => {
                "no transmitter has been heard since the server started; start one with lacecast transmit".into()
            }
        };
        (AirState::NobodySending, detail)
    } else if skipped > 0.0 {
        let detail = "slots were skipped in the last 15 s, so windows may be missed; the transmitter's log names the cause";
        (AirState::Skipping, detail.into())
    } else if late > LATE_SHARE * sent {
        let percent = 100.0 * late / sent.max(late);
        (
            AirState::Late,
            format!("{percent:.0}% of the packets of the last 15 s went out after their slots"),
        )
    } else {
        let unnamed = "polled by an unnamed client, which may not be a transmitter; have it add transmitter=NAME";
        let detail = match channels.unnamed {
            0 => "every channel in use has a transmitter".into(),
            all if all == channels.sent => format!("every channel in use is {unnamed}"),
            some => format!("{some} of {} channels are {unnamed}", channels.sent),
        };
        (AirState::OnAir, detail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_news_wins_and_a_few_late_packets_are_none() {
        let traffic = |late_slots, skipped_slots| {
            [Traffic {
                sent: 100.0,
                late_slots,
                skipped_slots,
                ..Traffic::default()
            }]
        };
        let judged = |silent: &[u32], sent, recent: [Traffic; 1]| {
            let channels = ChannelCoverage {
                sent,
                silent: silent.into(),
                last_read_us: Some(0),
                ..ChannelCoverage::default()
            };
            classify(&channels, &recent, 42_000_000)
        };
        assert_eq!(judged(&[], 1, traffic(1.0, 0.0)).0, AirState::OnAir);
        assert_eq!(judged(&[], 1, traffic(5.0, 0.0)).0, AirState::Late);
        assert_eq!(judged(&[], 1, traffic(5.0, 0.2)).0, AirState::Skipping);
        assert_eq!(
            judged(&[2, 3], 1, traffic(5.0, 0.2)).1,
            "1 of 3 channels are sent; no transmitter sends channel 2, or 1 other"
        );
        assert_eq!(
            judged(&[1], 0, traffic(0.0, 0.0)).1,
            "the last transmitter was heard 42 s ago"
        );
    }
}
