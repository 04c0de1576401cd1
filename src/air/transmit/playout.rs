//! All that a transmitter decides, with no clock and no I/O: given the time, which packets are due?

use std::time::Duration;

use super::counts::{Cause, SendCounts};
use super::pacer::Pacer;
use super::packet_builder::PacketBuilder;
use super::server_clock::{ClockReading, ServerClock};
use super::timetable::Timetable;
use super::timetable_page::TimetablePage;
use crate::air::packet::Packet;

/// The soft limit on the packets that one poll hands out. A group of slots ends with the slot that
/// brings it to this many.
const GROUP_PACKETS: u64 = 1_024;

/// How often [`Playout::heartbeat`] must be called, so that a stall of the whole process can be
/// detected. This is unrelated to the signed heartbeats on air.
pub const WATCHDOG_INTERVAL: Duration = Duration::from_millis(100);

/// The transmitter's core: a state machine that decides which packets are due at a given time.
///
/// The playout reads no clock and does no I/O, so a simulation can drive it as the real threads do.
/// Each `local_us` argument is this machine's uptime in microseconds. Each `now_us` is on the
/// server's slot clock, in microseconds since slot 0 began.
///
/// # What it owns
///
/// - The [`Timetable`]: the copy of the schedule, with the roll of files and the extras.
/// - The [`ServerClock`], which converts uptime to the slot clock.
/// - The [`Pacer`], which decides when a slot may go out, and when it is too old to send.
/// - The [`PacketBuilder`], which turns a page and a slot into a packet, and signs it.
/// - The [`SendCounts`] of what was sent and skipped.
///
/// # How it is used
///
/// Three callers share the playout behind one mutex.
///
/// - The follower creates it with [`new`](Self::new), and installs each snapshot of the schedule
///   with [`replace`](Self::replace). For each answer of the server it calls
///   [`set_clock`](Self::set_clock), then [`apply`](Self::apply) for each changed page, and only
///   then raises the builder's `final_through` and wakes the sender.
/// - The sender calls [`poll`](Self::poll) in a loop. After [`Next::Send`] it releases the lock,
///   sends the packets, and reports the time taken to [`output_took`](Self::output_took). After
///   [`Next::Wait`] it sleeps. If the sender begins long after the first snapshot,
///   [`start`](Self::start) must be called first, or the slots in between count as skipped.
/// - A watchdog calls [`heartbeat`](Self::heartbeat) every [`WATCHDOG_INTERVAL`]. That only serves
///   to give skipped slots the right cause.
///
/// # What must stay true
///
/// - No slot goes out before it starts. Slots go out in order and once each, unless the server's
///   clock steps back.
/// - Late slots go out at no more than twice the usual rate, and only those older than `--max-late`
///   are dropped. Each scheduled packet that is dropped is counted, with a [`Cause`].
/// - Extras and roll packets take only channels that are idle in their slot, and never displace a
///   scheduled packet. A late slot gets no extras.
/// - A packet is marked final only if the server has declared its slot final, and the changes up to
///   that point have been applied.
pub struct Playout {
    clock: ServerClock,
    pacer: Pacer,
    timetable: Timetable,
    pub builder: PacketBuilder,
    /// The schedule's highest channel number. A roll packet is never sent on a higher one.
    pub last_channel: u32,
    delays: Delays,
    /// The uptime of the last call of [`Playout::heartbeat`].
    watchdog_us: u64,
    pub counts: SendCounts,
    /// The channels that have a packet in the slot that is being played, in ascending order.
    busy: Vec<u32>,
    /// How many packets the last poll handed out.
    group_packets: u64,
    /// An estimate of the nanoseconds that one packet takes to make and send. It limits the extras.
    packet_ns: u64,
}

/// The time that the sender has lost since it was last on time, by cause. It decides which cause is
/// logged for skipped slots.
#[derive(Default)]
struct Delays {
    /// How far the server's clock has jumped forward.
    clock_step_us: u64,
    /// The time spent making and sending packets.
    output_us: u64,
    /// How much later than planned the sender or the watchdog woke up, in total.
    stalled_us: u64,
    /// When the sender is due to poll next, on the slot clock. `None` unless it is sleeping.
    planned_us: Option<u64>,
}

impl Delays {
    /// Returns the cause that best explains the lost time.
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

/// The playout's instruction to the sender after a poll.
pub enum Next {
    /// Send the packets that the poll just handed out, and poll again.
    Send,
    /// Nothing is due. Poll again after this long, or as soon as the schedule changes.
    Wait(Duration),
}

impl Playout {
    /// Makes a playout with no pages. Slots that are over `max_late` late will be dropped, and
    /// `reading` is the first sample of the server's clock.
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

    /// Calls `send` for each packet that is due at the uptime `local_us`, in order, with `true` if
    /// the packet is late. Returns whether the caller is to send them or to sleep.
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

    /// Returns the next slot that needs handling: for a page, a roll packet, extras or a heartbeat.
    /// Idle slots that are already late get no extras. `None` if nothing is queued.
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

    /// Passes one slot's packets to `send`: the scheduled ones, a roll packet on the lowest idle
    /// channel if one is due, and then extras until the slot has `room` packets in all.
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

    /// Records that the process is running; another thread calls this every [`WATCHDOG_INTERVAL`].
    /// A longer gap means that the whole process stood still, so skipped slots are blamed on a
    /// stall and not on a slow output.
    pub fn heartbeat(&mut self, local_us: u64) {
        let silence_us = local_us.saturating_sub(self.watchdog_us);
        self.delays.stalled_us +=
            silence_us.saturating_sub(2 * WATCHDOG_INTERVAL.as_micros() as u64);
        self.watchdog_us = local_us;
    }

    /// Records how long the last group of packets took to make and send, and updates the estimate
    /// of the time per packet.
    pub fn output_took(&mut self, time_us: u64) {
        self.delays.output_us += time_us;
        // The estimate rises slowly, since one slow group may only mean that the thread was
        // preempted.
        let most_ns = self.packet_ns + self.packet_ns / 4;
        self.packet_ns = match (1_000 * time_us).checked_div(self.group_packets) {
            Some(taken_ns) => taken_ns.min(most_ns),
            None => self.packet_ns - self.packet_ns / 8,
        }
        .max(100);
    }

    /// Updates the estimate of the server's clock. If that clock has jumped, returns the jump in
    /// microseconds, negative for backward.
    ///
    /// A jump forward is like a stall. After a jump backward the slots are sent again from the
    /// present, since waiting for the clock would silence the air. Either way no page waits over
    /// two periods.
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

    /// Returns the first slot that starts after the uptime `local_us`.
    fn next_to_start(&self, local_us: u64) -> u64 {
        self.pacer.slot_at(self.clock.server_us(local_us)) + 1
    }

    /// Adds a page to the timetable, or updates it. Broadcasts of a new page that are already too
    /// old to send are counted as skipped.
    pub fn apply(&mut self, page: TimetablePage, local_us: u64) {
        let oldest = self.pacer.oldest_sendable(self.clock.server_us(local_us));
        let missed = self.timetable.apply(page, oldest);
        self.counts.skip(Cause::LateChange, missed);
    }

    pub fn timetable(&self) -> &Timetable {
        &self.timetable
    }

    /// Returns the slot at which a new timetable would take over: the first slot not yet handled.
    /// The very first timetable starts with the next slot, on all channels together.
    pub fn position(&self, local_us: u64) -> u64 {
        match self.timetable.position() {
            0 => self.next_to_start(local_us),
            position => position,
        }
    }

    /// Moves on to the next slot, without counting the slots before it as skipped. Call this if the
    /// sender starts a while after the first timetable was installed.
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
