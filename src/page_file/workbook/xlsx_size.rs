//! Estimates the memory and work that the calamine crate would need to open an `.xlsx` file, which
//! can be far more than the file's unpacked size.

use std::io::{BufRead, BufReader, Cursor};

use quick_xml::events::Event;
use zip::ZipArchive;

use super::sheets::{MAX_WORKBOOK_BYTES, too_large, unreadable};

/// The estimated bytes that calamine keeps for each style or sheet, not counting its text.
const RECORD_BYTES: u64 = 512;
/// The estimated bytes that calamine keeps for each entry of its other lists, such as shared
/// strings, not counting the text.
const ENTRY_BYTES: u64 = 64;

/// Fails if opening this `.xlsx` archive with calamine would take too much memory or too much
/// reading.
pub fn check(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Result<(), String> {
    let mut counts = XlsxCounts::default();
    for index in 0..archive.len() {
        counts.add_part(BufReader::new(archive.by_index(index).map_err(unreadable)?));
    }
    // Each style gets a copy of its font's name and of its format, and each sheet a copy of its
    // path.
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

/// Counts and sizes of the XML elements in an `.xlsx` file that decide how much memory calamine
/// needs to open it.
#[derive(Default)]
struct XlsxCounts {
    styles: u64,
    sheets: u64,
    /// The number of shared strings, names, number formats, merged ranges and relationships.
    entries: u64,
    /// The length in bytes of the longest tag that gives a font's name or a number format.
    longest_style: u64,
    /// The length in bytes of the longest relationship tag, which holds the path of a part.
    longest_path: u64,
    /// The length in bytes of the longest XML file in the archive.
    longest_part: u64,
}

impl XlsxCounts {
    /// Counts the tags of one file in the archive. Stops where the file is no longer valid XML,
    /// which is as far as calamine can read it.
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

    /// Counts one XML tag, which is `bytes` long, if it is of a kind that calamine keeps in memory.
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
