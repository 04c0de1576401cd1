//! Detects a page file's format, by trying the readers in a fixed order.

use encoding_rs::WINDOWS_1252;

use super::bad_line::{BadFile, at_line};
use super::columns::Vocabulary::{Basic, Extended};
use super::list::PageFile;
use super::options::Options;
use super::table::{DELIMITERS, Table, likely_headers};
use super::workbook::{self, Sheet};
use super::{bare_list, decode, json, layouts, unsupported};
use crate::text::{listed, quoted};

/// The list of delimiters for tab-separated text: only the tab.
const TAB: &[u8] = b"\t";

impl PageFile {
    /// Parses a page file in any supported format, detecting the format and the text encoding. The
    /// error lists the first few bad lines, with advice.
    pub fn parse(bytes: &[u8], options: &Options) -> Result<Self, BadFile> {
        if workbook::is_archive(bytes) {
            return read_workbook(bytes, options);
        }
        if options.choices.sheet.is_some() {
            return Err(BadFile::without_line(format!(
                "it is not a workbook; leave {} out",
                options.option_name("sheet")
            )));
        }
        let flag = options.option_name("encoding");
        let encoding = decode::encoding_of(bytes, options.choices.encoding);
        let cure = format!("save the file as UTF-8, or name its encoding with {flag}");
        let mut file = read_text(&decode::text_in(bytes, encoding, &cure)?, options)?;
        if encoding == WINDOWS_1252 && options.choices.encoding.is_none() {
            file.reading.summary += &format!(
                "; the text was assumed to be windows-1252, so if its letters are wrong, give {flag}"
            );
        }
        Ok(file)
    }
}

/// Parses a page file that is text. Tries the basic formats, then a Markdown table or code block,
/// and then the extended headers and layouts.
fn read_text(text: &str, options: &Options) -> Result<PageFile, BadFile> {
    let refusal = match read_basic(text, options) {
        Some(Ok(file)) => return Ok(file),
        Some(Err(refusal)) => Some(refusal),
        None => None,
    };
    if let Some(table) = layouts::markdown_to_tsv(text, options)? {
        return match Table::with_header(&table, options)? {
            Some(table) => table.read("a Markdown table", options),
            None => Err(no_window_error(&likely_headers(&table, TAB), options)),
        };
    }
    if let Some(inside) = layouts::code_block(text) {
        return read_text(&inside, options);
    }
    if let Some(format) = unsupported::format_of(text) {
        return Err(BadFile::without_line(format!(
            "it is {format}, which is not read; write its names and windows as CSV or JSON"
        )));
    }
    match refusal {
        Some(refusal) if json::is_json(text) => Err(refusal),
        refusal => read_extended(text, refusal, options),
    }
}

/// Parses text in one of the basic formats: JSON, a table with a `window` or `period` header, or a
/// bare list of windows. `None` if the text is in none of them.
fn read_basic(text: &str, options: &Options) -> Option<Result<PageFile, BadFile>> {
    if json::is_json(text) {
        return Some(json::read(text, options));
    }
    match Table::find(text, DELIMITERS, Basic, options) {
        Ok(Some(table)) => Some(table.read("a table", options)),
        Ok(None)
            if options.choices.window_column.is_some() || options.choices.name_column.is_some() =>
        {
            None
        }
        Ok(None) => bare_list::read(text, options),
        Err(bad_line) => Some(Err(bad_line.into())),
    }
}

/// Parses text that the basic formats did not accept, as a table with an extended header, with
/// space-separated columns or with no header. An extended header is used only if it has more
/// columns than the basic one. `refusal` is the basic formats' error, which is returned if nothing
/// else applies.
fn read_extended(
    text: &str,
    refusal: Option<BadFile>,
    options: &Options,
) -> Result<PageFile, BadFile> {
    let basic_width = Table::find(text, DELIMITERS, Basic, options)?.map_or(0, |table| table.width);
    let extended =
        Table::find(text, DELIMITERS, Extended, options)?.filter(|table| table.width > basic_width);
    let width = extended.as_ref().map_or(basic_width, |table| table.width);
    if width <= 1
        && let Some(table) = layouts::spaced_to_tsv(text, options)
    {
        return read_tsv(&table, "columns set off by spaces", options);
    }
    if let Some(table) = extended {
        return table.read("a table", options);
    }
    if basic_width == 0 {
        let spaced = layouts::headerless_spaced_to_tsv(text);
        for (text, delimiters) in [(text, DELIMITERS), (&spaced, TAB)] {
            if let Some(table) = Table::without_header(text, delimiters, options)? {
                return table.read("a table with no header", options);
            }
        }
        if refusal.is_none() {
            let (delimited, spaced) = (
                likely_headers(text, DELIMITERS),
                likely_headers(&spaced, TAB),
            );
            return Err(no_window_error(
                if delimited.len() > 1 {
                    &delimited
                } else {
                    &spaced
                },
                options,
            ));
        }
    }
    Err(refusal.unwrap_or_else(|| no_window_error(&likely_headers(text, DELIMITERS), options)))
}

/// Parses tab-separated text that was converted from a sheet or from space-separated columns.
/// `format` names the original format for the user.
fn read_tsv(text: &str, format: &str, options: &Options) -> Result<PageFile, BadFile> {
    let table = match Table::find(text, TAB, Extended, options)? {
        None => Table::without_header(text, TAB, options)?,
        found => found,
    };
    let headers = likely_headers(text, TAB);
    match table {
        Some(table) => table.read(format, options),
        None if headers.len() <= 1
            && let Some(outcome) = bare_list::read(text, options) =>
        {
            outcome
        }
        None => Err(no_window_error(&headers, options)),
    }
}

/// Makes the error for a table in which no window column was found. It lists the headers, and names
/// the option that chooses one.
fn no_window_error(headers: &[String], options: &Options) -> BadFile {
    let flag = options.option_name("window-column");
    let cause = match &options.choices.window_column {
        Some(name) => format!("there is no column {} for {flag}", quoted(name)),
        None => format!(
            "no header names a window; choose a column with {flag}, by its header or else its number"
        ),
    };
    at_line(1)(format!("{cause}. The columns are {}", listed(headers))).into()
}

/// Parses one sheet of an `.xlsx` or `.ods` file: the sheet that the user chose, or else the only
/// one with a window column, or else the first that is not empty. Fails if several have a window
/// column and none was chosen.
fn read_workbook(bytes: &[u8], options: &Options) -> Result<PageFile, BadFile> {
    let sheets = workbook::sheets(bytes).map_err(BadFile::without_line)?;
    let flag = options.option_name("sheet");
    let names =
        |sheets: &[&Sheet]| listed(&sheets.iter().map(|sheet| &sheet.name).collect::<Vec<_>>());
    let all: Vec<&Sheet> = sheets.iter().collect();
    let sheet = if let Some(choice) = &options.choices.sheet {
        let by_name = sheets
            .iter()
            .find(|sheet| sheet.name.eq_ignore_ascii_case(choice));
        let by_number = || sheets.get(choice.parse::<usize>().ok()?.checked_sub(1)?);
        let missing = || {
            format!(
                "there is no sheet {} for {flag}; the sheets are {}",
                quoted(choice),
                names(&all)
            )
        };
        by_name.or_else(by_number).ok_or_else(missing)
    } else {
        let with_windows = sheets
            .iter()
            .filter(|sheet| !matches!(Table::find(&sheet.text, TAB, Extended, options), Ok(None)));
        match with_windows.collect::<Vec<_>>()[..] {
            [sheet] => Ok(sheet),
            [] => sheets
                .iter()
                .find(|sheet| !sheet.text.trim().is_empty())
                .ok_or("the workbook lists no pages".into()),
            ref several => Err(format!(
                "the sheets {} all have windows; choose one with {flag}",
                names(several)
            )),
        }
    };
    let sheet = sheet.map_err(BadFile::without_line)?;
    let format = format!("the sheet {}", quoted(&sheet.name));
    read_tsv(&sheet.text, &format, options).map_err(|mut refusal| {
        if sheets.len() > 1 {
            refusal.remarks.push(format!(
                "that is {format}; {flag} chooses among {}",
                names(&all)
            ));
        }
        refusal
    })
}
