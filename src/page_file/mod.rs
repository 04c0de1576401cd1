//! Page files: CSV, TSV, JSON, JSON Lines or a bare list of windows, however they were saved.
//!
//! Each format yields rows of text. One builder turns those into pages, so that every format has
//! the same rules and messages.

mod bad_line;
mod bare;
mod columns;
pub mod decode;
mod details;
mod json;
mod list;
mod numbers;
mod table;
#[cfg(test)]
mod tests;

pub use bad_line::BadLine;
pub use details::Details;
pub use list::{PageFile, Row, looks_like_formula};

use crate::units::SlotDuration;

impl PageFile {
    pub fn parse(bytes: &[u8], slot: SlotDuration, most_pages: u64) -> Result<Self, BadLine> {
        Self::new(slot, most_pages).read(bytes)
    }

    /// Also reads the columns of `Details`.
    pub fn parse_with_details(
        bytes: &[u8],
        slot: SlotDuration,
        most_pages: u64,
    ) -> Result<Self, BadLine> {
        let mut file = Self::new(slot, most_pages);
        file.reads_details = true;
        file.read(bytes)
    }

    fn read(self, bytes: &[u8]) -> Result<Self, BadLine> {
        let text = decode::text(bytes)?;
        let mut file = self;
        if json::is_json(&text) {
            json::read(&text, &mut file)?;
        } else if let Some(table) = table::Table::find(&text)? {
            table.read(&mut file)?;
        } else {
            bare::read(&text, &mut file)?;
        }
        if file.len() == 0 {
            return Err(bad_line::at(1)("the file lists no pages".into()));
        }
        file.check_names()?;
        Ok(file)
    }
}
