//! One page in one slot, as a datagram or a JSON line. `docs/reference/formats.md` gives both
//! formats.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::signing::{Kind, Signature, Signer};
use crate::api::files::FilePart;
use crate::api::slots::{PageRef, SlotBody};
use crate::file::File;

/// The first bytes of every page's datagram.
const MAGIC: &[u8; 4] = b"LACE";
/// The format number of an unsigned page's datagram.
const FORMAT: u8 = 1;
/// The format number of a page's datagram that ends with a time and a signature.
const SIGNED_FORMAT: u8 = 2;
/// The bit of a datagram's flags that says that its slot was final when it was sent.
const FINAL: u8 = 1;
/// The bit of a datagram's flags that says that it was added in an idle slot.
const EXTRA: u8 = 2;
/// The bit of a datagram's flags that says that its transmitter signs pages again at intervals.
const RENEWED: u8 = 4;
/// A page is signed again once its signature is this old, so that a recording of it goes stale.
pub const RENEWAL_MS: u64 = 10_000;

/// A page's signature and the time that was signed with it. A signed datagram (format 2) ends with
/// these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PageSignature {
    /// A Unix time, in milliseconds, at which the page had the signed content.
    pub time_ms: u64,
    pub signature: Signature,
    /// True if the transmitter signs its pages again at intervals. This flag is not signed: setting
    /// it can only make a receiver reject more.
    pub is_renewed: bool,
}

/// Everything that goes out on one channel in one slot: a page with its content, a part of a file,
/// or a slice of the roll (the list of files on air). A packet is written as a UDP datagram or as a
/// JSON line.
#[derive(Clone, Debug, PartialEq)]
pub struct Packet<'a> {
    pub channel: u32,
    pub slot: u64,
    /// True if the transmitter knew that no change to the schedule could alter this slot.
    pub is_final: bool,
    /// True if the packet was added in a slot that the schedule leaves idle.
    pub is_extra: bool,
    pub slot_duration_us: u32,
    /// The page's id, or 0 for a packet that only carries the roll.
    pub page: u64,
    pub name: &'a str,
    /// The page's window: the most slots that may lie between two of its broadcasts.
    pub window: u32,
    /// The version number of the page's content, or 0 if the page has no content.
    pub content_version: u64,
    pub content: &'a [u8],
    /// For a strand (a page that carries a file), the file and this packet's number among the
    /// file's packets. `content` is then a whole FLUTE packet. `None` for any other packet.
    pub file: Option<(&'a File, u64)>,
    /// The page's signature, or `None` if unsigned. Files and the roll are signed inside `content`.
    pub seal: Option<PageSignature>,
}

impl<'a> Packet<'a> {
    /// Makes a packet that belongs to no page. `content` is a FLUTE packet that only carries a
    /// slice of the roll (the list of files on air) or a heartbeat.
    pub fn roll_only(channel: u32, slot: u64, is_final: bool, content: &'a [u8]) -> Self {
        Self {
            channel,
            slot,
            is_final,
            is_extra: true,
            slot_duration_us: 0,
            page: 0,
            name: "",
            window: 0,
            content_version: 0,
            content,
            file: None,
            seal: None,
        }
    }

    /// Returns the bytes that a page's signature covers: `time_ms`, and the fields that a receiver
    /// acts on and that are the same in each broadcast of one version of the content.
    pub fn signed_bytes(&self, time_ms: u64) -> Vec<u8> {
        let parts: [&[u8]; 7] = [
            &self.page.to_be_bytes(),
            &self.content_version.to_be_bytes(),
            &self.slot_duration_us.to_be_bytes(),
            &[self.name.len() as u8],
            self.name.as_bytes(),
            self.content,
            &time_ms.to_be_bytes(),
        ];
        parts.concat()
    }

    /// Signs the page, stating that it had this content at the Unix time `time_ms`.
    pub fn sign(&self, signer: &Signer, time_ms: u64) -> PageSignature {
        let signature = signer.sign(Kind::Page, &self.signed_bytes(time_ms));
        PageSignature {
            time_ms,
            signature,
            is_renewed: true,
        }
    }

    /// Whether the packet belongs to no page, and only carries the roll of files or a heartbeat.
    pub fn is_roll_only(&self) -> bool {
        self.page == 0
    }

    /// Appends the packet to `out` as a datagram. Returns `None` if the name or the content is too
    /// long for the format, which a server never allows.
    pub fn write_datagram(&self, out: &mut Vec<u8>) -> Option<()> {
        if self.file.is_some() || self.is_roll_only() {
            out.extend_from_slice(self.content);
            return Some(());
        }
        let parts: [&[u8]; 12] = [
            MAGIC,
            &[
                self.seal.map_or(FORMAT, |_| SIGNED_FORMAT),
                FINAL * u8::from(self.is_final)
                    + EXTRA * u8::from(self.is_extra)
                    + RENEWED * u8::from(self.seal.is_some_and(|seal| seal.is_renewed)),
            ],
            &u16::try_from(self.content.len()).ok()?.to_be_bytes(),
            &self.channel.to_be_bytes(),
            &self.window.to_be_bytes(),
            &self.slot.to_be_bytes(),
            &self.page.to_be_bytes(),
            &self.content_version.to_be_bytes(),
            &self.slot_duration_us.to_be_bytes(),
            &[u8::try_from(self.name.len()).ok()?],
            self.name.as_bytes(),
            self.content,
        ];
        for part in parts {
            out.extend_from_slice(part);
        }
        if let Some(seal) = &self.seal {
            out.extend(seal.time_ms.to_be_bytes());
            out.extend(seal.signature);
        }
        Some(())
    }

    /// Parses a page's datagram. Returns `None` if it is not lacecast's, has the wrong length, or
    /// is of an unknown format.
    pub fn from_datagram(datagram: &'a [u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let rest = &mut datagram.strip_prefix(MAGIC)?;
        let [format @ (FORMAT | SIGNED_FORMAT), flags] = take(rest)? else {
            return None;
        };
        let content_length = u16::from_be_bytes(take(rest)?);
        let mut packet = Self {
            is_final: flags & FINAL != 0,
            is_extra: flags & EXTRA != 0,
            channel: u32::from_be_bytes(take(rest)?),
            window: u32::from_be_bytes(take(rest)?),
            slot: u64::from_be_bytes(take(rest)?),
            page: u64::from_be_bytes(take(rest)?),
            content_version: u64::from_be_bytes(take(rest)?),
            slot_duration_us: u32::from_be_bytes(take(rest)?),
            name: take(rest)
                .and_then(|[length]| str::from_utf8(rest.split_off(..usize::from(length))?).ok())?,
            content: rest.split_off(..usize::from(content_length))?,
            file: None,
            seal: None,
        };
        if format == SIGNED_FORMAT {
            packet.seal = Some(PageSignature {
                time_ms: u64::from_be_bytes(take(rest)?),
                signature: take(rest)?,
                is_renewed: flags & RENEWED != 0,
            });
        }
        rest.is_empty().then_some(packet)
    }

    /// Appends the packet to `out` as a JSON line: the slot as the server's API gives it, plus the
    /// other fields of a datagram. `starts_in_us` is 0, since a line is written as its slot starts.
    /// `epoch` is the start of slot 0. Returns `None` if serializing fails.
    pub fn write_line(&self, epoch: Timestamp, out: &mut Vec<u8>) -> Option<()> {
        /// The JSON form of a packet.
        #[derive(Serialize)]
        struct Line {
            #[serde(flatten)]
            slot: SlotBody,
            slot_duration_us: u32,
            window: u32,
            content_version: u64,
            content_base64: String,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            extra: bool,
            #[serde(skip_serializing_if = "Option::is_none")]
            signed_at_ms: Option<u64>,
            #[serde(skip_serializing_if = "Option::is_none")]
            signature_base64: Option<String>,
        }
        let start = Duration::from_micros(self.slot.saturating_mul(self.slot_duration_us.into()));
        let starts_at = epoch.checked_add(start).unwrap_or(Timestamp::MAX);
        let page = Some(PageRef::new(self.page, self.name));
        let line = Line {
            slot: SlotBody {
                channel: self.channel,
                slot: self.slot,
                starts_at,
                starts_in_us: 0,
                is_final: self.is_final,
                page,
                file: self
                    .file
                    .map(|(file, number)| Box::new(FilePart::new(file, number))),
                due: None,
            },
            slot_duration_us: self.slot_duration_us,
            window: self.window,
            content_version: self.content_version,
            content_base64: BASE64_STANDARD.encode(self.content),
            extra: self.is_extra,
            signed_at_ms: self.seal.map(|seal| seal.time_ms),
            signature_base64: self.seal.map(|seal| BASE64_STANDARD.encode(seal.signature)),
        };
        serde_json::to_writer(&mut *out, &line).ok()?;
        out.push(b'\n');
        Some(())
    }
}

/// The fields that the monitor reads from one received datagram or JSON line. Most are optional,
/// since a line from someone else's transmitter may give only the slot.
#[derive(Debug, Deserialize)]
pub struct HeardPacket {
    pub channel: u32,
    pub slot: u64,
    /// The page in the slot, or `None` for an idle slot.
    pub page: Option<PageRef>,
    #[serde(rename = "final")]
    pub is_final: Option<bool>,
    /// True if the packet was added in a slot that the schedule leaves idle.
    #[serde(default)]
    pub extra: bool,
    pub window: Option<u32>,
    pub slot_duration_us: Option<u32>,
    pub content_version: Option<u64>,
    /// Present if the line carries a part of a file. `content_base64` is then a FLUTE packet.
    pub file: Option<IgnoredAny>,
    pub content_base64: Option<String>,
}

impl From<Packet<'_>> for HeardPacket {
    fn from(packet: Packet<'_>) -> Self {
        Self {
            channel: packet.channel,
            slot: packet.slot,
            page: Some(PageRef::new(packet.page, packet.name)),
            is_final: Some(packet.is_final),
            extra: packet.is_extra,
            window: Some(packet.window),
            slot_duration_us: Some(packet.slot_duration_us),
            content_version: Some(packet.content_version),
            file: None,
            content_base64: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::limits;
    use crate::schedule::tests::seeded;

    impl Packet<'_> {
        fn datagram(&self) -> Option<Vec<u8>> {
            let mut bytes = Vec::new();
            self.write_datagram(&mut bytes)?;
            Some(bytes)
        }
    }

    const PACKET: Packet<'static> = Packet {
        channel: 1,
        slot: 1207,
        is_final: true,
        is_extra: false,
        slot_duration_us: 100_000,
        page: 7,
        name: "news",
        window: 5,
        content_version: 2,
        content: b"hi",
        file: None,
        seal: None,
    };

    #[test]
    fn the_datagram_is_the_one_in_the_docs() {
        let hex: String = PACKET
            .datagram()
            .unwrap()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        assert!(
            include_str!("../../docs/reference/formats.md")
                .replace([' ', '\n'], "")
                .contains(&hex),
            "{hex}"
        );
    }

    #[test]
    fn the_size_limits_fit_their_datagrams() {
        let name = "n".repeat(limits::NAME_BYTES);
        let size = |content| {
            Packet {
                name: &name,
                content: &vec![0; content],
                ..PACKET
            }
            .datagram()
            .unwrap()
            .len()
        };
        assert!(size(limits::DEFAULT_PAGE_SIZE) <= 1500 - 40 - 8);
        assert!(size(limits::PAGE_SIZE) + size_of::<PageSignature>() <= 65_535 - 20 - 8);
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_datagram_reads_back_whole_or_not_at_all(name in "\\PC{1,40}", content: Vec<u8>, slot: u64, is_final: bool, is_extra: bool, time_ms: Option<u64>) {
            let seal = time_ms.map(|time_ms| PageSignature { time_ms, signature: [7; 64], is_renewed: time_ms % 2 == 0 });
            let packet = Packet { name: &name, content: &content, slot, is_final, is_extra, seal, ..PACKET };
            let datagram = packet.datagram().unwrap();
            prop_assert_eq!(Packet::from_datagram(&datagram), Some(packet));
            prop_assert!((0..datagram.len()).all(|cut| Packet::from_datagram(&datagram[..cut]).is_none()));
        }

        #[test]
        fn any_bytes_are_refused_or_are_a_packet(keep in 0usize..52, tail in prop::collection::vec(prop_oneof![Just(0u8), any::<u8>()], 0..8), noise: Vec<u8>) {
            let spliced = [&PACKET.datagram().unwrap()[..keep], &tail].concat();
            for bytes in [spliced, noise] {
                if let Some(packet) = Packet::from_datagram(&bytes) {
                    prop_assert_eq!(&packet.datagram().unwrap()[6..], &bytes[6..]);
                }
            }
        }
    }
}
