//! Reads the cells of an `.ods` file.
//!
//! The file can say that a row, a cell or a space is repeated, and the calamine crate would expand
//! all of that in memory. Here a repeat of something empty costs nothing, and any other repeat is
//! checked against the size limit before it is expanded.

use std::io::{BufRead, BufReader, Read};

use quick_xml::XmlVersion;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::number_format;
use super::sheets::{Sheet, SheetsBuilder, unreadable};

/// Converts the `content.xml` of an `.ods` file to the tab-separated text of each sheet.
pub fn read(content: impl Read) -> Result<Vec<Sheet>, String> {
    let mut xml = quick_xml::Reader::from_reader(BufReader::new(content));
    xml.config_mut().expand_empty_elements = true;
    let mut reader = OdsReader {
        xml,
        sheets: SheetsBuilder::default(),
    };
    if reader.find(&["office:spreadsheet"], "").is_err() {
        return Err(unreadable("it has a password, or is not a spreadsheet"));
    }
    while let Some(table) = reader.find(&["table:table"], "office:spreadsheet")? {
        // A table with no name is the cache of a link.
        if let Some(name) = attribute(&table, "table:name") {
            reader.read_sheet(name)?;
        }
    }
    Ok(reader.sheets.finished)
}

/// Returns the value of an XML tag's attribute, or `None` if it is absent or malformed.
fn attribute(tag: &BytesStart, name: &str) -> Option<String> {
    let attribute = tag.try_get_attribute(name).ok()??;
    let value = attribute.normalized_value(XmlVersion::Implicit1_0).ok()?;
    Some(value.into_owned())
}

/// Parses an attribute that is a count, such as how often a row repeats. Returns 1 if the tag does
/// not have it.
fn count_attribute(tag: &BytesStart, name: &str) -> Result<u64, String> {
    attribute(tag, name).map_or(Ok(1), |count| {
        let not_a_count = |_| unreadable(format!("{name} is not a count"));
        count.trim().parse().map_err(not_a_count)
    })
}

/// Whether a tag starts a comment or a drawing. Both can hold text and even tables, which are no
/// part of the sheet's cells.
fn is_comment_or_drawing(tag: &BytesStart) -> bool {
    let name = tag.name();
    name.as_ref() == "office:annotation" || name.as_ref().starts_with("draw:")
}

/// Returns an `.ods` cell's value as a user would type it, given the cell's tag and the `text` that
/// it displays. With `keeps_percentage`, a number that is displayed as a percentage is written as
/// one.
fn text_of(cell: &BytesStart, text: String, keeps_percentage: bool) -> String {
    let is_error = ["office:value-type", "calcext:value-type"]
        .iter()
        .any(|name| attribute(cell, name).as_deref() == Some("error"));
    if is_error && !text.is_empty() {
        return text;
    }
    if let Some(number) = attribute(cell, "office:value").and_then(|value| value.parse().ok()) {
        let is_percentage =
            || attribute(cell, "office:value-type").as_deref() == Some("percentage");
        return if keeps_percentage && is_percentage() {
            number_format::as_percentage(number)
        } else if keeps_percentage && text.ends_with('%') {
            text
        } else {
            number_format::with_displayed_unit(number, &text)
        };
    }
    let values = [
        "office:string-value",
        "office:date-value",
        "office:time-value",
        "office:boolean-value",
    ];
    let value = values.iter().find_map(|name| attribute(cell, name));
    value.unwrap_or(text)
}

/// A run of adjacent cells in one row of an `.ods` sheet that all hold the same non-empty text.
struct CellRun {
    columns: std::ops::Range<u64>,
    /// How many further rows each cell spans, if it is merged downwards.
    rows_below: u64,
    text: String,
}

/// Streams the XML of an `.ods` file, and passes its non-empty cells to a `SheetsBuilder`.
struct OdsReader<R> {
    xml: quick_xml::Reader<R>,
    sheets: SheetsBuilder,
}

impl<R: BufRead> OdsReader<R> {
    /// Returns the next XML event, skipping comments and drawings of the sheet. The end of the file
    /// is an error.
    fn next(&mut self) -> Result<Event<'static>, String> {
        let mut buffer = Vec::new();
        loop {
            match self.xml.read_event_into(&mut buffer).map_err(unreadable)? {
                Event::Eof => return Err(unreadable("it is cut short")),
                Event::Start(tag) if is_comment_or_drawing(&tag) => {
                    let skipped = self.xml.read_to_end_into(tag.name(), &mut Vec::new());
                    skipped.map_err(unreadable)?;
                }
                event => return Ok(event.into_owned()),
            }
        }
    }

    /// Advances to the next start tag that has one of `names`. `None` if the element `parent` ends
    /// first.
    fn find(
        &mut self,
        names: &[&str],
        parent: &str,
    ) -> Result<Option<BytesStart<'static>>, String> {
        loop {
            match self.next()? {
                Event::Start(tag) if names.contains(&tag.name().as_ref()) => return Ok(Some(tag)),
                Event::End(tag) if tag.name().as_ref() == parent => return Ok(None),
                _ => {}
            }
        }
    }

    /// Reads the rows up to the end of the current table, and stores them as the sheet `name`.
    fn read_sheet(&mut self, name: String) -> Result<(), String> {
        let mut first = 0u64;
        while let Some(tag) = self.find(&["table:table-row"], "table:table")? {
            let repeats = count_attribute(&tag, "table:number-rows-repeated")?;
            let end = first.saturating_add(repeats);
            let runs = self.read_row(repeats)?;
            if !runs.is_empty() {
                (first..end).try_for_each(|row| self.add_row(row, &runs))?;
            }
            first = end;
        }
        self.sheets.end_sheet(name)
    }

    /// Adds every cell of `runs` to the current sheet, in row number `row`, counted from 0.
    fn add_row(&mut self, row: u64, runs: &[CellRun]) -> Result<(), String> {
        for run in runs {
            let last_row = row.saturating_add(run.rows_below);
            for column in run.columns.clone() {
                self.sheets.add(row, column, &run.text, last_row)?;
            }
        }
        Ok(())
    }

    /// Reads the non-empty cells of the current row. Fails if `repeats` copies of the row would
    /// exceed the size limit.
    fn read_row(&mut self, repeats: u64) -> Result<Vec<CellRun>, String> {
        let names = ["table:table-cell", "table:covered-table-cell"];
        let mut runs = Vec::new();
        let mut first = 0u64;
        let mut bytes = 0u64;
        while let Some(cell) = self.find(&names, "table:table-row")? {
            let width = count_attribute(&cell, "table:number-columns-repeated")?;
            let end = first.saturating_add(width);
            // Equal neighbours are stored as one repeated cell, which may reach into any column.
            let keeps_percentage = self.sheets.keeps_percentages(first..end);
            let text = text_of(&cell, self.read_text(&cell)?, keeps_percentage);
            if !text.is_empty() && width > 0 && repeats > 0 {
                bytes = bytes.saturating_add(width.saturating_mul(text.len() as u64 + 1));
                self.sheets.check_room(bytes.saturating_mul(repeats))?;
                runs.push(CellRun {
                    columns: first..end,
                    rows_below: count_attribute(&cell, "table:number-rows-spanned")?
                        .saturating_sub(1),
                    text,
                });
            }
            first = end;
        }
        Ok(runs)
    }

    /// Reads the text that a cell displays, with each paragraph on a line of its own.
    fn read_text(&mut self, cell: &BytesStart) -> Result<String, String> {
        let mut text = String::new();
        while self.find(&["text:p"], cell.name().as_ref())?.is_some() {
            self.read_paragraph(&mut text)?;
            text.push('\n');
        }
        text.pop();
        Ok(text)
    }

    /// Appends the rest of the current paragraph to `text`, expanding entities, tabs, line breaks
    /// and runs of spaces.
    fn read_paragraph(&mut self, text: &mut String) -> Result<(), String> {
        loop {
            match self.next()? {
                Event::End(tag) if tag.name().as_ref() == "text:p" => return Ok(()),
                Event::Text(part) => *text += &part.xml10_content(),
                Event::CData(part) => *text += &part.xml10_content(),
                Event::GeneralRef(name) => {
                    *text += &unescape(&format!("&{};", &*name)).map_err(unreadable)?;
                }
                Event::Start(tag) => match tag.name().as_ref() {
                    "text:tab" => text.push('\t'),
                    "text:line-break" => text.push('\n'),
                    "text:s" => {
                        let spaces = count_attribute(&tag, "text:c")?;
                        self.sheets.count_bytes(spaces)?;
                        *text += &" ".repeat(spaces as usize);
                    }
                    _ => {}
                },
                _ => {}
            }
        }
    }
}
