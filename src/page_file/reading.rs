//! How a file was read, so that a wrong guess does not pass unseen.

use serde::Serialize;
use utoipa::ToSchema;

use crate::text::{counted, listed, quoted};

#[derive(Clone, Debug, Default, Serialize, ToSchema)]
pub struct Reading {
    /// All of this in one line, for people.
    pub summary: String,
    /// Such as `a table` or `a bare list of windows`.
    pub format: String,
    pub window_column: Option<String>,
    pub name_column: Option<String>,
    /// What a window with no unit of its own counts, if that is known.
    pub unit: Option<String>,
    /// The other columns that were read.
    pub other_columns: Vec<String>,
    pub ignored_columns: Vec<String>,
    /// Rows with no period that were left out.
    pub skipped_rows: u64,
    /// Rows that only repeat an earlier one.
    pub repeated_rows: u64,
    pub warning: Option<String>,
}

/// How the windows of a list are written.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct WindowNotation {
    pub as_bare_numbers: bool,
    pub with_units: bool,
}

impl Reading {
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
