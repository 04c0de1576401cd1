//! A sheet's numbers as they would be typed, with the unit that their format shows.

use crate::units::Unit;

/// A spreadsheet shows 15 digits, and what lies beyond them is the error of its arithmetic.
fn to_15_digits(number: f64) -> String {
    let rounded: f64 = format!("{number:.14e}").parse().unwrap_or(number);
    rounded.to_string()
}

/// The unit in the text that follows a number's last digit.
fn unit_in(suffix: &str) -> Option<Unit> {
    Unit::parse(suffix.trim_matches(|c: char| !c.is_alphabetic()))
}

/// By the text that an `.ods` cell has beside its value, which may be rounded.
pub fn with_displayed_unit(number: f64, text: &str) -> String {
    let (shown, suffix) = text.split_at(text.trim_end_matches(|c: char| !c.is_ascii_digit()).len());
    let Some(unit) = unit_in(suffix).filter(|_| !shown.is_empty()) else {
        return to_15_digits(number);
    };
    let agrees_with_mark = |mark: char| {
        let plain = shown.replace(|c: char| !c.is_ascii_digit() && c != mark, "");
        let shown = plain.replace(mark, ".").parse::<f64>();
        shown.is_ok_and(|shown| (shown - number).abs() <= 0.5)
    };
    if agrees_with_mark('.') || agrees_with_mark(',') {
        format!("{} {unit}", to_15_digits(number))
    } else {
        // The format scales the number, as when 1500 is shown as 1.5 s.
        text.into()
    }
}

/// What an `.xlsx` format such as `0 "ms"` says of its numbers.
#[derive(Clone, Copy, Default)]
pub struct NumberFormat {
    unit: Option<Unit>,
    /// Each comma after the digits divides by a thousand.
    commas: i32,
}

impl NumberFormat {
    /// Of the code's sections, the first that shows a number counts.
    pub fn parse(code: &str) -> Self {
        let code = code.replace("General", "0");
        let mut characters = code.chars();
        let mut has_digits = false;
        let mut suffix = String::new();
        let mut commas = 0;
        while let Some(character) = characters.next() {
            match character {
                ';' if has_digits => break,
                '0' | '#' | '?' => {
                    has_digits = true;
                    suffix.clear();
                    commas = 0;
                }
                ',' => commas += 1,
                '"' => suffix.extend(characters.by_ref().take_while(|c| *c != '"')),
                '\\' => suffix.extend(characters.next()),
                // A colour or a condition, and then padding.
                '[' => _ = characters.find(|c| *c == ']'),
                '_' | '*' => _ = characters.next(),
                other => suffix.push(other),
            }
        }
        Self {
            unit: unit_in(&suffix).filter(|_| has_digits),
            commas,
        }
    }

    pub fn show(self, number: f64) -> String {
        match self.unit {
            Some(unit) => format!(
                "{} {unit}",
                to_15_digits(number / 1e3_f64.powi(self.commas))
            ),
            None => to_15_digits(number),
        }
    }
}
