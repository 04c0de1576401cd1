//! The checks of the hostile simulation, which compare what a receiver was told with what was on
//! air.
//!
//! No receiver can know more than it has heard. So success is false if it lacks a version that it
//! was told of, and a write is wrong if it was told that the version is over.

use std::collections::{BTreeMap, BTreeSet};

use super::mirror::Versions;
use crate::air::flute::roll::{self, Heartbeat, Slice};
use crate::air::flute::{FlutePacket, ObjectId};
use crate::air::packet::Packet;
use crate::file::FilePath;

/// A signed time that is at most this old counts as live. It allows for the link's longest delay.
const RECENT_MS: u64 = 4_000;
/// A gap between slices that surely counts as an outage: it is longer than the longest window and
/// the receiver's `LONGEST_DELAY` together.
const OUTAGE_MS: u64 = 9_500;
/// How far a page's signed time may be behind the latest before the receiver must reject the page.
const STALE_PAGE_MS: u64 = 20_000;

/// A version of a file as its database has it. Times are Unix times.
pub struct Truth {
    pub path: FilePath,
    pub broadcast: u32,
    pub object: ObjectId,
    pub end_ms: u64,
}

/// What the receiver can know from the datagrams that it was given, beside what was really on air.
#[derive(Default)]
pub struct Knowledge {
    pub is_trusting: bool,
    pub has_attacker: bool,
    /// Every version that was published, by its number.
    pub truths: BTreeMap<u64, Truth>,
    /// The broadcasts whose databases have been replaced, each with when.
    pub replaced: BTreeMap<u32, u64>,
    /// For each broadcast: the latest time of a slice, the latest of a slice or a heartbeat, and
    /// when this run was last given a slice that it had to believe.
    slice_ms: BTreeMap<u32, u64>,
    alive_ms: BTreeMap<u32, u64>,
    believed_ms: BTreeMap<u32, u64>,
    /// The versions that this run has been told of by a slice or an FDT, and by a symbol.
    announced: BTreeSet<u64>,
    overheard: BTreeSet<u64>,
    ever_described: BTreeSet<u64>,
    /// The versions that the receiver knows to be over. The disk lags, so it gets one turn to
    /// finish them.
    withdrawn: BTreeSet<u64>,
    just_withdrawn: BTreeSet<u64>,
    written: Versions,
    latest_page_ms: u64,
}

impl Knowledge {
    pub fn restart(&mut self) {
        self.announced.clear();
        self.overheard.clear();
        self.believed_ms.clear();
        self.alive_ms = self.slice_ms.clone();
    }

    /// Notes a datagram, unaltered but perhaps old, that the receiver has been given.
    pub fn deliver(&mut self, datagram: &[u8], now_ms: u64) {
        let Some(packet) = FlutePacket::read(datagram) else {
            let seal = Packet::from_datagram(datagram).and_then(|page| page.seal);
            self.latest_page_ms = self.latest_page_ms.max(seal.map_or(0, |it| it.time_ms));
            return;
        };
        if let Some(Heartbeat { broadcast, time_ms }) = Heartbeat::read(&packet) {
            let alive_ms = self.alive_ms.entry(broadcast).or_default();
            *alive_ms = time_ms.max(*alive_ms);
        }
        if let Some(slice) = Slice::read(&packet) {
            self.deliver_slice(&slice, now_ms);
        }
        let is_its = |truth: &Truth| {
            let instance = crate::file::fdt_instance(truth.object.toi);
            truth.object.tsi == packet.object.tsi && packet.fdt_instance() == Some(instance)
        };
        if let Some((&version, truth)) = self.truths.iter().find(|(_, truth)| is_its(truth)) {
            if packet.is_fdt() {
                self.ever_described.insert(version);
            }
            match packet.is_fdt() {
                _ if !self.is_heard(truth.broadcast, now_ms) => false,
                true => self.announced.insert(version),
                false => self.overheard.insert(version),
            };
        }
    }

    fn deliver_slice(&mut self, slice: &Slice, now_ms: u64) {
        let (id, time_ms) = (slice.broadcast, slice.time_ms);
        let before_ms = self.slice_ms.get(&id).copied().unwrap_or(0);
        self.slice_ms.insert(id, time_ms.max(before_ms));
        let alive_ms = self.alive_ms.entry(id).or_default();
        *alive_ms = time_ms.max(*alive_ms);
        if time_ms < before_ms || self.is_trusting && *alive_ms + RECENT_MS < now_ms {
            return;
        }
        self.believed_ms.insert(id, now_ms);
        for (version, truth) in &self.truths {
            let hash = roll::hash(&truth.path);
            let is_covered = slice.arc().any(|piece| piece.contains(&hash));
            let is_over = truth.broadcast == id
                && truth.end_ms <= time_ms
                && (is_covered || time_ms > before_ms + OUTAGE_MS);
            let is_of_a_dead_database = !self.ever_described.contains(version)
                && self
                    .replaced
                    .get(&truth.broadcast)
                    .is_some_and(|at| at + OUTAGE_MS < time_ms);
            if is_over || is_of_a_dead_database {
                self.just_withdrawn.insert(*version);
            }
            if slice.entries.contains(&(hash, truth.object.toi as u32)) {
                self.announced.insert(*version);
            }
        }
    }

    fn is_heard(&self, broadcast: u32, now_ms: u64) -> bool {
        self.believed_ms
            .get(&broadcast)
            .is_some_and(|at| now_ms < at + RECENT_MS)
    }

    /// Checks that a folder which the receiver calls complete lacks no version that the receiver
    /// was told of (promise 7).
    pub fn check_success(&self, folder: &Versions, now_ms: u64) {
        for version in self.announced.union(&self.overheard) {
            let truth = &self.truths[version];
            let has = folder.get(truth.path.as_str());
            if now_ms >= truth.end_ms
                || !self.is_heard(truth.broadcast, now_ms)
                || has >= Some(version)
            {
                continue;
            }
            assert!(
                !self.announced.contains(version),
                "7: success without announced {}",
                truth.path
            );
            // Unsigned symbols can cast doubt only on a known file, and an attacker can dispel
            // that.
            let is_of_known_file = has.is_some_and(|old| {
                let old = &self.truths[old];
                (old.broadcast, old.object.tsi) == (truth.broadcast, truth.object.tsi)
            });
            assert!(
                self.is_trusting && (self.has_attacker || !is_of_known_file),
                "7: success although symbols of a newer {} were heard",
                truth.path
            );
        }
    }

    /// Checks that one turn of the disk wrote no old version, and deleted nothing that is on air
    /// (promise 8).
    pub fn check_turn(&mut self, before: &Versions, after: &Versions, now_ms: u64) {
        for (path, version) in after
            .iter()
            .filter(|(path, version)| before.get(*path) != Some(version))
        {
            let newest = self.written.insert(path.clone(), *version);
            let newest = if self.is_trusting {
                newest.as_ref()
            } else {
                before.get(path)
            };
            assert!(newest <= Some(version), "8: {path} went back to {version}");
            assert!(
                !self.is_trusting || !self.withdrawn.contains(version),
                "8: version {version} of {path} was written after it was withdrawn"
            );
        }
        for (path, version) in before.iter().filter(|(path, _)| !after.contains_key(*path)) {
            assert!(
                self.truths[version].end_ms <= now_ms,
                "8: {path} was deleted while on air"
            );
        }
        self.withdrawn.append(&mut self.just_withdrawn);
    }

    /// Panics if a receiver with `--trust` is about to print a page that left the air at `end_ms`,
    /// more than `STALE_PAGE_MS` before the latest signed time of any page (promise 8).
    pub fn check_page(&self, end_ms: u64) {
        assert!(
            !self.is_trusting || self.latest_page_ms <= end_ms.saturating_add(STALE_PAGE_MS),
            "8: a page was printed long after it was retired"
        );
    }
}
