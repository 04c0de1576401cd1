//! Measures packet loss. Packets are numbered, so a gap in the numbers that stays open is a lost
//! packet.

use std::collections::HashMap;

use crate::air::flute::{FlutePacket, SEQUENCE_NUMBERS};
use crate::limits;

/// After more than this many packets numbered far below the highest, with no new highest between,
/// assume that the sender has started counting again.
const RENUMBERING_THRESHOLD: u32 = 256;

/// Tracks which packet numbers of one file or page have come, to tell lost packets from reordered
/// or repeated ones.
#[derive(Default)]
pub struct SequenceTracker {
    highest: Option<u64>,
    /// A bitmap of the last 128 numbers. Bit n is clear if the number n below the highest is still
    /// missing.
    filled: u128,
    /// How many numbers have been skipped and have not come since.
    gaps: u64,
    /// How many packets too old for `filled` have come since the highest number last rose.
    far_back: u32,
}

/// Counts the packets received and lost, over all files and pages.
#[derive(Default)]
pub struct LossCounter {
    received: u64,
    pub lost: u64,
    /// A tracker for each version of a file. The key is the TSI, the FDT instance id (which a
    /// version's FDT and its data share), and true for extras, which are numbered separately.
    versions: HashMap<(u64, Option<u32>, bool), SequenceTracker>,
}

impl LossCounter {
    /// Counts a FLUTE packet by its sequence number. A packet with no number is ignored.
    pub fn note_numbered(&mut self, packet: &FlutePacket) {
        if packet.sequence == 0 {
            return;
        }
        if self.versions.len() > limits::RECEIVED_PATHS {
            self.versions.clear();
        }
        let key = (packet.object.tsi, packet.fdt_instance(), packet.is_extra());
        let mut sequence = self.versions.remove(&key).unwrap_or_default();
        self.note(
            &mut sequence,
            packet.sequence.into(),
            SEQUENCE_NUMBERS.into(),
        );
        self.versions.insert(key, sequence);
    }

    /// Counts one packet of a sequence, and any that it shows to be lost. The numbers wrap to 0 at
    /// `modulus`.
    pub fn note(&mut self, sequence: &mut SequenceTracker, number: u64, modulus: u64) {
        let number = number % modulus;
        let Some(highest) = sequence.highest else {
            (sequence.highest, sequence.filled) = (Some(number), u128::MAX);
            return;
        };
        let ahead = (number + modulus - highest % modulus) % modulus;
        let bit = |place: u64| 1u128.unbounded_shl(place.min(128) as u32);
        if (1..=modulus / 2).contains(&ahead) {
            (sequence.highest, sequence.far_back) = (Some(number), 0);
            sequence.filled = sequence.filled.unbounded_shl(ahead.min(128) as u32) | 1;
            sequence.gaps += ahead - 1;
            self.lost += ahead - 1;
            self.received += 1;
            return;
        }
        // A reordered packet fills its gap. One too old for the bitmap cannot be told from a
        // repeat.
        let place = bit((modulus - ahead) % modulus);
        sequence.far_back += u32::from(place == 0);
        if sequence.far_back > RENUMBERING_THRESHOLD {
            *sequence = SequenceTracker::default();
        } else if sequence.filled & place == 0 && sequence.gaps > 0 {
            sequence.filled |= place;
            sequence.gaps -= 1;
            self.lost -= 1;
            self.received += 1;
        }
    }

    /// Returns the fraction of packets that were lost, from 0 to 1.
    pub fn share(&self) -> f64 {
        self.lost as f64 / (self.received + self.lost).max(1) as f64
    }
}
