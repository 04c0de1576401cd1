//! Putting an FDT instance together from its packets.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::packet::{FlutePacket, Transfer};
use crate::file::Blocks;
use crate::limits;

/// What keeping one symbol costs beside its bytes, with its share of an instance.
const SYMBOL_COST: usize = 512;

/// The instances that are partly here.
#[derive(Default)]
pub struct Instances {
    /// By TSI, instance id and shape.
    partial: BTreeMap<(u64, Option<u32>, Transfer), Partial>,
    cost: usize,
    packets: u64,
}

#[derive(Default)]
struct Partial {
    symbols: BTreeMap<u32, Box<[u8]>>,
    cost: usize,
    /// The count of packets when its last one came.
    last_packet: u64,
}

impl Instances {
    /// Takes a packet of an FDT. Returns the whole FDT if the packet was the last that it lacked.
    pub fn hear<'a>(&mut self, packet: &FlutePacket<'a>) -> Option<Cow<'a, [u8]>> {
        let length = packet.payload.len() as u64;
        let Some(transfer) = packet.transfer().filter(|whole| whole.length > length) else {
            return Some(packet.payload.into());
        };
        let (number, symbols) = place(packet, transfer)?;
        if self.cost > limits::PARTIAL_FDT_BYTES {
            self.drop_older_half();
        }
        let key = (packet.object.tsi, packet.fdt_instance(), transfer);
        let partial = self.partial.entry(key).or_default();
        self.packets += 1;
        partial.last_packet = self.packets;
        if partial
            .symbols
            .insert(number, packet.payload.into())
            .is_none()
        {
            partial.cost += packet.payload.len() + SYMBOL_COST;
            self.cost += packet.payload.len() + SYMBOL_COST;
        }
        if partial.symbols.len() < symbols as usize {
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

/// The symbol's number through the instance, and how many there are. `None` if it does not belong there.
fn place(packet: &FlutePacket, transfer: Transfer) -> Option<(u32, u32)> {
    let size = u64::from(transfer.symbol_size);
    if transfer.length > limits::FDT_BYTES || size == 0 || transfer.longest_block == 0 {
        return None;
    }
    let symbols = transfer.length.div_ceil(size) as u32;
    let blocks = Blocks::up_to(transfer.longest_block, symbols);
    if packet.block >= blocks.count || packet.symbol >= blocks.len(packet.block) {
        return None;
    }
    let number = blocks.start(packet.block) + packet.symbol;
    let expected = size.min(transfer.length - u64::from(number) * size);
    (packet.payload.len() as u64 == expected).then_some((number, symbols))
}
