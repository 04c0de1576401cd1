//! Parses a decimal number with its unit, without rounding.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigUint;
use num_integer::Integer;
use num_rational::Ratio;
use num_traits::{ToPrimitive, Zero};

/// The units of time, longest first: the spellings of each, and its length in nanoseconds. The
/// first spelling is the one that is printed.
pub const TIME_UNITS: [(&[&str], u64); 7] = [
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

/// The longest text that is parsed as a quantity. No real quantity needs more, and the limit bounds
/// the cost of the arithmetic.
const MAX_TEXT_BYTES: usize = 64;

/// The unit in which a window or a duration is written: slots, a unit of time, or a frequency.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Slots,
    /// A unit of time that is `nanos` nanoseconds long.
    Time {
        nanos: u64,
    },
    /// A unit of frequency that is `hertz` repetitions per second: 1 for Hz, and 1000 for kHz.
    Frequency {
        hertz: u64,
    },
}

impl Unit {
    /// Parses a unit such as `slots`, `ms` or `Hz`, ignoring ASCII case. `None` if the word is not
    /// a known unit.
    pub fn parse(word: &str) -> Option<Self> {
        let is = |spelling: &&str| spelling.eq_ignore_ascii_case(word);
        if ["slot", "slots"].iter().any(is) {
            return Some(Self::Slots);
        }
        if let Some((_, hertz)) = [("hz", 1), ("hertz", 1), ("khz", 1_000)]
            .iter()
            .find(|(spelling, _)| is(spelling))
        {
            return Some(Self::Frequency { hertz: *hertz });
        }
        let (_, nanos) = TIME_UNITS
            .iter()
            .find(|(spellings, _)| spellings.iter().any(is))?;
        Some(Self::Time { nanos: *nanos })
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::Slots => "slots",
            Self::Time { nanos } => TIME_UNITS
                .iter()
                .find(|unit| unit.1 == nanos)
                .map_or("ns", |unit| unit.0[0]),
            Self::Frequency { hertz: 1 } => "Hz",
            Self::Frequency { .. } => "kHz",
        })
    }
}

impl FromStr for Unit {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        Self::parse(word.trim())
            .ok_or_else(|| "choose slots, ns, us, ms, s, min, h, d, Hz or kHz".into())
    }
}

/// An exact non-negative decimal number, `digits * 10^exponent`, with the unit that was written
/// after it, if any.
pub struct Quantity {
    pub digits: BigUint,
    exponent: i32,
    pub unit: Option<Unit>,
}

impl Quantity {
    /// Parses a number with an optional unit, such as `20` or `1.5 s`, or a duration in several
    /// units: `1h30m`, `01:30:00` or `PT1H30M`. `None` if the text is none of these.
    pub fn parse(text: &str) -> Option<Self> {
        let text = Some(text.trim()).filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        if let Some(simple) = Self::parse_single(text) {
            return Some(simple);
        }
        let spelled = match text.strip_prefix(['P', 'p']) {
            Some(iso) => iso_to_terms(iso)?,
            None if text.contains(':') => clock_to_terms(text)?,
            None => return Self::parse_terms(text),
        };
        // In the ISO and clock forms, unlike the others, a comma can only be a decimal mark.
        Self::parse_terms(&spelled.replace(',', "."))
    }

    /// Parses terms such as `1h30m` and adds them up, in nanoseconds. `None` unless each term has a
    /// smaller unit of time than the one before.
    fn parse_terms(mut text: &str) -> Option<Self> {
        const PLACES: i32 = 2 * MAX_TEXT_BYTES as i32;
        let mut digits = BigUint::ZERO;
        let mut last_nanos = u64::MAX;
        while !text.is_empty() || last_nanos == u64::MAX {
            let unit_at = text.find(char::is_alphabetic)?;
            let end = text[unit_at..]
                .find(|c: char| !c.is_alphabetic())
                .map_or(text.len(), |length| unit_at + length);
            let term = match text[..end].strip_suffix('W') {
                Some(weeks) => Self {
                    unit: Some(Unit::Time {
                        nanos: 7 * TIME_UNITS[0].1,
                    }),
                    ..Self::parse_single(weeks)?
                },
                None => Self::parse_single(&text[..end])?,
            };
            let Some(Unit::Time { nanos }) = term.unit else {
                return None;
            };
            if nanos >= last_nanos {
                return None;
            }
            digits += term.digits * nanos * power_of_ten(PLACES + term.exponent);
            last_nanos = nanos;
            text = text[end..].trim_start();
        }
        Some(Self {
            digits,
            exponent: -PLACES,
            unit: Some(Unit::Time { nanos: 1 }),
        })
    }

    /// Parses one number with an optional unit, such as `20`, `1.5 s` or `2e3ms`.
    fn parse_single(text: &str) -> Option<Self> {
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

    /// Returns the number multiplied by `times / over`, rounded down and capped at `u64::MAX`, and
    /// true if the division left no remainder.
    pub fn scaled(&self, times: u64, over: u64) -> (u64, bool) {
        let numerator = &self.digits * times * power_of_ten(self.exponent);
        let (quotient, rest) = numerator.div_rem(&(power_of_ten(-self.exponent) * over));
        (quotient.to_u64().unwrap_or(u64::MAX), rest.is_zero())
    }

    /// Returns the number as an exact fraction.
    pub fn fraction(&self) -> Ratio<BigUint> {
        let numerator = &self.digits * power_of_ten(self.exponent);
        Ratio::new_raw(numerator, power_of_ten(-self.exponent))
    }

    /// Returns `times / over` divided by the number, rounded down and capped at `u64::MAX`, which
    /// is also the result of dividing by zero. This turns a frequency into a period.
    pub fn inverted(&self, times: u64, over: u64) -> u64 {
        let divisor = &self.digits * over * power_of_ten(self.exponent);
        if divisor.is_zero() {
            return u64::MAX;
        }
        (power_of_ten(-self.exponent) * times / divisor)
            .to_u64()
            .unwrap_or(u64::MAX)
    }
}

/// Returns 10 to the power of `exponent`, or 1 if the exponent is negative.
fn power_of_ten(exponent: i32) -> BigUint {
    BigUint::from(10u32).pow(exponent.max(0).unsigned_abs())
}

/// Rewrites an ISO 8601 duration, given without its leading `P`, for `parse_terms`: `1DT2H` becomes
/// `1D2H`. `None` if it has a unit other than weeks, days, hours, minutes and seconds, since years
/// and months have no fixed length.
fn iso_to_terms(text: &str) -> Option<String> {
    let text = text.to_ascii_uppercase();
    let (days, time) = text.split_once('T').unwrap_or((&text, ""));
    let has_only = |part: &str, units: &str| {
        part.chars()
            .all(|c| !c.is_alphabetic() || units.contains(c))
    };
    (has_only(days, "WD") && has_only(time, "HMS")).then(|| format!("{days}{time}"))
}

/// Rewrites `01:30:00` as `01h30m00s` for `parse_terms`. `None` unless there are three fields,
/// since `01:30` could start with hours or minutes, and unless minutes and seconds are under 60.
fn clock_to_terms(text: &str) -> Option<String> {
    let [hours, minutes, seconds] = text.split(':').collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_under_60 = |field: &str| {
        matches!(
            field.as_bytes(),
            [b'0'..=b'5', b'0'..=b'9'] | [b'0'..=b'5', b'0'..=b'9', b'.' | b',', ..]
        )
    };
    (is_under_60(minutes) && is_under_60(seconds)).then(|| format!("{hours}h{minutes}m{seconds}s"))
}

/// Parses a whole number written as `3`, `3.0` or `3e0`, capped at `u64::MAX`. `None` if the text
/// has a fraction or a unit, or is not a number.
pub fn whole_number(text: &str) -> Option<u64> {
    let (number, exact) = Quantity::parse(text)
        .filter(|quantity| quantity.unit.is_none())?
        .scaled(1, 1);
    exact.then_some(number)
}

/// Whether the text is a non-negative number, with or without a unit, or a duration such as
/// `1h30m`.
pub fn is_quantity(text: &str) -> bool {
    Quantity::parse(text).is_some()
}

/// Whether the text is a number or a duration that equals zero, such as `0`, `0.0 ms` or `PT0S`.
pub fn is_zero(text: &str) -> bool {
    Quantity::parse(text).is_some_and(|quantity| quantity.digits.is_zero())
}

/// Whether the text is a number with no unit. False for text that is not a number.
pub fn lacks_unit(text: &str) -> bool {
    Quantity::parse(text).is_some_and(|quantity| quantity.unit.is_none())
}
