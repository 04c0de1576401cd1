//! Reads the cells of an `.xlsx` file, with the calamine crate.

use std::collections::HashMap;
use std::io::Cursor;

use calamine::{Data, Reader, SheetType, Xlsx};

use super::number_format::NumberFormat;
use super::sheets::{Sheet, SheetsBuilder, unreadable};

/// Converts each sheet of an `.xlsx` file to tab-separated text. Call `xlsx_size::check` first, to
/// bound the memory that this takes.
pub fn read(bytes: &[u8]) -> Result<Vec<Sheet>, String> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut sheets = SheetsBuilder::default();
    for sheet in workbook.sheets_metadata().to_vec() {
        if sheet.typ == SheetType::WorkSheet {
            read_sheet(&mut workbook, &sheet.name, &mut sheets)?;
        }
        sheets.end_sheet(sheet.name)?;
    }
    Ok(sheets.finished)
}

/// Adds the cells of the sheet `name` to `sheets`. They are streamed one by one, since a dense
/// range over two cells that are far apart would have billions of entries.
fn read_sheet(
    workbook: &mut Xlsx<Cursor<&[u8]>>,
    name: &str,
    sheets: &mut SheetsBuilder,
) -> Result<(), String> {
    let merged = workbook
        .merge_cells_by_sheet_name(name)
        .map_err(unreadable)?;
    let last_rows: HashMap<_, _> = merged.iter().map(|area| (area.start, area.end.0)).collect();
    let mut cells = workbook.worksheet_cells_reader(name).map_err(unreadable)?;
    let mut formats = HashMap::new();
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let format = *formats.entry(style).or_insert_with(|| {
            let style = cells.styles().get(style);
            let format = style.and_then(|style| style.number_format.as_ref());
            NumberFormat::parse(format.map_or("", |format| &format.format_code))
        });
        let (row, column) = cell.get_position();
        let last_row = last_rows.get(&(row, column)).copied().unwrap_or(row);
        let keeps_percentage = sheets.keeps_percentages(column.into()..u64::from(column) + 1);
        let text = text_of(cell.get_value().clone().into(), format, keeps_percentage);
        sheets.add(row.into(), column.into(), &text, last_row.into())?;
    }
    Ok(())
}

/// Returns an `.xlsx` cell's value as a user would type it: a number with its format's unit, a
/// duration as `H:MM:SS.ffffff`, or a date in ISO 8601. With `keeps_percentage`, a number that is
/// displayed as a percentage is written as one.
fn text_of(value: Data, format: NumberFormat, keeps_percentage: bool) -> String {
    match value {
        Data::Float(number) if keeps_percentage => format
            .show_percentage(number)
            .unwrap_or_else(|| format.show(number)),
        Data::Float(number) => format.show(number),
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
        other => other.to_string(),
    }
}
