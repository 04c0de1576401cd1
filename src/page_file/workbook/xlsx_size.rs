//! What calamine would take to open an `.xlsx` file, which can be far more than the file unpacks to.

use std::io::{BufRead, BufReader, Cursor};

use quick_xml::events::Event;
use zip::ZipArchive;

use super::sheets::{MAX_WORKBOOK_BYTES, too_large, unreadable};

/// What calamine keeps for a style or a sheet, and for an entry of its other lists, besides their text.
const RECORD_BYTES: u64 = 512;
const ENTRY_BYTES: u64 = 64;

pub fn check(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Result<(), String> {
    let mut counts = XlsxCounts::default();
    for index in 0..archive.len() {
        counts.add_part(BufReader::new(archive.by_index(index).map_err(unreadable)?));
    }
    // Each style gets a copy of its font's name and of its format, and each sheet a copy of its path.
    let bytes = counts.styles * (RECORD_BYTES + 2 * counts.longest_style)
        + counts.sheets * (RECORD_BYTES + 2 * counts.longest_path)
        + counts.entries * ENTRY_BYTES;
    // Any number of sheets can name one part, which is then read for each.
    let bytes_to_read = counts.sheets * counts.longest_part;
    if bytes > 2 * MAX_WORKBOOK_BYTES || bytes_to_read > 32 * MAX_WORKBOOK_BYTES {
        return Err(too_large());
    }
    Ok(())
}

#[derive(Default)]
struct XlsxCounts {
    styles: u64,
    sheets: u64,
    entries: u64,
    longest_style: u64,
    longest_path: u64,
    longest_part: u64,
}

impl XlsxCounts {
    /// A part counts for as long as it is XML, which is as far as calamine can read it.
    fn add_part(&mut self, part: impl BufRead) {
        let mut xml = quick_xml::Reader::from_reader(part);
        xml.config_mut().check_end_names = false;
        let mut buffer = Vec::new();
        loop {
            buffer.clear();
            match xml.read_event_into(&mut buffer) {
                Ok(Event::Start(tag) | Event::Empty(tag)) => {
                    self.add_tag(tag.local_name().as_ref(), tag.len() as u64);
                }
                Ok(Event::Eof) | Err(_) => break,
                Ok(_) => {}
            }
        }
        self.longest_part = self.longest_part.max(xml.buffer_position());
    }

    fn add_tag(&mut self, name: &str, bytes: u64) {
        match name {
            "xf" | "font" | "fill" | "border" => self.styles += 1,
            "sheet" => self.sheets += 1,
            "si" | "definedName" | "mergeCell" => self.entries += 1,
            "name" | "numFmt" => {
                self.entries += 1;
                self.longest_style = self.longest_style.max(bytes);
            }
            "Relationship" => {
                self.entries += 1;
                self.longest_path = self.longest_path.max(bytes);
            }
            _ => {}
        }
    }
}
