//! From a file's bytes to the packet of each of its parts.

use std::time::Duration;

use raptorq::{ObjectTransmissionInformation, SourceBlockEncoder};

use super::fdt;
use super::packet::{FlutePacket, ObjectId, fdt_packets};
use crate::file::{Coding, File, Part, Scheme, fdt_instance};

pub struct Encoder {
    object: ObjectId,
    coding: Coding,
    fdt_packets: Vec<Vec<u8>>,
    symbols: Symbols,
}

enum Symbols {
    Plain(Vec<u8>),
    /// One for each block.
    Coded(Vec<SourceBlockEncoder>),
}

impl Encoder {
    /// For RaptorQ this takes a while. With no `tsi` the file has a session of its own, which is what
    /// lets other receivers follow many files at once.
    pub fn new(file: &File, bytes: Vec<u8>, slot_us: u64, tsi: Option<u32>) -> Self {
        let object = ObjectId {
            tsi: tsi.unwrap_or(file.id as u32).into(),
            toi: (file.object as u32).into(),
        };
        let window = Duration::from_micros(slot_us.saturating_mul(file.window.get().into()));
        let xml = fdt::write(file, object.toi, window);
        let symbol_size = match file.coding.fdt_symbols {
            // A version from before FDTs were cut up has one slot for it, however small its parts are.
            1 => xml.len(),
            _ => file.coding.fdt_symbol_size(),
        };
        Self {
            object,
            coding: file.coding,
            fdt_packets: fdt_packets(
                object.tsi,
                fdt_instance(file.object),
                xml.as_bytes(),
                symbol_size,
            ),
            symbols: match file.coding.scheme() {
                Scheme::NoCode => Symbols::Plain(bytes),
                Scheme::RaptorQ => Symbols::Coded(block_encoders(&file.coding, bytes)),
            },
        }
    }

    /// Appends the packet of the file's broadcast of this number.
    pub fn write(&self, broadcast: u64, out: &mut Vec<u8>) {
        let (block, id) = match self.coding.part(broadcast) {
            Part::Fdt(symbol) => return out.extend_from_slice(&self.fdt_packets[symbol as usize]),
            Part::Symbol { block, id } => (block, id),
        };
        let mut write = |payload: &[u8]| {
            let scheme = self.coding.scheme();
            FlutePacket {
                object: self.object,
                scheme,
                extensions: &[],
                block,
                symbol: id,
                payload,
            }
            .write(out);
        };
        let blocks = self.coding.blocks();
        match &self.symbols {
            Symbols::Plain(bytes) => {
                let mut symbols = bytes.chunks(self.coding.part_size.into());
                write(
                    symbols
                        .nth((blocks.start(block) + id) as usize)
                        .unwrap_or_default(),
                );
            }
            Symbols::Coded(encoders) => {
                write(encoders[block as usize].repair_packets(id - blocks.len(block), 1)[0].data())
            }
        }
    }
}

fn block_encoders(coding: &Coding, mut bytes: Vec<u8>) -> Vec<SourceBlockEncoder> {
    let blocks = coding.blocks();
    let part_size = usize::from(coding.part_size);
    bytes.resize(blocks.symbols as usize * part_size, 0);
    let mut encoders = Vec::new();
    for block in 0..blocks.count {
        let symbols = &bytes[blocks.start(block) as usize * part_size
            ..blocks.start(block + 1) as usize * part_size];
        let config =
            ObjectTransmissionInformation::new(symbols.len() as u64, coding.part_size, 1, 1, 1);
        encoders.push(SourceBlockEncoder::new(block as u8, &config, symbols));
    }
    encoders
}
