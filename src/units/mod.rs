//! Parses and prints windows, durations, rates, sizes and shares as people write them.
//!
//! `quantity` parses a decimal number and its unit. `time`, `amounts` and `rules` build on it,
//! mostly through `FromStr`, and their errors are messages for the user. No value is parsed through
//! a float, so `0.3 s` is exactly three slots of 100 ms.

mod amounts;
mod quantity;
mod rules;
#[cfg(test)]
mod tests;
mod time;

pub use amounts::{Loss, Rate, Share, Size};
pub use quantity::{Unit, is_quantity, is_zero, lacks_unit, whole_number};
pub use rules::channel_number;
pub use time::{Micros, SlotDuration, When};
