//! The header of a FLUTE packet. It is written in one shape, and read in any.

use serde::{Deserialize, Serialize};

use super::compression::Compression;
use crate::file::{Blocks, Scheme, fdt_instance};

/// LCT version 1, then the flags for a TSI and a TOI of 32 bits each.
const VERSION_AND_FLAGS: [u8; 2] = [0x10, 0xa0];
pub(super) const EXT_FTI: u8 = 64;
pub(super) const EXT_FDT: u8 = 192;
const EXT_CENC: u8 = 193;
/// A file's packets are numbered from 1 to this, and round again.
pub const SEQUENCE_NUMBERS: u32 = EXTRA - 1;
/// This bit of the number marks an extra.
pub(super) const EXTRA: u32 = 1 << 31;

/// A session's TSI, and an object's TOI. The TOI 0 is the FDT's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    pub tsi: u64,
    pub toi: u64,
}

#[derive(Debug, PartialEq)]
pub struct FlutePacket<'a> {
    /// The field for congestion control. Our transmitter numbers each file's packets in it, which shows the loss.
    pub sequence: u32,
    pub object: ObjectId,
    pub scheme: Scheme,
    /// The header's extensions, one after another.
    pub extensions: &'a [u8],
    pub block: u32,
    pub symbol: u32,
    pub payload: &'a [u8],
}

/// What EXT_FTI says of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transfer {
    pub length: u64,
    pub symbol_size: u16,
    pub blocks: Blocks,
}

/// The FEC parameters that a symbol can bring for its object.
pub type Fec = (Scheme, Transfer);

/// How many bits of the FEC payload id number the symbol. The others number its block.
fn symbol_bits(scheme: Scheme) -> u32 {
    match scheme {
        Scheme::NoCode => 16,
        Scheme::RaptorQ => 24,
    }
}

impl<'a> FlutePacket<'a> {
    pub fn is_fdt(&self) -> bool {
        self.object.toi == 0
    }

    pub fn is_extra(&self) -> bool {
        self.sequence & EXTRA != 0
    }

    /// The first extension of this type, with its type and length.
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

    /// For data, that of the FDT that our own transmitter would describe it in.
    pub fn fdt_instance(&self) -> Option<u32> {
        if !self.is_fdt() {
            return Some(fdt_instance(self.object.toi));
        }
        let word = self.extension(EXT_FDT)?.first_chunk()?;
        Some(fdt_instance(u32::from_be_bytes(*word).into()))
    }

    pub(super) fn compression(&self) -> Option<Compression> {
        let id = self.extension(EXT_CENC).and_then(|word| word.get(1));
        Compression::from_id(id.copied().unwrap_or(0))
    }

    pub fn fec(&self) -> Option<Fec> {
        Some((self.scheme, self.transfer()?))
    }

    /// `None` without EXT_FTI, and for RaptorQ in sub-blocks, which is not supported.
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

    /// `None` for a datagram that is foreign, cut, or of another FEC scheme.
    pub fn read(datagram: &'a [u8]) -> Option<Self> {
        Self::read_in(datagram, Scheme::from_id(*datagram.get(3)?)?)
    }

    /// The FEC encoding id of a datagram that `read` has refused for that alone.
    pub fn unknown_scheme(datagram: &[u8]) -> Option<u8> {
        FlutePacket::read_in(datagram, Scheme::NoCode)?;
        datagram.get(3).copied()
    }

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
