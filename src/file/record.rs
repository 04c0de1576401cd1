//! One version of a file. It never changes, and is on air for as long as its strands are.

use std::ops::Range;

use super::coding::Coding;
use super::path::FilePath;
use super::risk::Risk;
use crate::schedule::{Leaf, PageId, Slot, Window};

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    /// That of the first strand of its first version.
    pub id: u64,
    pub path: FilePath,
    pub version: u64,
    /// Gives FLUTE its TOI and FDT instance id. It is random, so neither another service nor a restored database repeats it.
    pub object: u64,
    pub media_type: String,
    pub window: Window,
    pub coding: Coding,
    /// Those of the original bytes.
    pub sums: Sums,
    pub traits: Traits,
    /// Set if the file goes out in gzip. Then `coding` is that of the compressed bytes.
    pub packed: Option<Packed>,
    /// Names its bytes in the store.
    pub upload: u64,
    /// Its strands are the pages from this one on.
    pub first_page: PageId,
    pub strands: Vec<Strand>,
    pub first_slot: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strand {
    pub window: Window,
    pub leaf: Leaf,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sums {
    /// In hex. It tells whether bytes are the same.
    pub sha256: String,
    /// In Base64, as FLUTE carries it.
    pub md5: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traits {
    /// It is to go out in gzip, if that makes it smaller.
    pub wants_gzip: bool,
    /// The Unix time of its last change, in seconds.
    pub modified_s: Option<u64>,
    pub is_executable: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Packed {
    pub original_size: u64,
    /// Of the compressed bytes, in hex.
    pub sha256: String,
}

/// The compressed bytes are stored beside the original, in the pieces from this number on.
pub const FIRST_PACKED_PIECE: u32 = 1 << 16;
/// A file's bytes are stored in numbered pieces of this size, but for the last.
pub const PIECE_BYTES: usize = 256 * 1024;

/// The FDT instance id of a version's `object`.
pub fn fdt_instance(object: u64) -> u32 {
    (object % (1 << 20)) as u32
}

/// One form of a file's bytes.
#[derive(Clone, Copy)]
pub struct StoredBytes<'a> {
    pub first_piece: u32,
    pub size: u64,
    pub sha256: &'a str,
}

impl StoredBytes<'_> {
    pub fn pieces(&self) -> Range<u32> {
        self.first_piece..self.first_piece + self.size.div_ceil(PIECE_BYTES as u64) as u32
    }
}

impl File {
    pub fn pages(&self) -> impl Iterator<Item = PageId> + use<> {
        (self.first_page.0..).take(self.strands.len()).map(PageId)
    }

    pub fn toi(&self) -> u32 {
        self.object as u32
    }

    pub fn original(&self) -> StoredBytes<'_> {
        StoredBytes {
            first_piece: 0,
            size: self
                .packed
                .as_ref()
                .map_or(self.coding.size, |packed| packed.original_size),
            sha256: &self.sums.sha256,
        }
    }

    /// All that is stored of it.
    pub fn forms(&self) -> Vec<StoredBytes<'_>> {
        let packed = self.packed.as_ref().map(|_| self.as_sent());
        [self.original()].into_iter().chain(packed).collect()
    }

    pub fn as_sent(&self) -> StoredBytes<'_> {
        self.packed
            .as_ref()
            .map_or(self.original(), |packed| StoredBytes {
                first_piece: FIRST_PACKED_PIECE,
                size: self.coding.size,
                sha256: &packed.sha256,
            })
    }

    /// By its start, a receiver that has listened since `first_slot` has the file.
    pub fn complete_slot(&self) -> Slot {
        Slot(self.first_slot.0 + u64::from(self.window.get()))
    }

    /// The risk that this version was sent with. A risk is not stored, so this is the usual one if
    /// that explains the number of parts, and otherwise the lowest that those parts are enough for.
    pub fn risk(&self) -> Risk {
        let Coding {
            size,
            part_size,
            loss,
            parts,
            ..
        } = self.coding;
        let needed = |divisor| {
            Coding::new(&self.path, size, part_size, loss, Risk::shared_by(divisor)).parts
        };
        if needed(1) >= parts {
            return Risk::default();
        }
        // Bisects the number by which the usual risk is divided. A million gives the least risk.
        let (mut low, mut high) = (1, 1_000_001);
        while low + 1 < high {
            let middle = usize::midpoint(low, high);
            if needed(middle) <= parts {
                low = middle;
            } else {
                high = middle;
            }
        }
        Risk::shared_by(if needed(low) < parts { high } else { low })
    }

    /// The channels' worth of slots that it takes.
    pub fn share(&self) -> f64 {
        self.strands
            .iter()
            .map(|strand| 1.0 / f64::from(strand.leaf.period.get()))
            .sum()
    }

    /// The number of the broadcast in this slot of this leaf. All strands count together, by slot and then by
    /// channel. A strand of period p has at least `W / p` of any W slots, so their sum is a run of numbers.
    pub fn broadcast(&self, leaf: Leaf, slot: Slot) -> u64 {
        let mut before = 0;
        let mut before_first = 0;
        for Strand { leaf: other, .. } in &self.strands {
            let turns_before = |slot: u64| {
                slot.saturating_sub(other.offset.into())
                    .div_ceil(other.period.get().into())
            };
            before += turns_before(slot.0 + u64::from(other.channel < leaf.channel));
            before_first += turns_before(self.first_slot.0);
        }
        // A clock that is set back can bring slots before the first.
        before.checked_sub(before_first).unwrap_or(before)
    }
}
