//! The header of a FLUTE packet. It is written in one shape, and read in any.

use crate::file::{Scheme, fdt_instance};

/// LCT version 1, then the flags for a TSI and a TOI of 32 bits each.
const VERSION_AND_FLAGS: [u8; 2] = [0x10, 0xa0];
const EXT_FTI: u8 = 64;
const EXT_FDT: u8 = 192;
const FLUTE_VERSION: u32 = 1;

/// A session's TSI, and an object's TOI. The TOI 0 is the FDT's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub tsi: u64,
    pub toi: u64,
}

#[derive(Debug, PartialEq)]
pub struct FlutePacket<'a> {
    pub object: ObjectId,
    pub scheme: Scheme,
    /// The header's extensions, one after another.
    pub extensions: &'a [u8],
    pub block: u32,
    pub symbol: u32,
    pub payload: &'a [u8],
}

/// What EXT_FTI says of an object in Compact No-Code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transfer {
    pub length: u64,
    pub symbol_size: u16,
    pub longest_block: u32,
}

/// How many bits of the FEC payload id number the symbol. The others number its block.
fn symbol_bits(scheme: Scheme) -> u32 {
    match scheme {
        Scheme::NoCode => 16,
        Scheme::RaptorQ => 24,
    }
}

/// The packets of an FDT instance, in one block. Only they have EXT_FTI: some receivers cannot join in
/// mid-file if data has it too.
pub fn fdt_packets(tsi: u64, instance: u32, xml: &[u8], symbol_size: usize) -> Vec<Vec<u8>> {
    let symbols = xml.chunks(symbol_size);
    let mut extensions = Vec::with_capacity(20);
    let first_word = u32::from(EXT_FDT) << 24 | FLUTE_VERSION << 20 | instance;
    extensions.extend(first_word.to_be_bytes());
    extensions.extend([EXT_FTI, 4]);
    // 48 bits of transfer length and 16 reserved ones, the symbol's length, and the symbols in a block.
    extensions.extend(((xml.len() as u64) << 16).to_be_bytes());
    extensions.extend((symbol_size.min(xml.len()) as u16).to_be_bytes());
    extensions.extend((symbols.len() as u32).to_be_bytes());
    let mut packets = Vec::with_capacity(symbols.len());
    for (payload, symbol) in symbols.zip(0..) {
        let packet = FlutePacket {
            object: ObjectId { tsi, toi: 0 },
            scheme: Scheme::NoCode,
            extensions: &extensions,
            block: 0,
            symbol,
            payload,
        };
        let mut bytes = Vec::with_capacity(40 + payload.len());
        packet.write(&mut bytes);
        packets.push(bytes);
    }
    packets
}

impl<'a> FlutePacket<'a> {
    pub fn is_fdt(&self) -> bool {
        self.object.toi == 0
    }

    /// The first extension of this type, with its type and length.
    fn extension(&self, wanted: u8) -> Option<&'a [u8]> {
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

    pub fn fdt_instance(&self) -> Option<u32> {
        let word = self.extension(EXT_FDT)?.first_chunk()?;
        Some(fdt_instance(u32::from_be_bytes(*word).into()))
    }

    pub fn transfer(&self) -> Option<Transfer> {
        let fields = self.extension(EXT_FTI)?.get(2..)?;
        let (length, fields) = fields.split_first_chunk()?;
        let (symbol_size, fields) = fields.split_first_chunk()?;
        (self.scheme == Scheme::NoCode).then_some(Transfer {
            length: u64::from_be_bytes(*length) >> 16,
            symbol_size: u16::from_be_bytes(*symbol_size),
            longest_block: u32::from_be_bytes(*fields.first_chunk()?),
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let words = 4 + self.extensions.len() / 4;
        out.extend(VERSION_AND_FLAGS);
        out.extend([words as u8, self.scheme as u8]);
        // There is no congestion control.
        out.extend([0; 4]);
        out.extend((self.object.tsi as u32).to_be_bytes());
        out.extend((self.object.toi as u32).to_be_bytes());
        out.extend_from_slice(self.extensions);
        out.extend((self.block << symbol_bits(self.scheme) | self.symbol).to_be_bytes());
        out.extend_from_slice(self.payload);
    }

    /// `None` for a datagram that is foreign, cut, or of another FEC scheme.
    pub fn read(datagram: &'a [u8]) -> Option<Self> {
        let [first, flags, words, codepoint] = *datagram.first_chunk()?;
        let scheme = Scheme::from_id(codepoint).filter(|_| first >> 4 == 1)?;
        let (header, rest) = datagram.split_at_checked(4 * usize::from(words))?;
        let congestion_bytes = 4 + 4 * usize::from(first >> 2 & 3);
        let half_word = 2 * usize::from(flags >> 4 & 1);
        let mut fields = header.get(4 + congestion_bytes..)?;
        let mut number = |words: u8| {
            let bytes = fields.split_off(..4 * usize::from(words) + half_word)?;
            bytes.iter().try_fold(0u64, |sum, byte| {
                Some(sum.checked_mul(256)? + u64::from(*byte))
            })
        };
        let object = ObjectId {
            tsi: number(flags >> 7)?,
            toi: number(flags >> 5 & 3)?,
        };
        let (payload_id, payload) = rest.split_first_chunk()?;
        let payload_id = u32::from_be_bytes(*payload_id);
        let bits = symbol_bits(scheme);
        Some(Self {
            object,
            scheme,
            extensions: fields,
            block: payload_id >> bits,
            symbol: payload_id % (1 << bits),
            payload,
        })
    }
}
