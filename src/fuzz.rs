//! Invariants that must hold for any input to the parsers of broadcast packets. The fuzz targets in
//! `tests/fuzz/` call these functions, which panic if an invariant is broken.

use std::path::{Component, Path};

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::air::flute::roll::{self, Heartbeat, Slice};
use crate::air::flute::{Compression, Description, Fdt, FdtReassembler, FlutePacket};
use crate::air::packet::{HeardPacket, Packet};
use crate::file::playlist::Playlist;
use crate::file::{FilePath, in_url};
use crate::limits;

/// The FLUTE transport session identifier that these checks use.
const TSI: u64 = 1;

/// Fuzzes the parser of a page's datagram. Checks that a datagram parses only at its exact length,
/// and that writing it again, in binary or as a JSON line, loses nothing.
pub fn datagram(input: &[u8]) {
    // The page id 0 marks a packet of the roll, which is written in another format.
    let Some(packet) = Packet::from_datagram(input).filter(|packet| !packet.is_roll_only()) else {
        return;
    };
    assert_eq!(Packet::from_datagram(&input[..input.len() - 1]), None);
    assert_eq!(Packet::from_datagram(&[input, &[0]].concat()), None);

    let mut written = Vec::new();
    packet.write_datagram(&mut written).unwrap();
    assert_eq!(Packet::from_datagram(&written).as_ref(), Some(&packet));
    // Byte 5 has the flags, of which the unknown ones are dropped.
    assert_eq!((&written[..5], &written[6..]), (&input[..5], &input[6..]));

    let mut line = Vec::new();
    let epoch = jiff::Timestamp::UNIX_EPOCH;
    packet.write_line(epoch, &mut line).unwrap();
    let mut heard: HeardPacket = serde_json::from_slice(&line).unwrap();
    let content = heard.content_base64.take().unwrap();
    assert_eq!(BASE64_STANDARD.decode(content).unwrap(), packet.content);
    assert_eq!(
        format!("{heard:?}"),
        format!("{:?}", HeardPacket::from(packet))
    );
}

/// Fuzzes the FLUTE packet parser. The input is a series of packets, each after a 16-bit length.
/// Checks that each packet parses the same when written again, and that an FDT reassembled from the
/// packets has the length that they claim.
pub fn flute(mut input: &[u8]) {
    let (mut as_sent, mut inflated) = (FdtReassembler::default(), FdtReassembler::default());
    while let Some((length, rest)) = input.split_first_chunk() {
        let datagram;
        (datagram, input) = rest.split_at(rest.len().min(u16::from_be_bytes(*length).into()));
        let Some(packet) = FlutePacket::read(datagram) else {
            continue;
        };
        // The header that we write has ids of 32 bits, and room for 251 words of extensions.
        if (packet.object.tsi | packet.object.toi) >> 32 == 0 && packet.extensions.len() <= 4 * 251
        {
            let mut written = Vec::new();
            packet.write(&mut written);
            assert_eq!(FlutePacket::read(&written).as_ref(), Some(&packet));
        }
        let transfer = packet.fec().map(|(_, transfer)| transfer);
        if let Some(transfer) = transfer {
            let (blocks, size) = (transfer.blocks, transfer.symbol_size.into());
            assert_eq!(transfer.length.div_ceil(size), u64::from(blocks.symbols));
            assert_eq!(blocks.start(blocks.count), blocks.symbols);
        }
        let (sent, xml) = (as_sent.join(&packet), inflated.hear(&packet));
        assert!(sent.is_some() || xml.is_none());
        assert!(xml.is_none_or(|xml| xml.len() as u64 <= limits::FDT_BYTES));
        if let Some(sent) = sent {
            let claimed = transfer.map_or(packet.payload.len() as u64, |it| it.length);
            assert_eq!(sent.len() as u64, claimed);
            assert_reassembles(&String::from_utf8_lossy(&sent), 1 + packet.sequence % 4);
        }
    }
}

/// Splits `xml` into up to `symbols` FDT packets and delivers them in reverse order. Asserts that
/// the last packet delivered, and no earlier one, completes the FDT.
fn assert_reassembles(xml: &str, symbols: u32) {
    let fdt = Fdt {
        tsi: TSI,
        instance: 1,
        xml: xml.into(),
        symbol_size: xml.len().div_ceil(symbols as usize).clamp(1, 60_000),
    };
    let mut instances = FdtReassembler::default();
    for symbol in (0..xml.len().div_ceil(fdt.symbol_size) as u32).rev() {
        let mut datagram = Vec::new();
        fdt.write(symbol, 0, |_| {}, &mut datagram);
        let whole = instances.hear(&FlutePacket::read(&datagram).unwrap());
        assert_eq!(whole.as_deref(), (symbol == 0).then_some(xml.as_bytes()));
    }
}

/// Fuzzes the FDT parser. The input is an FDT's XML, then the byte 0xff and a packet that may bring
/// FEC parameters. Checks that each accepted file can be received, and that a signature covers all
/// of the XML except the signature itself.
pub fn fdt(input: &[u8]) {
    let mut parts = input.splitn(2, |byte| *byte == 0xff);
    let xml = parts.next().unwrap_or_default();
    let packet = parts.next().and_then(FlutePacket::read);
    let fec = packet.and_then(|packet| packet.fec());

    if let Some((message, signature)) = Fdt::signed(TSI, xml) {
        let covered = message.strip_prefix(&TSI.to_be_bytes()).unwrap();
        let opening = r#" lace:Signature=""#;
        let filled = format!("{opening}{}", BASE64_STANDARD.encode(signature));
        let restored = String::from_utf8_lossy(covered).replacen(opening, &filled, 1);
        assert_eq!(restored.as_bytes(), xml);
    }
    for file in Description::read_all(TSI, xml).unwrap_or_default() {
        match file.map_err(|refusal| refusal.without_fec.zip(fec)) {
            Ok(file) => assert_receivable(&file),
            Err(Some((partial, fec))) => {
                let Some(file) = partial.with_fec(fec) else {
                    continue;
                };
                assert_receivable(&file);
                // No signature covers a symbol's parameters. A size of 0 is one that the FDT lacks.
                assert_eq!(file.sha256, None);
                assert!([0, file.size].contains(&partial.size), "the size changed");
            }
            Err(None) => {}
        }
    }
}

/// Asserts that a file description is consistent, has a safe path, can be stored and read back, and
/// admits a last symbol that ends exactly where the file does.
fn assert_receivable(file: &Description) {
    assert!(file.is_sound());
    assert!(file.compression != Compression::None || file.size == file.sent_size);
    assert_stays_inside(&file.path);
    let stored = serde_json::to_vec(file).unwrap();
    assert_eq!(
        &serde_json::from_slice::<Description>(&stored).unwrap(),
        file
    );

    // The last symbol of the last block ends where the file does.
    let (blocks, size) = (file.blocks, u64::from(file.symbol_size));
    let last = blocks.count - 1;
    assert!(!file.admits(blocks.count, 0, size as usize));
    if file.sent_size > 0 {
        let tail = ((file.sent_size - 1) % size + 1) as usize;
        assert!(file.admits(last, blocks.len(last) - 1, tail));
        assert!(!file.admits(last, blocks.len(last) - 1, tail - 1));
    }

    // The path comes through unchanged when our own transmitter announces it.
    let xml = format!(
        r#"<FDT-Instance><File TOI="1" Content-Length="0" Content-Location="{}"/></FDT-Instance>"#,
        file.path.location()
    );
    let mut again = Description::read_all(TSI, xml.as_bytes()).unwrap();
    assert_eq!(again.remove(0).unwrap().path, file.path);
}

/// Asserts that a path cannot lead out of the receiver's folder: it is relative and has no `..`.
fn assert_stays_inside(path: &FilePath) {
    let mut steps = Path::new(path.as_str()).components();
    assert!(steps.all(|step| matches!(step, Component::Normal(_))));
}

/// Fuzzes the parsers of roll slices and heartbeats, with one FLUTE packet as input. Checks that
/// either is written back as exactly the bytes that a signature covers, and that a slice lists only
/// hashes within the range that it covers.
pub fn roll(input: &[u8]) {
    let Some(packet) = FlutePacket::read(input) else {
        return;
    };
    let mut written = Vec::new();
    match (Slice::read(&packet), Heartbeat::read(&packet)) {
        (None, None) => return,
        (Some(_), Some(_)) => panic!("a slice passes for a heartbeat"),
        (None, Some(heartbeat)) => written = heartbeat.to_bytes(),
        (Some(slice), None) => {
            slice.write(&mut written);
            let times_on_arc = |hash| slice.arc().filter(|piece| piece.contains(&hash)).count();
            let mut hashes: Vec<_> = slice.entries.iter().map(|(hash, _)| *hash).collect();
            assert!(hashes.iter().all(|hash| times_on_arc(*hash) == 1));
            hashes.sort_unstable();
            assert!(hashes.is_sorted_by(|a, b| a < b));
            let lists_all = hashes.len() == slice.files as usize;
            assert_eq!(times_on_arc(slice.next), usize::from(lists_all));
        }
    }
    let mut windows = packet.extensions.windows(written.len());
    assert!(windows.any(|bytes| bytes == written));
    assert!(roll::signed(&packet).is_none_or(|(bytes, _)| bytes == written));
}

/// Fuzzes the HLS playlist parser. Checks that the segments are inside the playlist's folder and in
/// order of time, that the playlist parses the same when written again, and that an error message
/// is safe to print on a terminal.
pub fn playlist(input: &[u8]) {
    let path = FilePath::new("films/a.m3u8").unwrap();
    let playlist = match Playlist::read(input, &path) {
        Ok(playlist) => playlist,
        Err(why) => return assert!(!why.contains(char::is_control), "{why:?}"),
    };
    assert!(playlist.segments[0].at.is_zero() && !playlist.length.is_zero());
    let later_starts = playlist.segments[1..].iter().map(|segment| segment.at);
    let ends = later_starts.chain([playlist.length]);
    let mut written = String::from("#EXTM3U\n");
    for (segment, end) in playlist.segments.iter().zip(ends) {
        assert_stays_inside(&segment.path);
        let name = segment.path.as_str().strip_prefix("films/").unwrap();
        let seconds = end.checked_sub(segment.at).unwrap().as_secs_f64();
        written += &format!("#EXTINF:{seconds},\n{}\n", in_url(name));
    }
    written += "#EXT-X-ENDLIST\n";
    assert_eq!(Playlist::read(written.as_bytes(), &path), Ok(playlist));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symbol_cannot_change_the_size_that_the_fdt_gives() {
        let xml = br#"<FDT-Instance><File TOI="1" Content-Location="a" Content-Length="9"/></FDT-Instance>"#;
        let refusal = Description::read_all(TSI, xml)
            .unwrap()
            .remove(0)
            .unwrap_err();
        let partial = refusal.without_fec.unwrap();
        for length in [8, 9, 10] {
            let packet = Fdt::packet(TSI, &"x".repeat(length));
            let fec = FlutePacket::read(&packet).unwrap().fec().unwrap();
            assert_eq!(partial.with_fec(fec).is_some(), length == 9, "{length}");
            fdt(&[&xml[..], &[0xff], &packet].concat());
        }
    }
}
