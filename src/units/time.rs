//! Durations, the length of a slot, and points in time.

use std::fmt;
use std::str::FromStr;

use num_traits::Zero;

use super::quantity::{Quantity, TIME_UNITS, Unit};
use crate::schedule::Window;
use crate::text::quoted;

/// A duration in whole microseconds, written like `100ms` or `1h30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub u64);

impl FromStr for Micros {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let quantity = Quantity::parse(text);
        match quantity.as_ref().map(|quantity| (quantity, quantity.unit)) {
            Some((quantity, Some(Unit::Time { nanos }))) => match quantity.scaled(nanos, 1_000) {
                (micros, true) => Ok(Self(micros)),
                _ => Err(format!(
                    "{} is not a whole number of microseconds; round it",
                    quoted(text)
                )),
            },
            Some((quantity, None)) if quantity.digits.is_zero() => Ok(Self(0)),
            _ => Err(format!(
                "{} is not a duration; write a number and a unit, such as 100ms or 2s",
                quoted(text)
            )),
        }
    }
}

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = u128::from(self.0) * 1_000;
        let whole = TIME_UNITS
            .iter()
            .find(|(_, unit)| nanos > 0 && nanos % u128::from(*unit) == 0);
        match whole {
            Some((spellings, unit)) => write!(f, "{}{}", nanos / u128::from(*unit), spellings[0]),
            None => f.write_str("0s"),
        }
    }
}

impl From<Micros> for std::time::Duration {
    fn from(micros: Micros) -> Self {
        Self::from_micros(micros.0)
    }
}

/// How long one slot lasts: from 1 microsecond to 1 hour, and 100 ms by default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotDuration(Micros);

impl SlotDuration {
    /// Makes a slot duration, or returns a message for the user if it is not from 1 microsecond to
    /// 1 hour.
    pub fn from_micros(micros: u64) -> Result<Self, String> {
        match Micros(micros) {
            length @ Micros(1..=3_600_000_000) => Ok(Self(length)),
            length => Err(format!(
                "a slot cannot last {length}; choose from 1us to 1h"
            )),
        }
    }

    pub fn micros(self) -> u64 {
        self.0.0
    }

    /// Returns how long `slots` slots last together, saturating on overflow.
    pub fn times(self, slots: u64) -> Micros {
        Micros(self.micros().saturating_mul(slots))
    }

    /// Parses a window into slots of this length. The text is a whole number of slots, or a
    /// duration or a frequency, which is rounded down to slots. A number with no unit of its own is
    /// in the unit `bare`. The error is a message for the user.
    pub fn window(self, text: &str, bare: Unit) -> Result<Window, String> {
        if let (Unit::Slots, Some(window)) = (bare, text.parse().ok().and_then(Window::new)) {
            return Ok(window);
        }
        let refuse = |why: &str| format!("window {} {why}", quoted(text));
        let Some(quantity) = Quantity::parse(text) else {
            return Err(
                match text.trim().strip_prefix('-').and_then(Quantity::parse) {
                    Some(_) => refuse("is negative; ask for 1 slot or more"),
                    None => refuse(
                        "is neither a number of slots nor a duration; write it like 20, \"500ms\", \"1h30m\" or \"50Hz\"",
                    ),
                },
            );
        };
        let slots = match quantity.unit.unwrap_or(bare) {
            Unit::Time { nanos } => quantity.scaled(nanos, self.micros() * 1_000).0,
            Unit::Frequency { hertz } => quantity.inverted(1_000_000, self.micros() * hertz),
            Unit::Slots => match quantity.scaled(1, 1) {
                (slots, true) => slots,
                _ => {
                    return Err(refuse(
                        "is not a whole number of slots; round it down, or add a unit such as s",
                    ));
                }
            },
        };
        let slots = u32::try_from(slots).map_err(|_| {
            refuse(&format!(
                "is longer than {} slots; ask for that or less",
                u32::MAX
            ))
        })?;
        Window::new(slots).ok_or_else(|| {
            refuse(&format!(
                "is shorter than one slot ({self}); ask for {self} or more, or use a shorter --slot-duration"
            ))
        })
    }
}

impl Default for SlotDuration {
    fn default() -> Self {
        Self(Micros(100_000))
    }
}

impl FromStr for SlotDuration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::from_micros(text.parse::<Micros>()?.0)
    }
}

impl fmt::Display for SlotDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A point in time as a user types it: a timestamp, or a duration from now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    /// An absolute time, such as `2030-01-31T18:00:00Z`.
    At(jiff::Timestamp),
    /// A duration from now, such as `10min`.
    In(Micros),
}

impl When {
    /// Parses a time in the past, for which a duration counts back from now. The error is a message
    /// for the user.
    pub fn parse_past(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| {
            format!(
                "{} is not a time; write it with its zone, as in 2030-01-31T18:00:00Z, or as a duration before now, such as 24h",
                quoted(text)
            )
        })
    }
}

impl FromStr for When {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Text such as 18:00:00 is not read as a duration, since it more likely means a time of
        // day.
        if !text.contains(':')
            && let Ok(duration) = text.parse()
        {
            return Ok(Self::In(duration));
        }
        text.trim().parse().map(Self::At).map_err(|_| {
            let cure = "write it with its zone, as in 2030-01-31T18:00:00Z, or as a duration from now, such as 10min";
            format!("{} is not a time; {cure}", quoted(text))
        })
    }
}
