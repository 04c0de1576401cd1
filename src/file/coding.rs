//! How a file is cut into parts, and which of them each of its broadcasts carries.

use serde::{Deserialize, Serialize};

use super::path::FilePath;
use super::risk::{self, Risk};
use crate::limits;
use crate::schedule::Window;
use crate::units::{Loss, Rate, SlotDuration};

/// Those of FLUTE, UDP and IPv6.
const HEADER_BYTES: u64 = 20 + 8 + 40;
/// A packet of an FDT has this many more bytes of header than one of data.
const FDT_EXTENSION_BYTES: usize = 20;
/// The most XML that describes a file, apart from its location, with room for a signature.
const FDT_BYTES: usize = 800;
/// The last packet of an FDT leaves at least this much of its slot for a signed slice of the roll.
pub const ROLL_BYTES: usize = 104;
/// Some receivers read only one block, and others keep no more than this of one.
const SINGLE_BLOCK_BYTES: u64 = 10 << 20;
const PLAIN_BLOCK_BYTES: u32 = 4 << 20;
/// Larger blocks need fewer spare symbols, and take longer to decode.
const CODED_BLOCK_BYTES: u32 = 12 << 20;
const CODED_BLOCK_SYMBOLS: u32 = 8_192;
/// The widths of RaptorQ's block number and symbol id.
const CODED_BLOCKS: u32 = 255;
pub const SYMBOL_IDS: u32 = 1 << 24;
/// What a receiver is taken to manage, in bytes a microsecond.
const DECODING_SPEED: u64 = 50;
const WRITING_SPEED: u64 = 100;

/// The shortest slot in which a channel stays within the rate.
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

/// That of a channel which is full of files.
pub fn rate_of(slot: SlotDuration, part_size: u16) -> Rate {
    Rate((packet_bits(part_size) * 1_000_000).div_ceil(slot.micros()))
}

fn packet_bits(part_size: u16) -> u64 {
    8 * (u64::from(part_size) + HEADER_BYTES)
}

/// The values are the FEC encoding ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scheme {
    NoCode = 0,
    RaptorQ = 6,
}

impl Scheme {
    pub fn from_id(id: u8) -> Option<Self> {
        [Self::NoCode, Self::RaptorQ]
            .into_iter()
            .find(|scheme| *scheme as u8 == id)
    }
}

/// Symbols shared out evenly among source blocks, the longer blocks first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Blocks {
    pub symbols: u32,
    pub count: u32,
}

impl Blocks {
    /// As few as there can be, of `longest` symbols at most.
    pub fn up_to(longest: u32, symbols: u32) -> Self {
        Self {
            symbols,
            count: symbols.div_ceil(longest).max(1),
        }
    }

    /// The block's first symbol, counted through the file.
    pub fn start(self, block: u32) -> u32 {
        block * (self.symbols / self.count) + block.min(self.symbols % self.count)
    }

    pub fn len(self, block: u32) -> u32 {
        self.start(block + 1) - self.start(block)
    }

    /// The block of a symbol that is counted through the file, and its id there.
    fn locate(self, symbol: u32) -> (u32, u32) {
        let longer = self.symbols % self.count;
        let block = match symbol.checked_sub(self.start(longer)) {
            None => symbol / self.len(0),
            Some(rest) => longer + rest / self.len(longer),
        };
        (block, symbol - self.start(block))
    }

    /// The block of the nth repair symbol, and which of that block's it is. The blocks take turns, so that a burst
    /// of loss falls on all alike.
    fn locate_repair(self, symbol: u64) -> (u32, u32) {
        let block = (symbol % u64::from(self.count)) as u32;
        let turn = symbol / u64::from(self.count) % u64::from(SYMBOL_IDS - self.len(block));
        (block, turn as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    /// This symbol of the FDT, which describes the file.
    Fdt(u32),
    Symbol {
        block: u32,
        id: u32,
    },
}

/// Any `parts` broadcasts in a row give a receiver the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coding {
    pub size: u64,
    pub part_size: u16,
    pub loss: Loss,
    /// These three are stored, so that a better estimate changes no file that is on air.
    pub parts: u32,
    pub fdt_parts: u32,
    /// How many packets one copy of the FDT takes. It is 1 unless parts are small.
    pub fdt_symbols: u32,
}

impl Coding {
    /// `size` and `part_size` are within their limits.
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

    /// For one that was read from outside.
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

    pub fn scheme(&self) -> Scheme {
        if self.loss == Loss::NONE || self.size == 0 {
            Scheme::NoCode
        } else {
            Scheme::RaptorQ
        }
    }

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

    /// The slots in which all parts must go out. The rest of the window is for the receiver to check and
    /// write the file: up to a fiftieth, or a quarter where many coded blocks become whole together.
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

    /// What the file's broadcast of this number carries.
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

    /// What the file's extra of this number carries. Extras go through the symbols backwards, so that those of a
    /// new version meet its scheduled ones halfway. With RaptorQ they have the source symbols once, which need no
    /// decoding, and then the repair symbols from the last id down.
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

    /// The FDTs are spread evenly over each round of `parts`. `place` gives the block and id of the nth symbol between them.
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
