//! The loss that a receiver sees. A transmitter sends a file's symbols in order, so a gap shows what is missing.

use super::assembly::Place;
use crate::air::flute::Description;
use crate::file::{SYMBOL_IDS, Scheme};

#[derive(Default)]
pub struct Losses {
    came: u64,
    pub lost: u64,
}

impl Losses {
    /// `last` is the number of the object's latest symbol, and is moved on.
    pub fn note(&mut self, file: &Description, (block, id): Place, last: &mut Option<u64>) {
        let blocks = file.blocks;
        let (number, round) = match file.scheme {
            Scheme::NoCode => (u64::from(blocks.start(block) + id), blocks.symbols.into()),
            Scheme::RaptorQ => {
                let turn = u64::from(id.saturating_sub(blocks.len(block)));
                let count = u64::from(blocks.count);
                (
                    turn * count + u64::from(block),
                    u64::from(SYMBOL_IDS - blocks.len(0)) * count,
                )
            }
        };
        if let Some(last) = *last {
            let step = (number + round - last % round) % round;
            // A repeat, or one that was overtaken.
            if step == 0 || step > round.div_ceil(2) {
                return;
            }
            self.came += 1;
            self.lost += step - 1;
        }
        *last = Some(number);
    }

    pub fn share(&self) -> f64 {
        self.lost as f64 / (self.came + self.lost).max(1) as f64
    }
}
