//! The receiver's one question: is this version of this path on air, gone, or is that unknown?
//!
//! [`Evidence`] holds all that bears on the answer, and [`Evidence::verdict`] gives it. Writing,
//! deleting and playing ask it about one version. The status and the exit code ask it about every
//! path, through `survey.rs`. Nothing else looks at the evidence.
//!
//! The `handle_*` methods take evidence in. With `--trust`, the caller has checked the signatures,
//! and only signed times decide. Each path has one *leader*, the best version heard so far, and
//! only a leader can be on air. Versions whose verdict may have changed collect in `changed`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::broadcast::BroadcastEvidence;
use super::roll::{HeardArc, LONGEST_DELAY};
use super::state::TrustedTimes;
use crate::air::flute::Description;
use crate::air::flute::roll::{self, Heartbeat, Slice};
use crate::limits;

/// Senders that give no start time count their TOIs up. Two TOIs that differ by less than this are
/// taken to be from one count, so the lower is the older version.
const NEAR_TOIS: u64 = 1 << 24;

/// An FDT from a broadcast that may be a recording keeps the receiver from reporting success for
/// about the file's window. This caps that window.
const LONGEST_DOUBT: Duration = Duration::from_secs(60);

/// The receiver's conclusion on whether one version of a file is being broadcast now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AirVerdict {
    OnAir,
    /// The version's own roll has dropped it, or a newer version is on air.
    Gone,
    /// The evidence shows neither that the version is on air nor that it is gone.
    Unknown,
}

/// Identifies a version of a file: the hash of its path, its TOI and its TSI, in that order.
pub(super) type VersionKey = (u64, u64, u64);

fn key_of(file: &Description) -> VersionKey {
    (roll::hash(&file.path), file.object.toi, file.object.tsi)
}

/// A version of a file that the receiver knows of, and when it was heard. With `--trust`, only its
/// signed FDT counts as hearing it.
pub(super) struct KnownVersion {
    pub key: VersionKey,
    pub file: Arc<Description>,
    /// When the version was first heard in this run. `None` if it is known only from an earlier
    /// run.
    pub first_heard: Option<Duration>,
    pub last_heard: Duration,
    /// Since when the version has been heard with no long pause.
    steady_since: Duration,
}

/// The error for a packet that is older than what is known already, and so may be a recording.
pub struct Replay;

/// All that the receiver has heard about which versions of files are on air: rolls, heartbeats and
/// FDTs. It reads no clock and does no I/O.
///
/// Start with [`Self::trust`] (for `--trust`) and [`Self::restore`]. Then feed the `handle_*`
/// methods, call [`Self::prune`] about once a second, and after each call drain `changed` and ask
/// [`Self::verdict`] about each version in it. Every key in `leaders` must be in `versions`.
#[derive(Default)]
pub struct Evidence {
    /// The latest signed time of any broadcast in Unix milliseconds, or 0 before the first. `None`
    /// means that `--trust` is off.
    pub(super) newest_ms: Option<u64>,
    pub(super) broadcasts: BTreeMap<u32, BroadcastEvidence>,
    pub(super) versions: BTreeMap<VersionKey, KnownVersion>,
    /// Each path's leading version, by the path's hash, with the verdict that it had when it was
    /// last put in `changed`.
    pub(super) leaders: BTreeMap<u64, (VersionKey, AirVerdict)>,
    /// When the last silence of the link ended.
    pub link_up_at: Duration,
    /// When a slice, a heartbeat or an FDT was last accepted.
    pub(super) announced_at: Duration,
    /// The broadcasts whose signed times are too far behind to accept, each with the time until
    /// which it keeps the receiver from reporting success. Each may be a recording, or a live
    /// broadcast whose slices do not arrive.
    pub(super) unproven: BTreeMap<u32, Duration>,
    /// The versions whose verdict may have changed. The collector drains this list.
    pub changed: Vec<Arc<Description>>,
    /// True if the signed times have advanced and need saving. The caller clears it.
    pub has_new_times: bool,
}

impl Evidence {
    /// Says whether a version is on air.
    ///
    /// | verdict | when |
    /// | --- | --- |
    /// | `Gone` | A slice of its own broadcast from after its start does not list it, or a newer version of its path is on air |
    /// | `OnAir` | It is the newest version of its path, and a slice lists it or it has been heard in this run. With `--trust`, that slice or the version's start must be from after the last outage |
    /// | `Unknown` | Otherwise, and for every version of a broadcast that has ended |
    pub fn verdict(&self, file: &Description) -> AirVerdict {
        let version = self.versions.get(&key_of(file));
        let version = version.filter(|version| *version.file == *file);
        version.map_or(AirVerdict::Unknown, |version| self.verdict_on(version))
    }

    /// Says whether a known version is on air, given its path's leader too. See [`Self::verdict`].
    pub(super) fn verdict_on(&self, version: &KnownVersion) -> AirVerdict {
        let own = self.own_verdict(version);
        match self.leader(version.key.0) {
            _ if own == AirVerdict::Gone => AirVerdict::Gone,
            Some(leader) if leader.key == version.key => own,
            Some(leader)
                if self.own_verdict(leader) == AirVerdict::OnAir
                    && !self.outranks(version, leader) =>
            {
                AirVerdict::Gone
            }
            _ => AirVerdict::Unknown,
        }
    }

    /// Returns the verdict that a version would have if its path had no other.
    fn own_verdict(&self, version: &KnownVersion) -> AirVerdict {
        let (file, is_trusted) = (&version.file, self.newest_ms.is_some());
        let Some(broadcast) = self.broadcast_of(file) else {
            let is_on_air = version.first_heard.is_some() && !is_trusted;
            return if is_on_air {
                AirVerdict::OnAir
            } else {
                AirVerdict::Unknown
            };
        };
        let listing = self.listing(version);
        if let Some((arc, roll)) = broadcast
            .look_up(version.key.0)
            .zip(broadcast.roll.as_ref())
            && listing.is_none()
        {
            // A slice from before the start cannot know the version, unless a clock has gone back.
            let silent_since = version
                .last_heard
                .max(roll.first_heard_at.unwrap_or_default());
            let is_long_silent =
                !is_trusted && arc.heard_at > silent_since + silence_timeout_of(file);
            if arc.time_ms.saturating_mul(1_000) >= file.start_us() || is_long_silent {
                return AirVerdict::Gone;
            }
        }
        let is_listed = listing.is_some_and(|arc| arc.heard_at >= broadcast.resumed_at);
        let is_announced = version.first_heard.is_some()
            && (!is_trusted || file.start_us() / 1_000 > broadcast.resumed_ms);
        match broadcast.is_heard() && (is_listed || is_announced) {
            true => AirVerdict::OnAir,
            false => AirVerdict::Unknown,
        }
    }

    /// Returns true if a version should replace its path's leading version.
    fn outranks(&self, version: &KnownVersion, leader: &KnownVersion) -> bool {
        let (file, current) = (&version.file, &leader.file);
        let is_gone = self.own_verdict(leader) == AirVerdict::Gone;
        if self.newest_ms.is_some() {
            // Whoever jams and replays decides what is heard, so only signed times count. An older
            // version takes over only if it was still listed after the leader had started.
            let listed_us = self
                .listing(version)
                .map(|arc| arc.time_ms.saturating_mul(1_000));
            let took_over = listed_us >= Some(current.start_us())
                && (is_gone || self.broadcast_of(current).is_none_or(|old| old.has_ended));
            return current.sha256.is_none() || file.start_us() > current.start_us() || took_over;
        }
        // A clock can be set back, and a database restored. What stays on air wins in the end.
        if is_gone
            || version.last_heard
                > leader.last_heard.max(version.steady_since) + silence_timeout_of(current)
        {
            return true;
        }
        if file.version.is_some() && current.version.is_some() {
            return file.start_us() > current.start_us();
        }
        let is_counted_earlier = file.window.is_some()
            && file.object.tsi == current.object.tsi
            && (1..NEAR_TOIS).contains(&current.object.toi.wrapping_sub(file.object.toi));
        version.first_heard > leader.first_heard && !is_counted_earlier
    }

    /// Returns the best version heard so far of the path with this hash, which is the only one that
    /// can be on air.
    pub(super) fn leader(&self, hash: u64) -> Option<&KnownVersion> {
        self.versions.get(&self.leaders.get(&hash)?.0)
    }

    /// Returns the evidence about the broadcast that a version belongs to. `None` if its sender
    /// names no broadcast, or the broadcast is unknown.
    pub(super) fn broadcast_of(&self, file: &Description) -> Option<&BroadcastEvidence> {
        self.broadcasts.get(&file.version?.broadcast)
    }

    /// Returns the arc of its own broadcast's roll that lists the version. `None` if that roll is
    /// not known to list it.
    pub(super) fn listing(&self, version: &KnownVersion) -> Option<HeardArc> {
        let arc = self.broadcast_of(&version.file)?.look_up(version.key.0)?;
        (arc.toi.map(u64::from) == Some(version.key.1)).then_some(arc)
    }

    /// Returns true if a broadcast that has signed this time may be on air now. One that is far
    /// behind another broadcast is a recording, for example of a database that has been replaced.
    fn is_live(&self, broadcast: u32, signed_ms: u64) -> bool {
        let known_ms = self.broadcasts.get(&broadcast).map_or(0, |it| it.alive_ms);
        let behind_ms = self
            .newest_ms
            .unwrap_or(0)
            .saturating_sub(signed_ms.max(known_ms));
        Duration::from_millis(behind_ms) <= LONGEST_DELAY
    }

    /// Turns on `--trust`, starting from the signed times that an earlier run has stored. From now
    /// on only signed times count.
    pub fn trust(&mut self, times: &TrustedTimes) {
        self.newest_ms = Some(times.newest_ms);
        let restored = |(id, time_ms): &(u32, u64)| (*id, BroadcastEvidence::restored(*time_ms));
        self.broadcasts
            .extend(times.broadcasts.iter().map(restored));
    }

    /// Returns the signed times to store, so that the next run rejects recordings too.
    pub fn trusted_times(&self) -> TrustedTimes {
        let broadcasts = self.broadcasts.iter();
        TrustedTimes {
            newest_ms: self.newest_ms.unwrap_or(0),
            broadcasts: broadcasts.map(|(id, it)| (*id, it.trusted_ms)).collect(),
        }
    }

    /// Registers a version from an earlier run. If it is in the output folder (`is_placed`), it
    /// becomes its path's leader.
    pub fn restore(&mut self, file: &Arc<Description>, is_placed: bool) {
        let Some(key) = self.insert(file).filter(|_| is_placed) else {
            return;
        };
        self.leaders.insert(key.0, (key, AirVerdict::Unknown));
        // The state folder may hold only one time for all broadcasts, so start from that time.
        let time_ms = self.newest_ms.unwrap_or(0);
        if let Some(version) = file
            .version
            .filter(|_| time_ms == 0 || file.sha256.is_some())
            && self.broadcasts.len() < limits::RECEIVED_ROLLS
        {
            let broadcast = self.broadcasts.entry(version.broadcast);
            broadcast.or_insert_with(|| BroadcastEvidence::restored(time_ms));
        }
    }

    /// Applies a slice of a roll. Returns true if it was accepted, false if it was ignored for
    /// being a little late, and `Replay` if it is so old that it may be a recording.
    pub fn handle_slice(&mut self, slice: &Slice, now: Duration) -> Result<bool, Replay> {
        let known = self.broadcasts.get(&slice.broadcast);
        let behind_ms = known.map_or(0, |it| it.trusted_ms.saturating_sub(slice.time_ms));
        if Duration::from_millis(behind_ms) > LONGEST_DELAY {
            return Err(Replay);
        }
        let (is_trusted, link_up_at) = (self.newest_ms.is_some(), self.link_up_at);
        if behind_ms > 0 {
            return Ok(false);
        }
        let broadcast = self.mark_broadcast_heard(slice.broadcast, slice.time_ms, now)?;
        let has_advanced = is_trusted && slice.time_ms > broadcast.trusted_ms;
        let follows_outage = is_trusted && broadcast.advance(slice.time_ms, link_up_at, now);
        let is_applied = broadcast
            .roll
            .get_or_insert_default()
            .handle_slice(slice, now);
        self.has_new_times |= has_advanced;
        self.note_signed_time(slice.broadcast, slice.time_ms);
        for &(hash, toi) in slice.entries.iter().filter(|_| is_applied) {
            let mut listed = self
                .versions
                .range((hash, toi.into(), 0)..=(hash, toi.into(), u64::MAX));
            if let Some((&key, _)) = listed.next() {
                self.elect(key);
            }
        }
        match follows_outage {
            true => self.review(0..=u64::MAX),
            false => slice.arc().for_each(|hashes| self.review(hashes)),
        }
        Ok(true)
    }

    /// Notes from a signed heartbeat that a broadcast is still alive. Fails if the heartbeat may be
    /// a recording.
    pub fn handle_heartbeat(&mut self, heartbeat: Heartbeat, now: Duration) -> Result<(), Replay> {
        self.mark_broadcast_heard(heartbeat.broadcast, heartbeat.time_ms, now)?;
        self.note_signed_time(heartbeat.broadcast, heartbeat.time_ms);
        Ok(())
    }

    /// Notes that a version was heard, in its FDT (`is_fdt`) or in a symbol. With `--trust`, a
    /// symbol says nothing about the version. Fails if the version is gone, or its broadcast may be
    /// a recording.
    pub fn handle_version(
        &mut self,
        file: &Arc<Description>,
        is_fdt: bool,
        now: Duration,
    ) -> Result<(), Replay> {
        if let Some(newest_ms) = self.newest_ms.filter(|_| !is_fdt) {
            // An unsigned symbol can only make the receiver wait a little longer for a lost slice.
            if let Some(broadcast) = file
                .version
                .and_then(|it| self.broadcasts.get_mut(&it.broadcast))
                && broadcast.is_heard()
                && Duration::from_millis(newest_ms.saturating_sub(broadcast.alive_ms)) / 2
                    <= broadcast.longest_pause()
            {
                broadcast.mark_heard(now);
            }
            return Ok(());
        }
        let announced_at = if is_fdt { now } else { self.announced_at };
        let is_live = file.version.is_none_or(|version| {
            let heard = self.mark_broadcast_heard(version.broadcast, version.start_us / 1_000, now);
            heard.is_ok()
        });
        if is_live {
            self.announced_at = announced_at;
        }
        let Some(version) = self
            .insert(file)
            .and_then(|key| self.versions.get_mut(&key))
        else {
            return Ok(());
        };
        if version.first_heard.is_none() || now > version.last_heard + silence_timeout_of(file) {
            version.steady_since = now;
        }
        version.first_heard.get_or_insert(now);
        version.last_heard = now;
        let key = version.key;
        self.elect(key);
        self.review(key.0..=key.0);
        match file.version {
            _ if self.verdict(file) == AirVerdict::Gone => Err(Replay),
            Some(version) if !is_live && self.newest_ms.is_some() => {
                let until = now + LONGEST_DELAY + silence_timeout_of(file).min(LONGEST_DOUBT);
                self.unproven.insert(version.broadcast, until);
                Err(Replay)
            }
            _ => Ok(()),
        }
    }

    /// Notes that a broadcast has been heard, and returns its evidence. Fails if the packet may be
    /// a recording, or there is no room for another broadcast.
    fn mark_broadcast_heard(
        &mut self,
        id: u32,
        signed_ms: u64,
        now: Duration,
    ) -> Result<&mut BroadcastEvidence, Replay> {
        if !self.is_live(id, signed_ms) {
            return Err(Replay);
        }
        if self.broadcasts.len() >= limits::RECEIVED_ROLLS && !self.broadcasts.contains_key(&id) {
            let unheard = self.broadcasts.iter().filter(|(_, it)| !it.is_heard());
            let oldest = *unheard.min_by_key(|(_, it)| it.alive_ms).ok_or(Replay)?.0;
            self.broadcasts.remove(&oldest);
        }
        self.announced_at = now;
        self.unproven.remove(&id);
        let broadcast = self.broadcasts.entry(id).or_default();
        broadcast.mark_heard(now);
        Ok(broadcast)
    }

    fn note_signed_time(&mut self, id: u32, time_ms: u64) {
        if let Some((newest_ms, broadcast)) =
            self.newest_ms.as_mut().zip(self.broadcasts.get_mut(&id))
        {
            self.has_new_times |= time_ms > *newest_ms;
            *newest_ms = time_ms.max(*newest_ms);
            broadcast.alive_ms = broadcast.alive_ms.max(time_ms);
        }
    }

    /// Adds a version unless it is known already, and returns its key. `None` if there is no room
    /// for another version.
    fn insert(&mut self, file: &Arc<Description>) -> Option<VersionKey> {
        let key = key_of(file);
        match self.versions.get(&key) {
            Some(known) if known.file == *file => return Some(key),
            None if self.versions.len() >= limits::RECEIVED_OBJECTS + limits::RECEIVED_PATHS => {
                return None;
            }
            _ => {}
        }
        // The sender has given the leader's TOI to other bytes, so the last verdict says nothing.
        if let Some(leader) = self.leaders.get_mut(&key.0).filter(|it| it.0 == key) {
            leader.1 = AirVerdict::Unknown;
        }
        let version = KnownVersion {
            key,
            file: file.clone(),
            first_heard: None,
            last_heard: Duration::ZERO,
            steady_since: Duration::ZERO,
        };
        self.versions.insert(key, version);
        Some(key)
    }

    /// Makes a version the leader of its path, if it is on air by itself and outranks the leader.
    fn elect(&mut self, key: VersionKey) {
        let (version, leader) = (&self.versions[&key], self.leader(key.0));
        let start = version.file.version;
        let wins = leader.is_none_or(|leader| leader.key != key)
            && self.own_verdict(version) == AirVerdict::OnAir
            && start.is_none_or(|it| self.is_live(it.broadcast, it.start_us / 1_000))
            && match leader {
                Some(leader) => self.outranks(version, leader),
                None => self.leaders.len() < limits::RECEIVED_PATHS,
            };
        if wins {
            self.changed.extend(leader.map(|old| old.file.clone()));
            self.leaders.insert(key.0, (key, AirVerdict::Unknown));
        }
    }

    /// Puts in `changed` each leader of these paths that has a new verdict, or is gone.
    pub(super) fn review(&mut self, hashes: std::ops::RangeInclusive<u64>) {
        let mut changed = Vec::new();
        for (key, reported) in self.leaders.range(hashes).map(|(_, leader)| leader) {
            let verdict = self.verdict_on(&self.versions[key]);
            if verdict != *reported || verdict == AirVerdict::Gone {
                changed.push((*key, verdict));
            }
        }
        for (key, verdict) in changed {
            self.leaders.insert(key.0, (key, verdict));
            self.note_window(key, verdict);
            self.changed.push(self.versions[&key].file.clone());
        }
    }

    /// Lowers a broadcast's `shortest_window` to that of one of its leading versions, unless the
    /// version is gone.
    fn note_window(&mut self, leader: VersionKey, verdict: AirVerdict) {
        let file = &self.versions[&leader].file;
        if let Some((version, window)) = file.version.zip(file.window)
            && let Some(broadcast) = self.broadcasts.get_mut(&version.broadcast)
            && verdict != AirVerdict::Gone
        {
            broadcast.shortest_window =
                Some(broadcast.shortest_window.unwrap_or(window).min(window));
        }
    }

    /// Ends the broadcasts that have fallen silent while another goes on, and forgets the versions
    /// that lead no path and are not `in_use`. To be called about once a second.
    pub fn prune(&mut self, in_use: impl Fn(&Description) -> bool) {
        let leads = |key: &VersionKey| self.leaders.get(&key.0).is_some_and(|it| it.0 == *key);
        self.versions
            .retain(|key, version| leads(key) || in_use(&version.file));
        for broadcast in self.broadcasts.values_mut() {
            broadcast.shortest_window = None;
        }
        for (key, verdict) in self.leaders.values().copied().collect::<Vec<_>>() {
            self.note_window(key, verdict);
        }
        let mut any_ended = false;
        for broadcast in self.broadcasts.values_mut().filter(|it| !it.has_ended) {
            let silent_since = broadcast.heard_at.unwrap_or_default().max(self.link_up_at);
            if silent_since.saturating_add(broadcast.longest_pause()) < self.announced_at {
                any_ended |= broadcast.is_heard();
                broadcast.end();
            }
            // Without signed times, a roll that has stopped would forever hold back a restored
            // version.
            let due_by = broadcast.roll.as_ref().map(|roll| {
                roll.heard_at
                    .max(self.link_up_at)
                    .saturating_add(broadcast.longest_pause())
            });
            if self.newest_ms.is_none() && due_by.is_some_and(|time| time < self.announced_at) {
                (broadcast.has_lost_roll, broadcast.roll) = (true, None);
            }
        }
        if any_ended {
            tracing::warn!(
                "one broadcast has fallen silent while another goes on; its files are no longer waited for"
            );
            self.review(0..=u64::MAX);
        }
    }

    /// Forgets the leading version of the path with this hash. Returns true if that version was
    /// heard in this run.
    pub fn forget_path(&mut self, hash: u64) -> bool {
        let was_heard = self.leader(hash).is_some_and(|it| it.first_heard.is_some());
        self.leaders.remove(&hash);
        was_heard
    }
}

/// Returns how long a version must be silent to be taken for gone: its window, and at least
/// `LONGEST_DELAY`.
pub fn silence_timeout_of(file: &Description) -> Duration {
    LONGEST_DELAY.max(file.window.unwrap_or_default())
}
