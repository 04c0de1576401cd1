//! Signing each slice of the roll once a second, however often it goes out.

use std::collections::HashMap;

use crate::air::flute::roll::{self, Slice};
use crate::air::signing::{Kind, Signature, Signer};

/// A cache of the signatures of the roll's slices. It rounds the slices' times down, so that each
/// slice is signed once a second, however often it goes out.
#[derive(Default)]
pub struct SignedSlices {
    /// The time that slices are given: the last whole second, or the last change of the roll if
    /// that is later. So a slice from before a change is always older than one from after it.
    time_ms: u64,
    /// The roll's count of changes when the last slice was written.
    changes: u64,
    /// The signatures of the slices that have the current `time_ms`, by the slices' bytes.
    signatures: HashMap<Vec<u8>, Signature>,
}

impl SignedSlices {
    /// Appends the slice and its signature to a FLUTE header. `changes` is the roll's count of
    /// changes, and a new count gives slices a new time.
    pub fn write(&mut self, signer: &Signer, mut slice: Slice, changes: u64, header: &mut Vec<u8>) {
        let second_ms = slice.time_ms / 1_000 * 1_000;
        let has_changed = std::mem::replace(&mut self.changes, changes) != changes;
        if has_changed || !(second_ms..=slice.time_ms).contains(&self.time_ms) {
            self.time_ms = if has_changed {
                slice.time_ms
            } else {
                second_ms
            };
            self.signatures.clear();
        }
        slice.time_ms = self.time_ms;
        let mut bytes = Vec::with_capacity(256);
        slice.write(&mut bytes);
        header.extend_from_slice(&bytes);
        let signature = self.signatures.entry(bytes);
        let signature = signature.or_insert_with_key(|bytes| signer.sign(Kind::Roll, bytes));
        roll::write_signature(signature, header);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::air::signing::tests::keys;

    #[test]
    fn a_slice_gets_a_new_time_each_second_and_at_each_change() {
        let mut slices = SignedSlices::default();
        let times = [
            (1_200, 0),
            (1_900, 0),
            (2_100, 0),
            (2_300, 1),
            (2_900, 1),
            (3_001, 1),
            (500, 1),
        ]
        .map(|(time_ms, changes)| {
            let slice = Slice {
                broadcast: 1,
                time_ms,
                files: 0,
                is_changing: false,
                entries: Vec::new(),
                next: 0,
            };
            slices.write(keys(1).0, slice, changes, &mut Vec::new());
            assert_eq!(slices.signatures.len(), 1);
            slices.time_ms
        });
        assert_eq!(times, [1_000, 1_000, 2_000, 2_300, 2_300, 3_000, 0]);
    }
}
