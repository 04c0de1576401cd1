//! A one-way link that loses, delays and reorders datagrams, and may have a second path.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::true_us;

/// A simulated link. Each datagram carries a note of type `T`, which only the simulation sees.
#[derive(Default)]
pub struct Link<T> {
    loss_percent: u8,
    jitter_ms: u64,
    /// How much slower a second path is, if there is one.
    second_path_ms: Option<u64>,
    pub dead_until_us: u64,
    /// The datagrams that have not arrived yet, by arrival time and number in the order of sending.
    under_way: BTreeMap<(u64, u64), (Vec<u8>, T)>,
    packets: u64,
}

impl<T: Clone + Default> Link<T> {
    pub fn bad(rng: &mut Rng) -> Self {
        Self {
            loss_percent: rng.choice([0, 5, 30]).unwrap(),
            jitter_ms: rng.choice([0, 100, 1_000]).unwrap(),
            second_path_ms: rng.choice([None, Some(10), Some(2_000)]).unwrap(),
            ..Self::default()
        }
    }

    /// Makes the link perfect, and drops what is under way.
    pub fn mend(&mut self) {
        *self = Self {
            packets: self.packets,
            ..Self::default()
        };
    }

    pub fn send(&mut self, datagram: &[u8], note: &T, rng: &mut Rng) {
        for path_ms in [Some(0), self.second_path_ms].into_iter().flatten() {
            if rng.u8(..100) >= self.loss_percent && true_us() >= self.dead_until_us {
                let arrival_us = true_us() + 1_000 * (path_ms + rng.u64(..=self.jitter_ms));
                self.packets += 1;
                self.under_way
                    .insert((arrival_us, self.packets), (datagram.into(), note.clone()));
            }
        }
    }

    /// The next datagram that has arrived, with its number in the order of sending.
    pub fn next_arrival(&mut self) -> Option<(u64, Vec<u8>, T)> {
        let first = self
            .under_way
            .first_entry()
            .filter(|it| it.key().0 <= true_us())?;
        let ((_, number), (datagram, note)) = first.remove_entry();
        Some((number, datagram, note))
    }
}
