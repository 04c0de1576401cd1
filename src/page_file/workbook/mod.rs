//! Converts the sheets of an `.xlsx` or `.ods` file to tab-separated text, with row n on line n.
//!
//! `sheets` is the entry point. It checks the archive's size, and then `xlsx` or `ods` feeds the
//! cells to a `SheetsBuilder`. A small file can describe a huge workbook, so every step is bounded
//! by `limits::WORKBOOK_BYTES`.

mod number_format;
mod ods;
mod sheets;
mod xlsx;
mod xlsx_size;

use std::io::{self, Cursor, Read};

use zip::ZipArchive;

pub use sheets::Sheet;
use sheets::{MAX_WORKBOOK_BYTES, too_large, unreadable};

/// Whether the bytes start like a ZIP archive, as `.xlsx` and `.ods` files do.
pub fn is_archive(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

/// Converts every sheet of an `.xlsx` or `.ods` file to tab-separated text. Fails with a message
/// for the user if the workbook cannot be read, or unpacks to more than the limit.
pub fn sheets(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    // The sizes that an archive declares can be false, so unpack it and count the bytes.
    let mut unpacked = 0;
    for index in 0..archive.len() {
        let mut entry = archive
            .by_index(index)
            .map_err(unreadable)?
            .take(MAX_WORKBOOK_BYTES + 1 - unpacked);
        unpacked += io::copy(&mut entry, &mut io::sink()).map_err(unreadable)?;
        if unpacked > MAX_WORKBOOK_BYTES {
            return Err(too_large());
        }
    }
    if let Ok(content) = archive.by_name("content.xml") {
        return ods::read(content);
    }
    xlsx_size::check(&mut archive)?;
    xlsx::read(bytes)
}
