//! The header of a FLUTE packet. lacecast writes one layout, and reads all that LCT allows.

use serde::{Deserialize, Serialize};

use super::compression::Compression;
use crate::file::{Blocks, Scheme, fdt_instance};

/// LCT version 1, then the flags for a TSI and a TOI of 32 bits each.
const VERSION_AND_FLAGS: [u8; 2] = [0x10, 0xa0];
/// The type of the header extension that gives an object's length and FEC parameters.
pub(super) const EXT_FTI: u8 = 64;
/// The type of the header extension that gives an FDT's instance id.
pub(super) const EXT_FDT: u8 = 192;
/// The type of the header extension that says how an FDT is compressed.
const EXT_CENC: u8 = 193;
/// The highest sequence number. A file's packets are numbered from 1 to this, and then from 1
/// again.
pub const SEQUENCE_NUMBERS: u32 = EXTRA - 1;
/// The bit of a packet's sequence number that marks an extra: a packet added in an idle slot.
pub(super) const EXTRA: u32 = 1 << 31;

/// Identifies a FLUTE object (one version of a file) by its session's id, the TSI, and its id
/// within the session, the TOI. The TOI 0 is the FDT's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    pub tsi: u64,
    pub toi: u64,
}

/// One FLUTE packet: the fields of its header, and one symbol of a file or of an FDT.
#[derive(Debug, PartialEq)]
pub struct FlutePacket<'a> {
    /// The header's congestion control field. lacecast's transmitter numbers each file's packets in
    /// it, so that a receiver can count losses.
    pub sequence: u32,
    pub object: ObjectId,
    /// The forward error correction (FEC) scheme with which the payload is coded.
    pub scheme: Scheme,
    /// The header's extensions, one after another.
    pub extensions: &'a [u8],
    /// The number of the source block that the symbol belongs to.
    pub block: u32,
    /// The symbol's id within its block.
    pub symbol: u32,
    pub payload: &'a [u8],
}

/// How a FLUTE object is cut into blocks and symbols, as EXT_FTI or an FDT gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transfer {
    /// The object's size in bytes as it is sent, after any compression.
    pub length: u64,
    pub symbol_size: u16,
    pub blocks: Blocks,
}

/// An object's forward error correction (FEC) parameters: its coding scheme, and how it is cut into
/// symbols. They come from the FDT, or from the header of a symbol.
pub type Fec = (Scheme, Transfer);

/// Returns how many of the 32 bits of the FEC payload id number the symbol. The others number its
/// block.
fn symbol_bits(scheme: Scheme) -> u32 {
    match scheme {
        Scheme::NoCode => 16,
        Scheme::RaptorQ => 24,
    }
}

impl<'a> FlutePacket<'a> {
    /// Whether the packet carries a piece of a file delivery table, and not a file's data.
    pub fn is_fdt(&self) -> bool {
        self.object.toi == 0
    }

    /// Whether the sequence number marks the packet as an extra, sent in an idle slot.
    pub fn is_extra(&self) -> bool {
        self.sequence & EXTRA != 0
    }

    /// Returns the first header extension of the type `wanted`, including its type and length
    /// bytes.
    pub(super) fn extension(&self, wanted: u8) -> Option<&'a [u8]> {
        let mut rest = self.extensions;
        loop {
            let [kind, words] = *rest.first_chunk()?;
            // From 128 on, an extension is one word and has no length.
            let words = if kind >= 128 { 1 } else { words.max(1) };
            let extension = rest.split_off(..4 * usize::from(words))?;
            if kind == wanted {
                return Some(extension);
            }
        }
    }

    /// Returns the id of the FDT instance that the packet belongs to, or `None` for an FDT without
    /// EXT_FDT. For a file's data, returns the id of the FDT in which lacecast would describe the
    /// file.
    pub fn fdt_instance(&self) -> Option<u32> {
        if !self.is_fdt() {
            return Some(fdt_instance(self.object.toi));
        }
        let word = self.extension(EXT_FDT)?.first_chunk()?;
        Some(fdt_instance(u32::from_be_bytes(*word).into()))
    }

    /// Returns how the packet's FDT is compressed, by EXT_CENC. `None` for an unknown encoding.
    pub(super) fn compression(&self) -> Option<Compression> {
        let id = self.extension(EXT_CENC).and_then(|word| word.get(1));
        Compression::from_id(id.copied().unwrap_or(0))
    }

    /// Returns the FEC parameters in the packet's header, or `None` if it has no usable EXT_FTI.
    pub fn fec(&self) -> Option<Fec> {
        Some((self.scheme, self.transfer()?))
    }

    /// Reads the object's length and layout from EXT_FTI. `None` if that is missing or not valid,
    /// and for RaptorQ in sub-blocks, which is not supported.
    pub(super) fn transfer(&self) -> Option<Transfer> {
        let fields: &[u8; 16] = self.extension(EXT_FTI)?.first_chunk()?;
        let short = |at: usize| u16::from_be_bytes([fields[at], fields[at + 1]]);
        let first_bits = u64::from_be_bytes(*fields[2..].first_chunk()?);
        let (length, symbol_size) = match self.scheme {
            Scheme::NoCode => (first_bits >> 16, short(10)),
            Scheme::RaptorQ => (first_bits >> 24, short(8)),
        };
        if symbol_size == 0 || self.scheme == Scheme::RaptorQ && short(11) > 1 {
            return None;
        }
        let symbols = length.div_ceil(symbol_size.into()).try_into().ok()?;
        let blocks = match self.scheme {
            Scheme::NoCode => {
                Blocks::up_to(u32::from_be_bytes(*fields.last_chunk()?).max(1), symbols)
            }
            Scheme::RaptorQ => Blocks {
                symbols,
                count: fields[10].max(1).into(),
            },
        };
        Some(Transfer {
            length,
            symbol_size,
            blocks,
        })
    }

    /// Appends the packet to `out` as a datagram, with a TSI and a TOI of 32 bits each.
    pub fn write(&self, out: &mut Vec<u8>) {
        let words = 4 + self.extensions.len() / 4;
        out.extend(VERSION_AND_FLAGS);
        out.extend([words as u8, self.scheme as u8]);
        out.extend(self.sequence.to_be_bytes());
        out.extend((self.object.tsi as u32).to_be_bytes());
        out.extend((self.object.toi as u32).to_be_bytes());
        out.extend_from_slice(self.extensions);
        out.extend((self.block << symbol_bits(self.scheme) | self.symbol).to_be_bytes());
        out.extend_from_slice(self.payload);
    }

    /// Parses a datagram. `None` if it is not FLUTE, is cut short, or has an unsupported FEC
    /// scheme.
    pub fn read(datagram: &'a [u8]) -> Option<Self> {
        Self::read_in(datagram, Scheme::from_id(*datagram.get(3)?)?)
    }

    /// For a datagram that `read` has rejected, returns its FEC encoding id if that was the only
    /// fault. `None` if the datagram is not FLUTE at all.
    pub fn unknown_scheme(datagram: &[u8]) -> Option<u8> {
        FlutePacket::read_in(datagram, Scheme::NoCode)?;
        datagram.get(3).copied()
    }

    /// Parses a datagram as if its FEC scheme were `scheme`, whatever its header says.
    fn read_in(datagram: &'a [u8], scheme: Scheme) -> Option<Self> {
        let [first @ 0x10..0x20, flags, words, _] = *datagram.first_chunk()? else {
            return None;
        };
        let (header, rest) = datagram.split_at_checked(4 * usize::from(words))?;
        let congestion_bytes = 4 + 4 * usize::from(first >> 2 & 3);
        let half_word = 2 * usize::from(flags >> 4 & 1);
        let (congestion, mut fields) = header.get(4..)?.split_at_checked(congestion_bytes)?;
        let mut number = |words: u8| {
            let bytes = fields.split_off(..4 * usize::from(words) + half_word)?;
            // A TOI can have 112 bits. Folded, those of a session still differ.
            let fold = |sum: u64, byte: &u8| sum.rotate_left(8) ^ u64::from(*byte);
            Some(bytes.iter().fold(0, fold))
        };
        let object = ObjectId {
            tsi: number(flags >> 7)?,
            toi: number(flags >> 5 & 3)?,
        };
        let (payload_id, payload) = rest.split_first_chunk()?;
        let payload_id = u32::from_be_bytes(*payload_id);
        let bits = symbol_bits(scheme);
        Some(Self {
            sequence: u32::from_be_bytes(*congestion.first_chunk()?),
            object,
            scheme,
            extensions: fields,
            block: payload_id >> bits,
            symbol: payload_id % (1 << bits),
            payload,
        })
    }
}
