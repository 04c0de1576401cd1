//! The cells of an `.ods` file.
//!
//! The file can say that a row, a cell or a space is repeated, and calamine would lay all of that out.
//! Here an empty repeat costs nothing, and any other is held to the limit before it is made.

use std::io::{BufRead, BufReader, Read};

use quick_xml::XmlVersion;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::number_format;
use super::sheets::{Sheet, SheetsBuilder, unreadable};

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

fn attribute(tag: &BytesStart, name: &str) -> Option<String> {
    let attribute = tag.try_get_attribute(name).ok()??;
    let value = attribute.normalized_value(XmlVersion::Implicit1_0).ok()?;
    Some(value.into_owned())
}

/// A count, which is 1 if the tag does not give it.
fn count_attribute(tag: &BytesStart, name: &str) -> Result<u64, String> {
    attribute(tag, name).map_or(Ok(1), |count| {
        let not_a_count = |_| unreadable(format!("{name} is not a count"));
        count.trim().parse().map_err(not_a_count)
    })
}

/// Comments and drawings have text and even tables, which are no part of a sheet's cells.
fn is_comment_or_drawing(tag: &BytesStart) -> bool {
    let name = tag.name();
    name.as_ref() == "office:annotation" || name.as_ref().starts_with("draw:")
}

/// A cell as it would be typed, given the text that it shows.
fn text_of(cell: &BytesStart, text: String) -> String {
    let is_error = ["office:value-type", "calcext:value-type"]
        .iter()
        .any(|name| attribute(cell, name).as_deref() == Some("error"));
    if is_error && !text.is_empty() {
        return text;
    }
    if let Some(number) = attribute(cell, "office:value").and_then(|value| value.parse().ok()) {
        return number_format::with_displayed_unit(number, &text);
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

/// Equal cells side by side, which are not empty.
struct CellRun {
    columns: std::ops::Range<u64>,
    rows_below: u64,
    text: String,
}

struct OdsReader<R> {
    xml: quick_xml::Reader<R>,
    sheets: SheetsBuilder,
}

impl<R: BufRead> OdsReader<R> {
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

    /// The next tag with one of these names, unless `parent` ends first.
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

    fn add_row(&mut self, row: u64, runs: &[CellRun]) -> Result<(), String> {
        for run in runs {
            let last_row = row.saturating_add(run.rows_below);
            for column in run.columns.clone() {
                self.sheets.add(row, column, &run.text, last_row)?;
            }
        }
        Ok(())
    }

    fn read_row(&mut self, repeats: u64) -> Result<Vec<CellRun>, String> {
        let names = ["table:table-cell", "table:covered-table-cell"];
        let mut runs = Vec::new();
        let mut first = 0u64;
        let mut bytes = 0u64;
        while let Some(cell) = self.find(&names, "table:table-row")? {
            let width = count_attribute(&cell, "table:number-columns-repeated")?;
            let end = first.saturating_add(width);
            let text = text_of(&cell, self.read_text(&cell)?);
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

    /// The cell's paragraphs, a line each.
    fn read_text(&mut self, cell: &BytesStart) -> Result<String, String> {
        let mut text = String::new();
        while self.find(&["text:p"], cell.name().as_ref())?.is_some() {
            self.read_paragraph(&mut text)?;
            text.push('\n');
        }
        text.pop();
        Ok(text)
    }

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
