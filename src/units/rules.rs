//! Parses a page's rules, `min_period` and `on_channel`, as people write them.

use num_bigint::BigUint;
use num_integer::Integer;
use num_rational::Ratio;
use num_traits::{ToPrimitive, Zero};

use super::quantity::{Quantity, TIME_UNITS, Unit, whole_number};
use super::time::{Micros, SlotDuration};
use crate::schedule::{ChannelId, Period, Rules, Window};
use crate::text::quoted;

/// Parses the number of the channel that a page asks for. The error is a message for the user.
pub fn channel_number(text: &str) -> Result<ChannelId, String> {
    let number = text.parse().ok().or_else(|| whole_number(text));
    match number.and_then(|number| u32::try_from(number).ok()) {
        Some(number @ 1..=Rules::LAST_CHANNEL) => Ok(ChannelId(number)),
        _ => Err(format!(
            "on_channel {} is not a channel's number; choose from 1 to {}",
            quoted(text),
            Rules::LAST_CHANNEL
        )),
    }
}

impl SlotDuration {
    /// Parses the `min_period` of a page whose window is written as `window_text`. The text is a
    /// whole number of slots, a duration or a frequency, or a share of the window before that was
    /// rounded. The result is rounded up to slots. A number with no unit is in the unit `bare`, or
    /// `window_bare` for the window. The error is a message for the user.
    pub fn min_period(
        self,
        text: &str,
        bare: Unit,
        window_text: &str,
        window_bare: Unit,
    ) -> Result<Period, String> {
        let window = self.window(window_text, window_bare)?;
        let refuse = |why: &str| format!("min_period {} {why}", quoted(text));
        let malformed = || {
            refuse(
                "is not a number of slots, a duration or a share of the window; write it like 20, \"500ms\" or \"100%\"",
            )
        };
        let (numerator, denominator) = match text.trim().strip_suffix('%') {
            Some(percent) => {
                let percent = Quantity::parse(percent).filter(|number| number.unit.is_none());
                let percent = percent.ok_or_else(malformed)?.fraction();
                let whole = self
                    .unrounded(window_text, window_bare)
                    .ok_or_else(malformed)?;
                (
                    percent.numer() * whole.numer(),
                    percent.denom() * whole.denom() * 100u32,
                )
            }
            None => self.unrounded(text, bare).ok_or_else(malformed)?.into_raw(),
        };
        let (whole_slots, rest) = numerator.div_rem(&denominator);
        let whole_slots = whole_slots.to_u32().filter(|slots| *slots <= window.get());
        let Some(whole_slots) = whole_slots else {
            let most = self.times(window.get().into());
            return Err(refuse(&format!(
                "is longer than the window of {window} slots ({most}); ask for that or less"
            )));
        };
        let has_rest = !rest.is_zero();
        if has_rest && whole_slots == window.get() {
            return Err(self.no_period_between(text, window_text, window_bare, window));
        }
        Period::new(whole_slots + u32::from(has_rest))
            .ok_or_else(|| refuse("is no time at all; ask for 1 slot or more, or leave it out"))
    }

    /// How many slots a number, a duration or a frequency is, exactly and not in lowest terms.
    /// `None` if the text is none of these, or is a fraction with no unit.
    fn unrounded(self, text: &str, bare: Unit) -> Option<Ratio<BigUint>> {
        let quantity = Quantity::parse(text)?;
        let (number, scale) = quantity.fraction().into_raw();
        let (numerator, denominator) = match quantity.unit.unwrap_or(bare) {
            Unit::Slots => number.is_multiple_of(&scale).then_some((number, scale))?,
            Unit::Time { nanos } => (number * nanos, scale * self.micros() * 1_000u32),
            Unit::Frequency { hertz } => (scale * 1_000_000u32, number * hertz * self.micros()),
        };
        (!denominator.is_zero()).then(|| Ratio::new_raw(numerator, denominator))
    }

    /// The message for a `min_period` and a window that lie between the same two numbers of slots.
    fn no_period_between(
        self,
        text: &str,
        window_text: &str,
        bare: Unit,
        window: Window,
    ) -> String {
        let [below, above] = [0, 1].map(|more| self.times(u64::from(window.get()) + more));
        let own_unit = Quantity::parse(window_text).and_then(|quantity| quantity.unit);
        let asked = match (own_unit, bare) {
            (Some(_), _) => window_text.trim().into(),
            // An export counts in the slots of its own schedule, which no unit names.
            (None, Unit::Time { nanos }) if TIME_UNITS.iter().all(|unit| unit.1 != nanos) => {
                format!("{} times {}", window_text.trim(), Micros(nanos / 1_000))
            }
            (None, _) => format!("{} {bare}", window_text.trim()),
        };
        let is_whole = self
            .unrounded(window_text, bare)
            .is_some_and(|slots| slots.numer().is_multiple_of(slots.denom()));
        if is_whole {
            return format!(
                "min_period {} is longer than the window of {below}; ask for that or less",
                quoted(text)
            );
        }
        format!(
            "min_period {} leaves no period, since {asked} is not a whole number of {self} slots; ask for {below} or {above}, or lower min_period to {below}",
            quoted(text)
        )
    }
}
