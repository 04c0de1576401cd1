//! With `--trust`, nothing that someone without the key sends has any effect on the output.

use super::*;
use crate::air::packet::Packet;
use crate::air::signing::Kind;
use crate::air::signing::tests::keys;

pub(super) fn trusting() -> Receiver {
    Receiver::trusting([keys(1).1, keys(2).1])
}

pub(super) fn signed(sent: SentFile, key: u8) -> SentFile {
    sent.from(&Origin {
        signer: Some(keys(key).0),
        ..ORIGIN
    })
}

/// Returns a version of a file, signed with key 1, that starts at this second.
pub(super) fn version(path: &str, second: u64) -> SentFile {
    signed(SentFile::new(path, second, 5_000, "0"), 1)
}

pub(super) fn signed_roll_packet(slice: Slice, key: u8) -> [Vec<u8>; 1] {
    let (mut bytes, mut packet) = (Vec::new(), Vec::new());
    slice.write(&mut bytes);
    roll::write_signature(&keys(key).0.sign(Kind::Roll, &bytes), &mut bytes);
    Fdt::empty(0).write(0, 0, |header| header.extend(bytes), &mut packet);
    [packet]
}

/// Returns a page's datagram with this content version, signed at this second if there is a key.
pub(super) fn page(version: u64, second: u64, key: Option<u8>) -> Vec<u8> {
    let content = format!("version {version} at {}", second / 100);
    let mut packet = Packet {
        page: 1,
        name: "t",
        content_version: version,
        ..Packet::roll_only(1, 5, true, content.as_bytes())
    };
    packet.seal = key.map(|key| packet.sign(keys(key).0, 1_000 * second));
    let mut datagram = Vec::new();
    packet.write_datagram(&mut datagram).unwrap();
    datagram
}

fn flipped(packet: &[u8], place: usize, bits: u8) -> Vec<u8> {
    let mut packet = packet.to_vec();
    packet[place] ^= bits;
    packet
}

impl Receiver {
    /// Receives a page's datagram. Returns true if its content is to be printed, and then confirms
    /// the receipt.
    pub(super) fn prints(&mut self, datagram: Vec<u8>) -> bool {
        self.receive([datagram]);
        let Some(News::Page(_, receipt)) = self.core.news.pop() else {
            return false;
        };
        receipt.confirm();
        true
    }

    pub(super) fn rejected(&self) -> u64 {
        self.core.status().rejected.unwrap()
    }

    fn assert_untouched(&mut self) {
        let status = self.tick();
        assert!(self.files().is_empty() && self.core.news.is_empty());
        assert!(
            status.last_packet_at.is_none() && status.files_on_air.is_none(),
            "{status:?}"
        );
        assert!(
            status.files_missing == 0 && status.loss == 0.0,
            "{status:?}"
        );
    }
}

#[test]
fn what_is_unsigned_or_of_another_key_is_counted_and_reaches_nothing() {
    let mut receiver = trusting();
    let sent = SentFile::new("a", 7, 5_000, "0");
    receiver.receive(sent.packets_from(0).step_by(2).chain(sent.packets_from(0)));
    receiver.receive(roll_packet(slice(9, &[&sent])));
    receiver.receive(signed_roll_packet(slice(9, &[&sent]), 3));
    receiver.receive(signed(sent, 3).packets_from(0));
    receiver.receive([page(1, 1, None), page(1, 1, Some(3))]);
    receiver.assert_untouched();
    assert_eq!(receiver.rejected(), 7);
}

#[test]
fn no_byte_of_a_description_can_be_changed() {
    let sent = version("a", 7);
    let fdt = sent.packet(0);
    let xml = fdt.iter().position(|byte| *byte == b'<').unwrap();
    let mut receiver = trusting();
    for (place, bits) in (8..12)
        .chain(xml..fdt.len())
        .flat_map(|at| [(at, 1), (at, 0xff)])
    {
        let before = receiver.rejected();
        receiver.receive([flipped(&fdt, place, bits)]);
        assert_eq!(receiver.rejected(), before + 1, "byte {place}");
    }
    receiver.receive(sent.packets_from(0).skip(1));
    receiver.assert_untouched();
    receiver.receive([fdt]);
    assert!(receiver.has(&sent));
}

#[test]
fn no_byte_of_a_slice_can_be_changed() {
    let [roll_packet] = signed_roll_packet(slice(9, &[&version("a", 7), &version("b", 8)]), 1);
    let mut receiver = trusting();
    // It follows 36 bytes of header.
    for place in 36..36 + 48 + roll::AUTH_BYTES {
        receiver.receive([1, 0xff].map(|bits| flipped(&roll_packet, place, bits)));
    }
    receiver.assert_untouched();
    receiver.receive([roll_packet]);
    assert_eq!(receiver.tick().files_on_air, Some(2));
}

#[test]
fn no_byte_of_a_page_can_be_changed_but_those_that_say_where_it_was_sent() {
    let (datagram, mut receiver) = (page(1, 1, Some(1)), trusting());
    for place in (0..datagram.len()).filter(|place| *place != 5 && !(8..24).contains(place)) {
        receiver.receive([1, 3, 0xff].map(|bits| flipped(&datagram, place, bits)));
    }
    receiver.assert_untouched();
    assert!(receiver.prints(datagram.clone()));
    assert!((5..24).all(|place| !receiver.prints(flipped(&datagram, place, 1))));
}

#[test]
fn a_page_never_goes_back_unless_its_signed_time_goes_on() {
    let mut receiver = trusting();
    assert!(receiver.prints(page(1, 10, Some(1))) && receiver.prints(page(2, 20, Some(1))));
    // A second transmitter, which has the other key and is a little behind.
    assert!(!receiver.prints(page(1, 21, Some(2))) && !receiver.prints(page(2, 22, Some(2))));
    for _ in 0..2 {
        receiver.receive_for(30, |_| vec![page(1, 10, Some(1))]);
        assert!(receiver.core.news.is_empty() && !receiver.prints(page(2, 20, Some(1))));
        receiver = receiver.restart(|_| {});
    }
    // A restore.
    assert!(receiver.prints(page(1, 200, Some(2))) && !receiver.prints(page(2, 20, Some(1))));
}

#[test]
fn neither_an_old_version_nor_a_removed_file_comes_back_after_any_time_or_a_restart() {
    let [old, gone, unheard, new] =
        [("a", 1), ("b", 2), ("c", 3), ("a", 20)].map(|(path, at)| version(path, at));
    let mut recorded: Vec<_> = [&old, &gone]
        .iter()
        .flat_map(|sent| sent.packets_from(0))
        .collect();
    recorded.extend(signed_roll_packet(slice(9, &[&old, &gone, &unheard]), 1));
    let mut receiver = trusting();
    receiver.receive(recorded.clone());
    assert_eq!(receiver.written(), ["a", "b"]);
    recorded.extend(unheard.packets_from(0));
    receiver.receive(
        new.packets_from(0)
            .chain(signed_roll_packet(slice(30, &[&new]), 1)),
    );
    assert_eq!(receiver.written(), ["a"]);
    for _ in 0..2 {
        receiver.receive_for(100, |_| recorded.clone());
        assert!(receiver.written().is_empty() && receiver.rejected() >= 100);
        assert!(receiver.has(&new) && receiver.files().len() == 1);
        assert_eq!(receiver.tick().complete, None);
        receiver = receiver.restart(|_| {});
    }
    // After a restore the roll lists the old version again, and its symbols have been kept for
    // that.
    receiver.receive(
        old.packets_from(0)
            .chain(signed_roll_packet(slice(40, &[&old]), 2)),
    );
    assert!(receiver.has(&old) && receiver.tick().complete == Some(true));
}

#[test]
fn a_file_is_judged_by_sha_256_and_arrives_once_forged_symbols_end() {
    let sent = version("a", 7);
    let mut forged = SentFile::new("a", 7, 5_000, "0");
    forged.bytes[0] ^= 1;
    forged.file.sums.md5 = BASE64_STANDARD.encode(Md5::digest(&forged.bytes));
    let mut receiver = trusting();
    fs::write(receiver.path("a"), &forged.bytes).unwrap();
    receiver.receive(signed(forged, 1).packets_from(0));
    assert!(receiver.written().is_empty() && receiver.tick().files_in_place == 0);
    receiver.receive(sent.packets_from(0));
    assert!(receiver.has(&sent));
}

#[test]
fn a_flood_pushes_a_trusted_file_neither_out_of_memory_nor_off_the_disk() {
    let sent = signed(SentFile::new("a", 7, 130_000, "0"), 1);
    let flood: Vec<_> = (10..60)
        .flat_map(|object| {
            SentFile::new("x", object, 14_000, "0")
                .packets_from(0)
                .collect::<Vec<_>>()
        })
        .collect();
    let mut packets: Vec<_> = sent.packets_from(0).collect();
    let last = packets.pop();
    let mut receiver = trusting();
    receiver.core.collector.max_symbols = 100;
    // The trusted file is not the oldest, and by itself takes over nine tenths.
    receiver.receive(flood[..3].iter().chain(&packets).chain(&flood).cloned());
    receiver.core.collector.keep_disk_for_trusted(130_000);
    receiver.tick();
    assert!(receiver.spooled_bytes() <= 135_000);
    receiver.receive(last);
    assert!(receiver.has(&sent));
}

#[test]
fn two_transmitters_with_two_trusted_keys_feed_one_file() {
    let [first, second] = [1, 2].map(|key| signed(SentFile::new("a", 7, 9_000, "0"), key));
    let mut receiver = trusting();
    receiver.receive(
        first
            .packets_from(0)
            .take(4)
            .chain([second.packet(0)])
            .chain(second.packets_from(0).skip(4)),
    );
    assert!(receiver.has(&first) && receiver.rejected() == 0);
}

#[test]
fn what_came_before_trust_was_given_does_not_hold_back_a_signed_version() {
    let mut receiver = Receiver::mirror();
    let future = signed(SentFile::new("a", 9_999, 5_000, "0"), 3);
    receiver.receive(future.packets_from(0));
    assert!(receiver.has(&future) && receiver.prints(page(1, 1, Some(3))));
    receiver.settings.trusted = vec![keys(1).1];
    let mut receiver = receiver.restart(|_| {});
    receiver.receive(version("a", 7).packets_from(0));
    assert!(receiver.has(&version("a", 7)));
}
