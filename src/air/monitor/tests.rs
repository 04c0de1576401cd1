//! Tests of the monitor's verdicts on pages and files, with made-up times of arrival.

use std::time::Duration;

use proptest::prelude::*;
use serde_json::json;

use super::files::WaitTracker;
use super::gaps::{GapTracker, MonitorReport};
use super::rules::{Breach, BrokenRule, RuleTracker};
use crate::air::flute::{Encoder, Fdt, FlutePacket, Number, Origin};
use crate::api::slots::PageRef;
use crate::file::FilePath;
use crate::file::tests::{seated, trial, unplaced};
use crate::schedule::tests::seeded;

const ORIGIN: Origin = Origin {
    broadcast: 1,
    epoch_us: 0,
    slot_us: 10_000,
    tsi: None,
    has_extras: true,
    signer: None,
};

/// Returns the report on a made-up broadcast. Page 1 fills the slots 100 to 120. Page 2, of window
/// 4, arrives in `slots`, each adding `late_ms` of delay. `due` is page 2's first and end slot, if
/// the server lists it.
fn watch(
    slots: &[u64],
    late_ms: u64,
    due: Option<(u64, Option<u64>)>,
    ends_at_slot: u64,
) -> MonitorReport {
    let (mut gaps, mut late) = (GapTracker::default(), 0);
    for slot in 100..=120 {
        late += if slots.contains(&slot) { late_ms } else { 0 };
        for (id, window) in [(1, 30), (2, 4)]
            .into_iter()
            .filter(|(id, _)| *id == 1 || slots.contains(&slot))
        {
            let line = json!({"channel": id, "slot": slot, "page": {"id": id, "name": "p"}, "window": window, "slot_duration_us": 10_000});
            gaps.handle_packet(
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
    // Page 1 is heard in the slots 100 to 112, at the server's own pace, and listed as `changes`
    // say.
    let verdict = |changes: serde_json::Value, slot_us: u64, server_ahead_us: u64| {
        let mut gaps = GapTracker::default();
        gaps.record_server_time(
            slot_us,
            1_000_000 + server_ahead_us,
            Duration::ZERO..Duration::ZERO,
        );
        for slot in (100..=112).step_by(4) {
            let line = json!({"channel": 1, "slot": slot, "page": {"id": 1, "name": "p"}, "window": 40, "slot_duration_us": 10_000});
            gaps.handle_packet(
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
    let mut gaps = GapTracker::default();
    for (slot, at_ms) in (100..200).chain(100..250).zip((0..).step_by(10)) {
        let line = json!({"channel": 1, "slot": slot, "page": {"id": 1, "name": "p"}, "window": 1, "slot_duration_us": 10_000});
        gaps.handle_packet(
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
    assert!(
        !GapTracker::default()
            .report(Duration::ZERO, Duration::ZERO)
            .ok
    );
}

#[test]
fn a_name_is_followed_from_a_page_to_its_successor() {
    // Page 1, of window 4, is last heard in slot 108, and page 2, of window 50, takes its name.
    let is_ok = |successor_slot: u64, with_server: bool, is_heard: bool| {
        let mut gaps = GapTracker::default();
        let mut hear = |id: u64, name: &str, window: u32, slot: u64| {
            let line = json!({"channel": id, "slot": slot, "page": {"id": id, "name": name}, "window": window, "slot_duration_us": 10_000});
            gaps.handle_packet(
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
        let file = seated(&mut trial("dynamic", 2), &unplaced(14_000, loss, 20)).unwrap();
        let encoder = Encoder::new(&file, vec![0; 14_000], &ORIGIN);
        let mut gaps = GapTracker::default();
        let mut previous = Vec::new();
        for broadcast in (0..100).filter(|broadcast| !is_lost(*broadcast)) {
            let mut packet = Vec::new();
            encoder.write(Number::Scheduled(broadcast), |_, _| {}, &mut packet);
            gaps.handle_flute_datagram(&packet, Duration::from_millis(10 * broadcast));
            // Copies of coded packets from a second path, which lags, bring nothing new.
            if loss != "0" && broadcast > 0 {
                gaps.handle_flute_datagram(&previous, Duration::from_millis(10 * broadcast));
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
    let file = seated(&mut trial("dynamic", 2), &unplaced(14_000, "0", 20)).unwrap();
    let encoder = Encoder::new(&file, vec![0; 14_000], &ORIGIN);
    for (window, ok) in [(64, false), (128, true)] {
        let mut gaps = GapTracker::default();
        gaps.record_server_time(10_000, 5_000_000, Duration::ZERO..Duration::ZERO);
        let page = json!({"id": 9, "name": "p", "window": window, "channel": 2, "period": window, "offset": 0, "first_slot": 0, "content_version": 0});
        gaps.expect(serde_json::from_str(&page.to_string()).unwrap());
        for broadcast in 0..100 {
            let mut packet = Vec::new();
            encoder.write(Number::Scheduled(broadcast), |_, _| {}, &mut packet);
            gaps.handle_flute_datagram(&packet, Duration::from_millis(10 * broadcast));
        }
        let report = gaps.report(Duration::from_secs(1), Duration::ZERO);
        assert_eq!((report.ok, report.pages[0].silent), (ok, !ok));
    }
}

#[test]
fn lines_with_no_page_tell_a_live_input_from_a_recording() {
    for (ms_per_slot, is_live) in [(10, true), (1, false)] {
        let mut gaps = GapTracker::default();
        for slot in 100..110 {
            let line =
                json!({"channel": 1, "slot": slot, "page": null, "slot_duration_us": 10_000});
            gaps.handle_packet(
                serde_json::from_value(line).unwrap(),
                Duration::from_millis(ms_per_slot * slot),
            );
        }
        assert_eq!(gaps.is_live(), is_live);
    }
}

/// Returns two rounds of the packets of a file's version, whose window is 20 slots of 10 ms.
fn packets_of(path: &str, object: u64, size: u64, loss: &str) -> Vec<Vec<u8>> {
    let mut file = seated(&mut trial("dynamic", 2), &unplaced(size, loss, 20)).unwrap();
    file.path = FilePath::new(path).unwrap();
    file.object = object;
    let encoder = Encoder::new(&file, vec![0; size as usize], &ORIGIN);
    let packet = |broadcast| {
        let mut packet = Vec::new();
        encoder.write(Number::Scheduled(broadcast), |_, _| {}, &mut packet);
        packet
    };
    (0..2 * u64::from(file.coding.parts)).map(packet).collect()
}

/// Gives `files` one packet every 10 ms from `now` on, and advances `now`.
fn hear_all(files: &mut WaitTracker, packets: &[Vec<u8>], now: &mut Duration) {
    for packet in packets {
        files.handle_flute_packet(&FlutePacket::read(packet).unwrap(), *now);
        *now += Duration::from_millis(10);
    }
}

#[test]
fn a_coded_symbol_is_no_part_of_an_empty_file() {
    let packets = packets_of("a", 7, 0, "0");
    let mut coded = packets[1].clone();
    coded[3] = 6;
    for place in 0..=packets.len() {
        let (mut files, mut now) = (WaitTracker::default(), Duration::ZERO);
        let mut packets = packets.clone();
        packets.insert(place, coded.clone());
        hear_all(&mut files, &packets, &mut now);
        let report = &files.report(now, Duration::ZERO, None)[0];
        assert!(report.whole && !report.missed, "{place}: {report:?}");
    }
}

#[test]
fn versions_that_have_left_the_air_keep_only_their_reports() {
    let watch = |path: fn(u64) -> String, loss: &str, pause_s: u64, versions: u64| {
        let (mut files, mut now) = (WaitTracker::default(), Duration::ZERO);
        let mut alone = Vec::new();
        for object in 1..=versions {
            let packets = packets_of(&path(object), object, 14_000, loss);
            // Some versions are replaced before they are whole.
            let packets = &packets[..packets.len() - 7 * (object as usize % 3)];
            let (mut only, mut end) = (WaitTracker::default(), now);
            hear_all(&mut only, packets, &mut end);
            alone.extend(only.report(end, Duration::ZERO, None));
            hear_all(&mut files, packets, &mut now);
            now += Duration::from_secs(pause_s);
        }
        assert_eq!(json!(files.report(now, Duration::ZERO, None)), json!(alone));
        files.capacity()
    };
    for loss in ["0", "10%"] {
        let replaced = |versions| watch(|_| "a".into(), loss, 0, versions);
        assert_eq!(replaced(90), replaced(9));
    }
    let deleted = |versions| watch(|object| format!("{object:03}"), "0", 100, versions);
    assert!(deleted(600) < 2 * deleted(50));
}

#[test]
fn a_version_that_comes_back_is_judged_by_its_absence() {
    let (mut files, mut now) = (WaitTracker::default(), Duration::ZERO);
    for object in [1, 1, 1, 2, 3, 1] {
        hear_all(&mut files, &packets_of("a", object, 14_000, "0"), &mut now);
    }
    let report = &files.report(now, Duration::ZERO, None)[0];
    assert!(report.whole && report.missed);
    // It was away for four rounds of 110 ms, and the rounds before and after count in full.
    assert_eq!(report.worst_wait_us, 650_000);
}

/// Generates an FDT of the object 1, or a symbol of it, with numbers from the edges of their
/// ranges.
fn odd_packet() -> impl Strategy<Value = Vec<u8>> {
    let edge = || prop::sample::select(vec![0u64, 1, 2, 255, 1_400, 65_535, 1 << 30, u64::MAX]);
    let scheme = || prop::sample::select(vec![0u8, 6]);
    let info = prop::sample::select(vec!["AQABAQ==", "AgABAQ==", "/wABAQ=="]);
    let fdt = (scheme(), [edge(), edge(), edge(), edge()], info).prop_map(|(scheme, [size, block, symbol, window], info)| {
        let xml = format!(
            r#"<FDT-Instance><File Content-Location="a" TOI="1" Content-Length="{size}" FEC-OTI-FEC-Encoding-ID="{scheme}" FEC-OTI-Maximum-Source-Block-Length="{block}" FEC-OTI-Encoding-Symbol-Length="{symbol}" FEC-OTI-Scheme-Specific-Info="{info}" Window-us="{window}"/></FDT-Instance>"#
        );
        Fdt::packet(1, &xml)
    });
    let id = prop::array::uniform4(prop::sample::select(vec![0u8, 0, 0, 1, 255]));
    let symbol = (scheme(), id).prop_map(|(scheme, id)| {
        [
            [0x10, 0xa0, 4, scheme],
            [0; 4],
            [0, 0, 0, 1],
            [0, 0, 0, 1],
            id,
        ]
        .concat()
    });
    prop_oneof![fdt, symbol]
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn no_packets_make_the_monitor_panic(packets in prop::collection::vec(odd_packet(), 1..30)) {
        let mut gaps = GapTracker::default();
        for (packet, at) in packets.iter().zip((0..).map(Duration::from_secs)) {
            gaps.handle_flute_datagram(packet, at);
            prop_assert_eq!(gaps.report(at, Duration::ZERO).ignored, 0);
        }
    }
}

#[test]
fn only_the_gap_at_a_handover_may_be_shorter_than_min_period() {
    // Pages 1 and 2 have one name and a `min_period` of 4. Each packet is a page and its slot.
    let short_gaps = |packets: &[(u64, u64)]| -> Vec<(u64, u64)> {
        let mut rules = RuleTracker::default();
        for &(id, slot) in packets {
            let name = "p".into();
            rules.handle_packet(
                &PageRef {
                    id,
                    name,
                    ..PageRef::default()
                },
                1,
                slot,
            );
        }
        for id in [1, 2] {
            let page = json!({"id": id, "name": "p", "window": 8, "channel": 1, "period": 4, "offset": 0, "first_slot": 0, "content_version": 0, "min_period": 4, "on_channel": 1});
            rules.expect(&serde_json::from_str(&page.to_string()).unwrap());
        }
        let gap_of = |broken: BrokenRule| match broken.breach {
            Breach::MinPeriod { gap_slots, .. } => (broken.id, gap_slots),
            Breach::OnChannel { .. } => panic!("{broken:?}"),
        };
        rules.broken_rules().into_iter().map(gap_of).collect()
    };
    assert_eq!(short_gaps(&[(1, 0), (1, 4), (1, 12)]), []);
    assert_eq!(short_gaps(&[(1, 0), (1, 3), (1, 8)]), [(1, 3)]);
    assert_eq!(short_gaps(&[(1, 0), (1, 4), (2, 5), (2, 9)]), []);
    // The old page goes on beside its successor.
    assert_eq!(
        short_gaps(&[(1, 4), (2, 5), (1, 8), (2, 9)]),
        [(1, 3), (2, 1)]
    );
    // A second transmitter repeats each slot, a little later.
    assert_eq!(short_gaps(&[(1, 4), (2, 5), (1, 4), (2, 5), (2, 9)]), []);
}
