//! Making the packet of a page, of a file's part, or of the roll alone.

use super::roll::OutgoingRoll;
use super::signed_slices::SignedSlices;
use super::timetable_page::TimetablePage;
use crate::air::flute::roll::{AUTH_BYTES, Heartbeat, Slice, write_signature};
use crate::air::flute::{Fdt, Number, Origin};
use crate::air::packet::{Packet, PageSignature, RENEWAL_MS};
use crate::air::signing::{Kind, Signer};
use crate::file::ROLL_BYTES;
use crate::schedule::Slot;

/// How long the roll must have gone unsent in any FDT before it gets a packet of its own in an idle
/// slot, when it needs one.
const ROLL_PACKET_US: u64 = 500_000;
/// The time between the heartbeats of a signing transmitter. They start once the transmitter is
/// this far past its last final slot, as when it has lost its server.
const HEARTBEAT_US: u64 = 500_000;

/// Builds and signs the transmitter's packets: those of pages, of files' parts, and of the roll
/// (the list of files on air). It also decides when a slice of the roll or a heartbeat goes out.
/// The follower keeps `final_through`, `roll_origin` and `confirmed_ms` up to date.
#[derive(Default)]
pub struct PacketBuilder {
    slot_us: u64,
    /// The last slot that the server has declared final. `None` until it has, and after a restore.
    pub final_through: Option<u64>,
    /// The broadcast's id and timing, which the roll needs. `None` forbids sending the roll: the
    /// service has never had a file, or this transmitter lacks some channels and so may not know
    /// every file.
    pub roll_origin: Option<Origin>,
    /// The first slot in which the roll may get a packet of its own, outside any file's FDT.
    pub roll_packet_slot: u64,
    /// The Unix time that the last slice of the roll was given.
    roll_time_ms: u64,
    /// The roll's count of changes when the last slice was written.
    roll_changes: u64,
    /// The first slot in which another heartbeat may go out.
    heartbeat_slot: u64,
    /// True if a heartbeat took the place of the last slice, so that the next FDT must carry a
    /// slice.
    is_slice_next: bool,
    pub signer: Option<&'static Signer>,
    /// The Unix time at which the server last confirmed the whole timetable. Pages are signed with
    /// this time, so a transmitter that has lost its server never passes an old content off as new.
    pub confirmed_ms: u64,
    signed_slices: SignedSlices,
    /// The buffer that holds the last FLUTE packet built.
    flute: Vec<u8>,
}

impl PacketBuilder {
    pub fn new(slot_us: u64) -> Self {
        Self {
            slot_us,
            ..Self::default()
        }
    }

    /// Whether the roll needs packets of its own in idle slots, and this transmitter may send it.
    pub fn needs_roll_packet(&self, roll: &OutgoingRoll) -> bool {
        self.roll_origin.is_some() && self.final_through.is_some() && roll.needs_own_packets()
    }

    /// Returns the first slot in which a heartbeat is due, unless more slots become final before
    /// it. `None` if the transmitter does not sign, or may not send the roll.
    pub fn next_heartbeat(&self) -> Option<u64> {
        let final_through = self.signer.and(self.roll_origin).and(self.final_through)?;
        let overdue = final_through.saturating_add(1 + HEARTBEAT_US.div_ceil(self.slot_us));
        Some(overdue.max(self.heartbeat_slot))
    }

    /// Lets roll packets and heartbeats go out again at once, after the slot clock has stepped
    /// back.
    pub fn rewind(&mut self) {
        (self.roll_packet_slot, self.heartbeat_slot) = (0, 0);
    }

    /// Appends a signed heartbeat to a FLUTE header, if one has been due for at least
    /// `overdue_slots`. Returns `None` if nothing was appended.
    fn write_heartbeat(
        &mut self,
        slot: u64,
        overdue_slots: u64,
        header: &mut Vec<u8>,
    ) -> Option<()> {
        self.next_heartbeat()
            .filter(|due| due.saturating_add(overdue_slots) <= slot)?;
        let (origin, signer) = self.roll_origin.zip(self.signer)?;
        let (broadcast, time_ms) = (origin.broadcast, origin.unix_us(slot) / 1_000);
        let heartbeat = Heartbeat { broadcast, time_ms }.to_bytes();
        header.extend(&heartbeat);
        write_signature(&signer.sign(Kind::Roll, &heartbeat), header);
        // One slot is left for the roll, however long slots are.
        self.heartbeat_slot = slot + HEARTBEAT_US.div_ceil(self.slot_us).max(2);
        Some(())
    }

    /// Appends the next slice of the roll (the list of files on air) to a FLUTE header, if this
    /// transmitter may send the roll and a slice fits in `room` bytes. A heartbeat that has found
    /// no idle slot for a while takes the place of every second slice.
    fn write_slice(
        &mut self,
        roll: &mut OutgoingRoll,
        slot: u64,
        room: usize,
        header: &mut Vec<u8>,
    ) {
        let most = Slice::capacity(room.saturating_sub(self.signer.map_or(0, |_| AUTH_BYTES)));
        let may_give_way = most > 0 && !std::mem::take(&mut self.is_slice_next);
        if may_give_way
            && self
                .write_heartbeat(slot, HEARTBEAT_US.div_ceil(self.slot_us), header)
                .is_some()
        {
            self.is_slice_next = true;
        } else if let Some((origin, final_through)) = self.roll_origin.zip(self.final_through)
            && most > 0
        {
            // A transmitter that has lost its server knows of no file that started after its last
            // final slot, so the time stands still there. A change that it does know of still moves
            // the time by a millisecond, or receivers could not tell the later slice from the
            // earlier.
            let changes = roll.changes_by(slot);
            let has_changed = std::mem::replace(&mut self.roll_changes, changes) != changes;
            let final_ms = origin.unix_us(final_through) / 1_000;
            let time_ms = final_ms
                .max(self.roll_time_ms + u64::from(has_changed))
                .min(origin.unix_us(slot) / 1_000);
            self.roll_time_ms = time_ms;
            let slice = roll.next_slice(most, slot, &origin, time_ms);
            match self.signer {
                Some(signer) => self.signed_slices.write(signer, slice, changes, header),
                None => slice.write(header),
            }
            self.roll_packet_slot = slot + ROLL_PACKET_US.div_ceil(self.slot_us);
        }
    }

    /// Builds a page's packet for `slot`. `extra` is `None` for a scheduled broadcast, or else the
    /// extra's number and the idle channel that it takes. Returns `None` for a strand whose file
    /// has not been downloaded yet.
    pub fn page_packet<'a>(
        &'a mut self,
        page: &'a TimetablePage,
        slot: u64,
        extra: Option<(u64, u32)>,
        roll: &mut OutgoingRoll,
    ) -> Option<Packet<'a>> {
        let mut packet = Packet {
            channel: extra.map_or(page.leaf.channel.0, |(_, channel)| channel),
            slot,
            is_final: Some(slot) <= self.final_through
                && (extra.is_some() || slot >= page.first_slot),
            is_extra: extra.is_some(),
            slot_duration_us: self.slot_us as u32,
            page: page.id,
            name: &page.name,
            window: page.window,
            content_version: page.content_version,
            content: page.content.as_deref().unwrap_or_default(),
            file: None,
            seal: None,
        };
        if let Some(cached) = &page.cached_file {
            let encoder = cached.encoder.get()?;
            let number = match extra {
                Some((number, _)) => Number::Extra(number),
                None => Number::Scheduled(cached.file.broadcast(page.leaf, Slot(slot))),
            };
            let mut flute = std::mem::take(&mut self.flute);
            flute.clear();
            encoder.write(
                number,
                |room, header| self.write_slice(roll, slot, room, header),
                &mut flute,
            );
            self.flute = flute;
            packet.content = &self.flute;
            packet.file = Some((&cached.file, number.get()));
        } else if let Some(signer) = self.signer {
            let time_ms = page.known_ms.max(self.confirmed_ms);
            let is_recent = |seal: &PageSignature| time_ms.abs_diff(seal.time_ms) < RENEWAL_MS;
            let seal = page.seal.take().filter(|seal| is_recent(seal));
            let seal = seal.unwrap_or_else(|| Box::new(packet.sign(signer, time_ms)));
            packet.seal = Some(*seal);
            page.seal.set(Some(seal));
        }
        Some(packet)
    }

    /// Builds a packet for an idle slot: an FDT that lists no file. It carries a heartbeat if one
    /// is due, and otherwise the roll's next slice.
    pub fn roll_packet(&mut self, channel: u32, slot: u64, roll: &mut OutgoingRoll) -> Packet<'_> {
        let tsi = self.roll_origin.and_then(|origin| origin.tsi).unwrap_or(0);
        let fdt = Fdt::empty(tsi.into());
        let room = roll.fdt_bytes.saturating_sub(fdt.xml.len()).max(ROLL_BYTES);
        let extend = |header: &mut Vec<u8>| {
            if self.write_heartbeat(slot, 0, header).is_none() {
                self.write_slice(roll, slot, room, header);
            }
        };
        let mut flute = Vec::new();
        fdt.write(0, 0, extend, &mut flute);
        self.flute = flute;
        Packet::roll_only(channel, slot, Some(slot) <= self.final_through, &self.flute)
    }
}
