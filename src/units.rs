//! Windows, durations, rates and sizes as people write them. No value is read through a float.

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
            let cure = "write it with its zone, as in 2030-01-31T18:00:00Z, or as a duration from now, such as 10min";
            format!("{} is not a time; {cure}", quoted(text))
        })
    }
}

/// Splits `2.5 Mbit/s` into its number and its unit.
fn number_and_unit(text: &str) -> Option<(Quantity, &str)> {
    let text = text.trim();
    let number =
        text.trim_end_matches(|character: char| character.is_alphabetic() || character == '/');
    Some((Quantity::parse(number)?, &text[number.len()..]))
}

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

const RATE_PREFIXES: [(&str, u64); 4] = [
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1_000),
    ("", 1),
];

impl FromStr for Rate {
    type Err = String;

    /// A capital B means bytes to some and bits to others, so it is refused.
    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let (number, unit) = number_and_unit(text)?;
            let prefix = ["bit/s", "bits/s", "bits", "bit", "bps", "b/s"]
                .iter()
                .find_map(|bits| unit.strip_suffix(bits))
                .unwrap_or(unit);
            let (_, factor) = RATE_PREFIXES
                .iter()
                .find(|(known, _)| known.eq_ignore_ascii_case(prefix))?;
            Some(Self(number.scaled(*factor, 1).0)).filter(|rate| rate.0 > 0)
        };
        read().ok_or_else(|| {
            format!(
                "{} is not a rate; write bits a second, such as 500kbit or 2Mbit",
                quoted(text)
            )
        })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, factor) = RATE_PREFIXES
            .into_iter()
            .find(|(_, factor)| self.0 >= *factor)
            .unwrap_or(("", 1));
        write!(f, "{}{prefix}bit", self.0 as f64 / factor as f64)
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const SIZE_UNITS: [(&str, u64); 8] = [
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1_000),
    ("B", 1),
    ("", 1),
];

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let (number, unit) = number_and_unit(text)?;
            let (_, factor) = SIZE_UNITS
                .iter()
                .find(|(known, _)| known.eq_ignore_ascii_case(unit))?;
            Some(Self(number.scaled(*factor, 1).0))
        };
        read().ok_or_else(|| {
            format!(
                "{} is not a size; write bytes, or a unit as in 20MB or 1GiB",
                quoted(text)
            )
        })
    }
}

/// A share of packets that are lost, in millionths, up to a half.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss(u32);

impl Loss {
    pub const NONE: Self = Self(0);

    pub fn from_millionths(millionths: u64) -> Option<Self> {
        (millionths <= 500_000).then_some(Self(millionths as u32))
    }

    pub fn millionths(self) -> u32 {
        self.0
    }

    pub fn share(self) -> f64 {
        f64::from(self.0) / 1e6
    }
}

impl FromStr for Loss {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, scale) = text
            .trim()
            .strip_suffix('%')
            .map_or((text, 1_000_000), |percent| (percent, 10_000));
        let read = || {
            let number = Quantity::parse(number).filter(|number| number.unit.is_none())?;
            let (millionths, is_exact) = number.scaled(scale, 1);
            Self::from_millionths(millionths.saturating_add(u64::from(!is_exact)))
        };
        read().ok_or_else(|| {
            format!(
                "loss {} is not a share from 0 to 50%; write it like 0.1 or 10%",
                quoted(text)
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_sizes_and_losses_read_as_people_write_them() {
        for text in [
            "2Mbit",
            "2 Mbit/s",
            "2mbps",
            "2M",
            "2000kbit",
            "2000000",
            "0.002Gbit",
        ] {
            assert_eq!(text.parse(), Ok(Rate(2_000_000)), "{text}");
        }
        for text in ["2MB", "2MB/s", "2MBps", "0", "-1M", "fast"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
        assert_eq!(Rate(1_250_000).to_string(), "1.25Mbit");
        assert_eq!(
            ["1GiB", "1.5 MB", "1400"].map(|text| text.parse::<Size>().unwrap().0),
            [1 << 30, 1_500_000, 1_400]
        );
        assert_eq!(
            ["0.1", "10%", "10 %"].map(str::parse),
            [Ok(Loss(100_000)), Ok(Loss(100_000)), Ok(Loss(100_000))]
        );
        assert!(
            ["10", "51%", "-0.1", "1s"]
                .iter()
                .all(|text| text.parse::<Loss>().is_err())
        );
    }
}
