//! The report of how a page file was interpreted, which lets the user notice a wrong guess.

use serde::Serialize;
use utoipa::ToSchema;

use crate::text::{counted, listed, quoted};

/// How a page file was interpreted: its format, and which columns and unit were used.
#[derive(Clone, Debug, Default, Serialize, ToSchema)]
pub struct Reading {
    /// The format, columns and unit in one line of text, for people.
    pub summary: String,
    /// The format that was detected, such as `a table` or `a bare list of windows`.
    pub format: String,
    /// The header of the column that gave the windows, if the file has columns.
    pub window_column: Option<String>,
    /// The header of the column that gave the pages' names, if there is one.
    pub name_column: Option<String>,
    /// The unit of windows that are written as bare numbers, such as `ms` or `slots`, if it is
    /// known.
    pub unit: Option<String>,
    /// The headers of the columns that were read besides the window and the name.
    pub other_columns: Vec<String>,
    /// The headers of the columns that were not read.
    pub ignored_columns: Vec<String>,
    /// The number of rows that were left out because they have no period.
    pub skipped_rows: u64,
    /// The number of rows that were merged into an earlier row that they repeat.
    pub repeated_rows: u64,
    /// A warning about a likely mistake, such as a column of names that was not used.
    pub warning: Option<String>,
}

/// Records whether any window in a page file was written as a bare number, and whether any had a
/// unit. Both can be true.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct WindowNotation {
    pub as_bare_numbers: bool,
    pub with_units: bool,
}

impl Reading {
    /// Fills in `summary` from the other fields. The unit is mentioned only if some window was a
    /// bare number.
    pub(super) fn summarize(&mut self, notation: WindowNotation) {
        let mut line = format!("read as {}", self.format);
        if let Some(column) = &self.window_column {
            line += &format!(": windows from {}", quoted(column));
        }
        if let Some(unit) = self.unit.as_ref().filter(|_| notation.as_bare_numbers) {
            line += &format!(" in {unit}");
            if notation.with_units {
                line += " where they have no unit";
            }
        }
        match &self.name_column {
            Some(column) => line += &format!(", names from {}", quoted(column)),
            None if self.window_column.is_some() => line += ", with no names",
            None => {}
        }
        for (label, columns) in [
            ("also", &self.other_columns),
            ("ignored", &self.ignored_columns),
        ] {
            if !columns.is_empty() {
                line += &format!("; {label} {}", listed(columns));
            }
        }
        for (rows, what) in [
            (self.skipped_rows, "skipped"),
            (self.repeated_rows, "merged as repeats"),
        ] {
            if rows > 0 {
                line += &format!("; {} {what}", counted(rows, "row"));
            }
        }
        self.summary = line;
    }
}
