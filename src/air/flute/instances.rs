//! Putting an FDT instance together from its packets.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Read;

use super::compression::Compression;
use super::packet::{FlutePacket, Transfer};
use crate::limits;

/// What keeping one symbol costs beside its bytes, with its share of an instance.
const SYMBOL_COST: usize = 512;

/// The instances that are partly here.
#[derive(Default)]
pub struct Instances {
    /// By TSI, instance id and shape.
    partial: BTreeMap<(u64, Option<u32>, Transfer), PartialFdt>,
    cost: usize,
    packets: u64,
}

#[derive(Default)]
struct PartialFdt {
    symbols: BTreeMap<u32, Box<[u8]>>,
    cost: usize,
    /// The count of packets when its last one came.
    last_packet: u64,
}

impl Instances {
    /// Takes a packet of an FDT. Returns the whole FDT if the packet was the last that it lacked.
    pub fn hear<'a>(&mut self, packet: &FlutePacket<'a>) -> Option<Cow<'a, [u8]>> {
        let sent = self.join(packet)?;
        let compression = packet.compression()?;
        if compression == Compression::None {
            return Some(sent);
        }
        let mut xml = Vec::new();
        let mut inflated = compression.inflate(&*sent).take(limits::FDT_BYTES);
        // What is cut short is no FDT, and is reported as damaged.
        inflated.read_to_end(&mut xml).ok();
        Some(xml.into())
    }

    /// Like `hear`, but gives the FDT as it was sent, compressed or not.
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

    fn drop_older_half(&mut self) {
        let mut ages: Vec<_> = self.partial.values().map(|one| one.last_packet).collect();
        ages.sort_unstable();
        let middle = ages[ages.len() / 2];
        self.partial.retain(|_, one| one.last_packet > middle);
        self.cost = self.partial.values().map(|one| one.cost).sum();
    }
}

/// The symbol's number through the instance, and its bytes with no padding. `None` for a repair symbol, since an
/// FDT comes round again soon, and for one that does not belong to the instance.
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
