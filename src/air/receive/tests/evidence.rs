//! When evidence stops counting: lost FDTs, a second service, outages, recordings and cut slices.

use std::io::Write;

use super::signed::{signed, signed_roll_packet, trusting, version};
use super::*;
use crate::air::flute::roll::Heartbeat;
use crate::air::flute::{FlutePacket, ObjectId};
use crate::air::packet::Packet;
use crate::air::signing::Kind;
use crate::air::signing::tests::keys;

/// A signed version from broadcast 2.
fn second_version(path: &str, second: u64) -> SentFile {
    SentFile::new(path, second, 5_000, "0").from(&Origin {
        broadcast: 2,
        signer: Some(keys(1).0),
        ..ORIGIN
    })
}

fn second_roll_packet(second: u64, files: &[&SentFile]) -> [Vec<u8>; 1] {
    signed_roll_packet(
        Slice {
            broadcast: 2,
            ..slice(second, files)
        },
        1,
    )
}

fn heartbeat(broadcast: u32, second: u64) -> [Vec<u8>; 1] {
    let mut bytes = Heartbeat {
        broadcast,
        time_ms: 1_000 * second,
    }
    .to_bytes();
    roll::write_signature(&keys(1).0.sign(Kind::Roll, &bytes), &mut bytes);
    let mut packet = Vec::new();
    Fdt::empty(0).write(0, 0, |header| header.extend(bytes), &mut packet);
    [packet]
}

/// Returns a signed slice of a roll of two files that covers only `covered`.
fn half_roll_packet(second: u64, covered: &SentFile, other: &SentFile) -> [Vec<u8>; 1] {
    let next = roll::hash(&other.file.path);
    signed_roll_packet(
        Slice {
            files: 2,
            next,
            ..slice(second, &[covered])
        },
        1,
    )
}

/// Returns a copy of a FLUTE datagram with `change` applied.
fn changed(datagram: &[u8], change: impl FnOnce(&mut FlutePacket)) -> Vec<u8> {
    let (mut packet, mut out) = (FlutePacket::read(datagram).unwrap(), Vec::new());
    change(&mut packet);
    packet.write(&mut out);
    out
}

impl Receiver {
    fn receive_all(&mut self, roll_packets: [Vec<u8>; 1], files: &[&SentFile]) {
        self.receive(roll_packets);
        self.receive(files.iter().flat_map(|sent| sent.packets_from(0)));
    }
}

#[test]
fn symbols_of_a_version_whose_fdt_was_lost_put_success_in_doubt() {
    let (old, new) = (
        version("a", 1),
        signed(SentFile::new("a", 20, 200_000, "0"), 1),
    );
    for (mut receiver, has_roll) in [
        (Receiver::new(), true),
        (trusting(), true),
        (Receiver::new(), false),
    ] {
        receiver.receive(
            signed_roll_packet(slice(10, &[&old]), 1)
                .into_iter()
                .filter(|_| has_roll),
        );
        receiver.receive(old.packets_from(0));
        assert_eq!(receiver.tick().complete, has_roll.then_some(true));
        // The old version's last symbols keep the link alive.
        receiver.receive_for(9, |second| {
            vec![new.packet(1 + second), old.packet(1)][..1 + usize::from(second < 2)].into()
        });
        receiver.receive([new.packet(10)]);
        assert_eq!(receiver.tick().complete, None);
        assert!(!receiver.core.into_report().ok);
    }
}

#[test]
fn doubt_ends_once_a_later_roll_shows_that_the_symbols_are_no_file() {
    let (sent, stray) = (version("a", 1), version("a", 2));
    for mut receiver in [Receiver::new(), trusting()] {
        receiver.receive_all(signed_roll_packet(slice(10, &[&sent]), 1), &[&sent]);
        receiver.receive([stray.packet(1)]);
        assert_eq!(receiver.tick().complete, None);
        receiver.receive_for(6, |second| {
            signed_roll_packet(slice(11 + second, &[&sent]), 1).into()
        });
        assert_eq!(receiver.tick().complete, Some(true));
    }
}

#[test]
fn each_of_two_services_has_a_trusted_time_of_its_own() {
    let (ours, theirs) = (version("a", 1), second_version("b", 2));
    // The second service's slices are a little behind, or stand still while its heartbeats go on.
    for is_frozen in [false, true] {
        let mut receiver = trusting();
        for _ in 0..2 {
            receiver.receive_all(signed_roll_packet(slice(1_000, &[&ours]), 1), &[&ours]);
            receiver.receive(heartbeat(2, 1_000).into_iter().filter(|_| is_frozen));
            receiver.receive(second_roll_packet(
                if is_frozen { 50 } else { 998 },
                &[&theirs],
            ));
            assert_eq!(receiver.tick().files_on_air, Some(2));
            receiver.receive(theirs.packets_from(0));
            assert!(receiver.has(&theirs) && receiver.tick().complete == Some(true));
            assert_eq!(receiver.rejected(), 0);
            receiver = receiver.restart(|folder| fs::remove_file(folder.join("b")).unwrap());
        }
    }
}

#[test]
fn a_recording_of_a_replaced_database_brings_nothing_back() {
    let (old, withdrawn, new) = (version("a", 1), version("b", 2), second_version("a", 100));
    for has_heard_old in [true, false] {
        let mut receiver = trusting();
        if has_heard_old {
            receiver.receive_all(signed_roll_packet(slice(90, &[&old]), 1), &[&old]);
        }
        receiver.receive_for(20, |second| {
            second_roll_packet(100 + second, &[&new])
                .into_iter()
                .chain(new.packets_from(0))
                .collect()
        });
        for _ in 0..2 {
            receiver.now += 60 * SECOND;
            receiver.tick();
            receiver.receive(second_roll_packet(180, &[&new]));
            receiver.receive_for(40, |_| {
                let recorded = [&old, &withdrawn]
                    .into_iter()
                    .flat_map(|sent| sent.packets_from(0));
                let roll_packets = [
                    heartbeat(1, 99),
                    signed_roll_packet(slice(99, &[&old, &withdrawn]), 1),
                ];
                roll_packets.into_iter().flatten().chain(recorded).collect()
            });
            assert!(receiver.has(&new) && receiver.files().len() == 1);
            receiver = receiver.restart(|_| {});
        }
    }
}

#[test]
fn after_an_outage_a_file_is_written_only_once_its_own_slice_has_come_again() {
    let (other, listed, unheard) = (version("other", 1), version("a", 2), version("a", 12));
    for (sent, is_link_kept_up) in [(&listed, false), (&listed, true), (&unheard, false)] {
        let mut receiver = trusting();
        receiver.receive_all(half_roll_packet(10, &other, sent), &[&other]);
        receiver.receive(half_roll_packet(10, &listed, &other));
        receiver.receive([listed.packet(0)]);
        // Only the jump of the signed time shows an outage that is filled with old packets.
        let seconds = if is_link_kept_up { 60 } else { 8 };
        receiver.receive_for(seconds, |_| {
            half_roll_packet(10, &other, sent)
                .into_iter()
                .filter(|_| is_link_kept_up)
                .collect()
        });
        receiver.receive_all(half_roll_packet(10 + seconds, &other, sent), &[sent]);
        assert!(!receiver.has(sent) && receiver.tick().complete == Some(false));
        receiver.receive(half_roll_packet(10 + seconds, sent, &other));
        assert!(receiver.has(sent) && receiver.tick().complete == Some(true));
    }
}

#[test]
fn a_receiver_that_has_heard_a_roll_reports_no_success_without_one() {
    let (first, later) = (version("a", 1), version("b", 50));
    for is_restarted in [false, true] {
        let mut receiver = trusting();
        receiver.receive_all(signed_roll_packet(slice(10, &[&first]), 1), &[&first]);
        if is_restarted {
            receiver = receiver.restart(|_| {});
        }
        receiver.receive_for(30, |_| later.packets_from(0).collect());
        assert!(receiver.has(&later));
        assert!(!receiver.core.into_report().ok);
    }
}

#[test]
fn an_unsigned_fdt_is_not_inflated() {
    let sent = version("a", 7);
    let fdt = sent.packet(0);
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer
        .write_all(FlutePacket::read(&fdt).unwrap().payload)
        .unwrap();
    let packed = packer.finish().unwrap();
    // EXT_FDT, and EXT_CENC with the number of gzip. Only inflating it would show the signature.
    let extensions = [192, 16, 0, 1, 193, 3, 0, 0];
    let mut compressed = Vec::new();
    let packet = FlutePacket {
        extensions: &extensions,
        payload: &packed,
        ..FlutePacket::read(&fdt).unwrap()
    };
    packet.write(&mut compressed);
    for (mut receiver, is_read) in [(Receiver::new(), true), (trusting(), false)] {
        receiver.receive(
            [compressed.clone()]
                .into_iter()
                .chain(sent.packets_from(0).skip(1)),
        );
        assert_eq!(receiver.has(&sent), is_read);
    }
}

#[test]
fn forged_symbols_leave_the_disk_soon_after_their_file_is_in_place() {
    let sent = version("a", 7);
    let symbol = sent.packet(1);
    let forged = (1..500).flat_map(|number: u32| {
        let (tsi, toi) = (1_000 + u64::from(number), sent.file.toi().into());
        [
            changed(&symbol, |it| {
                (it.object, it.payload) = (ObjectId { tsi, toi }, b"x")
            }),
            changed(&symbol, |it| (it.block, it.payload) = (number, b"x")),
        ]
    });
    let mut receiver = trusting();
    receiver.receive(forged);
    receiver.core.save();
    assert!(receiver.spooled_bytes() > 4_000_000);
    receiver.receive(sent.packets_from(0));
    receiver.receive_for(7, |second| {
        signed_roll_packet(slice(9 + second, &[&sent]), 1).into()
    });
    assert!(receiver.has(&sent) && receiver.spooled_bytes() == 0);
}

#[test]
fn a_recording_of_a_page_goes_stale_unless_its_transmitter_never_signs_again() {
    let page = |name, second: u64, is_renewed| {
        let mut packet = Packet {
            page: 1,
            name,
            content_version: 1,
            ..Packet::roll_only(1, 5, true, b"x")
        };
        let seal = packet.sign(keys(1).0, 1_000 * second);
        packet.seal = Some(crate::air::packet::PageSignature { is_renewed, ..seal });
        let mut datagram = Vec::new();
        packet.write_datagram(&mut datagram).unwrap();
        datagram
    };
    let mut receiver = trusting();
    assert!(receiver.prints(page("news", 100, true)) && !receiver.prints(page("news", 121, true)));
    for _ in 0..2 {
        assert!(
            !receiver.prints(page("alarm", 100, true))
                && !receiver.prints(page("alarm", 100, false))
        );
        receiver = receiver.restart(|_| {});
    }
    assert!(receiver.prints(page("tides", 101, true)));

    let mut receiver = trusting();
    assert!(
        receiver.prints(page("news", 9_000, false)) && receiver.prints(page("tides", 1, false))
    );
}

#[test]
fn a_state_with_one_time_for_all_broadcasts_still_rejects_recordings() {
    let (kept, gone) = (version("a", 1), version("b", 2));
    let mut receiver = trusting();
    receiver.receive(kept.packets_from(0));
    let mut receiver = receiver.restart(|folder| {
        let path = folder.join(STATE_FOLDER).join("trusted-time");
        fs::write(path, format!("{:20}\n", 30_000)).unwrap();
    });
    receiver.receive_all(signed_roll_packet(slice(29, &[&kept, &gone]), 1), &[&gone]);
    receiver.receive(signed_roll_packet(slice(30, &[&kept]), 1));
    assert!(!receiver.has(&gone) && receiver.tick().complete == Some(true));
}

#[test]
fn a_broadcast_that_was_jammed_beside_another_is_not_rolled_back_and_is_not_left_out() {
    let (ours, removed, unheard) = (
        version("a", 1),
        second_version("x", 12),
        second_version("y", 20),
    );
    let mut receiver = trusting();
    receiver.receive_all(signed_roll_packet(slice(10, &[&ours]), 1), &[&ours]);
    receiver.receive(second_roll_packet(10, &[]));
    receiver.receive_all(second_roll_packet(12, &[&removed]), &[&removed]);
    receiver.receive(second_roll_packet(14, &[]));
    // The first broadcast's last slice is repeated, and then the removed file with no slice.
    receiver.receive_for(30, |_| signed_roll_packet(slice(14, &[&ours]), 1).into());
    receiver.receive(removed.packets_from(0));
    assert!(!receiver.has(&removed));

    for _ in 0..2 {
        let live = |second| signed_roll_packet(slice(60 + second, &[&ours]), 1);
        receiver.receive_for(30, |second| {
            live(second)
                .into_iter()
                .chain(unheard.packets_from(0))
                .collect()
        });
        assert!(receiver.tick().complete.is_none() && receiver.rejected() >= 30);
        receiver = receiver.restart(|_| {});
    }
    receiver.receive_all(second_roll_packet(89, &[&unheard]), &[&unheard]);
    receiver.receive(signed_roll_packet(slice(90, &[&ours]), 1));
    assert_eq!(receiver.tick().complete, Some(true));
}
