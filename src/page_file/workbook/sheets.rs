//! Builds the tab-separated text of sheets from their cells, within one size limit for the whole
//! workbook.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::limits;
use crate::page_file::layouts::push_row;
use crate::page_file::rules::MIN_PERIOD;
use crate::page_file::table::LINE_BREAK;

/// The most bytes that a workbook may take, both when unzipped and when converted to text.
pub const MAX_WORKBOOK_BYTES: u64 = limits::WORKBOOK_BYTES;
/// The bytes that each sheet counts against the workbook's size limit, even if it is empty.
const SHEET_BYTES: u64 = 1_024;

/// Returns the error message for a workbook that cannot be parsed, with `error` as the cause.
pub fn unreadable(error: impl std::fmt::Display) -> String {
    format!("it is not a workbook that can be read ({error}); save the pages as .xlsx, .ods or CSV")
}

/// Returns the error message for a workbook that exceeds the size limit when unpacked.
pub fn too_large() -> String {
    format!(
        "the workbook is over the limit of {} MiB when it is unpacked; save the one sheet as CSV",
        MAX_WORKBOOK_BYTES >> 20
    )
}

/// One sheet of a workbook: its name, and its cells as tab-separated text with row n on line n.
pub struct Sheet {
    pub name: String,
    pub text: String,
}

/// Builds the text of a workbook's sheets. Call `add` for each cell, row by row and left to right,
/// and `end_sheet` after each sheet. Any call fails once the workbook exceeds `MAX_WORKBOOK_BYTES`.
#[derive(Default)]
pub struct SheetsBuilder {
    /// The sheets that `end_sheet` has completed.
    pub finished: Vec<Sheet>,
    /// The completed rows of the current sheet.
    text: String,
    /// The number of the current row, counted from 0. That row is not in `text` yet.
    row: u64,
    /// The cells of the current row so far.
    cells: Vec<String>,
    /// The merged cells that reach down to the current row, by column: the last row and the text of
    /// each.
    merged: BTreeMap<usize, (u64, String)>,
    /// The columns of the current sheet in which the header `min_period` has appeared.
    min_period_columns: BTreeSet<u64>,
    /// The bytes counted so far against the size limit, over all sheets.
    bytes: u64,
}

impl SheetsBuilder {
    /// Fails if `bytes` more would exceed the workbook's size limit. Does not count them.
    pub fn check_room(&self, bytes: u64) -> Result<(), String> {
        if bytes > MAX_WORKBOOK_BYTES - self.bytes {
            return Err(too_large());
        }
        Ok(())
    }

    /// Counts `bytes` against the workbook's size limit, or fails if they would exceed it.
    pub fn count_bytes(&mut self, bytes: u64) -> Result<(), String> {
        self.check_room(bytes)?;
        self.bytes += bytes;
        Ok(())
    }

    /// Adds a cell to the current sheet. Rows and columns count from 0. `last_row` equals `row`
    /// unless the cell is merged downwards. Fails if the cell is out of order or exceeds a limit.
    pub fn add(&mut self, row: u64, column: u64, text: &str, last_row: u64) -> Result<(), String> {
        if text.is_empty() {
            return Ok(());
        }
        if column >= limits::COLUMNS as u64 {
            return Err(unreadable("a cell lies past a spreadsheet's last column"));
        }
        if text.trim() == MIN_PERIOD {
            self.min_period_columns.insert(column);
        }
        let column = column as usize;
        if row < self.row || row == self.row && column < self.cells.len() {
            return Err(unreadable("its cells are out of order"));
        }
        if row > self.row {
            self.count_bytes(row - self.row)?;
            self.end_row()?;
            self.text += &"\n".repeat((row - self.row - 1) as usize);
            self.row = row;
            self.merged.retain(|_, (last_row, _)| *last_row >= row);
        }
        let text = text.replace("\r\n", "\n").replace(['\r', '\n'], LINE_BREAK);
        if last_row > row {
            self.merged.insert(column, (last_row, text.clone()));
        }
        self.put(column, text)
    }

    /// Whether a cell in these columns that is displayed as a percentage is to be added as one,
    /// such as `100%`. That is so below the header `min_period`, where the stored number, 1, would
    /// mean something else. Other columns take the stored number.
    pub fn keeps_percentages(&self, columns: Range<u64>) -> bool {
        self.min_period_columns.range(columns).next().is_some()
    }

    /// Stores `text` in a column of the current row, and counts it against the size limit.
    fn put(&mut self, column: usize, text: String) -> Result<(), String> {
        let width = self.cells.len().max(column + 1);
        self.count_bytes((text.len() + width - self.cells.len()) as u64)?;
        self.cells.resize(width, String::new());
        self.cells[column] = text;
        Ok(())
    }

    /// Appends the current row to the sheet's text. A cell that is merged downwards is repeated in
    /// each row that has cells of its own. It is not repeated sideways, where a title or a header
    /// would become several headers.
    fn end_row(&mut self) -> Result<(), String> {
        for (column, (_, text)) in self.merged.clone() {
            self.put(column, text)?;
        }
        push_row(&mut self.text, &std::mem::take(&mut self.cells));
        Ok(())
    }

    /// Completes the current sheet under `name`, and starts an empty one.
    pub fn end_sheet(&mut self, name: String) -> Result<(), String> {
        self.count_bytes(SHEET_BYTES)?;
        self.end_row()?;
        self.row = 0;
        self.merged.clear();
        self.min_period_columns.clear();
        self.finished.push(Sheet {
            name,
            text: std::mem::take(&mut self.text),
        });
        Ok(())
    }
}
