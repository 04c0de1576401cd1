//! How a file is cut into parts, and which of them each of its broadcasts carries.

use serde::{Deserialize, Serialize};

use super::path::FilePath;
use super::risk::{self, Risk};
use crate::limits;
use crate::schedule::Window;
use crate::units::{Loss, Rate, SlotDuration};

/// The bytes of the FLUTE, UDP and IPv6 headers of one data packet.
const HEADER_BYTES: u64 = 20 + 8 + 40;
/// How many more bytes of header an FDT packet has than a data packet.
const FDT_EXTENSION_BYTES: usize = 20;
/// The most bytes of XML that describe a file in its FDT, without its location, and with room for a
/// signature.
const FDT_BYTES: usize = 800;
/// The bytes that an FDT's last packet leaves free, at least, for a signed slice of the roll (the
/// list of all files on air).
pub const ROLL_BYTES: usize = 104;
/// The largest file that goes out as one source block when it has no error correction. Some
/// receivers read only one block, and others keep no more than this of a block.
const SINGLE_BLOCK_BYTES: u64 = 10 << 20;
/// The most bytes in a source block of a file that has no error correction and is too large for a
/// single block.
const PLAIN_BLOCK_BYTES: u32 = 4 << 20;
/// The preferred limit on the bytes of a RaptorQ block. Larger blocks need fewer spare symbols, but
/// take longer to decode.
const CODED_BLOCK_BYTES: u32 = 12 << 20;
/// The preferred limit on the source symbols of a RaptorQ block.
const CODED_BLOCK_SYMBOLS: u32 = 8_192;
/// The most blocks that a RaptorQ file can have, because the block number has 8 bits.
const CODED_BLOCKS: u32 = 255;
/// How many symbol ids a RaptorQ block has, because the id has 24 bits.
pub const SYMBOL_IDS: u32 = 1 << 24;
/// How fast a receiver is assumed to decode RaptorQ, in bytes per microsecond.
const DECODING_SPEED: u64 = 50;
/// How fast a receiver is assumed to check and write a file, in bytes per microsecond.
const WRITING_SPEED: u64 = 100;

/// Returns the shortest slot duration at which a channel, sending one part with its headers in each
/// slot, stays within `rate`. Fails if the rate is too high or too low for any slot.
pub fn slot_at_rate(rate: Rate, part_size: u16) -> Result<SlotDuration, String> {
    match packet_bits(part_size) * 1_000_000 {
        most if rate.0 > most => Err(format!(
            "a channel cannot be faster than {}; use several",
            Rate(most)
        )),
        bits => SlotDuration::from_micros(bits.div_ceil(rate.0))
            .map_err(|why| format!("{rate} is too slow: {why}")),
    }
}

/// Returns the bit rate of a channel that sends a full part in every slot, headers included.
pub fn rate_of(slot: SlotDuration, part_size: u16) -> Rate {
    Rate((packet_bits(part_size) * 1_000_000).div_ceil(slot.micros()))
}

/// Returns the size in bits of an IP packet that carries one full part.
fn packet_bits(part_size: u16) -> u64 {
    8 * (u64::from(part_size) + HEADER_BYTES)
}

/// A file's forward error correction (FEC) scheme. The values are FLUTE's FEC encoding ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scheme {
    /// No error correction: the file's bytes go out as they are.
    NoCode = 0,
    /// The RaptorQ fountain code, which lets a receiver make up for lost packets.
    RaptorQ = 6,
}

impl Scheme {
    /// Returns the scheme with this FEC encoding id, or `None` if it is not supported.
    pub fn from_id(id: u8) -> Option<Self> {
        [Self::NoCode, Self::RaptorQ]
            .into_iter()
            .find(|scheme| *scheme as u8 == id)
    }
}

/// The division of a file's symbols into FLUTE source blocks: as evenly as possible, with the
/// longer blocks first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Blocks {
    /// The number of source symbols in the whole file.
    pub symbols: u32,
    /// The number of blocks, at least 1.
    pub count: u32,
}

impl Blocks {
    /// Divides `symbols` symbols into the fewest blocks that have at most `longest` symbols each.
    pub fn up_to(longest: u32, symbols: u32) -> Self {
        Self {
            symbols,
            count: symbols.div_ceil(longest).max(1),
        }
    }

    /// Returns the index, within the whole file, of a block's first symbol.
    pub fn start(self, block: u32) -> u32 {
        block * (self.symbols / self.count) + block.min(self.symbols % self.count)
    }

    /// Returns the number of source symbols in a block.
    pub fn len(self, block: u32) -> u32 {
        self.start(block + 1) - self.start(block)
    }

    /// Converts a source symbol's index within the file to its block and its id within that block.
    fn locate(self, symbol: u32) -> (u32, u32) {
        let longer = self.symbols % self.count;
        let block = match symbol.checked_sub(self.start(longer)) {
            None => symbol / self.len(0),
            Some(rest) => longer + rest / self.len(longer),
        };
        (block, symbol - self.start(block))
    }

    /// Converts a repair symbol's number within the file to its block and its index among that
    /// block's repair symbols. The blocks take turns, so that a burst of loss falls on all alike.
    fn locate_repair(self, symbol: u64) -> (u32, u32) {
        let block = (symbol % u64::from(self.count)) as u32;
        let turn = symbol / u64::from(self.count) % u64::from(SYMBOL_IDS - self.len(block));
        (block, turn as u32)
    }
}

/// The content of one packet of a file: a piece of its FDT, or a symbol of its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    /// The piece with this index of the FDT, the table that describes the file.
    Fdt(u32),
    /// The data symbol with this `id` in the source block `block`.
    Symbol { block: u32, id: u32 },
}

/// How a file is cut into packets, and how many of them each window must hold. Any `parts` of the
/// file's packets in a row give a receiver the file.
///
/// The three counts are stored and never computed again, so that a better estimate changes no file
/// that is on air.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coding {
    /// The file's size on air in bytes, after any compression.
    pub size: u64,
    /// How many bytes of the file one packet carries.
    pub part_size: u16,
    /// The share of packets that a receiver may lose and still get the file in one window.
    pub loss: Loss,
    /// How many packets each window must hold, with the FDTs and the spare symbols for loss.
    pub parts: u32,
    /// How many of the `parts` carry the FDT.
    pub fdt_parts: u32,
    /// How many packets one copy of the FDT takes. It is 1 unless parts are small.
    pub fdt_symbols: u32,
}

impl Coding {
    /// Computes how many packets a file needs in each window to bear `loss` at the given `risk`.
    /// The caller must have checked `size` and `part_size` against their limits.
    pub fn new(path: &FilePath, size: u64, part_size: u16, loss: Loss, risk: Risk) -> Self {
        let mut coding = Self {
            size,
            part_size,
            loss,
            parts: 0,
            fdt_parts: 0,
            fdt_symbols: 0,
        };
        let fdt_bytes = FDT_BYTES + path.location().len() + ROLL_BYTES;
        coding.fdt_symbols = fdt_bytes.div_ceil(coding.fdt_symbol_size()) as u32;
        coding.fdt_parts = coding.fdt_symbols;
        if loss != Loss::NONE {
            coding.fdt_parts *= risk::copies_needed(coding.fdt_symbols, loss.share(), risk);
        }
        let blocks = coding.blocks();
        let symbols = match coding.scheme() {
            // Some receivers finish an empty file only on an empty symbol that follows its FDT.
            Scheme::NoCode if size == 0 => {
                coding.fdt_parts *= 2;
                coding.fdt_parts
            }
            Scheme::NoCode => blocks.symbols,
            Scheme::RaptorQ => {
                blocks.count * risk::symbols_needed(blocks.len(0), blocks.count, loss.share(), risk)
            }
        };
        coding.parts = symbols + coding.fdt_parts;
        coding
    }

    /// Whether the fields are within their limits and consistent. Check this on any coding that was
    /// read from the store or the network.
    pub fn is_sound(&self) -> bool {
        self.size <= limits::FILE_SIZE
            && limits::PART_SIZES.contains(&self.part_size)
            && (1..=self.fdt_parts).contains(&self.fdt_symbols)
            && self.fdt_parts < self.parts
    }

    /// How many bytes of an FDT a slot has room for.
    pub fn fdt_symbol_size(&self) -> usize {
        usize::from(self.part_size) - FDT_EXTENSION_BYTES
    }

    /// Returns the file's error correction: RaptorQ if it allows for loss and is not empty, or else
    /// none.
    pub fn scheme(&self) -> Scheme {
        if self.loss == Loss::NONE || self.size == 0 {
            Scheme::NoCode
        } else {
            Scheme::RaptorQ
        }
    }

    /// Returns how the file's symbols are divided into source blocks.
    pub fn blocks(&self) -> Blocks {
        let part_size = u32::from(self.part_size);
        let symbols = self.size.div_ceil(part_size.into()) as u32;
        let longest = match self.scheme() {
            Scheme::NoCode if self.size <= SINGLE_BLOCK_BYTES => u16::MAX.into(),
            Scheme::NoCode => PLAIN_BLOCK_BYTES / part_size,
            Scheme::RaptorQ => CODED_BLOCK_SYMBOLS
                .min(CODED_BLOCK_BYTES / part_size)
                .max(symbols.div_ceil(CODED_BLOCKS)),
        };
        Blocks::up_to(longest, symbols)
    }

    /// Returns the number of slots within which all parts must go out. The rest of the window is
    /// for the receiver to check and write the file: up to a fiftieth, or a quarter where several
    /// RaptorQ blocks must be decoded together.
    pub fn span(&self, window: Window, slot: SlotDuration) -> u32 {
        let is_slow = self.scheme() == Scheme::RaptorQ && self.blocks().count > 1;
        let (speed, part_of_window) = if is_slow {
            (DECODING_SPEED, 4)
        } else {
            (WRITING_SPEED, 50)
        };
        let finishing = (self.size / speed / slot.micros()) as u32;
        window.get() - finishing.min(window.get() / part_of_window)
    }

    /// Returns the part that the file's scheduled packet number `broadcast` carries.
    /// `File::broadcast` gives that number.
    pub fn part(&self, broadcast: u64) -> Part {
        self.interleave_fdts(broadcast, |symbol, blocks| match self.scheme() {
            Scheme::NoCode => blocks.locate((symbol % u64::from(blocks.symbols)) as u32),
            // Every symbol is a repair symbol.
            Scheme::RaptorQ => {
                let (block, turn) = blocks.locate_repair(symbol);
                (block, blocks.len(block) + turn)
            }
        })
    }

    /// Returns the part that the file's extra packet of this `number` carries. Extras are the
    /// packets that fill idle slots.
    ///
    /// Extras go through the symbols backwards, so that those of a new version meet its scheduled
    /// packets halfway. With RaptorQ they carry the source symbols once, which need no decoding,
    /// and then the repair symbols from the last id down.
    pub fn extra_part(&self, number: u64) -> Part {
        self.interleave_fdts(number, |symbol, blocks| {
            let source = u64::from(blocks.symbols);
            if self.scheme() == Scheme::NoCode || symbol < source {
                return blocks.locate((source - 1 - symbol % source) as u32);
            }
            let (block, turn) = blocks.locate_repair(symbol - source);
            (block, SYMBOL_IDS - 1 - turn)
        })
    }

    /// Returns the part for packet `number`, with the FDT packets spread evenly over each run of
    /// `parts` packets. `place` gives the block and id of the nth data symbol between them.
    fn interleave_fdts(&self, number: u64, place: impl Fn(u64, Blocks) -> (u32, u32)) -> Part {
        let (parts, fdts) = (u64::from(self.parts), u64::from(self.fdt_parts));
        let (round, turn) = (number / parts, number % parts);
        let fdts_before = |turn: u64| (turn * fdts).div_ceil(parts);
        if fdts_before(turn + 1) > fdts_before(turn) {
            return Part::Fdt(fdts_before(turn) as u32 % self.fdt_symbols);
        }
        let (block, id) = match self.size {
            0 => (0, 0),
            _ => place(
                round * (parts - fdts) + turn - fdts_before(turn),
                self.blocks(),
            ),
        };
        Part::Symbol { block, id }
    }
}
