//! Bit rates, sizes in bytes, and fractions such as `10%`.

use std::fmt;
use std::str::FromStr;

use super::quantity::Quantity;
use crate::text::quoted;

/// Splits `2.5 Mbit/s` into its number and its unit.
fn number_and_unit(text: &str) -> Option<(Quantity, &str)> {
    let text = text.trim();
    let number =
        text.trim_end_matches(|character: char| character.is_alphabetic() || character == '/');
    Some((Quantity::parse(number)?, &text[number.len()..]))
}

/// A bit rate in bits per second, written like `500kbit` or `2Mbit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

/// The SI prefixes of a bit rate with their factors, largest first.
const RATE_PREFIXES: [(&str, u64); 4] = [
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1_000),
    ("", 1),
];

impl FromStr for Rate {
    type Err = String;

    /// Parses a rate such as `2Mbit`, `2 Mbit/s` or `2M`. A capital B means bytes to some people
    /// and bits to others, so it is refused.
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
        let mut number = self.0 as f64 / factor as f64;
        if let Some(places) = f.precision() {
            let scale = 10f64.powi(places as i32);
            number = (number * scale).round() / scale;
        }
        write!(f, "{number}{prefix}bit")
    }
}

/// A size in bytes, written like `1400`, `20MB` or `1GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// The units in which a size can be written, and the bytes in each.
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

/// The fraction of packets that a link is expected to lose, from 0 to 50%, stored in millionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss(u32);

impl Loss {
    pub const NONE: Self = Self(0);

    /// Makes a loss from millionths of the packets. `None` if that is more than 50%.
    pub fn from_millionths(millionths: u64) -> Option<Self> {
        (millionths <= 500_000).then_some(Self(millionths as u32))
    }

    pub fn millionths(self) -> u32 {
        self.0
    }

    /// Returns the loss as a fraction from 0 to 0.5.
    pub fn share(self) -> f64 {
        f64::from(self.0) / 1e6
    }
}

impl FromStr for Loss {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_millionths(text)
            .and_then(Self::from_millionths)
            .ok_or_else(|| {
                format!(
                    "loss {} is not a share from 0 to 50%; write it like 0.1 or 10%",
                    quoted(text)
                )
            })
    }
}

/// A fraction of a channel's slots, stored in millionths, and written like `0.8` or `80%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share(pub u32);

impl Share {
    /// All of a channel's slots: 100%.
    pub const WHOLE: Self = Self(1_000_000);
}

impl FromStr for Share {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_millionths(text) {
            Some(millionths @ 1..=1_000_000) => Ok(Self(millionths as u32)),
            _ => Err(format!(
                "{} is not a share above 0 and up to 100%; write it like 0.8 or 80%",
                quoted(text)
            )),
        }
    }
}

/// Parses a fraction written like `0.1` or `10%` into millionths, rounded up. `None` if the text is
/// not such a number.
fn parse_millionths(text: &str) -> Option<u64> {
    let (number, scale) = text
        .trim()
        .strip_suffix('%')
        .map_or((text, 1_000_000), |percent| (percent, 10_000));
    let number = Quantity::parse(number).filter(|number| number.unit.is_none())?;
    let (millionths, is_exact) = number.scaled(scale, 1);
    Some(millionths.saturating_add(u64::from(!is_exact)))
}
