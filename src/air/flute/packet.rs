//! The header of a FLUTE packet. It is written in one shape, and read in any.

use crate::file::Scheme;

/// LCT version 1, then the flags for a TSI and a TOI of 32 bits each.
const VERSION_AND_FLAGS: [u8; 2] = [0x10, 0xa0];
const EXT_FTI: u8 = 64;
const EXT_FDT: u32 = 192;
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
    pub block: u32,
    pub symbol: u32,
    pub payload: &'a [u8],
}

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

    pub fn write(&self, out: &mut Vec<u8>) {
        self.write_with(&[], out);
    }

    /// An FDT instance that is one symbol. Only it has EXT_FTI: some receivers cannot join in mid-file if data has it too.
    pub fn write_fdt(tsi: u64, instance: u32, xml: &[u8], out: &mut Vec<u8>) {
        let mut extensions = Vec::with_capacity(20);
        extensions
            .extend((EXT_FDT << 24 | FLUTE_VERSION << 20 | instance & 0xf_ffff).to_be_bytes());
        extensions.extend([EXT_FTI, 4]);
        // 48 bits of transfer length and 16 reserved ones, the symbol's length, and the symbols in a block.
        extensions.extend(((xml.len() as u64) << 16).to_be_bytes());
        extensions.extend((xml.len() as u16).to_be_bytes());
        extensions.extend(1u32.to_be_bytes());
        let packet = FlutePacket {
            object: ObjectId { tsi, toi: 0 },
            scheme: Scheme::NoCode,
            block: 0,
            symbol: 0,
            payload: xml,
        };
        packet.write_with(&extensions, out);
    }

    fn write_with(&self, extensions: &[u8], out: &mut Vec<u8>) {
        let words = 4 + extensions.len() / 4;
        out.extend(VERSION_AND_FLAGS);
        out.extend([words as u8, self.scheme as u8]);
        // There is no congestion control.
        out.extend([0; 4]);
        out.extend((self.object.tsi as u32).to_be_bytes());
        out.extend((self.object.toi as u32).to_be_bytes());
        out.extend_from_slice(extensions);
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
            block: payload_id >> bits,
            symbol: payload_id % (1 << bits),
            payload,
        })
    }
}
