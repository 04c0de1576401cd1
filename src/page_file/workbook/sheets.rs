//! From cells to the text of their sheets, within one limit for the whole workbook.

use std::collections::BTreeMap;

use crate::limits;
use crate::page_file::layouts::push_row;
use crate::page_file::table::LINE_BREAK;

pub const MAX_WORKBOOK_BYTES: u64 = limits::WORKBOOK_BYTES;
/// What a sheet counts for, even if it is empty.
const SHEET_BYTES: u64 = 1_024;

pub fn unreadable(error: impl std::fmt::Display) -> String {
    format!("it is not a workbook that can be read ({error}); save the pages as .xlsx, .ods or CSV")
}

pub fn too_large() -> String {
    format!(
        "the workbook is over the limit of {} MiB when it is unpacked; save the one sheet as CSV",
        MAX_WORKBOOK_BYTES >> 20
    )
}

pub struct Sheet {
    pub name: String,
    pub text: String,
}

#[derive(Default)]
pub struct SheetsBuilder {
    pub finished: Vec<Sheet>,
    /// Of the sheet that is being read: its text, and the number and cells of the row that is not in it yet.
    text: String,
    row: u64,
    cells: Vec<String>,
    /// The merged cells that reach down to that row, by column: the last row and the text of each.
    merged: BTreeMap<usize, (u64, String)>,
    bytes: u64,
}

impl SheetsBuilder {
    pub fn check_room(&self, bytes: u64) -> Result<(), String> {
        if bytes > MAX_WORKBOOK_BYTES - self.bytes {
            return Err(too_large());
        }
        Ok(())
    }

    pub fn count_bytes(&mut self, bytes: u64) -> Result<(), String> {
        self.check_room(bytes)?;
        self.bytes += bytes;
        Ok(())
    }

    /// `last_row` is below `row` if the cell is merged with those under it.
    pub fn add(&mut self, row: u64, column: u64, text: &str, last_row: u64) -> Result<(), String> {
        if text.is_empty() {
            return Ok(());
        }
        if column >= limits::COLUMNS as u64 {
            return Err(unreadable("a cell lies past a spreadsheet's last column"));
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

    fn put(&mut self, column: usize, text: String) -> Result<(), String> {
        let width = self.cells.len().max(column + 1);
        self.count_bytes((text.len() + width - self.cells.len()) as u64)?;
        self.cells.resize(width, String::new());
        self.cells[column] = text;
        Ok(())
    }

    /// A merged cell counts in each row that has cells of its own. It is not copied sideways,
    /// where a title or a header would become several headers.
    fn end_row(&mut self) -> Result<(), String> {
        for (column, (_, text)) in self.merged.clone() {
            self.put(column, text)?;
        }
        push_row(&mut self.text, &std::mem::take(&mut self.cells));
        Ok(())
    }

    pub fn end_sheet(&mut self, name: String) -> Result<(), String> {
        self.count_bytes(SHEET_BYTES)?;
        self.end_row()?;
        self.row = 0;
        self.merged.clear();
        self.finished.push(Sheet {
            name,
            text: std::mem::take(&mut self.text),
        });
        Ok(())
    }
}
