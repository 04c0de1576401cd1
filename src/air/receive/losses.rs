//! The loss that a receiver sees. Packets are numbered, so a gap that stays open shows what is missing.

use std::collections::HashMap;

use crate::air::flute::{FlutePacket, SEQUENCE_NUMBERS};
use crate::limits;

/// After this many from far back, the sender has started counting again.
const RENUMBERING_THRESHOLD: u32 = 256;

/// The numbers heard of one file or page.
#[derive(Default)]
pub struct SequenceTracker {
    highest: Option<u64>,
    /// Bit n is set if the number n below the highest is no gap.
    filled: u128,
    gaps: u64,
    /// How many in a row have come from far back.
    far_back: u32,
}

#[derive(Default)]
pub struct LossCounter {
    received: u64,
    pub lost: u64,
    /// By TSI and FDT instance id, which a version's FDT and its data share, and apart for extras.
    versions: HashMap<(u64, Option<u32>, bool), SequenceTracker>,
}

impl LossCounter {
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

    /// The numbers start again after `round`.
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
        // One that was overtaken fills its gap. From far back, it cannot be told from a repeat.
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

    pub fn share(&self) -> f64 {
        self.lost as f64 / (self.received + self.lost).max(1) as f64
    }
}
