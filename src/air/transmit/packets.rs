//! Making the packet of a page, of a file's part, or of the roll alone.

use super::entry::Entry;
use super::roll::Roll;
use super::signed_slices::SignedSlices;
use crate::air::flute::roll::{AUTH_BYTES, Slice};
use crate::air::flute::{Fdt, Number, Origin};
use crate::air::packet::Packet;
use crate::air::signing::Signer;
use crate::file::ROLL_BYTES;
use crate::schedule::Slot;

/// A roll that is owed is called in an idle slot once no FDT has carried it for this long.
const CALL_US: u64 = 500_000;

#[derive(Default)]
pub struct Packets {
    slot_us: u64,
    /// The timetable is right for good up to this slot.
    pub final_through: Option<u64>,
    /// Set if the service has had a file, and this transmitter knows them all, and so may call the roll.
    pub caller: Option<Origin>,
    /// The first slot in which the roll may be called with no file's FDT.
    pub call_slot: u64,
    pub signer: Option<&'static Signer>,
    signed_slices: SignedSlices,
    /// Where a FLUTE packet is made.
    flute: Vec<u8>,
}

impl Packets {
    pub fn new(slot_us: u64) -> Self {
        Self {
            slot_us,
            ..Self::default()
        }
    }

    pub fn owes_call(&self, roll: &Roll) -> bool {
        self.caller.is_some() && self.final_through.is_some() && roll.is_owed()
    }

    /// Appends the roll's next slice to a header, if that may be done and there is room.
    fn call(&mut self, roll: &mut Roll, slot: u64, room: usize, header: &mut Vec<u8>) {
        let most = Slice::capacity(room.saturating_sub(self.signer.map_or(0, |_| AUTH_BYTES)));
        if let Some((origin, final_through)) = self.caller.zip(self.final_through)
            && most > 0
        {
            // A transmitter that has lost its server knows of no file that started after its last final slot.
            let time_ms = origin.unix_us(slot.min(final_through)) / 1_000;
            let slice = roll.next_slice(most, slot, &origin, time_ms);
            match self.signer {
                Some(signer) => self
                    .signed_slices
                    .write(signer, slice, roll.changes, header),
                None => slice.write(header),
            }
            self.call_slot = slot + CALL_US.div_ceil(self.slot_us);
        }
    }

    /// The packet that the schedule gives the page in this slot, or else its `extra` of this number and channel.
    /// `None` for a file whose bytes have not come.
    pub fn of<'a>(
        &'a mut self,
        entry: &'a Entry,
        slot: u64,
        extra: Option<(u64, u32)>,
        roll: &mut Roll,
    ) -> Option<Packet<'a>> {
        let mut packet = Packet {
            channel: extra.map_or(entry.leaf.channel.0, |(_, channel)| channel),
            slot,
            is_final: Some(slot) <= self.final_through
                && (extra.is_some() || slot >= entry.first_slot),
            is_extra: extra.is_some(),
            slot_duration_us: self.slot_us as u32,
            page: entry.id,
            name: &entry.name,
            window: entry.window,
            content_version: entry.content_version,
            content: entry.content.as_deref().unwrap_or_default(),
            file: None,
            seal: None,
        };
        if let Some(cached) = &entry.cached {
            let encoder = cached.encoder.get()?;
            let number = match extra {
                Some((number, _)) => Number::Extra(number),
                None => Number::Scheduled(cached.file.broadcast(entry.leaf, Slot(slot))),
            };
            let mut flute = std::mem::take(&mut self.flute);
            flute.clear();
            encoder.write(
                number,
                |room, header| self.call(roll, slot, room, header),
                &mut flute,
            );
            self.flute = flute;
            packet.content = &self.flute;
            packet.file = Some((&cached.file, number.get()));
        } else if let Some(signer) = self.signer {
            let sign = || Box::new(packet.sign(signer, entry.known_ms));
            packet.seal = Some(**entry.seal.get_or_init(sign));
        }
        Some(packet)
    }

    /// An FDT with no file, which only carries the roll.
    pub fn roll_call(&mut self, channel: u32, slot: u64, roll: &mut Roll) -> Packet<'_> {
        let fdt = Fdt::empty(
            self.caller
                .and_then(|origin| origin.tsi)
                .unwrap_or(0)
                .into(),
        );
        let room = roll.fdt_bytes.saturating_sub(fdt.xml.len()).max(ROLL_BYTES);
        let mut flute = Vec::new();
        fdt.write(
            0,
            0,
            |header| self.call(roll, slot, room, header),
            &mut flute,
        );
        self.flute = flute;
        Packet::roll_call(channel, slot, Some(slot) <= self.final_through, &self.flute)
    }
}
