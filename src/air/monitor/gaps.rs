//! Measuring each page's longest gap between two received packets. Every time is an argument,
//! counted from the start of the watch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use compact_str::CompactString;
use num_integer::Integer;
use serde::Serialize;

use super::files::{FileReport, WaitTracker};
use super::rules::{BrokenRule, RuleTracker};
use crate::air::flute::FlutePacket;
use crate::air::packet::HeardPacket;
use crate::api::changes::PageChange;
use crate::limits;

/// The monitor's verdict on all the pages and files that it watched.
#[derive(Debug, Serialize)]
pub struct MonitorReport {
    /// True if something was received, no window was missed, and no rule was broken.
    pub ok: bool,
    /// How many scheduled packets of pages and files were received.
    pub received: u64,
    /// How many received packets of pages were marked as not final.
    pub not_final: u64,
    /// How many packets came in idle slots. They are in no other count, and keep no promise.
    pub extras: u64,
    /// How many datagrams or lines were malformed, or came from a sender that is not accepted.
    pub ignored: u64,
    /// How many pages and files missed their window.
    pub missed: usize,
    pub broken_rules: Vec<BrokenRule>,
    pub pages: Vec<PageReport>,
    pub files: Vec<FileReport>,
}

/// The monitor's measurements of one page, and its verdict on whether the page kept its window.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PageReport {
    pub id: u64,
    pub name: CompactString,
    pub channel: u32,
    /// The page's window in slots, or `None` if neither the packets nor a server give it.
    pub window: Option<u32>,
    /// How many scheduled packets of the page were received, not counting repeated slots.
    pub received: u64,
    pub content_version: Option<u64>,
    /// The longest wait for a scheduled packet of the page, by slot numbers.
    pub worst_gap_slots: u64,
    /// The longest wait for a scheduled packet of the page, by times of arrival.
    pub worst_gap_us: u64,
    /// The longest time between two received packets of the page, counting extras too.
    pub real_gap_us: u64,
    /// True if a gap exceeded the page's window, or the page is `foreign`.
    pub missed: bool,
    /// True if the page had been absent for longer than its window when the watch ended.
    pub silent: bool,
    /// True if the packets received under this id are not those of the page that the server lists.
    pub foreign: bool,
}

/// The longest delay of the link that is allowed for, beyond the tolerance. If even a page's most
/// punctual packet is later, the page is taken for another service's, since epochs are whole
/// seconds apart.
const LONGEST_PATH: Duration = Duration::from_millis(700);

/// If a name is retired and registered again after more than this long, its absence counts as
/// intended and not as a gap.
const DELIBERATE_PAUSE: Duration = Duration::from_secs(5);

/// The id, channel and name by which the monitor tells pages apart. The id alone is not enough,
/// since another service counts its ids from 1 too.
type PageKey = (u64, u32, CompactString);

/// All that the monitor knows of one page: its packets so far, and the server's record of it.
#[derive(Default)]
struct PageTrack {
    report: PageReport,
    /// The summary of the page's scheduled packets, or `None` if none has arrived.
    heard: Option<Receptions>,
    /// When the page's last packet arrived, extra or not.
    last_at: Option<Duration>,
    /// The server's record of the page, or `None` if no server has listed it.
    listed: Option<PageChange>,
}

/// A summary of the scheduled packets received for one page: the first and the last, and what they
/// reveal of the sender's schedule and clock.
struct Receptions {
    first_slot: u64,
    first_at: Duration,
    last_slot: u64,
    last_at: Duration,
    /// The greatest common divisor of the gaps between the page's slots seen so far.
    slot_gcd: u64,
    window: Option<u32>,
    slot_us: Option<u32>,
    /// The greatest value seen of a slot's start on the sender's clock minus its packet's time of
    /// arrival. The most punctual packet gives it, so it is the best estimate of the sender's
    /// clock.
    best_offset_us: Option<i64>,
}

/// The first and the last slot that the monitor received on any channel, and when each arrived.
#[derive(Clone, Copy)]
struct SlotSpan {
    first_slot: u64,
    first_at: Duration,
    last_slot: u64,
    last_at: Duration,
}

impl SlotSpan {
    fn of(slot: u64, at: Duration) -> Self {
        Self {
            first_slot: slot,
            first_at: at,
            last_slot: slot,
            last_at: at,
        }
    }
}

/// The server's slot duration, and how its slot clock relates to the monitor's time.
struct ServerTime {
    slot_us: u64,
    /// A range that covers every measurement of the server's slot clock minus the time since the
    /// watch began.
    offsets_us: Range<i64>,
}

/// Measures the gaps between the received packets of each page, and the waits for each file.
///
/// Pass it packets with `handle_packet` and `handle_flute_datagram`, and the server's pages with
/// `expect`, in any order. `report` then judges them. Times count from the start of the watch.
#[derive(Default)]
pub struct GapTracker {
    tracks: BTreeMap<PageKey, PageTrack>,
    span: Option<SlotSpan>,
    /// The slot duration that the latest packets gave.
    slot_us: Option<u32>,
    server: Option<ServerTime>,
    not_final: u64,
    extras: u64,
    /// How many datagrams or lines were malformed, or came from a sender that is not accepted.
    pub ignored: u64,
    pub rules: RuleTracker,
    /// The waits for files, measured on scheduled packets alone.
    files: WaitTracker,
    /// The waits for files, measured on extras too. `None` until a file's first extra arrives.
    files_with_extras: Option<WaitTracker>,
    /// For the first JSON line that carried a file's part: when its slot starts on the slot clock,
    /// and when the line arrived.
    first_file_line: Option<(Duration, Duration)>,
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

/// Returns the slot in which a page's name leaves the air: the end of the last in its chain of
/// successors, or `None` if that has no end. `later` are the pages that have had the name since. A
/// successor on a channel that is not watched is unknown, and the chain then ends before it.
fn end_of_name(page: &PageChange, later: &[&PageTrack]) -> Option<u64> {
    let mut last = page;
    for other in later.iter().filter_map(|track| track.listed.as_ref()) {
        if last.replaced_by == Some(other.id) {
            last = other;
        }
    }
    last.end_slot
}

impl GapTracker {
    /// Returns the record of a page, and creates it if the page is new.
    fn track(&mut self, id: u64, channel: u32, name: CompactString) -> &mut PageTrack {
        self.tracks
            .entry((id, channel, name))
            .or_insert_with_key(|(_, _, name)| PageTrack {
                report: PageReport {
                    id,
                    channel,
                    name: name.clone(),
                    ..PageReport::default()
                },
                ..PageTrack::default()
            })
    }

    /// Records a page's datagram, or any JSON line, that arrived at the time `at`.
    pub fn handle_packet(&mut self, heard: HeardPacket, at: Duration) {
        let slot = heard.slot;
        if slot > limits::JSON_INTEGER {
            self.ignored += 1;
            return;
        }
        let span = self.span.get_or_insert(SlotSpan::of(slot, at));
        span.last_slot = span.last_slot.max(slot);
        span.last_at = span.last_at.max(at);
        let slot_us = heard.slot_duration_us.filter(|slot_us| *slot_us > 0);
        self.slot_us = slot_us.or(self.slot_us);
        self.files.first_heard.get_or_insert(at);
        if heard.file.is_some() {
            return self.handle_file_line(&heard, at);
        }
        let Some(page) = heard.page else { return };
        self.rules.handle_packet(&page, heard.channel, slot);

        let track = self.track(page.id, heard.channel, page.name);
        let last_at = track.last_at.replace(at).unwrap_or(at);
        let real_gap_us = micros(at.saturating_sub(last_at));
        track.report.real_gap_us = track.report.real_gap_us.max(real_gap_us);
        if heard.extra {
            self.extras += 1;
            return;
        }
        let is_first = track.heard.is_none();
        let so_far = track.heard.get_or_insert(Receptions {
            first_slot: slot,
            first_at: at,
            last_slot: slot,
            last_at: at,
            slot_gcd: 0,
            window: heard.window,
            slot_us,
            best_offset_us: None,
        });
        let offset_us = slot_us.map(|slot_us| {
            slot.wrapping_mul(slot_us.into())
                .wrapping_sub(micros(at))
                .cast_signed()
        });
        so_far.best_offset_us = so_far.best_offset_us.max(offset_us);
        so_far.slot_gcd = so_far.slot_gcd.gcd(&slot.abs_diff(so_far.last_slot));

        // An old slot, from a second transmitter or after the clock was set back, still reaches a
        // receiver.
        let report = &mut track.report;
        report.worst_gap_us = report
            .worst_gap_us
            .max(micros(at.saturating_sub(so_far.last_at)));
        so_far.last_at = so_far.last_at.max(at);
        if slot <= so_far.last_slot && !is_first {
            return;
        }
        report.worst_gap_slots = report.worst_gap_slots.max(slot - so_far.last_slot);
        so_far.last_slot = slot;
        report.window = report.window.or(heard.window);
        report.content_version = heard.content_version;
        report.received += 1;
        self.not_final += u64::from(heard.is_final == Some(false));
    }

    /// Records a JSON line that carries a file's part. The line counts as arriving no sooner than
    /// its slot says, so that a recording is judged by its slots.
    fn handle_file_line(&mut self, heard: &HeardPacket, at: Duration) {
        let start =
            Duration::from_micros(heard.slot.saturating_mul(self.slot_us.unwrap_or(0).into()));
        let (first_start, first_at) = *self.first_file_line.get_or_insert((start, at));
        let bytes = heard
            .content_base64
            .as_ref()
            .and_then(|text| BASE64_STANDARD.decode(text).ok());
        self.handle_flute_datagram(
            &bytes.unwrap_or_default(),
            at.max(first_at + start.saturating_sub(first_start)),
        );
    }

    /// Records a datagram that is not a page's. It counts as ignored unless it is a FLUTE packet.
    pub fn handle_flute_datagram(&mut self, datagram: &[u8], at: Duration) {
        let Some(packet) = FlutePacket::read(datagram) else {
            self.ignored += 1;
            return;
        };
        self.files.first_heard.get_or_insert(at);
        if packet.is_extra() {
            self.extras += 1;
            self.files_with_extras.get_or_insert_default();
        } else {
            self.files.handle_flute_packet(&packet, at);
        }
        if let Some(files) = &mut self.files_with_extras {
            files.handle_flute_packet(&packet, at);
        }
    }

    /// Records a page that the server lists, so that it is judged even if it never arrives. For a
    /// strand, its file is recorded instead.
    pub fn expect(&mut self, page: PageChange) {
        if let Some(layout) = page.file {
            return self.files.expect(*layout, page.end_slot);
        }
        let track = self.track(page.id, page.channel, page.name.clone());
        track.report.window = Some(page.window);
        track.listed = Some(page);
    }

    /// Records that the server's slot clock read `now_us` at some moment of the watch within
    /// `between`.
    pub fn record_server_time(&mut self, slot_us: u64, now_us: u64, between: Range<Duration>) {
        let offset_at = |time| now_us.wrapping_sub(micros(time)).cast_signed();
        let mut offsets_us = offset_at(between.end)..offset_at(between.start);
        self.files.server_us = Some((slot_us, offsets_us.start));
        if let Some(known) = &self.server {
            offsets_us = offsets_us.start.min(known.offsets_us.start)
                ..offsets_us.end.max(known.offsets_us.end);
        }
        self.server = Some(ServerTime {
            slot_us,
            offsets_us,
        });
    }

    /// Whether the input is a live broadcast: its slots arrived at less than twice their real pace.
    /// A recording is read much faster.
    pub fn is_live(&self) -> bool {
        let Some(slot_us) = self.slot_us else {
            return false;
        };
        let at_pace = |time_us: u64, slots: u64| time_us > slots.saturating_mul(slot_us.into()) / 2;
        let page_at_pace =
            |track: &PageTrack| at_pace(track.report.worst_gap_us, track.report.worst_gap_slots);
        let all_at_pace = |span: SlotSpan| {
            let slots = span.last_slot - span.first_slot;
            slots > 0 && at_pace(micros(span.last_at - span.first_at), slots)
        };
        self.tracks.values().any(page_at_pace) || self.span.is_some_and(all_at_pace)
    }

    /// Returns the slots that the watch covered, or `None` if they are unknown. A file's datagrams
    /// name no slot, so if only those arrived, the server's clock gives the first slot.
    fn watched_span(&self) -> Option<SlotSpan> {
        self.span.or_else(|| {
            let (server, at) = (self.server.as_ref()?, self.files.first_heard?);
            let server_us = micros(at).saturating_add_signed(server.offsets_us.start);
            Some(SlotSpan::of(server_us.checked_div(server.slot_us)?, at))
        })
    }

    /// Judges every page and file, for a watch that ends at `now`. A gap in real time may exceed
    /// the window by one slot and `tolerance`.
    pub fn report(&self, now: Duration, tolerance: Duration) -> MonitorReport {
        let is_live = self.is_live();
        let mut pages = Vec::new();
        let mut by_name: BTreeMap<&str, Vec<&PageTrack>> = BTreeMap::new();
        for track in self.tracks.values() {
            by_name.entry(&track.report.name).or_default().push(track);
        }
        for track in self
            .tracks
            .values()
            .filter(|track| self.belongs_in_report(track))
        {
            let same_name = &by_name[track.report.name.as_str()];
            let later =
                &same_name[same_name.partition_point(|other| other.report.id <= track.report.id)..];
            let mut report = self.judge_gaps(track, later, now, tolerance);
            report.foreign = self.is_foreign(track, is_live, tolerance);
            report.missed |= report.foreign;
            pages.push(report);
        }
        let files = self
            .files
            .report(now, tolerance, self.files_with_extras.as_ref());
        let received = pages
            .iter()
            .map(|page| page.received)
            .chain(files.iter().map(|file| file.received))
            .sum();
        let missed = pages.iter().filter(|page| page.missed).count()
            + files.iter().filter(|file| file.missed).count();
        let broken_rules = self.rules.broken_rules();
        MonitorReport {
            ok: received + self.extras > 0 && missed == 0 && broken_rules.is_empty(),
            received,
            not_final: self.not_final,
            extras: self.extras,
            ignored: self.ignored,
            missed,
            broken_rules,
            pages,
            files,
        }
    }

    /// Whether a page is to be reported. The server also lists pages that had ended before the
    /// watch, or that are never on air, and those are left out unless they were received.
    fn belongs_in_report(&self, track: &PageTrack) -> bool {
        let Some(PageChange {
            first_slot,
            end_slot: Some(end_slot),
            ..
        }) = track.listed
        else {
            return true;
        };
        track.heard.is_some()
            || end_slot
                > self
                    .watched_span()
                    .map_or(0, |span| span.first_slot)
                    .max(first_slot)
    }

    /// Completes a page's report with the gaps at the start and end of the watch and the gap to its
    /// successor, and decides whether it missed its window. `later` are the pages that have had its
    /// name since.
    fn judge_gaps(
        &self,
        track: &PageTrack,
        later: &[&PageTrack],
        now: Duration,
        tolerance: Duration,
    ) -> PageReport {
        let mut report = track.report.clone();
        let listed_slot_us = self.server.as_ref().map(|server| server.slot_us);
        let slot_us = self
            .slot_us
            .map(u64::from)
            .or(listed_slot_us)
            .filter(|slot_us| *slot_us > 0);
        let slots_in = |time: Duration| {
            slot_us.map_or(0, |slot_us| {
                micros(time.saturating_sub(tolerance)) / slot_us
            })
        };
        let window = report.window.map_or(u64::MAX, u64::from);
        let successor = self.successor_receptions(track, later);
        if let Some(span) = self.watched_span() {
            // The first and the last slot may have been heard in part, so neither is held against a
            // page.
            let mut before = span.first_slot;
            let mut end = span.last_slot + slots_in(now.saturating_sub(span.last_at));
            if let Some(page) = &track.listed {
                before = before.max(page.first_slot.saturating_sub(1));
                let end_slot = if track.heard.is_some() && successor.is_none() {
                    end_of_name(page, later)
                } else {
                    page.end_slot
                };
                end = end.min(end_slot.unwrap_or(u64::MAX));
            }
            if let (Some(heard), Some(successor)) = (&track.heard, successor) {
                end = end.min(successor.first_slot);
                report.worst_gap_slots = report
                    .worst_gap_slots
                    .max(successor.first_slot.saturating_sub(heard.last_slot));
                report.worst_gap_us = report
                    .worst_gap_us
                    .max(micros(successor.first_at.saturating_sub(heard.last_at)));
            }
            let away =
                end.saturating_sub(track.heard.as_ref().map_or(before, |heard| heard.last_slot));
            report.silent = away > window;
            // Without a server, a late start may be a new page, and silence a retired one.
            if track.listed.is_some() {
                let first_wait = track
                    .heard
                    .as_ref()
                    .map_or(0, |heard| heard.first_slot.saturating_sub(before));
                let waited = away.max(first_wait);
                report.worst_gap_slots = report.worst_gap_slots.max(waited);
                if waited > window {
                    report.worst_gap_us = report
                        .worst_gap_us
                        .max(waited.saturating_mul(slot_us.unwrap_or(0)));
                }
            }
        }
        let allowed_us = |slot_us: u64| {
            slot_us
                .saturating_mul(window.saturating_add(1))
                .saturating_add(micros(tolerance))
        };
        report.missed = report.worst_gap_slots > window
            || slot_us.is_some_and(|slot_us| report.worst_gap_us > allowed_us(slot_us));
        report
    }

    /// Returns the receptions of the next page that was received under this page's name. `None` if
    /// there is none, or if the server shows that the name was taken off the air on purpose. To
    /// retire a page and register it again at once counts as a change with a gap.
    fn successor_receptions<'a>(
        &self,
        track: &PageTrack,
        later: &[&'a PageTrack],
    ) -> Option<&'a Receptions> {
        let next = later.iter().find(|other| other.heard.is_some())?;
        if let (Some(page), Some(next), Some(server)) = (&track.listed, &next.listed, &self.server)
        {
            let end_slot = end_of_name(page, later).unwrap_or(u64::MAX);
            let pause = next
                .first_slot
                .saturating_sub(end_slot)
                .saturating_sub(next.period.into());
            if pause.saturating_mul(server.slot_us) > micros(DELIBERATE_PAUSE) {
                return None;
            }
        }
        next.heard.as_ref()
    }

    /// Whether another service's page is on air in place of a listed one.
    fn is_foreign(&self, track: &PageTrack, is_live: bool, tolerance: Duration) -> bool {
        let Some(page) = &track.listed else {
            return false;
        };
        let Some(heard) = &track.heard else {
            let same_id = self.tracks.range((page.id, 0, CompactString::default())..);
            return same_id
                .take_while(|(key, _)| key.0 == page.id)
                .any(|(_, other)| other.heard.is_some());
        };
        let period = u64::from(page.period.max(1));
        let is_on_its_leaf = heard.slot_gcd.is_multiple_of(period)
            && heard.first_slot % period == u64::from(page.offset);
        if !is_on_its_leaf || heard.window.is_some_and(|window| window != page.window) {
            return true;
        }
        let Some(server) = &self.server else {
            return false;
        };
        if heard
            .slot_us
            .is_some_and(|slot_us| u64::from(slot_us) != server.slot_us)
        {
            return true;
        }
        // Another service with the same list of pages still counts its slots from another epoch.
        let most_us = server
            .offsets_us
            .end
            .saturating_add_unsigned(micros(tolerance));
        let least_us = server
            .offsets_us
            .start
            .saturating_sub_unsigned(micros(tolerance + LONGEST_PATH));
        is_live
            && heard
                .best_offset_us
                .is_some_and(|offset_us| !(least_us..=most_us).contains(&offset_us))
    }
}
