//! The worst gap of each page, measured on what was delivered. Time is an argument.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use compact_str::CompactString;
use num_integer::Integer;
use serde::Serialize;

use crate::air::packet::Heard;
use crate::api::pages::PageBody;
use crate::limits;

#[derive(Debug, Serialize)]
pub struct Report {
    /// Something was received, and no window was missed.
    pub ok: bool,
    pub received: u64,
    pub not_final: u64,
    /// Datagrams or lines that were foreign or cut.
    pub ignored: u64,
    /// Pages that missed their window.
    pub missed: usize,
    pub pages: Vec<PageReport>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct PageReport {
    pub id: u64,
    pub name: CompactString,
    pub channel: u32,
    /// Unknown if neither the packets nor a server give it.
    pub window: Option<u32>,
    pub received: u64,
    pub content_version: Option<u64>,
    pub worst_gap_slots: u64,
    pub worst_gap_us: u64,
    pub missed: bool,
    /// It had been away for longer than its window when the watch ended.
    pub silent: bool,
    /// What was heard under this id is not the page that the server lists.
    pub foreign: bool,
}

/// How late beyond the tolerance a page's most punctual packet may be. Epochs are whole seconds apart.
const LONGEST_PATH: Duration = Duration::from_millis(700);

/// Id, channel and name. Another service counts its ids from 1 too.
type Identity = (u64, u32, CompactString);

#[derive(Default)]
struct Track {
    report: PageReport,
    heard: Option<Receptions>,
    /// What the server says of the page.
    listed: Option<PageBody>,
}

struct Receptions {
    first_slot: u64,
    last_slot: u64,
    last_at: Duration,
    /// Divides every distance between its slots.
    stride: u64,
    window: Option<u32>,
    slot_us: Option<u32>,
    /// The most that a slot's start was ahead of the watch's time, at its arrival.
    best_offset_us: Option<i64>,
}

/// The first slot heard of any page, the last, and when anything was last heard.
#[derive(Clone, Copy)]
struct Span {
    first_slot: u64,
    last_slot: u64,
    last_at: Duration,
}

struct ServerTime {
    slot_us: u64,
    /// Holds all that its clock was seen to be ahead of the watch's time.
    offsets_us: Range<i64>,
}

#[derive(Default)]
pub struct Gaps {
    tracks: BTreeMap<Identity, Track>,
    span: Option<Span>,
    slot_us: Option<u32>,
    server: Option<ServerTime>,
    not_final: u64,
    pub ignored: u64,
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl Gaps {
    fn track(&mut self, id: u64, channel: u32, name: CompactString) -> &mut Track {
        self.tracks
            .entry((id, channel, name))
            .or_insert_with_key(|(_, _, name)| Track {
                report: PageReport {
                    id,
                    channel,
                    name: name.clone(),
                    ..PageReport::default()
                },
                ..Track::default()
            })
    }

    pub fn hear(&mut self, heard: Heard, at: Duration) {
        let slot = heard.slot;
        if slot > limits::JSON_INTEGER {
            self.ignored += 1;
            return;
        }
        let span = self.span.get_or_insert(Span {
            first_slot: slot,
            last_slot: slot,
            last_at: at,
        });
        span.last_slot = span.last_slot.max(slot);
        span.last_at = span.last_at.max(at);
        let slot_us = heard.slot_duration_us.filter(|slot_us| *slot_us > 0);
        self.slot_us = slot_us.or(self.slot_us);
        let Some(page) = heard.page else { return };

        let track = self.track(page.id, heard.channel, page.name);
        let is_first = track.heard.is_none();
        let so_far = track.heard.get_or_insert(Receptions {
            first_slot: slot,
            last_slot: slot,
            last_at: at,
            stride: 0,
            window: heard.window,
            slot_us,
            best_offset_us: None,
        });
        let offset_us = slot_us.map(|slot_us| {
            slot.wrapping_mul(slot_us.into())
                .wrapping_sub(micros(at))
                .cast_signed()
        });
        so_far.best_offset_us = so_far.best_offset_us.max(offset_us);
        so_far.stride = so_far.stride.gcd(&slot.abs_diff(so_far.last_slot));

        // An old slot, from a second transmitter or after the clock was set back, still reaches a receiver.
        let report = &mut track.report;
        report.worst_gap_us = report
            .worst_gap_us
            .max(micros(at.saturating_sub(so_far.last_at)));
        so_far.last_at = so_far.last_at.max(at);
        if slot <= so_far.last_slot && !is_first {
            return;
        }
        report.worst_gap_slots = report.worst_gap_slots.max(slot - so_far.last_slot);
        so_far.last_slot = slot;
        report.window = report.window.or(heard.window);
        report.content_version = heard.content_version;
        report.received += 1;
        self.not_final += u64::from(heard.is_final == Some(false));
    }

    /// Takes the server's word that the page is due, and its window.
    pub fn expect(&mut self, page: PageBody) {
        let track = self.track(page.id, page.channel, page.name.clone());
        track.report.window = Some(page.window);
        track.listed = Some(PageBody {
            metadata: None,
            ..page
        });
    }

    /// Notes that the server's clock read `now_us` at some time `between`.
    pub fn note_server(&mut self, slot_us: u64, now_us: u64, between: Range<Duration>) {
        let offset_at = |time| now_us.wrapping_sub(micros(time)).cast_signed();
        let mut offsets_us = offset_at(between.end)..offset_at(between.start);
        if let Some(known) = &self.server {
            offsets_us = offsets_us.start.min(known.offsets_us.start)
                ..offsets_us.end.max(known.offsets_us.end);
        }
        self.server = Some(ServerTime {
            slot_us,
            offsets_us,
        });
    }

    /// The pages that are not known to be retired.
    pub fn unretired(&self) -> impl Iterator<Item = u64> {
        let is_retired = |track: &Track| {
            track
                .listed
                .as_ref()
                .is_some_and(|page| page.end_slot.is_some())
        };
        self.tracks
            .values()
            .filter(move |track| !is_retired(track))
            .map(|track| track.report.id)
    }

    /// Whether the slots came at about their own pace, as those of a recording do not.
    pub fn is_live(&self) -> bool {
        let Some(slot_us) = self.slot_us else {
            return false;
        };
        let at_pace = |report: &PageReport| {
            report.worst_gap_us > report.worst_gap_slots.saturating_mul(slot_us.into()) / 2
        };
        self.tracks.values().any(|track| at_pace(&track.report))
    }

    /// A gap in real time may exceed the window by one slot and `tolerance`.
    pub fn report(&self, now: Duration, tolerance: Duration) -> Report {
        let is_live = self.is_live();
        let mut pages = Vec::new();
        for track in self.tracks.values() {
            let mut report = self.judge_gaps(track, now, tolerance);
            report.foreign = self.is_foreign(track, is_live, tolerance);
            report.missed |= report.foreign;
            pages.push(report);
        }
        let received = pages.iter().map(|page| page.received).sum();
        let missed = pages.iter().filter(|page| page.missed).count();
        Report {
            ok: received > 0 && missed == 0,
            received,
            not_final: self.not_final,
            ignored: self.ignored,
            missed,
            pages,
        }
    }

    fn judge_gaps(&self, track: &Track, now: Duration, tolerance: Duration) -> PageReport {
        let mut report = track.report.clone();
        let slot_us = self.slot_us.map(u64::from);
        let slots_in = |time: Duration| {
            slot_us.map_or(0, |slot_us| {
                micros(time.saturating_sub(tolerance)) / slot_us
            })
        };
        let window = report.window.map_or(u64::MAX, u64::from);
        if let Some(span) = self.span {
            // The first and the last slot may have been heard in part, so neither is held against a page.
            let mut before = span.first_slot;
            let mut end = span.last_slot + slots_in(now.saturating_sub(span.last_at));
            if let Some(page) = &track.listed {
                before = before.max(page.first_slot.saturating_sub(1));
                end = end.min(page.end_slot.unwrap_or(u64::MAX));
            }
            let away =
                end.saturating_sub(track.heard.as_ref().map_or(before, |heard| heard.last_slot));
            report.silent = away > window;
            // Without a server, a late start may be a new page, and silence a retired one.
            if track.listed.is_some() {
                let first_wait = track
                    .heard
                    .as_ref()
                    .map_or(0, |heard| heard.first_slot.saturating_sub(before));
                let waited = away.max(first_wait);
                report.worst_gap_slots = report.worst_gap_slots.max(waited);
                if waited > window {
                    report.worst_gap_us = report
                        .worst_gap_us
                        .max(waited.saturating_mul(slot_us.unwrap_or(0)));
                }
            }
        }
        let allowed_us = |slot_us: u64| {
            slot_us
                .saturating_mul(window.saturating_add(1))
                .saturating_add(micros(tolerance))
        };
        report.missed = report.worst_gap_slots > window
            || slot_us.is_some_and(|slot_us| report.worst_gap_us > allowed_us(slot_us));
        report
    }

    /// Whether another service's page is on air in place of a listed one.
    fn is_foreign(&self, track: &Track, is_live: bool, tolerance: Duration) -> bool {
        let Some(page) = &track.listed else {
            return false;
        };
        let Some(heard) = &track.heard else {
            let same_id = self.tracks.range((page.id, 0, CompactString::default())..);
            return same_id
                .take_while(|(identity, _)| identity.0 == page.id)
                .any(|(_, other)| other.heard.is_some());
        };
        let period = u64::from(page.period.max(1));
        let is_on_its_leaf = heard.stride.is_multiple_of(period)
            && heard.first_slot % period == u64::from(page.offset);
        if !is_on_its_leaf || heard.window.is_some_and(|window| window != page.window) {
            return true;
        }
        let Some(server) = &self.server else {
            return false;
        };
        if heard
            .slot_us
            .is_some_and(|slot_us| u64::from(slot_us) != server.slot_us)
        {
            return true;
        }
        // A twin with the same list still counts its slots from another epoch.
        let earliest_us = server
            .offsets_us
            .end
            .saturating_add_unsigned(micros(tolerance));
        let latest_us = server
            .offsets_us
            .start
            .saturating_sub_unsigned(micros(tolerance + LONGEST_PATH));
        is_live
            && heard
                .best_offset_us
                .is_some_and(|offset_us| !(latest_us..=earliest_us).contains(&offset_us))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Page 1 fills the slots 100 to 120. Page 2, of window 4, is heard in `slots`, each `late_ms` more late.
    fn watch(
        slots: &[u64],
        late_ms: u64,
        due: Option<(u64, Option<u64>)>,
        ends_at_slot: u64,
    ) -> Report {
        let (mut gaps, mut late) = (Gaps::default(), 0);
        for slot in 100..=120 {
            late += if slots.contains(&slot) { late_ms } else { 0 };
            for (id, window) in [(1, 30), (2, 4)]
                .into_iter()
                .filter(|(id, _)| *id == 1 || slots.contains(&slot))
            {
                let line = json!({"channel": id, "slot": slot, "page": {"id": id, "name": "p"}, "window": window, "slot_duration_us": 10_000});
                gaps.hear(
                    serde_json::from_value(line).unwrap(),
                    Duration::from_millis(10 * slot + late),
                );
            }
        }
        if let Some((first_slot, end_slot)) = due {
            let page = json!({"id": 2, "name": "p", "window": 4, "channel": 2, "period": 4, "offset": 0, "first_slot": first_slot, "end_slot": end_slot, "content_version": 0});
            gaps.expect(serde_json::from_str(&page.to_string()).unwrap());
        }
        gaps.report(
            Duration::from_millis(10 * ends_at_slot),
            Duration::from_millis(20),
        )
    }

    #[test]
    fn a_page_passes_only_if_every_gap_is_within_its_window() {
        let listed = Some((0, None));
        let all = [104, 108, 112, 116, 120];
        for (slots, due, gap, ok) in [
            (&all[..], listed, 4, true),
            (&all[..4], listed, 4, true),
            (&[104, 108, 116, 120], None, 8, false),
            (&all[..3], listed, 8, false),
            (&all[..3], None, 4, true),
            (&all[..3], Some((0, Some(116))), 4, true),
            (&all[..3], Some((0, Some(117))), 5, false),
            (&all[1..], listed, 8, false),
            (&all[1..], Some((108, None)), 4, true),
            (&[], listed, 20, false),
            (&[], Some((118, None)), 3, true),
        ] {
            let report = watch(slots, 0, due, 120);
            assert_eq!(
                (report.pages[1].worst_gap_slots, report.ok),
                (gap, ok),
                "{slots:?} {due:?}"
            );
        }
    }

    #[test]
    fn another_service_s_page_does_not_pass_for_the_listed_one() {
        // Page 1 is heard in the slots 100 to 112, at the server's own pace, and listed as `changes` say.
        let verdict = |changes: serde_json::Value, slot_us: u64, server_ahead_us: u64| {
            let mut gaps = Gaps::default();
            gaps.note_server(
                slot_us,
                1_000_000 + server_ahead_us,
                Duration::ZERO..Duration::ZERO,
            );
            for slot in (100..=112).step_by(4) {
                let line = json!({"channel": 1, "slot": slot, "page": {"id": 1, "name": "p"}, "window": 40, "slot_duration_us": 10_000});
                gaps.hear(
                    serde_json::from_value(line).unwrap(),
                    Duration::from_millis(10 * (slot - 100)),
                );
            }
            let mut page = json!({"id": 1, "name": "p", "window": 40, "channel": 1, "period": 4, "offset": 0, "first_slot": 0, "content_version": 0});
            page.as_object_mut()
                .unwrap()
                .extend(changes.as_object().unwrap().clone());
            gaps.expect(serde_json::from_str(&page.to_string()).unwrap());
            let report = gaps.report(Duration::from_millis(120), Duration::from_millis(250));
            assert_eq!(report.ok, !report.pages.iter().any(|page| page.foreign));
            report.ok
        };
        assert!(verdict(json!({}), 10_000, 0));
        assert!(verdict(json!({}), 10_000, 600_000), "a satellite's delay");
        for changes in [
            json!({"name": "q"}),
            json!({"channel": 2}),
            json!({"window": 41}),
            json!({"offset": 1}),
            json!({"period": 20}),
        ] {
            assert!(!verdict(changes.clone(), 10_000, 0), "{changes}");
        }
        assert!(!verdict(json!({}), 20_000, 0));
        assert!(!verdict(json!({}), 10_000, 1_000_000));
    }

    #[test]
    fn slots_that_come_again_after_the_clock_was_set_back_are_not_silence() {
        let mut gaps = Gaps::default();
        for (slot, at_ms) in (100..200).chain(100..250).zip((0..).step_by(10)) {
            let line = json!({"channel": 1, "slot": slot, "page": {"id": 1, "name": "p"}, "window": 1, "slot_duration_us": 10_000});
            gaps.hear(
                serde_json::from_value(line).unwrap(),
                Duration::from_millis(at_ms),
            );
        }
        assert!(gaps.report(Duration::from_millis(2_500), Duration::ZERO).ok);
    }

    #[test]
    fn real_time_counts_too() {
        let all = [104, 108, 112, 116, 120];
        assert!(watch(&all, 30, None, 120).ok);
        assert_eq!(watch(&all, 31, None, 120).pages[1].worst_gap_us, 71_000);
        assert!(!watch(&all, 31, None, 120).ok);
        assert!(watch(&all, 0, Some((0, None)), 126).ok);
        assert!(
            !watch(&all, 0, Some((0, None)), 127).ok,
            "the whole transmitter fell silent"
        );
        assert!(!Gaps::default().report(Duration::ZERO, Duration::ZERO).ok);
    }
}
