//! The roll: the list of the files on air, by a hash of their paths. Each FDT carries a slice of
//! it.
//!
//! The hashes lie on a circle, and a slice lists all that are on one arc. So each slice is a proof
//! by itself: a path whose hash is on the arc and is not listed has left the air.
//! `docs/reference/formats.md` has the format.

use std::ops::RangeInclusive;

use sha2::{Digest, Sha256};

use super::packet::FlutePacket;
use crate::air::signing::Signature;
use crate::file::FilePath;

/// The type of the header extension that carries a slice of the roll, or a heartbeat.
const EXT_ROLL: u8 = 100;
/// The largest slice, in bytes. Other FLUTE receivers are known to pass over an extension of this
/// size.
const EXTENSION_BYTES: usize = 256;
/// The size of a slice's fixed fields, which precede its entries.
const HEADER_BYTES: usize = 24;
/// The size of one file's entry in a slice: 8 bytes of path hash and 4 of TOI.
const ENTRY_BYTES: usize = 12;
/// The format number of a slice, in the third byte of its extension.
const FORMAT: u8 = 1;
/// The first word of a heartbeat, which is a second format of the same extension.
const HEARTBEAT_HEADER: [u8; 4] = [EXT_ROLL, 4, 2, 0];
/// The bit of a slice's format byte that says that some file's new version is about to take over.
const IS_CHANGING: u8 = 0x80;
/// The first word of the EXT_AUTH extension, which is 17 words long. The signature of the packet's
/// slice or heartbeat follows it.
const AUTH_HEADER: [u8; 4] = [1, 17, 0, 0];
/// The bytes that signing a slice or a heartbeat adds to a FLUTE header.
pub const AUTH_BYTES: usize = AUTH_HEADER.len() + size_of::<Signature>();

/// Appends the EXT_AUTH header extension, with the signature of a slice or a heartbeat.
pub fn write_signature(signature: &Signature, out: &mut Vec<u8>) {
    out.extend(AUTH_HEADER);
    out.extend(signature);
}

/// Returns the bytes of a packet's slice or heartbeat, and their signature, which is not checked
/// here. `None` if the packet lacks either.
pub fn signed<'a>(packet: &FlutePacket<'a>) -> Option<(&'a [u8], Signature)> {
    let signature = packet
        .extension(AUTH_HEADER[0])?
        .strip_prefix(&AUTH_HEADER)?;
    Some((packet.extension(EXT_ROLL)?, signature.try_into().ok()?))
}

/// Returns the number by which the roll lists a path: the first 8 bytes of its SHA-256.
pub fn hash(path: &FilePath) -> u64 {
    read_be_number(&Sha256::digest(path.as_str())[..8])
}

/// Reads up to 8 bytes as a big-endian number.
fn read_be_number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

/// One piece of the roll, the list of files on air. Path hashes lie on a circle, and a slice lists
/// every file whose hash is on one arc of it. A path on that arc that is not listed has left the
/// air.
#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    /// The random id of the service whose files the slice lists.
    pub broadcast: u32,
    /// The Unix time, in milliseconds, as of which the slice is correct.
    pub time_ms: u64,
    /// How many files the whole roll lists.
    pub files: u32,
    /// True if some file in the roll has a new version that is about to take over.
    pub is_changing: bool,
    /// Each listed file's path hash and TOI, in order round the circle. The slice's arc starts with
    /// the first.
    pub entries: Vec<(u64, u32)>,
    /// The hash just past the end of the slice's arc. If the arc starts there too, it is the whole
    /// circle.
    pub next: u64,
}

impl Slice {
    /// How many files a slice can list in this many bytes.
    pub fn capacity(room: usize) -> usize {
        room.min(EXTENSION_BYTES).saturating_sub(HEADER_BYTES) / ENTRY_BYTES
    }

    /// Returns the hash at which the slice's arc starts. An empty roll has one slice, which is the
    /// whole circle and starts at `next`.
    pub fn first(&self) -> u64 {
        self.entries.first().map_or(self.next, |(hash, _)| *hash)
    }

    /// Returns the path hashes that the slice covers: one range, or two if the arc wraps past
    /// `u64::MAX`.
    pub fn arc(&self) -> impl Iterator<Item = RangeInclusive<u64>> + use<> {
        let (first, last) = (self.first(), self.next.wrapping_sub(1));
        let pieces = if first <= last {
            [Some(first..=last), None]
        } else {
            [Some(first..=u64::MAX), Some(0..=last)]
        };
        pieces.into_iter().flatten()
    }

    /// Appends the slice to `out` as a FLUTE header extension.
    pub fn write(&self, out: &mut Vec<u8>) {
        let words = (HEADER_BYTES + ENTRY_BYTES * self.entries.len()) / 4;
        let flags = if self.is_changing { IS_CHANGING } else { 0 };
        out.extend([EXT_ROLL, words as u8, flags | FORMAT]);
        out.extend(&self.files.to_be_bytes()[1..]);
        out.extend(&self.time_ms.to_be_bytes()[2..]);
        out.extend(self.broadcast.to_be_bytes());
        out.extend(self.next.to_be_bytes());
        for (hash, toi) in &self.entries {
            out.extend(hash.to_be_bytes());
            out.extend(toi.to_be_bytes());
        }
    }

    /// Parses the slice in a packet's header. `None` if the packet has none, or has one that no
    /// transmitter could have written.
    pub fn read(packet: &FlutePacket) -> Option<Self> {
        let (header, entries) = packet
            .extension(EXT_ROLL)?
            .split_first_chunk::<HEADER_BYTES>()?;
        let (entries, []) = entries.as_chunks::<ENTRY_BYTES>() else {
            return None;
        };
        let entry = |entry: &[u8; ENTRY_BYTES]| {
            (
                read_be_number(&entry[..8]),
                read_be_number(&entry[8..]) as u32,
            )
        };
        let slice = Self {
            is_changing: header[2] & IS_CHANGING != 0,
            files: read_be_number(&header[3..6]) as u32,
            time_ms: read_be_number(&header[6..12]),
            broadcast: read_be_number(&header[12..16]) as u32,
            next: read_be_number(&header[16..]),
            entries: entries.iter().map(entry).collect(),
        };
        (header[2] & !IS_CHANGING == FORMAT && slice.is_sound()).then_some(slice)
    }

    /// Whether the slice is consistent: its entries are in order and on its arc, and it lists all
    /// the roll's files exactly if its arc is the whole circle.
    fn is_sound(&self) -> bool {
        let first = self.first();
        let along = self
            .entries
            .iter()
            .map(|(hash, _)| hash.wrapping_sub(first));
        let last = self.next.wrapping_sub(first).wrapping_sub(1);
        let listed = self.entries.len();
        along.clone().is_sorted_by(|a, b| a < b)
            && along.max() <= Some(last)
            && listed <= self.files as usize
            && (listed == self.files as usize) == (self.next == first)
    }
}

/// A signed message that shows that a broadcast is still on air while the time of its roll's slices
/// stands still, as it does when the transmitter has lost its server. Otherwise such slices could
/// not be told from a recording.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Heartbeat {
    /// The random id of the service whose broadcast is still on air.
    pub broadcast: u32,
    /// The Unix time at which the heartbeat was sent.
    pub time_ms: u64,
}

impl Heartbeat {
    /// Encodes the heartbeat as a FLUTE header extension.
    pub fn to_bytes(self) -> Vec<u8> {
        let (time, broadcast) = (self.time_ms.to_be_bytes(), self.broadcast.to_be_bytes());
        [&HEARTBEAT_HEADER[..], &time, &broadcast].concat()
    }

    /// Parses the heartbeat in a packet's header, without checking its signature. `None` if there
    /// is none.
    pub fn read(packet: &FlutePacket) -> Option<Self> {
        let fields = packet
            .extension(EXT_ROLL)?
            .strip_prefix(&HEARTBEAT_HEADER)?;
        let (time, broadcast) = fields.split_at_checked(8)?;
        Some(Self {
            broadcast: read_be_number(broadcast) as u32,
            time_ms: read_be_number(time),
        })
    }
}
