//! From packets to files and pages: what is kept, for how long, and what is counted as lost.

use super::super::assembly;
use super::super::disk_messages::DiskRequest;
use super::super::link::LinkMonitor;
use super::*;
use crate::air::packet::Packet;
use crate::file::Coding;

#[test]
fn one_window_from_any_packet_gives_the_file_under_its_name() {
    for (path, size) in [
        ("empty", 0),
        ("a b/100%41 <&\"'>", 1),
        ("東京/météo", 1_400),
        ("c:d e", 7_001),
        ("logs/T10:00 é.json", 2),
    ] {
        let sent = SentFile::new(path, 7, size, "0");
        for start in 0..sent.file.coding.parts {
            let mut receiver = Receiver::new();
            receiver.receive(sent.packets_from(start.into()));
            assert!(
                receiver.has(&sent) && receiver.spooled_bytes() == 0,
                "{path} from {start}"
            );
        }
    }
}

#[test]
fn no_packet_is_larger_than_a_part_and_its_header() {
    let paths = [
        "\"".repeat(200),
        ":".repeat(200),
        "é".repeat(100),
        "a".into(),
    ];
    for path in paths {
        for (part_size, loss) in [(128, "0"), (200, "10%"), (555, "0"), (1_400, "10%")] {
            for (size, media_type) in [(0, "é".repeat(100)), (3_000, "\"".repeat(200))] {
                let mut sent = SentFile::new(&path, u32::MAX.into(), size, loss);
                let file = &mut sent.file;
                file.media_type = media_type;
                file.coding = Coding::new(
                    &file.path,
                    size as u64,
                    part_size,
                    file.coding.loss,
                    Default::default(),
                );
                let sent = sent.from(&Origin {
                    broadcast: u32::MAX,
                    slot_us: 3_600_000_000,
                    ..ORIGIN
                });
                let longest = sent.packets_from(0).map(|packet| packet.len()).max();
                assert!(longest <= Some(usize::from(part_size) + 20), "{path}");
                let mut receiver = Receiver::new();
                receiver.receive(sent.packets_from(3));
                assert!(receiver.has(&sent), "{path} in parts of {part_size}");
            }
        }
    }
}

#[test]
fn files_of_several_blocks_arrive_and_a_coded_one_through_loss() {
    let mut rng = Rng::with_seed(1);
    for (size, percent) in [(11_000_001, 0), (12_000_001, 10), (140_001, 30), (1, 50)] {
        let sent = SentFile::new("a", 7, size, &format!("{percent}%"));
        let mut receiver = Receiver::new();
        receiver.receive(
            sent.packets_from(rng.u64(..1 << 50))
                .filter(|_| rng.u32(..100) >= percent),
        );
        assert!(receiver.has(&sent), "{size}");
        let seen = receiver.core.collector.losses.share();
        assert!(
            size < 1_000_000 || (seen - f64::from(percent) / 100.0).abs() < 0.01,
            "{seen}"
        );
    }
}

#[test]
fn the_old_version_stays_until_the_new_one_is_whole_and_sound() {
    let (old, new) = (
        SentFile::new("a", 7, 5_000, "0"),
        SentFile::new("a", 8, 6_000, "0"),
    );
    let mut receiver = Receiver::new();
    receiver.receive(old.packets_from(0));
    let mut damaged: Vec<_> = new.packets_from(0).collect();
    damaged[3][100] ^= 1;
    receiver.receive(damaged);
    receiver.receive(new.packets_from(0).skip(2));
    assert!(receiver.has(&old));
    receiver.receive([new.packet(1)]);
    assert!(receiver.has(&new));
}

#[test]
fn more_than_can_be_kept_stays_within_the_limit_and_still_arrives() {
    let files: Vec<_> = (1..=6)
        .map(|object| SentFile::new(&object.to_string(), object, 56_000, "0"))
        .collect();
    let mut receiver = Receiver::new();
    receiver.core.collector.max_symbols = 100;
    for broadcast in 0..400 {
        receiver.receive(files.iter().map(|sent| sent.packet(broadcast)));
        assert!(receiver.spooled_bytes() <= 101 * 1_410);
    }
    assert!(files.iter().all(|sent| receiver.has(sent)));
}

#[test]
fn a_large_file_never_takes_twice_its_size() {
    struct Watching<'a>(&'a Receiver, usize);
    impl std::io::Write for Watching<'_> {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.1 += bytes.len();
            assert!(self.1 + self.0.spooled_bytes() < 11_200_000);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let sent = SentFile::new("a", 7, 11_000_000, "0");
    let mut receiver = Receiver::new();
    for packet in sent.packets_from(3_000) {
        receiver.core.handle_datagram(&packet, SECOND);
    }
    let Some((DiskRequest::Assemble(file), streams)) = receiver.core.jobs.pop() else {
        panic!("it is not whole");
    };
    let md5 = assembly::write(&file, streams, &mut Watching(&receiver, 0));
    assert_eq!(md5.unwrap(), Some(sent.file.sums.md5));
}

#[test]
fn symbols_whose_fdt_never_comes_do_not_pile_up() {
    let without_fdt = |sent: &SentFile, from| -> Vec<_> {
        let is_symbol = |packet: &Vec<u8>| packet[12..16] != [0; 4];
        sent.packets_from(from).filter(is_symbol).collect()
    };
    let mut receiver = Receiver::new();
    receiver.receive_for(100, |second| {
        without_fdt(&SentFile::new("a", 1 + second, 50_000, "0"), 0)
    });
    assert!(receiver.spooled_bytes() < 15 * 50_000);

    let coded = SentFile::new("a", 7, 1_000_000, "10%");
    let mut receiver = Receiver::new();
    receiver.receive_for(20, |second| without_fdt(&coded, 1_000 * second));
    assert!(receiver.spooled_bytes() < 14 << 20);

    // The roll tells a slow file from one that is gone.
    let (slow, gone) = (
        SentFile::new("a", 1, 2_000, "0"),
        SentFile::new("b", 2, 2_000, "0"),
    );
    let mut receiver = Receiver::new();
    receiver.receive([slow.packet(1), gone.packet(1)]);
    receiver.receive_for(60, |second| roll_packet(slice(9 + second, &[&slow])).into());
    assert!(receiver.spooled_bytes() < 2_000);
    receiver.receive([slow.packet(0), slow.packet(2)]);
    assert!(receiver.has(&slow));
}

#[test]
fn reordered_and_repeated_packets_are_no_loss_and_lost_ones_are() {
    let mut rng = Rng::with_seed(3);
    for (size, percent) in [(1, 0), (1, 10), (7_000, 0), (200_000, 0), (200_000, 20)] {
        let sent = SentFile::new("a", 7, size, "0");
        let kept = (0..5_000).filter(|_| rng.u8(..100) >= percent);
        let mut numbers: Vec<u64> = kept.flat_map(|number| [number; 2]).collect();
        numbers.chunks_mut(41).for_each(|some| rng.shuffle(some));
        let mut receiver = Receiver::new();
        receiver.receive(numbers.into_iter().map(|number| sent.packet(number)));
        let error = receiver.tick().loss - f64::from(percent) / 100.0;
        assert!(error.abs() <= f64::from(percent) / 800.0, "{size}: {error}");
    }
}

#[test]
fn a_silence_is_a_pause_that_is_long_for_this_link() {
    for (pause_ms, silent_after_s) in [(1, 4), (400, 4), (20_000, 81)] {
        let mut link = LinkMonitor::new("files");
        let mut now = Duration::ZERO;
        for _ in 0..2 {
            for _ in 0..500 {
                link.record_packet(now);
                now += Duration::from_millis(pause_ms);
                link.check_for_silence(now);
                assert!(!link.is_silent, "{pause_ms}");
            }
            now = link.last_packet.unwrap() + silent_after_s * SECOND;
            link.check_for_silence(now);
            assert!(link.is_silent, "{pause_ms}");
        }
    }
}

#[test]
fn a_page_is_news_once_for_each_content_whatever_comes_late() {
    let mut receiver = Receiver::new();
    let mut is_news = |second: u32, slot, page, content_version, content: &str| {
        let packet = Packet {
            page,
            name: "t",
            content_version,
            content: content.as_bytes(),
            ..Packet::roll_only(1, slot, true, &[])
        };
        let mut datagram = Vec::new();
        packet.write_datagram(&mut datagram).unwrap();
        receiver.core.handle_datagram(&datagram, second * SECOND);
        receiver.core.news.pop().is_some()
    };
    assert!(!is_news(0, 100, 1, 0, ""));
    assert!(is_news(1, 110, 1, 1, "20") && !is_news(2, 120, 1, 1, "20"));
    assert!(is_news(3, 130, 1, 2, "21") && !is_news(3, 120, 1, 1, "20"));
    // A successor, and a transmitter that has lost its server.
    assert!(!is_news(4, 140, 2, 2, "21") && !is_news(4, 150, 1, 1, "20"));
    assert!(!is_news(5, 160, 2, 2, "21"));
    // A new database.
    assert!(!is_news(6, 3, 1, 1, "5") && is_news(11, 53, 1, 1, "5"));
}
