//! The sheets of an `.xlsx` or `.ods` file, as tab-separated text with each row on the line of its number.

use std::io::{self, BufReader, Cursor, Read};

use calamine::{Data, Ods, Reader, SheetType, Xlsx};
use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::layouts::push_row;
use super::table::LINE_BREAK;
use crate::limits;

const MOST: u64 = limits::WORKBOOK_BYTES;
/// What calamine takes for a cell of an `.ods` sheet, empty or not: a value and a formula.
const CELL_BYTES: u64 = 64;

pub struct Sheet {
    pub name: String,
    pub text: String,
}

pub fn is_archive(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

fn broken(error: impl std::fmt::Display) -> String {
    format!("it is not a workbook that can be read ({error}); save the pages as .xlsx, .ods or CSV")
}

fn too_large() -> String {
    format!(
        "the workbook is over the limit of {} MiB when it is unpacked; save the one sheet as CSV",
        MOST >> 20
    )
}

pub fn sheets(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(broken)?;
    // What an archive says of its sizes need not be true.
    let mut unpacked = 0;
    for index in 0..archive.len() {
        let mut entry = archive
            .by_index(index)
            .map_err(broken)?
            .take(MOST + 1 - unpacked);
        unpacked += io::copy(&mut entry, &mut io::sink()).map_err(broken)?;
        if unpacked > MOST {
            return Err(too_large());
        }
    }
    let mut sheets = Sheets::default();
    if let Ok(content) = archive.by_name("content.xml") {
        check_repeats(content)?;
        read_ods(bytes, &mut sheets)?;
    } else {
        read_xlsx(bytes, &mut sheets)?;
    }
    Ok(sheets.done)
}

/// Cell by cell, since two cells that are far apart would make a range of billions.
fn read_xlsx(bytes: &[u8], sheets: &mut Sheets) -> Result<(), String> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(broken)?;
    for sheet in workbook.sheets_metadata().to_vec() {
        if sheet.typ == SheetType::WorkSheet {
            let mut cells = workbook
                .worksheet_cells_reader(&sheet.name)
                .map_err(broken)?;
            while let Some(cell) = cells.next_cell().map_err(broken)? {
                sheets.add(cell.get_position(), &cell.get_value().clone().into())?;
            }
        }
        sheets.finish(sheet.name);
    }
    Ok(())
}

fn read_ods(bytes: &[u8], sheets: &mut Sheets) -> Result<(), String> {
    let mut workbook = Ods::new(Cursor::new(bytes)).map_err(broken)?;
    for name in workbook.sheet_names() {
        let range = workbook.worksheet_range(&name).map_err(broken)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            sheets.add((top + row as u32, left + column as u32), value)?;
        }
        sheets.finish(name);
    }
    Ok(())
}

/// An `.ods` file can say that a row, a cell or a space is repeated, and calamine lays all of that out as it opens the file.
fn check_repeats(content: impl Read) -> Result<(), String> {
    let times = |element: &BytesStart, name: &str| {
        let attribute = element.try_get_attribute(name).ok().flatten();
        attribute
            .and_then(|attribute| attribute.value.parse::<u32>().ok())
            .map_or(1, u128::from)
    };
    let mut xml = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut buffer = Vec::new();
    let (mut rows, mut columns, mut row_times, mut cell_times) = (0, 0, 1, 1);
    // The sheet's extent, and the bytes of the sheets before it and of all text.
    let (mut height, mut width, mut bytes) = (0u128, 0u128, 0u128);
    loop {
        let event = xml.read_event_into(&mut buffer).map_err(broken)?;
        match &event {
            Event::Eof => return Ok(()),
            Event::Start(element) | Event::Empty(element) => match element.name().as_ref() {
                "table:table" => {
                    bytes += height * width * u128::from(CELL_BYTES);
                    (rows, height, width) = (0, 0, 0);
                }
                "table:table-row" => {
                    row_times = times(element, "table:number-rows-repeated");
                    (rows, columns) = (rows + row_times, 0);
                }
                "table:table-cell" | "table:covered-table-cell" => {
                    cell_times = times(element, "table:number-columns-repeated");
                    columns += cell_times;
                    if element.contains("office:") || element.contains("table:formula") {
                        (height, width) = (rows, width.max(columns));
                        bytes += row_times * cell_times * element.len() as u128;
                    }
                }
                "text:s" => bytes += row_times * cell_times * times(element, "text:c"),
                _ => {}
            },
            Event::End(_) => {}
            text => bytes += row_times * cell_times * text.len() as u128,
        }
        if bytes + height * width * u128::from(CELL_BYTES) > 2 * u128::from(MOST) {
            return Err(too_large());
        }
        buffer.clear();
    }
}

#[derive(Default)]
struct Sheets {
    done: Vec<Sheet>,
    /// Of the sheet that is being read: its text, and the number and cells of the row that is not in it yet.
    text: String,
    row: u32,
    cells: Vec<String>,
    bytes: u64,
}

impl Sheets {
    fn add(&mut self, (row, column): (u32, u32), value: &Data) -> Result<(), String> {
        let text = text_of(value);
        if text.is_empty() {
            return Ok(());
        }
        let column = column as usize;
        if column >= limits::COLUMNS {
            return Err(broken("a cell lies past a spreadsheet's last column"));
        }
        if row < self.row || row == self.row && column < self.cells.len() {
            return Err(broken("its cells are out of order"));
        }
        if row > self.row {
            push_row(&mut self.text, &std::mem::take(&mut self.cells));
        }
        self.bytes += u64::from(row - self.row) + (text.len() + column - self.cells.len()) as u64;
        if self.bytes > MOST {
            return Err(too_large());
        }
        self.text += &"\n".repeat((row - self.row).saturating_sub(1) as usize);
        self.row = row;
        self.cells.resize(column, String::new());
        self.cells.push(text);
        Ok(())
    }

    fn finish(&mut self, name: String) {
        push_row(&mut self.text, &std::mem::take(&mut self.cells));
        self.row = 0;
        self.done.push(Sheet {
            name,
            text: std::mem::take(&mut self.text),
        });
    }
}

/// A cell as it would be typed.
fn text_of(value: &Data) -> String {
    match value {
        // A spreadsheet shows 15 digits, and what lies beyond them is the error of its arithmetic.
        Data::Float(number) => format!("{number:.14e}")
            .parse()
            .unwrap_or(*number)
            .to_string(),
        Data::DateTime(time) if time.is_duration() || time.as_f64() < 32.0 => {
            let micros = (time.as_f64() * 86_400e6).round() as u64;
            let seconds = micros / 1_000_000;
            format!(
                "{}:{:02}:{:02}.{:06}",
                seconds / 3_600,
                seconds / 60 % 60,
                seconds % 60,
                micros % 1_000_000
            )
        }
        Data::DateTime(time) if time.as_f64() < 3e6 => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
        }
        Data::DateTime(_) => "#DATE".into(),
        other => other
            .to_string()
            .replace("\r\n", "\n")
            .replace(['\r', '\n'], LINE_BREAK),
    }
}
