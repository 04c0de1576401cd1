//! Reads numbers with a decimal comma or point, and refuses those such as `1,000` that could be
//! read two ways.

use std::borrow::Cow;

use crate::text::quoted;

/// Evidence of how a column writes its numbers, used to tell a decimal mark from a thousands
/// separator. Call `observe` on every cell first, and then `normalize` on each.
#[derive(Default)]
pub struct NumberStyle {
    /// True if some cell has a comma that can only be a decimal mark.
    decimal_comma: bool,
    /// True if some cell has a point that can only be a decimal mark.
    decimal_point: bool,
    /// True if some number has four or more digits in a row with no thousands separator.
    ungrouped: bool,
    /// True if semicolons separate the columns, as in the countries that write a thousand as 1.000.
    semicolons: bool,
}

/// Splits the number at the start of a cell into its leading digits, the comma or point that
/// follows them (if any), and the digits after that mark.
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

/// Whether the first comma or point in a cell could be a thousands separator, as in `1,000` but not
/// `0,125` or `1,5`.
pub fn could_have_thousands_separator(cell: &str) -> bool {
    let (whole, _, fraction) = split_at_mark(cell);
    (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3
}

impl NumberStyle {
    /// Starts with no cells observed. `semicolons` says whether semicolons separate the file's
    /// columns.
    pub fn new(semicolons: bool) -> Self {
        Self {
            semicolons,
            ..Self::default()
        }
    }

    /// Records what one cell shows about the column's decimal mark and thousands separators.
    pub fn observe(&mut self, cell: &str) {
        let (whole, mark, _) = split_at_mark(cell);
        self.ungrouped |= whole.len() > 3;
        if !could_have_thousands_separator(cell) {
            self.decimal_comma |= mark == Some(',');
            self.decimal_point |= mark == Some('.');
        }
    }

    /// Returns the cell with any decimal comma turned into a point. Fails if the number has
    /// thousands separators, or if it is ambiguous, like `1,000`, and the observed cells do not
    /// settle its meaning.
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
