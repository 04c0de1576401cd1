//! The sheets of an `.xlsx` or `.ods` file, as tab-separated text with each row on the line of its number.

mod number_format;
mod ods;
mod sheets;
mod xlsx;
mod xlsx_size;

use std::io::{self, Cursor, Read};

use zip::ZipArchive;

pub use sheets::Sheet;
use sheets::{MAX_WORKBOOK_BYTES, too_large, unreadable};

pub fn is_archive(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

pub fn sheets(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    // What an archive says of its sizes need not be true.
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
