//! Packets and state that are damaged or forged.

use fastrand::Rng;
use proptest::prelude::*;

use super::*;
use crate::air::flute::{Description, FlutePacket};
use crate::schedule::tests::seeded;

/// Changes a few bytes, often to digits and often near the start, and sometimes cuts the rest off.
fn damage(bytes: &mut Vec<u8>, rng: &mut Rng) {
    for _ in 0..rng.u8(..4) {
        let reach = rng.choice([20, 100, usize::MAX]).unwrap().min(bytes.len());
        if let Some(byte) = bytes.get_mut(rng.usize(..reach.max(1))) {
            *byte = if rng.bool() {
                rng.u8(..)
            } else {
                rng.u8(b'0'..=b'9')
            };
        }
    }
    bytes.truncate(rng.usize(..=20 * bytes.len()));
}

#[test]
fn no_name_from_the_network_writes_outside_the_folder_or_into_the_state() {
    let mut receiver = Receiver::with(|settings| {
        settings.state = settings.folder.as_ref().map(|root| root.join("var/state"));
    });
    let root = receiver.root.path().to_owned();
    #[cfg(unix)]
    std::os::unix::fs::symlink(&root, root.join("in/link")).unwrap();
    let before = receiver.files();
    let sent = SentFile::new("NAME", 7, 10, "0");
    let fdt = sent.packet(0);
    let xml = str::from_utf8(FlutePacket::read(&fdt).unwrap().payload).unwrap();
    for name in [
        "../out",
        "a/../../out",
        "file:///%2e%2e/out",
        "file:///..%2fout",
        &root.join("out").display().to_string(),
        "link/out",
        ".lacecast/files.jsonl",
        "var/state/files.jsonl",
        "var/STATE/spool",
        "var/fine",
    ] {
        receiver.receive([Fdt::packet(1, &xml.replace("NAME", name)), sent.packet(1)]);
        receiver.now += 3 * SECOND;
    }
    let mut after = receiver.files();
    assert!(after.remove("var/fine").is_some() && after.keys().eq(before.keys()));
    assert!(!receiver.path(".lacecast").exists() && fs::read_dir(&root).unwrap().count() == 1);
    assert!(after["var/state/files.jsonl"] != sent.bytes);
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn damaged_packets_cause_no_panic_and_no_lasting_harm(seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let mut receiver = Receiver::mirror();
        let versions: Vec<_> = (1..12).map(|n| SentFile::new("a", n, 3_000, ["0", "10%"][n as usize % 2])).collect();
        for sent in &versions {
            let roll = roll_packet(slice(sent.file.object, &[sent]));
            for mut packet in sent.packets_from(0).chain(roll) {
                damage(&mut packet, &mut rng);
                receiver.receive([packet]);
            }
            receiver.tick();
        }
        let last = SentFile::new("a", 99, 3_000, "0");
        receiver.receive_for(30, |second| last.packets_from(0).chain(roll_packet(slice(99 + second, &[&last]))).collect());
        prop_assert!(receiver.has(&last));
    }

    #[test]
    fn a_damaged_state_loses_no_file_and_gives_no_wrong_one(seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let (whole, half) = (SentFile::new("a", 7, 3_000, "0"), SentFile::new("b", 8, 20_000, "10%"));
        let mut receiver = Receiver::mirror();
        receiver.receive(whole.packets_from(0).chain(half.packets_from(0).take(9)));
        receiver.core.save();
        let mut receiver = receiver.restart(|folder| {
            for entry in fs::read_dir(folder.join(STATE_FOLDER)).unwrap().flatten() {
                let mut bytes = fs::read(entry.path()).unwrap();
                damage(&mut bytes, &mut rng);
                fs::write(entry.path(), bytes).unwrap();
            }
        });
        receiver.receive_for(12, |second| {
            let roll = roll_packet(slice(9 + second, &[&whole, &half]));
            whole.packets_from(0).chain(half.packets_from(9 + 50 * second)).chain(roll).collect()
        });
        prop_assert!(receiver.has(&whole) && receiver.has(&half) && receiver.files().len() == 2);
    }
}

proptest! {
    #![proptest_config(seeded(2_000))]

    #[test]
    fn a_damaged_fdt_or_slice_is_refused_or_is_sound(seed: u64, files in 0u64..20) {
        let mut rng = Rng::with_seed(seed);
        let mut entries: Vec<_> = (0..files).map(|_| (rng.u64(..), rng.u32(..))).collect();
        entries.sort_unstable();
        entries.rotate_left(rng.usize(..=files as usize));
        let next = entries.pop().map_or(0, |(hash, _)| hash);
        let count = if entries.is_empty() { 0 } else { 100 };
        let slice = Slice { entries, next, files: count, ..slice(rng.u64(..1 << 36), &[]) };
        let mut packet = Vec::new();
        SentFile::new("a", 7, 10, "0").encoder.write(Number::Scheduled(0), |_, header| slice.write(header), &mut packet);
        prop_assert_eq!(Slice::read(&FlutePacket::read(&packet).unwrap()), Some(slice));

        damage(&mut packet, &mut rng);
        let Some(packet) = FlutePacket::read(&packet) else {
            return Ok(());
        };
        if let Some(slice) = Slice::read(&packet) {
            let is_on_arc = |hash| slice.arc().any(|piece| piece.contains(hash));
            prop_assert!(slice.entries.iter().all(|(hash, _)| is_on_arc(hash)));
        }
        for file in Description::read_all(1, packet.payload).into_iter().flatten().flatten() {
            let last = file.blocks.count - 1;
            prop_assert!(file.sent_size == 0 || file.admits(last, 0, file.symbol_size.into()));
            prop_assert!(!file.admits(last + 1, 0, file.symbol_size.into()));
        }
    }
}
