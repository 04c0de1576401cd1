//! Windows, durations, rates and sizes as people write them. No value is read through a float.

mod amounts;
mod quantity;
#[cfg(test)]
mod tests;
mod time;

pub use amounts::{Loss, Rate, Share, Size};
pub use quantity::{Unit, is_quantity, is_zero, lacks_unit, whole_number};
pub use time::{Micros, SlotDuration, When};
