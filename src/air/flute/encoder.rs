//! From a file's bytes to the packet of each of its parts.

use std::time::Duration;

use raptorq::{ObjectTransmissionInformation, SourceBlockEncoder};

use super::description::Version;
use super::fdt::Fdt;
use super::packet::{EXTRA, FlutePacket, ObjectId, SEQUENCE_NUMBERS};
use crate::air::signing::Signer;
use crate::file::{Coding, File, Part, Scheme};

/// The settings of a transmitter's broadcast that all its files share: the service's id, the slot
/// timing, the FLUTE session and the signing key.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// The service's random id, by which receivers tell one service's files from another's.
    pub broadcast: u32,
    /// The Unix time, in microseconds, at which slot 0 started.
    pub epoch_us: u64,
    pub slot_us: u64,
    /// The id of the one FLUTE session that all files share. With `None`, each file has a session
    /// of its own, which lets other FLUTE receivers follow many files at once.
    pub tsi: Option<u32>,
    /// True if the transmitter fills idle slots. A RaptorQ file then keeps its source bytes, which
    /// its first extras carry.
    pub has_extras: bool,
    pub signer: Option<&'static Signer>,
}

impl Origin {
    /// Returns the Unix time, in microseconds, at which `slot` starts.
    pub fn unix_us(&self, slot: u64) -> u64 {
        self.epoch_us
            .saturating_add(slot.saturating_mul(self.slot_us))
    }
}

/// Makes the FLUTE packets of one version of a file, by number and in any order.
pub struct Encoder {
    object: ObjectId,
    coding: Coding,
    fdt: Fdt,
    /// The file's bytes, or empty if only RaptorQ repair symbols are sent.
    source: Vec<u8>,
    /// The RaptorQ encoder of each block, or empty if the file is sent uncoded.
    repair: Vec<SourceBlockEncoder>,
}

/// A packet's number among those of one version of a file. Scheduled packets and extras (packets in
/// idle slots) are counted apart.
#[derive(Clone, Copy)]
pub enum Number {
    Scheduled(u64),
    Extra(u64),
}

impl Number {
    /// Returns the number, whether it is a scheduled packet's or an extra's.
    pub fn get(self) -> u64 {
        let (Self::Scheduled(number) | Self::Extra(number)) = self;
        number
    }
}

impl Encoder {
    /// Makes the encoder of a file from its bytes as they are sent. For RaptorQ this takes a while.
    pub fn new(file: &File, mut bytes: Vec<u8>, origin: &Origin) -> Self {
        let object = ObjectId {
            tsi: origin.tsi.unwrap_or(file.id as u32).into(),
            toi: file.toi().into(),
        };
        let window = Duration::from_micros(origin.slot_us.saturating_mul(file.window.get().into()));
        let version = Version {
            broadcast: origin.broadcast,
            start_us: origin.unix_us(file.first_slot.0),
        };
        let mut repair = Vec::new();
        if file.coding.scheme() == Scheme::RaptorQ {
            repair = block_encoders(&file.coding, &mut bytes);
            if !origin.has_extras {
                bytes = Vec::new();
            }
        }
        Self {
            object,
            coding: file.coding,
            fdt: Fdt::for_file(file, object, window, version, origin.signer),
            source: bytes,
            repair,
        }
    }

    /// Appends the file's packet of this `number` to `out`. For a packet of the FDT, `extend` is
    /// told how many bytes of the slot are left, and may fill them with header extensions.
    pub fn write(
        &self,
        number: Number,
        extend: impl FnOnce(usize, &mut Vec<u8>),
        out: &mut Vec<u8>,
    ) {
        let (part, mark) = match number {
            Number::Scheduled(number) => (self.coding.part(number), 0),
            Number::Extra(number) => (self.coding.extra_part(number), EXTRA),
        };
        let sequence = mark + 1 + (number.get() % u64::from(SEQUENCE_NUMBERS)) as u32;
        let (block, id) = match part {
            Part::Fdt(symbol) => {
                let taken = self.fdt.payload(symbol).len();
                let room = self.coding.fdt_symbol_size().saturating_sub(taken);
                return self
                    .fdt
                    .write(symbol, sequence, |header| extend(room, header), out);
            }
            Part::Symbol { block, id } => (block, id),
        };
        let mut write = |payload: &[u8]| {
            let packet = FlutePacket {
                sequence,
                object: self.object,
                scheme: self.coding.scheme(),
                extensions: &[],
                block,
                symbol: id,
                payload,
            };
            packet.write(out);
        };
        let blocks = self.coding.blocks();
        match (
            self.repair.get(block as usize),
            id.checked_sub(blocks.len(block)),
        ) {
            (Some(encoder), Some(turn)) => write(encoder.repair_packets(turn, 1)[0].data()),
            _ => {
                let mut symbols = self.source.chunks(self.coding.part_size.into());
                write(
                    symbols
                        .nth((blocks.start(block) + id) as usize)
                        .unwrap_or_default(),
                );
            }
        }
    }
}

/// Builds a RaptorQ encoder for each block of a file, after padding `bytes` to whole symbols.
fn block_encoders(coding: &Coding, bytes: &mut Vec<u8>) -> Vec<SourceBlockEncoder> {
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
