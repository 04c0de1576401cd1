//! Putting an FDT instance together from its packets.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Read;

use super::compression::Compression;
use super::packet::{FlutePacket, Transfer};
use crate::limits;

/// The bytes of memory charged for keeping one symbol, on top of its length. This includes a share
/// of its FDT's bookkeeping.
const SYMBOL_COST: usize = 512;

/// Reassembles FDT instances (file delivery tables) that span several packets. Memory is bounded:
/// over the limit, the half of the incomplete FDTs that have waited longest for a packet is
/// dropped.
#[derive(Default)]
pub struct FdtReassembler {
    /// The incomplete FDTs, by TSI, instance id, and length and layout.
    partial: BTreeMap<(u64, Option<u32>, Transfer), PartialFdt>,
    /// The bytes of memory charged for all incomplete FDTs.
    cost: usize,
    /// How many packets have been stored so far. The count serves as a clock for the FDTs' ages.
    packets: u64,
}

/// The symbols received so far of one FDT that spans several packets.
#[derive(Default)]
struct PartialFdt {
    symbols: BTreeMap<u32, Box<[u8]>>,
    /// The bytes of memory charged for this FDT's symbols.
    cost: usize,
    /// The value of `FdtReassembler::packets` when this FDT's latest packet came.
    last_packet: u64,
}

impl FdtReassembler {
    /// Handles one packet of an FDT. If that completes the FDT, returns its XML, decompressed.
    pub fn hear<'a>(&mut self, packet: &FlutePacket<'a>) -> Option<Cow<'a, [u8]>> {
        let sent = self.join(packet)?;
        let compression = packet.compression()?;
        if compression == Compression::None {
            return Some(sent);
        }
        let mut xml = Vec::new();
        let mut inflated = compression.inflate(&*sent).take(limits::FDT_BYTES);
        // XML that is cut short does not parse, and the caller reports it as damaged.
        inflated.read_to_end(&mut xml).ok();
        Some(xml.into())
    }

    /// Handles one packet of an FDT. If that completes the FDT, returns its bytes as they were
    /// sent, which may be compressed.
    pub fn join<'a>(&mut self, packet: &FlutePacket<'a>) -> Option<Cow<'a, [u8]>> {
        let Some(transfer) = packet.transfer() else {
            return Some(packet.payload.into());
        };
        let (number, symbol) = source_symbol(packet, transfer)?;
        if transfer.blocks.symbols == 1 {
            return Some(symbol.into());
        }
        if self.cost > limits::PARTIAL_FDT_BYTES {
            self.drop_older_half();
        }
        let key = (packet.object.tsi, packet.fdt_instance(), transfer);
        let partial = self.partial.entry(key).or_default();
        self.packets += 1;
        partial.last_packet = self.packets;
        if partial.symbols.insert(number, symbol.into()).is_none() {
            partial.cost += symbol.len() + SYMBOL_COST;
            self.cost += symbol.len() + SYMBOL_COST;
        }
        if partial.symbols.len() < transfer.blocks.symbols as usize {
            return None;
        }
        let whole = self.partial.remove(&key)?;
        self.cost -= whole.cost;
        Some(whole.symbols.into_values().flatten().collect())
    }

    /// Frees memory by dropping the half of the incomplete FDTs that have waited longest for a
    /// packet.
    fn drop_older_half(&mut self) {
        let mut ages: Vec<_> = self.partial.values().map(|one| one.last_packet).collect();
        ages.sort_unstable();
        let middle = ages[ages.len() / 2];
        self.partial.retain(|_, one| one.last_packet > middle);
        self.cost = self.partial.values().map(|one| one.cost).sum();
    }
}

/// Returns the index of a packet's symbol within the whole FDT, and its bytes without padding.
/// `None` for a symbol that does not fit the FDT, and for a repair symbol, which is not worth
/// decoding since an FDT comes round again soon.
fn source_symbol<'a>(packet: &FlutePacket<'a>, transfer: Transfer) -> Option<(u32, &'a [u8])> {
    let blocks = transfer.blocks;
    let is_source = packet.block < blocks.count && packet.symbol < blocks.len(packet.block);
    if transfer.length > limits::FDT_BYTES || !is_source {
        return None;
    }
    let number = blocks.start(packet.block) + packet.symbol;
    let size = u64::from(transfer.symbol_size);
    let length = size.min(transfer.length - u64::from(number) * size);
    Some((number, packet.payload.get(..length as usize)?))
}
