//! The record of one version of a file, and the layout of its bytes in the store.

use std::ops::Range;

use super::bisect::bisect;
use super::coding::Coding;
use super::path::FilePath;
use super::risk::Risk;
use super::sums::Sums;
use crate::schedule::{Leaf, PageId, Slot, Window};

/// The record of one version of a file: its path, checksums, coding and strands, but not its bytes.
///
/// A record never changes. Any change to the file makes a new version with new strands, and a
/// version is on air for as long as its strands are.
#[derive(Clone, Debug, PartialEq)]
pub struct File {
    /// The file's id, which all its versions share: the page id of the first version's first
    /// strand.
    pub id: u64,
    pub path: FilePath,
    /// The version number, which grows with each change to the file.
    pub version: u64,
    /// A number from which FLUTE's object id (TOI) and FDT instance id are taken. It is random, so
    /// neither another service nor a restored database repeats it.
    pub object: u64,
    pub media_type: String,
    /// How many slots a receiver must listen for to get the whole file.
    pub window: Window,
    pub coding: Coding,
    /// The checksums of the original, uncompressed bytes.
    pub sums: Sums,
    pub traits: FileAttributes,
    /// Set if the file goes out in gzip. `coding` then describes the compressed bytes.
    pub packed: Option<Packed>,
    /// The id of the upload under which the store keeps the file's bytes.
    pub upload: u64,
    /// The page id of the first strand. The other strands have the ids that follow.
    pub first_page: PageId,
    pub strands: Vec<Strand>,
    /// The slot from which this version is on air.
    pub first_slot: Slot,
}

/// The window and the place in the schedule of one of the pages that carry a file's parts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strand {
    pub window: Window,
    pub leaf: Leaf,
}

/// A file's attributes besides its bytes: compression, modification time and executable bit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FileAttributes {
    /// Whether the file is to go out in gzip, if that makes it smaller.
    pub wants_gzip: bool,
    /// The modification time that receivers give the file, in Unix seconds, if one was given.
    pub modified_s: Option<u64>,
    pub is_executable: bool,
}

/// The extra details of a file that goes out compressed with gzip.
#[derive(Clone, Debug, PartialEq)]
pub struct Packed {
    /// The file's size in bytes before compression.
    pub original_size: u64,
    /// The SHA-256 of the compressed bytes, in hex.
    pub sha256: String,
}

/// The number of the first stored piece of a file's gzip copy. The original's pieces start at 0.
pub const FIRST_PACKED_PIECE: u32 = 1 << 16;
/// The size of the numbered pieces in which the store keeps a file. The last may be shorter.
pub const PIECE_BYTES: usize = 256 * 1024;

/// Returns FLUTE's FDT instance id for a file version: the low 20 bits of its `object`.
pub fn fdt_instance(object: u64) -> u32 {
    (object % (1 << 20)) as u32
}

/// The place in the store, the size and the checksum of one copy of a file's bytes: the original,
/// or the gzip copy.
#[derive(Clone, Copy)]
pub struct StoredBytes<'a> {
    pub first_piece: u32,
    pub size: u64,
    pub sha256: &'a str,
}

impl StoredBytes<'_> {
    /// Returns the numbers of the store's pieces that hold this copy.
    pub fn pieces(&self) -> Range<u32> {
        self.first_piece..self.first_piece + self.size.div_ceil(PIECE_BYTES as u64) as u32
    }
}

impl File {
    /// Returns the page ids of the file's strands, in the order of `strands`.
    pub fn pages(&self) -> impl Iterator<Item = PageId> + use<> {
        (self.first_page.0..).take(self.strands.len()).map(PageId)
    }

    /// Returns FLUTE's transport object identifier (TOI) for this version: the low 32 bits of
    /// `object`.
    pub fn toi(&self) -> u32 {
        self.object as u32
    }

    /// Describes the stored copy of the file's original, uncompressed bytes.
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

    /// Describes every stored copy of the file: the original, and the gzip copy if there is one.
    pub fn forms(&self) -> Vec<StoredBytes<'_>> {
        let packed = self.packed.as_ref().map(|_| self.as_sent());
        [self.original()].into_iter().chain(packed).collect()
    }

    /// Describes the stored copy that goes on air: the gzip copy if there is one, or else the
    /// original.
    pub fn as_sent(&self) -> StoredBytes<'_> {
        self.packed
            .as_ref()
            .map_or(self.original(), |packed| StoredBytes {
                first_piece: FIRST_PACKED_PIECE,
                size: self.coding.size,
                sha256: &packed.sha256,
            })
    }

    /// Returns the slot one window after `first_slot`. By its start, a receiver that has listened
    /// all along has the file.
    pub fn complete_slot(&self) -> Slot {
        Slot(self.first_slot.0 + u64::from(self.window.get()))
    }

    /// Returns the risk that this version was sent with. The risk is not stored, so this is the
    /// default if that explains the number of parts, and otherwise the lowest that those parts are
    /// enough for.
    pub fn risk(&self) -> Risk {
        let Coding {
            size,
            part_size,
            loss,
            parts,
            ..
        } = self.coding;
        let risk = |divisor: u32| Risk::shared_by(divisor as usize);
        let needed = |divisor| Coding::new(&self.path, size, part_size, loss, risk(divisor)).parts;
        if needed(1) >= parts {
            return Risk::default();
        }
        // Bisects the number by which the usual risk is divided. A million gives the least risk.
        let high = bisect(1, 1_000_001, |divisor| needed(divisor) > parts);
        let low = high - 1;
        risk(if needed(low) < parts { high } else { low })
    }

    /// Returns the capacity that the file's strands take, in channels: the sum of 1/period.
    pub fn share(&self) -> f64 {
        self.strands
            .iter()
            .map(|strand| 1.0 / f64::from(strand.leaf.period.get()))
            .sum()
    }

    /// Returns the sequence number of the packet that the strand at `leaf` sends in `slot`, counted
    /// from 0 at `first_slot`. `Coding::part` turns the number into a part.
    ///
    /// All strands count together, by slot and then by channel. A strand of period p has at least
    /// `W / p` of any W slots, so those slots hold a run of consecutive numbers as long as the sum
    /// of `W / p` over the strands.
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
