//! The worst gap of each page, measured on what was delivered. Time is an argument.

use std::collections::BTreeMap;
use std::time::Duration;

use compact_str::CompactString;
use serde::Serialize;

use super::packet::Heard;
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
}

#[derive(Default)]
struct Track {
    report: PageReport,
    /// The first slot that it was heard in.
    first_heard: Option<u64>,
    /// The last, and when.
    last_heard: Option<(u64, Duration)>,
    /// The server's `first_slot`, and its `end_slot` once there is one.
    due: Option<(u64, Option<u64>)>,
}

#[derive(Default)]
pub struct Gaps {
    tracks: BTreeMap<u64, Track>,
    /// The first slot heard of any page, and the last, with when.
    span: Option<(u64, u64, Duration)>,
    slot_us: Option<u32>,
    not_final: u64,
    pub ignored: u64,
}

impl Gaps {
    pub fn hear(&mut self, heard: Heard, at: Duration) {
        if heard.slot > limits::JSON_INTEGER {
            self.ignored += 1;
            return;
        }
        let (first, last, _) = self.span.unwrap_or((heard.slot, heard.slot, at));
        if heard.slot >= last {
            self.span = Some((first, heard.slot, at));
        }
        self.slot_us = heard
            .slot_duration_us
            .filter(|slot_us| *slot_us > 0)
            .or(self.slot_us);
        let Some(page) = heard.page else { return };
        let track = self.tracks.entry(page.id).or_default();
        let report = &mut track.report;
        match track.last_heard {
            // A second transmitter, or a datagram that was overtaken.
            Some((slot, _)) if heard.slot <= slot => return,
            Some((slot, then)) => {
                report.worst_gap_slots = report.worst_gap_slots.max(heard.slot - slot);
                report.worst_gap_us = report.worst_gap_us.max((at - then).as_micros() as u64);
            }
            None => track.first_heard = Some(heard.slot),
        }
        track.last_heard = Some((heard.slot, at));
        (report.id, report.name, report.channel) = (page.id, page.name, heard.channel);
        (report.window, report.content_version) =
            (report.window.or(heard.window), heard.content_version);
        report.received += 1;
        self.not_final += u64::from(heard.is_final == Some(false));
    }

    /// Takes the server's word that the page is due, and its window.
    pub fn expect(&mut self, page: PageBody) {
        let track = self.tracks.entry(page.id).or_default();
        track.due = Some((page.first_slot, page.end_slot));
        let report = &mut track.report;
        (report.id, report.name, report.channel, report.window) =
            (page.id, page.name, page.channel, Some(page.window));
    }

    /// The pages that are not known to be retired.
    pub fn unretired(&self) -> impl Iterator<Item = u64> {
        self.tracks
            .iter()
            .filter(|(_, track)| track.due.is_none_or(|(_, end)| end.is_none()))
            .map(|(id, _)| *id)
    }

    /// Whether the slots came at about their own pace, as those of a recording do not.
    pub fn is_live(&self) -> bool {
        let at_pace = |report: &PageReport, slot_us: u32| {
            report.worst_gap_us > report.worst_gap_slots.saturating_mul(slot_us.into()) / 2
        };
        self.slot_us.is_some_and(|slot_us| {
            self.tracks
                .values()
                .any(|track| at_pace(&track.report, slot_us))
        })
    }

    /// A gap in real time may exceed the window by one slot and `tolerance`.
    pub fn report(&self, now: Duration, tolerance: Duration) -> Report {
        let slot_us = self.slot_us.map(u64::from);
        // The first and the last slot may have been heard in part, so neither is held against a page.
        let watched = self.span.map(|(first, last, at)| {
            let quiet_us = now.saturating_sub(at + tolerance).as_micros() as u64;
            (
                first + 1,
                last + slot_us.map_or(0, |slot_us| quiet_us / slot_us),
            )
        });
        let judge = |track: &Track| {
            let mut report = track.report.clone();
            let window = report.window.map_or(u64::MAX, u64::from);
            if let Some((start, end)) = watched {
                let (first_slot, end_slot) = track.due.unwrap_or_default();
                let (before, end) = (
                    start.max(first_slot) - 1,
                    end.min(end_slot.unwrap_or(u64::MAX)),
                );
                let away = end.saturating_sub(track.last_heard.map_or(before, |(slot, _)| slot));
                report.silent = away > window;
                // Without a server, a late start may be a new page, and silence a retired one.
                if track.due.is_some() {
                    let waited = away.max(
                        track
                            .first_heard
                            .map_or(0, |slot| slot.saturating_sub(before)),
                    );
                    report.worst_gap_slots = report.worst_gap_slots.max(waited);
                    if waited > window {
                        report.worst_gap_us = report
                            .worst_gap_us
                            .max(waited.saturating_mul(slot_us.unwrap_or(0)));
                    }
                }
            }
            let allowed_us = slot_us.map(|slot_us| {
                slot_us
                    .saturating_mul(window.saturating_add(1))
                    .saturating_add(tolerance.as_micros() as u64)
            });
            report.missed = report.worst_gap_slots > window
                || allowed_us.is_some_and(|allowed_us| report.worst_gap_us > allowed_us);
            report
        };
        let pages: Vec<_> = self.tracks.values().map(judge).collect();
        let (received, missed) = (
            pages.iter().map(|page| page.received).sum(),
            pages.iter().filter(|page| page.missed).count(),
        );
        Report {
            ok: received > 0 && missed == 0,
            received,
            not_final: self.not_final,
            ignored: self.ignored,
            missed,
            pages,
        }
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
