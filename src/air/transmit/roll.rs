//! The transmitter's side of the roll: which version of each file is on air, sent a slice at a
//! time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use crate::air::flute::Origin;
use crate::air::flute::roll::{self, Slice};
use crate::file::File;
use crate::schedule::PageId;

/// For how many rounds the roll may get packets of its own after a file is removed. The FDTs of the
/// other files may be too rare to announce the removal soon.
const ROUNDS_PER_REMOVAL: usize = 8;

/// One version of a file in the transmitter's roll.
struct ListedVersion {
    /// The version's FLUTE object id.
    toi: u32,
    /// The first slot in which the version is no longer on air, or `u64::MAX` if it has no end.
    end_slot: u64,
}

/// The transmitter's list of the files on air, which it hands out in slices, round after round.
#[derive(Default)]
pub struct OutgoingRoll {
    /// The versions by their path's hash and first strand. A path's oldest version comes first, and
    /// is the one on air. A new file is listed before it starts.
    versions: BTreeMap<(u64, PageId), ListedVersion>,
    /// The number of distinct paths in `versions`.
    files: u32,
    /// The path hash at which the next slice starts.
    cursor: u64,
    /// How many more entries must go out before the last removal has been announced often enough.
    entries_to_repeat: usize,
    /// The bytes of FDT that fit in one slot, taken from the last file inserted. 0 before the
    /// first.
    pub fdt_bytes: usize,
    /// The number of changes to the list so far; see [`Self::changes_by`].
    changes: u64,
    /// The slots in which listed versions end, until `changes_by` has counted them.
    ends: BTreeSet<u64>,
}

impl OutgoingRoll {
    /// Lists a version of a file, or updates the slot in which it ends.
    pub fn insert(&mut self, file: &File, end_slot: u64) {
        let hash = roll::hash(&file.path);
        self.changes += 1;
        self.files += u32::from(!self.lists(hash));
        self.fdt_bytes = file.coding.fdt_symbol_size();
        let toi = file.toi();
        self.ends.insert(end_slot);
        self.versions
            .insert((hash, file.first_page), ListedVersion { toi, end_slot });
    }

    /// Drops a version of a file. If it was the path's last, the roll is repeated for a while to
    /// announce the removal.
    pub fn remove(&mut self, file: &File) {
        let hash = roll::hash(&file.path);
        self.changes += 1;
        if self.versions.remove(&(hash, file.first_page)).is_some() && !self.lists(hash) {
            self.files -= 1;
            self.entries_to_repeat = ROUNDS_PER_REMOVAL * self.files as usize;
        }
    }

    /// Returns the number of changes to the roll up to `slot`. The count goes up whenever a slice
    /// could come out differently. A version leaves the slices in the slot of its end, which can be
    /// just before it is removed.
    pub fn changes_by(&mut self, slot: u64) -> u64 {
        self.changes += self.ends.extract_if(..=slot, |_| true).count() as u64;
        self.changes
    }

    /// Whether the roll has any version of the path with this hash.
    fn lists(&self, hash: u64) -> bool {
        let mut from = self.versions.range((hash, PageId(0))..);
        from.next().is_some_and(|((found, _), _)| *found == hash)
    }

    /// Returns the slot by which all earlier versions of the file have ended, or 0 if there are
    /// none.
    pub fn end_before(&self, file: &File) -> u64 {
        let hash = roll::hash(&file.path);
        let earlier = self
            .versions
            .range((hash, PageId(0))..(hash, file.first_page));
        earlier
            .map(|(_, version)| version.end_slot)
            .max()
            .unwrap_or(0)
    }

    /// Whether the roll must go out even if no file's FDT is due to carry it. That is so while no
    /// file is on air, and for a while after a removal.
    pub fn needs_own_packets(&self) -> bool {
        self.files == 0 || self.entries_to_repeat > 0
    }

    /// Returns the roll's next slice as of `slot`, with up to `most` files, and moves on past it.
    /// If slices are signed, each round starts at the lowest hash, so that the same slices come
    /// again and their signatures can be reused.
    pub fn next_slice(&mut self, most: usize, slot: u64, origin: &Origin, time_ms: u64) -> Slice {
        let cursor = if self.files as usize <= most {
            0
        } else {
            self.cursor
        };
        let start = (cursor, PageId(0));
        let before = self.versions.range((Unbounded, Excluded(start)));
        let circle = self.versions.range(start..).chain(before);
        let mut entries: Vec<(u64, u32)> = Vec::with_capacity(most);
        let mut next = None;
        for (&(hash, _), version) in circle.filter(|(_, version)| version.end_slot > slot) {
            if entries.last().is_some_and(|(last, _)| *last == hash) {
                continue;
            }
            let has_wrapped = entries.last().is_some_and(|(last, _)| hash < *last);
            if entries.len() == most || has_wrapped && origin.signer.is_some() {
                next = Some(hash);
                break;
            }
            entries.push((hash, version.toi));
        }
        self.cursor = next.unwrap_or(0);
        self.entries_to_repeat = self.entries_to_repeat.saturating_sub(entries.len());
        Slice {
            broadcast: origin.broadcast,
            time_ms,
            files: next.map_or(entries.len() as u32, |_| self.files),
            is_changing: self.versions.len() > self.files as usize,
            next: next.or(entries.first().map(|(hash, _)| *hash)).unwrap_or(0),
            entries,
        }
    }
}
