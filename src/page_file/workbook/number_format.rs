//! Writes a sheet's numbers as a user would type them, with the unit that the cell's format
//! displays.

use crate::units::Unit;

/// Formats a number rounded to 15 significant digits. A spreadsheet shows no more, and further
/// digits are only the error of its arithmetic.
fn to_15_digits(number: f64) -> String {
    let rounded: f64 = format!("{number:.14e}").parse().unwrap_or(number);
    rounded.to_string()
}

/// Formats a fraction as a percentage: 0.9 gives `90%`.
pub fn as_percentage(fraction: f64) -> String {
    format!("{}%", to_15_digits(100.0 * fraction))
}

/// Parses the unit in the text that follows a number's last digit. `None` if it is not a known
/// unit.
fn unit_in(suffix: &str) -> Option<Unit> {
    Unit::parse(suffix.trim_matches(|c: char| !c.is_alphabetic()))
}

/// Formats an `.ods` cell's exact `number` with the unit in its displayed `text`, whose own digits
/// may be rounded. If the cell's format scales the number, returns the displayed text instead.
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

/// The unit and the scale that an `.xlsx` number format, such as `0 "ms"`, gives to a cell's
/// number.
#[derive(Clone, Copy, Default)]
pub struct NumberFormat {
    unit: Option<Unit>,
    /// The number of commas after the format's digits. Each divides the displayed number by a
    /// thousand.
    commas: i32,
    /// The stored number that is displayed as 100%, or `None` if the format shows no percent sign.
    /// That number is 1 for `0%`, and 100 for `0"%"`, whose sign is only text.
    hundred_percent: Option<f64>,
}

impl NumberFormat {
    /// Parses an `.xlsx` format code. Of its sections, which semicolons separate, only the first
    /// that shows a number is used.
    pub fn parse(code: &str) -> Self {
        let code = code.replace("General", "0");
        let mut characters = code.chars();
        let mut has_digits = false;
        let mut suffix = String::new();
        let mut commas = 0;
        let mut hundred_percent = None;
        while let Some(character) = characters.next() {
            match character {
                ';' if has_digits => break,
                '0' | '#' | '?' => {
                    has_digits = true;
                    suffix.clear();
                    commas = 0;
                }
                ',' => commas += 1,
                '%' => hundred_percent = Some(1.0),
                '"' => suffix.extend(characters.by_ref().take_while(|c| *c != '"')),
                '\\' => suffix.extend(characters.next()),
                // Skip a colour or a condition in brackets, and the padding character after _ or *.
                '[' => _ = characters.find(|c| *c == ']'),
                '_' | '*' => _ = characters.next(),
                other => suffix.push(other),
            }
        }
        Self {
            unit: unit_in(&suffix).filter(|_| has_digits),
            commas,
            hundred_percent: hundred_percent.or(suffix.contains('%').then_some(100.0)),
        }
    }

    /// Formats a number as the percentage that this format displays. `None` if it displays none.
    pub fn show_percentage(self, number: f64) -> Option<String> {
        Some(as_percentage(number / self.hundred_percent?))
    }

    /// Formats a number with this format's unit and scale, such as `1.5 s`. If the format has no
    /// unit, the number is not scaled.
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
