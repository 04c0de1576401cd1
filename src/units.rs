//! Windows and durations as people write them. No value passes through a float.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigUint;
use num_integer::Integer;
use num_traits::{ToPrimitive, Zero};

use crate::schedule::Window;
use crate::text::quoted;

/// The spellings of each unit of time, and its length in nanoseconds. The first spelling is printed.
const TIME_UNITS: [(&[&str], u64); 7] = [
    (&["d", "day", "days"], 86_400_000_000_000),
    (&["h", "hr", "hrs", "hour", "hours"], 3_600_000_000_000),
    (&["min", "m", "mins", "minute", "minutes"], 60_000_000_000),
    (&["s", "sec", "secs", "second", "seconds"], 1_000_000_000),
    (
        &["ms", "msec", "millis", "millisecond", "milliseconds"],
        1_000_000,
    ),
    (
        &[
            "us",
            "µs",
            "μs",
            "usec",
            "micros",
            "microsecond",
            "microseconds",
        ],
        1_000,
    ),
    (&["ns", "nsec", "nanosecond", "nanoseconds"], 1),
];

/// No quantity needs more characters, and the limit bounds the arithmetic.
const MAX_TEXT: usize = 64;

/// What a number counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Slots,
    Time { nanos: u64 },
}

impl Unit {
    pub fn parse(word: &str) -> Option<Self> {
        let is = |spelling: &&str| spelling.eq_ignore_ascii_case(word);
        if ["slot", "slots"].iter().any(is) {
            return Some(Self::Slots);
        }
        let (_, nanos) = TIME_UNITS
            .iter()
            .find(|(spellings, _)| spellings.iter().any(is))?;
        Some(Self::Time { nanos: *nanos })
    }
}

/// A non-negative decimal, `digits * 10^exponent`, with the unit that followed it.
struct Quantity {
    digits: BigUint,
    exponent: i32,
    unit: Option<Unit>,
}

impl Quantity {
    fn parse(text: &str) -> Option<Self> {
        let text = Some(text.trim()).filter(|text| text.len() <= MAX_TEXT)?;
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit = match &text[number.len()..] {
            "" => None,
            word => Some(Unit::parse(word)?),
        };
        let number = number.strip_prefix('+').unwrap_or(number).trim_end();
        let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = Some([whole, fraction].concat())
            .filter(|all| all.bytes().all(|b| b.is_ascii_digit()))?;
        let exponent =
            i32::from(exponent.parse::<i16>().ok()?).clamp(-200, 200) - fraction.len() as i32;
        Some(Self {
            digits: digits.parse().ok()?,
            exponent,
            unit,
        })
    }

    /// The quantity times `times / over`, rounded down and saturated, and whether that was exact.
    fn scaled(&self, times: u64, over: u64) -> (u64, bool) {
        let power = |exponent: i32| BigUint::from(10u32).pow(exponent.max(0).unsigned_abs());
        let numerator = &self.digits * times * power(self.exponent);
        let (quotient, rest) = numerator.div_rem(&(power(-self.exponent) * over));
        (quotient.to_u64().unwrap_or(u64::MAX), rest.is_zero())
    }
}

/// A length of time in whole microseconds.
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

/// How long a slot lasts: 1us to 1h.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotDuration(Micros);

impl SlotDuration {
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

    /// How long `slots` of them last.
    pub fn times(self, slots: u64) -> Micros {
        Micros(self.micros().saturating_mul(slots))
    }

    /// Reads a window: a whole number of slots, or a duration, which rounds down to slots.
    /// A number with no unit of its own counts `bare` units.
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
                        "is neither a number of slots nor a duration; write it like 20, \"2s\" or \"500ms\"",
                    ),
                },
            );
        };
        let slots = match quantity.unit.unwrap_or(bare) {
            Unit::Time { nanos } => quantity.scaled(nanos, self.micros() * 1_000).0,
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
                "is shorter than one slot ({self}); ask for {self} or more"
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

/// Reads a whole number written as `3`, `3.0` or `3e0`; one past 64 bits saturates.
pub fn whole_number(text: &str) -> Option<u64> {
    let (number, exact) = Quantity::parse(text)
        .filter(|quantity| quantity.unit.is_none())?
        .scaled(1, 1);
    exact.then_some(number)
}

/// A time as a user types it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    At(jiff::Timestamp),
    /// From now.
    In(Micros),
}

impl FromStr for When {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(duration) = text.parse() {
            return Ok(Self::In(duration));
        }
        text.trim().parse().map(Self::At).map_err(|_| {
format!("{} is not a time; write it with its zone, as in 2030-01-31T18:00:00Z, or as a duration from now, such as 10min", quoted(text))
})
    }
}
