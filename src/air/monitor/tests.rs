use std::time::Duration;

use serde_json::json;

use super::gaps::{Gaps, Report};
use crate::air::flute::Encoder;
use crate::file::tests::{seated, trial, wish};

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

#[test]
fn a_name_is_followed_from_a_page_to_its_successor() {
    // Page 1, of window 4, is last heard in slot 108, and page 2, of window 50, takes its name.
    let is_ok = |successor_slot: u64, with_server: bool, is_heard: bool| {
        let mut gaps = Gaps::default();
        let mut hear = |id: u64, name: &str, window: u32, slot: u64| {
            let line = json!({"channel": id, "slot": slot, "page": {"id": id, "name": name}, "window": window, "slot_duration_us": 10_000});
            gaps.hear(
                serde_json::from_value(line).unwrap(),
                Duration::from_millis(10 * slot),
            );
        };
        for slot in 100..=120 {
            hear(3, "steady", 1, slot);
            if slot <= 108 && slot % 4 == 0 {
                hear(1, "p", 4, slot);
            } else if slot == successor_slot && is_heard {
                hear(2, "p", 50, slot);
            }
        }
        let listed = [
            json!({"id": 1, "name": "p", "window": 4, "channel": 1, "period": 4, "offset": 0, "first_slot": 0, "end_slot": 110, "replaced_by": 2, "content_version": 0}),
            json!({"id": 2, "name": "p", "window": 50, "channel": 2, "period": 32, "offset": successor_slot % 32, "first_slot": successor_slot, "content_version": 0}),
        ];
        for page in listed.iter().filter(|_| with_server) {
            gaps.expect(serde_json::from_str(&page.to_string()).unwrap());
        }
        gaps.report(Duration::from_millis(1_200), Duration::ZERO).ok
    };
    for with_server in [false, true] {
        assert!(is_ok(112, with_server, true));
        assert!(!is_ok(113, with_server, true));
    }
    assert!(!is_ok(112, true, false));
}

#[test]
fn a_file_is_missed_if_any_part_stays_away_or_too_few_coded_ones_come() {
    // A file of ten symbols and a window of 20 slots, sent in each of 100 slots of 10 ms.
    let verdict = |loss: &str, is_lost: &dyn Fn(u64) -> bool| {
        let file = seated(&mut trial("dynamic", 2), &wish(14_000, loss, 20)).unwrap();
        let encoder = Encoder::new(&file, vec![0; 14_000], 10_000, None);
        let mut gaps = Gaps::default();
        let mut previous = Vec::new();
        for broadcast in (0..100).filter(|broadcast| !is_lost(*broadcast)) {
            let mut packet = Vec::new();
            encoder.write(broadcast, &mut packet);
            gaps.hear_part(&packet, Duration::from_millis(10 * broadcast));
            // Copies of coded packets from a second path, which lags, bring nothing new.
            if loss != "0" && broadcast > 0 {
                gaps.hear_part(&previous, Duration::from_millis(10 * broadcast));
            }
            previous = packet;
        }
        let report = gaps.report(Duration::from_secs(1), Duration::ZERO);
        (report.ok, report.files[0].worst_wait_us / 10_000)
    };
    assert_eq!(verdict("0", &|_| false), (true, 11));
    assert_eq!(verdict("0", &|broadcast| broadcast == 50), (false, 22));
    assert_eq!(verdict("0", &|broadcast| broadcast % 11 == 3), (false, 99));
    assert!(verdict("10%", &|broadcast| broadcast % 10 == 3).0);
    assert!(!verdict("10%", &|broadcast| broadcast % 5 > 2).0);
    assert!(!verdict("10%", &|broadcast| (40..50).contains(&broadcast)).0);
}

#[test]
fn a_silent_page_is_missed_where_only_a_file_is_heard() {
    let file = seated(&mut trial("dynamic", 2), &wish(14_000, "0", 20)).unwrap();
    let encoder = Encoder::new(&file, vec![0; 14_000], 10_000, None);
    for (window, ok) in [(64, false), (128, true)] {
        let mut gaps = Gaps::default();
        gaps.note_server(10_000, 5_000_000, Duration::ZERO..Duration::ZERO);
        let page = json!({"id": 9, "name": "p", "window": window, "channel": 2, "period": window, "offset": 0, "first_slot": 0, "content_version": 0});
        gaps.expect(serde_json::from_str(&page.to_string()).unwrap());
        for broadcast in 0..100 {
            let mut packet = Vec::new();
            encoder.write(broadcast, &mut packet);
            gaps.hear_part(&packet, Duration::from_millis(10 * broadcast));
        }
        let report = gaps.report(Duration::from_secs(1), Duration::ZERO);
        assert_eq!((report.ok, report.pages[0].silent), (ok, !ok));
    }
}

#[test]
fn lines_with_no_page_tell_a_live_input_from_a_recording() {
    for (ms_a_slot, is_live) in [(10, true), (1, false)] {
        let mut gaps = Gaps::default();
        for slot in 100..110 {
            let line =
                json!({"channel": 1, "slot": slot, "page": null, "slot_duration_us": 10_000});
            gaps.hear(
                serde_json::from_value(line).unwrap(),
                Duration::from_millis(ms_a_slot * slot),
            );
        }
        assert_eq!(gaps.is_live(), is_live);
    }
}
