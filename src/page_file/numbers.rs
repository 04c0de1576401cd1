//! Decimal commas, and numbers that could be read two ways.

use std::borrow::Cow;

use crate::text::quoted;

/// What the cells of a column show of how its numbers are written.
#[derive(Default)]
pub struct NumberStyle {
    decimal_comma: bool,
    decimal_point: bool,
    /// Some number of four digits or more has no separator.
    ungrouped: bool,
    /// Semicolons separate the columns, as in the countries that write a thousand as 1.000.
    semicolons: bool,
}

/// The digits before the first mark, the mark, and the digits after it.
fn split_at_mark(cell: &str) -> (&str, Option<char>, &str) {
    fn digits(text: &str) -> &str {
        &text[..text.bytes().take_while(u8::is_ascii_digit).count()]
    }
    let whole = digits(cell);
    match cell[whole.len()..].chars().next() {
        Some(mark @ (',' | '.')) => (whole, Some(mark), digits(&cell[whole.len() + 1..])),
        _ => (whole, None, ""),
    }
}

/// Whether the mark in this cell could be a thousands separator.
pub fn could_have_thousands_separator(cell: &str) -> bool {
    let (whole, _, fraction) = split_at_mark(cell);
    (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3
}

impl NumberStyle {
    pub fn new(semicolons: bool) -> Self {
        Self {
            semicolons,
            ..Self::default()
        }
    }

    pub fn observe(&mut self, cell: &str) {
        let (whole, mark, _) = split_at_mark(cell);
        self.ungrouped |= whole.len() > 3;
        if !could_have_thousands_separator(cell) {
            self.decimal_comma |= mark == Some(',');
            self.decimal_point |= mark == Some('.');
        }
    }

    /// The cell with a decimal point. `1,000` passes only where other cells settle what it means.
    pub fn normalize<'a>(&self, cell: &'a str) -> Result<Cow<'a, str>, String> {
        let (whole, Some(mark), fraction) = split_at_mark(cell) else {
            return Ok(cell.into());
        };
        if cell.matches([',', '.']).count() > 1 {
            return Err(format!(
                "{} has thousands separators; write it without them",
                quoted(cell)
            ));
        }
        let (same_mark, other_mark) = match mark {
            ',' => (self.decimal_comma, self.decimal_point),
            _ => (self.decimal_point || !self.semicolons, self.decimal_comma),
        };
        // A program that writes 2000 does not write 66,666 for sixty-six thousand. A person might
        // still type 1,500 beside it, but no program leaves that last 0 after a decimal mark.
        let is_decimal = !other_mark && (same_mark || self.ungrouped && !fraction.ends_with('0'));
        if could_have_thousands_separator(cell) && !is_decimal {
            let cure = format!("write {whole}{fraction} or {whole}.{fraction}0");
            return Err(format!(
                "{} is ambiguous: its mark could be a decimal or a thousands separator; {cure}",
                quoted(cell)
            ));
        }
        Ok(cell.replace(',', ".").into())
    }
}
