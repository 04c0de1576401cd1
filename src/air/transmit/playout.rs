//! All that a transmitter decides, with no clock and no I/O: given the time, which packets are due?

use std::time::Duration;

use super::counts::{Cause, Counts};
use super::pacer::Pacer;
use super::roll::Roll;
use super::server_clock::{Reading, ServerClock};
use super::timetable::{Entry, Timetable};
use crate::air::flute::roll::Slice;
use crate::air::flute::{Fdt, Origin};
use crate::air::packet::Packet;
use crate::file::ROLL_BYTES;
use crate::schedule::Slot;

/// A group ends with the slot that takes it past this many packets.
const GROUP_PACKETS: u64 = 1_024;

/// A roll that is owed is called in an idle slot once no FDT has carried it for this long.
const CALL_US: u64 = 500_000;

pub const HEARTBEAT: Duration = Duration::from_millis(100);

/// Times named `local_us` are this machine's uptime.
pub struct Playout {
    slot_us: u64,
    clock: ServerClock,
    pacer: Pacer,
    timetable: Timetable,
    /// The timetable is right for good up to this slot.
    pub final_through: Option<u64>,
    /// Set if the service has had a file, and this transmitter knows them all, and so may call the roll.
    pub caller: Option<Origin>,
    pub last_channel: u32,
    /// The first slot in which the roll may be called with no file's FDT.
    call_slot: u64,
    delays: Delays,
    heartbeat_us: u64,
    pub counts: Counts,
    /// Where the packet of a file's part is made.
    part: Vec<u8>,
}

/// What has held the sender up since it was last on time.
#[derive(Default)]
struct Delays {
    clock_step_us: u64,
    output_us: u64,
    /// How much later than planned it, or the heartbeat, came.
    stalled_us: u64,
    /// When it plans to come next, on the slot clock, unless it waits for the output or for news.
    planned_us: Option<u64>,
}

impl Delays {
    fn cause(&self) -> Cause {
        if self.clock_step_us > self.output_us.max(self.stalled_us) {
            Cause::ClockStep
        } else if self.output_us > 2 * self.stalled_us {
            Cause::SlowOutput
        } else {
            Cause::Stalled
        }
    }
}

/// What a sender is to do next.
pub enum Next {
    /// Send the packets that it was just given, and ask again.
    Send,
    /// Ask again after this long, or as soon as there is news.
    Wait(Duration),
}

impl Playout {
    /// With no pages yet.
    pub fn new(slot_us: u64, max_late: Duration, reading: Reading) -> Self {
        Self {
            slot_us,
            clock: ServerClock::new(reading),
            pacer: Pacer::new(slot_us, max_late.as_micros() as u64),
            timetable: Timetable::default(),
            final_through: None,
            caller: None,
            last_channel: 0,
            call_slot: 0,
            delays: Delays::default(),
            heartbeat_us: reading.latest_us,
            counts: Counts::default(),
            part: Vec::new(),
        }
    }

    /// Gives `send` the packets that are to go out now, in order, each with whether it is late.
    pub fn poll(&mut self, local_us: u64, mut send: impl FnMut(&Packet, bool)) -> Next {
        let now_us = self.clock.server_us(local_us);
        if let Some(planned_us) = self.delays.planned_us.take() {
            self.delays.stalled_us += now_us.saturating_sub(planned_us);
        }
        let skipped = self.timetable.skip_to(self.pacer.oldest_sendable(now_us));
        if skipped > 0 {
            self.heartbeat(local_us);
            self.counts.skip(self.delays.cause(), skipped);
        }

        let current = self.pacer.slot_at(now_us);
        let first = self.next_slot(current).unwrap_or(u64::MAX);
        if self.pacer.start_us(first) > now_us {
            self.delays = Delays::default();
        }
        let time_us = self.pacer.time_for(first);
        if time_us > now_us {
            self.delays.planned_us = Some(time_us);
            return Next::Wait(Duration::from_micros(time_us - now_us));
        }
        let last = self.pacer.start_group(first, now_us);
        let mut packets = 0;
        while let Some(slot) = self.next_slot(current)
            && slot <= last
            && packets < GROUP_PACKETS
        {
            let is_late = self.pacer.is_late(slot, now_us);
            self.play(slot, |packet| {
                packets += 1;
                send(packet, is_late);
            });
        }
        if !self.pacer.is_late(first, now_us) {
            self.delays = Delays::default();
        }
        Next::Send
    }

    /// The next slot that has anything to send.
    fn next_slot(&mut self, current: u64) -> Option<u64> {
        let due = self.timetable.next_slot(current);
        if !self.owes_call() {
            self.call_slot = self.call_slot.max(current + 1);
            return due;
        }
        self.call_slot = self.call_slot.max(self.timetable.position());
        Some(due.unwrap_or(u64::MAX).min(self.call_slot))
    }

    fn owes_call(&self) -> bool {
        self.caller.is_some() && self.final_through.is_some() && self.timetable.roll.is_owed()
    }

    fn play(&mut self, slot: u64, mut send: impl FnMut(&Packet)) {
        let is_final = Some(slot) <= self.final_through;
        let caller = self.caller.zip(self.final_through);
        let next_call = slot + CALL_US.div_ceil(self.slot_us);
        // A transmitter that has lost its server knows of no file that started after its last final slot.
        let call = |roll: &mut Roll, room: usize, header: &mut Vec<u8>| {
            let (origin, final_through) = caller.filter(|_| Slice::capacity(room) > 0)?;
            let time_ms = origin.unix_us(slot.min(final_through)) / 1_000;
            roll.next_slice(Slice::capacity(room), slot, origin.broadcast, time_ms)
                .write(header);
            Some(next_call)
        };
        let mut idle_channel = 1;
        self.timetable.take(slot, |entry, roll| {
            idle_channel += u32::from(entry.leaf.channel.0 == idle_channel);
            let mut packet = packet(entry, slot, is_final, self.slot_us);
            if let Some(carried) = &entry.carried {
                let Some(encoder) = carried.encoder.get() else {
                    return self.counts.skip(Cause::NoBytes, 1);
                };
                self.part.clear();
                let extend = |room, header: &mut Vec<u8>| {
                    self.call_slot = call(roll, room, header).unwrap_or(self.call_slot);
                };
                let broadcast = carried.file.broadcast(entry.leaf, Slot(slot));
                encoder.write(broadcast, extend, &mut self.part);
                packet.content = &self.part;
                packet.file = Some((&carried.file, entry.leaf));
            }
            send(&packet);
        });

        if self.owes_call() && self.call_slot <= slot && idle_channel <= self.last_channel {
            let tsi = self.caller.and_then(|origin| origin.tsi).unwrap_or(0);
            let fdt = Fdt::empty(tsi.into());
            let room = self.timetable.roll.fdt_bytes.saturating_sub(fdt.xml.len());
            self.part.clear();
            let extend = |header: &mut Vec<u8>| {
                call(&mut self.timetable.roll, room.max(ROLL_BYTES), header);
            };
            fdt.write(0, 0, extend, &mut self.part);
            self.call_slot = next_call;
            send(&Packet::roll_call(idle_channel, slot, is_final, &self.part));
        }
    }

    /// Another thread calls this every `HEARTBEAT`. When it does not, the whole process has stood still,
    /// and an output that it stood still in is not to blame.
    pub fn heartbeat(&mut self, local_us: u64) {
        let silence_us = local_us.saturating_sub(self.heartbeat_us);
        self.delays.stalled_us += silence_us.saturating_sub(2 * HEARTBEAT.as_micros() as u64);
        self.heartbeat_us = local_us;
    }

    /// Notes how long the output took over the last group.
    pub fn output_took(&mut self, time_us: u64) {
        self.delays.output_us += time_us;
    }

    /// Takes in the server's time. Returns how far its clock has jumped, if it has.
    ///
    /// A jump forward is like a stall. After one backward the slots are sent again from the present,
    /// since waiting for the clock would silence the air. Either way no page waits over two periods.
    pub fn set_clock(&mut self, reading: Reading) -> Option<i64> {
        let step_us = self.clock.adjust(reading)?;
        self.counts.totals.clock_steps += 1;
        self.delays.planned_us = None;
        if step_us > 0 {
            self.delays.clock_step_us += step_us.unsigned_abs();
            return Some(step_us);
        }
        self.pacer.forget();
        self.call_slot = 0;
        let next = self.next_to_start(reading.latest_us);
        if next + 1 < self.timetable.position() {
            self.timetable.rewind(next);
        }
        Some(step_us)
    }

    fn next_to_start(&self, local_us: u64) -> u64 {
        self.pacer.slot_at(self.clock.server_us(local_us)) + 1
    }

    pub fn apply(&mut self, entry: Entry, local_us: u64) {
        let oldest = self.pacer.oldest_sendable(self.clock.server_us(local_us));
        let missed = self.timetable.apply(entry, oldest);
        self.counts.skip(Cause::LateNews, missed);
    }

    pub fn timetable(&self) -> &Timetable {
        &self.timetable
    }

    /// Where a new timetable would take over. The first starts with the next slot, on all channels together.
    pub fn position(&self, local_us: u64) -> u64 {
        match self.timetable.position() {
            0 => self.next_to_start(local_us),
            position => position,
        }
    }

    /// For a sender that starts a while after the first timetable was made.
    pub fn start(&mut self, local_us: u64) {
        self.timetable.take_over_at(self.next_to_start(local_us));
        self.heartbeat_us = local_us;
    }

    /// Puts another timetable on air, and returns the old one.
    pub fn replace(&mut self, mut timetable: Timetable, local_us: u64) -> Timetable {
        timetable.take_over_at(self.position(local_us));
        std::mem::replace(&mut self.timetable, timetable)
    }
}

fn packet(entry: &Entry, slot: u64, is_final: bool, slot_us: u64) -> Packet<'_> {
    Packet {
        channel: entry.leaf.channel.0,
        slot,
        is_final: is_final && slot >= entry.first_slot,
        slot_duration_us: slot_us as u32,
        page: entry.id,
        name: &entry.name,
        window: entry.window,
        content_version: entry.content_version,
        content: entry.content.as_deref().unwrap_or_default(),
        file: None,
    }
}
