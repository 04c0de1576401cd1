//! All that a transmitter decides, with no clock and no I/O: given the time, which packets are due?

use std::time::Duration;

use super::counts::{Cause, SendCounts};
use super::pacer::Pacer;
use super::packet_builder::PacketBuilder;
use super::server_clock::{ClockReading, ServerClock};
use super::timetable::Timetable;
use super::timetable_page::TimetablePage;
use crate::air::packet::Packet;

/// A group ends with the slot that takes it past this many packets.
const GROUP_PACKETS: u64 = 1_024;

pub const HEARTBEAT: Duration = Duration::from_millis(100);

/// Times named `local_us` are this machine's uptime.
pub struct Playout {
    clock: ServerClock,
    pacer: Pacer,
    timetable: Timetable,
    pub builder: PacketBuilder,
    pub last_channel: u32,
    delays: Delays,
    watchdog_us: u64,
    pub counts: SendCounts,
    /// The channels that have a packet in the slot that is being played, in order.
    busy: Vec<u32>,
    /// How many packets the last group had, and what one packet takes to make and send.
    group_packets: u64,
    packet_ns: u64,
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
    pub fn new(slot_us: u64, max_late: Duration, reading: ClockReading) -> Self {
        Self {
            clock: ServerClock::new(reading),
            pacer: Pacer::new(slot_us, max_late.as_micros() as u64),
            timetable: Timetable::default(),
            builder: PacketBuilder::new(slot_us),
            last_channel: 0,
            delays: Delays::default(),
            watchdog_us: reading.latest_us,
            counts: SendCounts::default(),
            busy: Vec::new(),
            group_packets: 0,
            packet_ns: 1_000,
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

        let first = self.next_slot(now_us).unwrap_or(u64::MAX);
        if self.pacer.start_us(first) > now_us {
            self.delays = Delays::default();
        }
        let time_us = self.pacer.time_for(first);
        if time_us > now_us {
            self.delays.planned_us = Some(time_us);
            return Next::Wait(Duration::from_micros(time_us - now_us));
        }
        let last = self.pacer.start_group(first, now_us);
        let affordable = 1_000 * self.pacer.spare_us(first, now_us) / self.packet_ns;
        let mut packets = 0;
        while let Some(slot) = self.next_slot(now_us)
            && slot <= last
            && packets < GROUP_PACKETS
        {
            let is_late = self.pacer.is_late(slot, now_us);
            let room = affordable.saturating_sub(packets) * u64::from(!is_late);
            self.play(slot, room, |packet| {
                packets += 1;
                send(packet, is_late);
            });
        }
        self.group_packets = packets;
        if !self.pacer.is_late(first, now_us) {
            self.delays = Delays::default();
        }
        Next::Send
    }

    /// The next slot that has anything to send. Idle slots that are late already are passed over.
    fn next_slot(&mut self, now_us: u64) -> Option<u64> {
        let current = self.pacer.slot_at(now_us);
        let due = self.timetable.next_slot(current);
        let position = self.timetable.position();
        let needs_roll_packet = self.builder.needs_roll_packet(&self.timetable.roll);
        let earliest_roll_slot = if needs_roll_packet {
            position
        } else {
            current + 1
        };
        self.builder.roll_packet_slot = self.builder.roll_packet_slot.max(earliest_roll_slot);
        let roll_slot = needs_roll_packet.then_some(self.builder.roll_packet_slot);
        let fills = self
            .timetable
            .extras
            .as_ref()
            .is_some_and(|extras| extras.has_channels());
        let idle = fills.then(|| position.max(self.pacer.first_on_time(now_us)));
        let heartbeat = self.builder.next_heartbeat().map(|slot| slot.max(position));
        [due, roll_slot, idle, heartbeat]
            .into_iter()
            .flatten()
            .min()
    }

    /// Sends the scheduled packets of the slot, and then extras while there is `room` for packets.
    fn play(&mut self, slot: u64, room: u64, mut send: impl FnMut(&Packet)) {
        self.busy.clear();
        self.timetable.take_slot(slot, |page, roll| {
            self.busy.push(page.leaf.channel.0);
            match self.builder.page_packet(page, slot, None, roll) {
                Some(packet) => send(&packet),
                None => self.counts.skip(Cause::NotFetched, 1),
            }
        });
        let needs_roll_packet = self.builder.roll_packet_slot <= slot
            && self.builder.needs_roll_packet(&self.timetable.roll);
        if needs_roll_packet || self.builder.next_heartbeat().is_some_and(|due| due <= slot) {
            let before = (1..)
                .zip(&self.busy)
                .take_while(|(id, busy)| id == *busy)
                .count();
            let channel = before as u32 + 1;
            if channel <= self.last_channel {
                self.busy.insert(before, channel);
                send(
                    &self
                        .builder
                        .roll_packet(channel, slot, &mut self.timetable.roll),
                );
            }
        }
        let most = room.saturating_sub(self.busy.len() as u64);
        self.timetable.fill(slot, &self.busy, most, |extra, roll| {
            let place = Some((extra.number, extra.channel));
            if let Some(packet) = self.builder.page_packet(extra.page, slot, place, roll) {
                send(&packet);
            }
        });
    }

    /// Another thread calls this every `HEARTBEAT`. When it does not, the whole process has stood still,
    /// and an output that it stood still in is not to blame.
    pub fn heartbeat(&mut self, local_us: u64) {
        let silence_us = local_us.saturating_sub(self.watchdog_us);
        self.delays.stalled_us += silence_us.saturating_sub(2 * HEARTBEAT.as_micros() as u64);
        self.watchdog_us = local_us;
    }

    /// Notes how long the output took over the last group.
    pub fn output_took(&mut self, time_us: u64) {
        self.delays.output_us += time_us;
        // It rises slowly, since one group that was slow may only have lost its core.
        let most_ns = self.packet_ns + self.packet_ns / 4;
        self.packet_ns = match (1_000 * time_us).checked_div(self.group_packets) {
            Some(taken_ns) => taken_ns.min(most_ns),
            None => self.packet_ns - self.packet_ns / 8,
        }
        .max(100);
    }

    /// Takes in the server's time. Returns how far its clock has jumped, if it has.
    ///
    /// A jump forward is like a stall. After one backward the slots are sent again from the present,
    /// since waiting for the clock would silence the air. Either way no page waits over two periods.
    pub fn set_clock(&mut self, reading: ClockReading) -> Option<i64> {
        let step_us = self.clock.adjust(reading)?;
        self.counts.totals.clock_steps += 1;
        self.delays.planned_us = None;
        if step_us > 0 {
            self.delays.clock_step_us += step_us.unsigned_abs();
            return Some(step_us);
        }
        self.pacer.reset();
        self.builder.rewind();
        let next = self.next_to_start(reading.latest_us);
        if next + 1 < self.timetable.position() {
            self.timetable.rewind(next);
        }
        Some(step_us)
    }

    fn next_to_start(&self, local_us: u64) -> u64 {
        self.pacer.slot_at(self.clock.server_us(local_us)) + 1
    }

    pub fn apply(&mut self, page: TimetablePage, local_us: u64) {
        let oldest = self.pacer.oldest_sendable(self.clock.server_us(local_us));
        let missed = self.timetable.apply(page, oldest);
        self.counts.skip(Cause::LateChange, missed);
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
        self.watchdog_us = local_us;
    }

    /// Puts another timetable on air, and returns the old one.
    pub fn replace(&mut self, mut timetable: Timetable, local_us: u64) -> Timetable {
        timetable.take_over_at(self.position(local_us));
        std::mem::replace(&mut self.timetable, timetable)
    }
}
