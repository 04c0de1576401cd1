//! The file delivery table, as it is sent: the XML that tells a receiver what an object is.

use std::ops::Range;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use quick_xml::escape::escape;

use super::description::Version;
use super::packet::{EXT_FDT, EXT_FTI, FlutePacket, ObjectId};
use crate::air::signing::{Kind, Signature, Signer};
use crate::file::{File, ROLL_BYTES, Scheme, fdt_instance};

/// The XML with which a file's FDT starts. It has FLUTE version 1's namespace, since version 2's
/// stops some receivers. It expires in the last second of NTP's first era, the latest time that all
/// receivers accept.
const OPENING: &str = r#"<?xml version="1.0" encoding="UTF-8"?><FDT-Instance xmlns="urn:IETF:metadata:2005:FLUTE:FDT" xmlns:lace="urn:lacecast" Expires="4294967295">"#;
const CLOSING: &str = "</FDT-Instance>";
/// The text that precedes the signature in a signed FDT.
const SIGNATURE_OPENING: &str = r#" lace:Signature=""#;
/// The length of a signature in Base64.
const SIGNATURE_CHARACTERS: usize = 88;
const FLUTE_VERSION: u32 = 1;

/// An FDT instance (file delivery table) that is ready to send: the XML that describes one file or
/// none, cut into the symbols of a single block.
pub struct Fdt {
    /// The id of the FLUTE session that the FDT is sent in.
    pub tsi: u64,
    /// The FDT's instance id, of 20 bits.
    pub instance: u32,
    pub xml: Box<str>,
    /// How many bytes of the XML go in each packet.
    pub symbol_size: usize,
}

impl Fdt {
    /// Makes an FDT that lists no file. Its packet only serves to carry the roll or a heartbeat.
    pub fn empty(tsi: u64) -> Self {
        const XML: &str =
            r#"<FDT-Instance xmlns="urn:IETF:metadata:2005:FLUTE:FDT" Expires="4294967295"/>"#;
        Self {
            tsi,
            instance: 0,
            xml: XML.into(),
            symbol_size: XML.len(),
        }
    }

    /// Makes the FDT that describes one file, signed if there is a `signer`. The XML is padded to
    /// reach into the last of the symbols that are reserved for it. The media type is left out if
    /// it has no room.
    pub fn for_file(
        file: &File,
        object: ObjectId,
        window: Duration,
        version: Version,
        signer: Option<&Signer>,
    ) -> Self {
        let coding = &file.coding;
        let mut opening = format!(
            "{OPENING}<File {}",
            attributes(file, object, window, version)
        );
        if signer.is_some() {
            let blank = " ".repeat(SIGNATURE_CHARACTERS);
            opening += &format!(
                r#" lace:SHA-256="{}"{SIGNATURE_OPENING}{blank}""#,
                file.sums.sha256
            );
        }
        let mut media_type = format!(r#" Content-Type="{}""#, escape(file.media_type.as_str()));
        let length = |media_type: &str| opening.len() + media_type.len() + 2 + CLOSING.len();
        let symbol_size = coding.fdt_symbol_size();
        let before_last = (coding.fdt_symbols as usize - 1) * symbol_size;
        if length(&media_type) + ROLL_BYTES > before_last + symbol_size {
            media_type.clear();
        }
        let padding = " ".repeat((before_last + 1).saturating_sub(length(&media_type)));
        let mut xml = [&opening, &media_type, &padding, "/>", CLOSING].concat();
        if let Some(signer) = signer {
            let place = opening.len() - 1 - SIGNATURE_CHARACTERS..opening.len() - 1;
            let signature = signer.sign(
                Kind::File,
                &signed_bytes(object.tsi, xml.as_bytes(), &place),
            );
            xml.replace_range(place, &BASE64_STANDARD.encode(signature));
        }
        Self {
            tsi: object.tsi,
            instance: fdt_instance(file.object),
            // A version that an older server stored has one slot for its FDT, however small its
            // parts are.
            symbol_size: if before_last == 0 {
                xml.len()
            } else {
                symbol_size
            },
            xml: xml.into(),
        }
    }

    /// Splits a received FDT into the bytes that its signature covers and the signature, which is
    /// not checked here. `None` if the FDT has no signature.
    pub fn signed(tsi: u64, xml: &[u8]) -> Option<(Vec<u8>, Signature)> {
        let start = str::from_utf8(xml).ok()?.find(SIGNATURE_OPENING)? + SIGNATURE_OPENING.len();
        let place = start..start + SIGNATURE_CHARACTERS;
        let signature = BASE64_STANDARD.decode(xml.get(place.clone())?).ok()?;
        Some((signed_bytes(tsi, xml, &place), signature.try_into().ok()?))
    }

    /// Returns the piece of the XML that goes in the packet of this symbol, or nothing past the
    /// end.
    pub fn payload(&self, symbol: u32) -> &[u8] {
        let mut symbols = self.xml.as_bytes().chunks(self.symbol_size);
        symbols.nth(symbol as usize).unwrap_or_default()
    }

    /// Appends the FLUTE packet that carries one symbol of the FDT. `extend` may add header
    /// extensions.
    pub fn write(
        &self,
        symbol: u32,
        sequence: u32,
        extend: impl FnOnce(&mut Vec<u8>),
        out: &mut Vec<u8>,
    ) {
        let first_word = u32::from(EXT_FDT) << 24 | FLUTE_VERSION << 20 | self.instance;
        let mut extensions = Vec::with_capacity(512);
        extensions.extend(first_word.to_be_bytes());
        // Only an FDT has EXT_FTI: some receivers cannot join in mid-file if data has it too.
        extensions.extend([EXT_FTI, 4]);
        // 48 bits of transfer length and 16 reserved ones, the symbol's length, and the symbols in
        // a block.
        extensions.extend(((self.xml.len() as u64) << 16).to_be_bytes());
        extensions.extend((self.symbol_size as u16).to_be_bytes());
        extensions.extend((self.xml.len().div_ceil(self.symbol_size) as u32).to_be_bytes());
        extend(&mut extensions);
        let packet = FlutePacket {
            sequence,
            object: ObjectId {
                tsi: self.tsi,
                toi: 0,
            },
            scheme: Scheme::NoCode,
            extensions: &extensions,
            block: 0,
            symbol,
            payload: self.payload(symbol),
        };
        packet.write(out);
    }

    /// Wraps any XML as an FDT of one packet, for tests.
    #[cfg(test)]
    pub fn packet(tsi: u64, xml: &str) -> Vec<u8> {
        let fdt = Self {
            tsi,
            instance: 1,
            xml: xml.into(),
            symbol_size: xml.len(),
        };
        let mut packet = Vec::new();
        fdt.write(0, 0, |_| {}, &mut packet);
        packet
    }
}

/// Returns the bytes that an FDT's signature covers: the TSI, and the XML without the range that
/// holds the signature itself.
fn signed_bytes(tsi: u64, xml: &[u8], signature: &Range<usize>) -> Vec<u8> {
    [
        &tsi.to_be_bytes(),
        &xml[..signature.start],
        &xml[signature.end..],
    ]
    .concat()
}

/// Returns the XML attributes of a file's `File` element, except the media type, the SHA-256 and
/// the signature.
fn attributes(file: &File, object: ObjectId, window: Duration, version: Version) -> String {
    let coding = &file.coding;
    let blocks = coding.blocks();
    let mut attributes = format!(
        r#"Content-Location="{}" TOI="{}" Content-Length="{size}" Transfer-Length="{sent_size}" Content-MD5="{}" FEC-OTI-FEC-Encoding-ID="{}" FEC-OTI-Maximum-Source-Block-Length="{}" FEC-OTI-Encoding-Symbol-Length="{}" lace:Window-us="{}" lace:Broadcast="{}" lace:Start-us="{}""#,
        file.path.location(),
        object.toi,
        escape(file.sums.md5.as_str()),
        coding.scheme() as u8,
        blocks.len(0).max(1),
        coding.part_size,
        window.as_micros(),
        version.broadcast,
        version.start_us,
        size = file.original().size,
        sent_size = coding.size,
    );
    if file.packed.is_some() {
        attributes += r#" Content-Encoding="gzip""#;
    }
    if let Some(time) = file.traits.modified_s {
        attributes += &format!(r#" lace:Modified-s="{time}""#);
    }
    if file.traits.is_executable {
        attributes += r#" lace:Executable="1""#;
    }
    if coding.scheme() == Scheme::RaptorQ {
        // The number of blocks, one sub-block, and an alignment of one byte.
        let info = BASE64_STANDARD.encode([blocks.count as u8, 0, 1, 1]);
        attributes += &format!(r#" FEC-OTI-Scheme-Specific-Info="{info}""#);
    }
    attributes
}
