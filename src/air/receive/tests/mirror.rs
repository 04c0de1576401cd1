//! Which version wins, what is deleted, and what the receiver says that it has.

use super::super::Filter;
use super::*;
use crate::air::packet::Packet;
use crate::file::Globs;

fn counts(status: &ReceiverStatus) -> (Option<bool>, Option<usize>, usize) {
    (status.complete, status.files_on_air, status.files_in_place)
}

#[test]
fn a_late_packet_or_a_slower_path_never_brings_an_old_version_back() {
    let (old, new) = (
        SentFile::new("a", 7, 3_000, "0"),
        SentFile::new("a", 8, 3_000, "0"),
    );
    for heard_before in [0, 3] {
        let mut receiver = Receiver::mirror();
        receiver.receive(old.packets_from(0).take(heard_before));
        receiver.receive(new.packets_from(0));
        receiver.receive_for(20, |_| old.packets_from(0).chain([new.packet(1)]).collect());
        receiver.now += 60 * SECOND;
        receiver.receive(old.packets_from(0));
        let mut receiver = receiver.restart(|_| {});
        receiver.now += 60 * SECOND;
        receiver.receive(
            roll_packet(slice(7, &[&old]))
                .into_iter()
                .chain(old.packets_from(0)),
        );
        assert!(receiver.has(&new));
    }
}

#[test]
fn an_older_version_that_stays_on_air_wins() {
    let (restored, lost) = (
        SentFile::new("a", 7, 3_000, "0"),
        SentFile::new("a", 800, 3_000, "0"),
    );
    let after = |seconds, roll_from: Option<u64>| {
        let mut receiver = Receiver::new();
        receiver.receive(
            roll_packet(slice(900, &[&lost]))
                .into_iter()
                .chain(lost.packets_from(0)),
        );
        receiver.receive_for(seconds, |second| {
            let roll = roll_from.map(|from| roll_packet(slice(from + second, &[&restored])));
            roll.into_iter()
                .flatten()
                .chain(restored.packets_from(0))
                .collect()
        });
        receiver.has(&restored)
    };
    // The roll says so at once. With none, or with a clock that was set back, it takes a window.
    assert!(after(1, Some(901)));
    assert!(!after(4, Some(10)) && after(12, Some(10)));
    assert!(!after(4, None) && after(17, None));
}

#[test]
fn success_takes_every_file_of_the_roll_in_its_version() {
    let files: Vec<_> = (1..=13)
        .map(|n| SentFile::new(&format!("f{n}"), n, 2_000, "0"))
        .collect();
    let mut on_air: Vec<_> = files.iter().collect();
    let mut receiver = Receiver::new();
    receiver.receive(files[..2].iter().flat_map(|sent| sent.packets_from(0)));
    assert_eq!(counts(&receiver.tick()), (None, None, 2));
    receiver.receive(roll_packet(slice(20, &on_air)));
    assert_eq!(counts(&receiver.tick()), (Some(false), Some(13), 2));
    receiver.receive(files.iter().flat_map(|sent| sent.packets_from(0)));
    assert_eq!(counts(&receiver.tick()), (Some(true), Some(13), 13));

    receiver.now += 15 * SECOND;
    assert_eq!(counts(&receiver.tick()), (None, None, 13));
    receiver.receive([files[0].packet(1)]);
    assert_eq!(receiver.tick().complete, None);

    let newer = SentFile::new("f1", 30, 2_000, "0");
    on_air[0] = &newer;
    receiver.receive(roll_packet(slice(40, &on_air)));
    assert_eq!(receiver.tick().missing, ["f1"]);
    receiver.receive(newer.packets_from(0).take(2));
    let report = receiver.core.into_report();
    assert!(!report.ok && report.incomplete == ["f1"]);
}

#[test]
fn with_no_roll_a_file_that_was_refused_or_never_came_whole_is_a_failure() {
    let (good, cut) = (
        SentFile::new("a", 7, 10, "0"),
        SentFile::new("b", 8, 5_000, "0"),
    );
    let refused = Fdt::packet(
        1,
        r#"<FDT-Instance><File TOI="9" Content-Location="b" FEC-OTI-FEC-Encoding-ID="5"/></FDT-Instance>"#,
    );
    for (first, is_ok) in [
        (good.packet(0), true),
        (cut.packet(0), false),
        (refused, false),
    ] {
        let mut receiver = Receiver::new();
        receiver.receive([first]);
        receiver.receive_for(100, |_| good.packets_from(0).collect());
        let report = receiver.core.into_report();
        assert_eq!((report.ok, report.incomplete.is_empty()), (is_ok, is_ok));
        assert_eq!(report.status.complete, None);
    }
}

#[test]
fn a_file_that_is_deleted_or_damaged_here_comes_again() {
    let sent = SentFile::new("a/b", 7, 3_000, "0");
    let mut receiver = Receiver::new();
    receiver.receive(
        roll_packet(slice(9, &[&sent]))
            .into_iter()
            .chain(sent.packets_from(0)),
    );
    let harms: [fn(PathBuf); 2] = [
        |path| fs::remove_dir_all(path.parent().unwrap()).unwrap(),
        |path| fs::write(path, [0; 2_999]).unwrap(),
    ];
    for harm in harms {
        harm(receiver.path("a/b"));
        assert_eq!(receiver.tick().missing, ["a/b"]);
        receiver.receive(sent.packets_from(2));
        assert!(receiver.has(&sent) && receiver.tick().complete == Some(true));
    }
}

#[test]
fn only_our_files_are_deleted_and_only_by_their_own_roll() {
    let [a, b, seen] =
        [("x/a", 1), ("b", 2), ("seen", 3)].map(|(path, n)| SentFile::new(path, n, 9, "0"));
    let mut receiver = Receiver::mirror();
    for name in ["mine", "seen"] {
        fs::write(receiver.path(name), "local").unwrap();
    }
    receiver.receive(
        a.packets_from(0)
            .chain(b.packets_from(0))
            .chain([seen.packet(0)]),
    );
    let names = |receiver: &Receiver| receiver.files().into_keys().collect::<Vec<_>>();

    receiver.now += 3_600 * SECOND;
    receiver.tick();
    let another = |second| Slice {
        broadcast: 2,
        ..slice(4_000 + second, &[])
    };
    receiver.receive_for(30, |second| roll_packet(another(second)).into());
    assert_eq!(names(&receiver).len(), 4);

    receiver.receive([a.packet(1), b.packet(1), seen.packet(0)]);
    // A slice from before they started knows nothing of them.
    receiver.receive(roll_packet(slice(0, &[])));
    assert_eq!(names(&receiver).len(), 4);
    receiver.receive(roll_packet(slice(5_000, &[&b])));
    assert_eq!(names(&receiver), ["b", "mine"]);
    assert!(!receiver.path("x").exists());
    receiver.receive(
        roll_packet(slice(4_999, &[&a, &b]))
            .into_iter()
            .chain(a.packets_from(0)),
    );
    assert_eq!(names(&receiver), ["b", "mine"]);

    let mut receiver = receiver.restart(|_| {});
    receiver.receive(roll_packet(slice(5_001, &[])));
    assert_eq!(
        (names(&receiver), receiver.tick().complete),
        (vec!["mine".into()], Some(true))
    );
}

#[test]
fn a_file_that_someone_has_made_their_own_between_two_runs_is_not_deleted() {
    let mut receiver = Receiver::mirror();
    receiver.receive(SentFile::new("a", 1, 9, "0").packets_from(0));
    let mut receiver = receiver.restart(|folder| fs::write(folder.join("a"), "my own").unwrap());
    receiver.receive(roll_packet(slice(9, &[])));
    assert_eq!(receiver.files()["a"], b"my own");
}

#[test]
fn a_restart_keeps_unfinished_files_and_rewrites_no_finished_one() {
    let (whole, half) = (
        SentFile::new("a", 7, 3_000, "0"),
        SentFile::new("b", 8, 400_000, "0"),
    );
    let mut receiver = Receiver::mirror();
    receiver.receive(whole.packets_from(0).chain(half.packets_from(0).take(150)));
    receiver.core.save();
    let mut receiver = receiver.restart(|_| {});
    receiver.receive(whole.packets_from(0).chain(half.packets_from(0).skip(150)));
    assert!(receiver.written() == ["b"] && receiver.has(&half));

    let mut stateless = Receiver::new();
    stateless.receive(whole.packets_from(0));
    let mut stateless = stateless.restart(|_| {});
    stateless.receive([whole.packet(0)]);
    assert!(stateless.written().is_empty() && stateless.core.into_report().ok);
}

#[test]
fn unwanted_files_are_neither_written_nor_waited_for_nor_deleted() {
    let globs = |pattern: &str| Globs::new(&[pattern.into()]).unwrap();
    let mut receiver = Receiver::with(|settings| {
        settings.deletes = true;
        settings.filter = Filter {
            only: None,
            include: globs("maps/"),
            exclude: globs("*.tmp"),
        };
    });
    fs::write(receiver.path("c"), "local").unwrap();
    let files = [("maps/x/a", 1), ("maps/b.tmp", 2), ("c", 3)]
        .map(|(path, n)| SentFile::new(path, n, 9, "0"));
    receiver.receive(roll_packet(slice(9, &files.each_ref())));
    receiver.receive(files.iter().flat_map(|sent| sent.packets_from(0)));
    assert_eq!(counts(&receiver.tick()), (Some(true), Some(1), 1));
    receiver.receive(roll_packet(slice(10, &[&files[0]])));
    assert_eq!(
        receiver.files().into_keys().collect::<Vec<_>>(),
        ["c", "maps/x/a"]
    );
}

#[test]
fn a_new_database_takes_over_and_the_old_one_s_files_stay() {
    let (kept, old) = (
        SentFile::new("kept", 700, 9, "0"),
        SentFile::new("a", 800, 9, "0"),
    );
    let other = Origin {
        broadcast: 2,
        ..ORIGIN
    };
    let new = SentFile::new("a", 900, 9, "0").from(&other);
    let mut receiver = Receiver::mirror();
    receiver.receive(roll_packet(slice(850, &[&kept, &old])));
    receiver.receive(kept.packets_from(0).chain(old.packets_from(0)));
    receiver.receive_for(17, |second| {
        let roll = Slice {
            broadcast: 2,
            ..slice(900 + second, &[&new])
        };
        new.packets_from(0).chain(roll_packet(roll)).collect()
    });
    assert!(receiver.has(&kept) && receiver.has(&new));
    assert_eq!(counts(&receiver.tick()), (Some(true), Some(1), 1));
}

#[test]
fn a_version_that_lands_after_it_has_lost_is_replaced_again() {
    let (restored, lost) = (SentFile::new("a", 7, 9, "0"), SentFile::new("a", 8, 9, "0"));
    let mut receiver = Receiver::new();
    receiver.receive(restored.packets_from(0));
    // The disk lags behind all of these.
    for packet in lost
        .packets_from(0)
        .chain(roll_packet(slice(9, &[&restored])))
        .chain([restored.packet(0)])
    {
        receiver.core.handle_datagram(&packet, receiver.now);
    }
    receiver.work();
    receiver.receive(restored.packets_from(0));
    assert!(receiver.has(&restored));
}

#[test]
fn there_is_no_success_once_the_files_have_fallen_silent_even_if_pages_go_on() {
    let sent = SentFile::new("a", 7, 9_000, "0");
    let mut receiver = Receiver::new();
    receiver.receive(
        roll_packet(slice(9, &[&sent]))
            .into_iter()
            .chain(sent.packets_from(0)),
    );
    let mut page = Vec::new();
    let packet = Packet {
        page: 1,
        ..Packet::roll_only(1, 1, true, &[])
    };
    packet.write_datagram(&mut page).unwrap();
    receiver.receive_for(20, |_| vec![page.clone()]);
    let report = receiver.core.into_report();
    assert!(!report.ok && report.status.complete.is_none() && report.page_packets == 20);
}
