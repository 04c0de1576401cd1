//! Reads delimited text, such as CSV, with or without a header.

use csv::{ReaderBuilder, StringRecord};

use super::bad_line::{BadFile, BadLine, at_line};
use super::columns::{Columns, Vocabulary, is_data_row};
use super::layouts::in_quotes;
use super::list::{PageFile, Row, looks_like_formula};
use super::numbers::NumberStyle;
use super::options::Options;
use crate::limits::{COLUMNS, TITLE_LINES};
use crate::units::{Unit, is_quantity};

/// The cell delimiters that are tried. A table with a single column gets the first, the tab, so
/// that its decimal commas stay in their cells.
pub const DELIMITERS: &[u8] = b"\t;,|";

/// The character that stands for a line break within a workbook's cell, so that each row of a sheet
/// stays one line of text.
pub const LINE_BREAK: &str = "\u{2028}";

/// A table in delimited text whose delimiter and columns have been detected. Make one with `find`,
/// `with_header` or `without_header`, and then call `read` to parse its rows.
pub struct Table<'a> {
    /// The text after the header, which holds the rows.
    body: &'a str,
    /// The number of the header's last line, counted from 1, or 0 if there is no header.
    header_line: usize,
    delimiter: u8,
    /// The number of columns, up to the last header that is not empty.
    pub width: usize,
    columns: Columns,
    headers: StringRecord,
}

/// One row of delimited text, split into cells, with its line number.
struct CsvRow<'a> {
    line: usize,
    cells: StringRecord,
    /// The row's original text, with the quotes that `cells` have lost.
    written: &'a str,
}

/// How a table writes the numbers of its windows and of its `min_period`s.
struct NumberStyles {
    window: NumberStyle,
    /// This style also draws on the windows, since a table may fill in only a few `min_period`s.
    min_period: NumberStyle,
}

impl<'a> Table<'a> {
    /// Finds a table's header: the first line that names a window column, split by whichever
    /// delimiter gives it the most cells. If that line is directly followed by a wider one that
    /// does too, the first is taken for a title. `None` if there is no header, and an error if it
    /// is ambiguous.
    pub fn find(
        text: &'a str,
        delimiters: &[u8],
        vocabulary: Vocabulary,
        options: &Options,
    ) -> Result<Option<Self>, BadLine> {
        Self::search(text, delimiters, vocabulary, false, options)
    }

    /// Finds the columns of tab-separated text that is known to start with its header, even if that
    /// line looks like data. `None` if no header names a window column.
    pub fn with_header(text: &'a str, options: &Options) -> Result<Option<Self>, BadLine> {
        Self::search(text, b"\t", Vocabulary::Extended, true, options)
    }

    /// Scans the first `TITLE_LINES` non-blank lines for a header that names a window column. With
    /// `starts_with_header`, the first such line is accepted even if it looks like data.
    fn search(
        text: &'a str,
        delimiters: &[u8],
        vocabulary: Vocabulary,
        starts_with_header: bool,
        options: &Options,
    ) -> Result<Option<Self>, BadLine> {
        let mut found: Option<Self> = None;
        let mut body = text;
        let mut header_line = 0;
        let mut lines_left = TITLE_LINES;
        let mut widths_above = vec![0; delimiters.len()];
        while !body.is_empty() {
            let line;
            (line, body) = body.split_at(first_row_bytes(body));
            header_line += line.lines().count();
            if line.trim().is_empty() {
                continue;
            }
            if lines_left == 0 {
                break;
            }
            lines_left -= 1;
            let mut best: Option<Self> = None;
            for (&delimiter, width_above) in delimiters.iter().zip(&mut widths_above) {
                let Some(Ok(CsvRow { cells, .. })) =
                    records(line, delimiter, header_line - 1).next()
                else {
                    continue;
                };
                let headers: Vec<&str> = cells.iter().map(trim_cell).collect();
                let is_row = is_data_row(&headers[..filled_width(&cells)], *width_above, options);
                *width_above = filled_width(&cells).max(*width_above);
                let wider = best
                    .as_ref()
                    .is_none_or(|best| headers.len() > 1 && filled_width(&cells) >= best.width);
                if wider
                    && (!is_row || starts_with_header && found.is_none())
                    && let Some(columns) = Columns::find(&headers, vocabulary, options)
                        .map_err(at_line(header_line))?
                {
                    best = Some(Self {
                        body,
                        header_line,
                        delimiter,
                        width: filled_width(&cells),
                        columns,
                        headers: cells.clone(),
                    });
                }
            }
            match best {
                Some(best) if found.as_ref().is_none_or(|title| title.width < best.width) => {
                    found = Some(best)
                }
                _ if found.is_some() => break,
                _ => {}
            }
        }
        Ok(found)
    }

    /// Treats text as a table with no header. The columns are those that the options give by
    /// number, or else a name followed by a window. `None` if the first row does not fit.
    pub fn without_header(
        text: &'a str,
        delimiters: &[u8],
        options: &Options,
    ) -> Result<Option<Self>, BadLine> {
        let Some((delimiter, first)) = widest_row(text, delimiters, 1) else {
            return Ok(None);
        };
        let width = filled_width(&first);
        let headers: StringRecord = (1..=width)
            .map(|number| format!("column {number}"))
            .collect();
        let numbered =
            |choice: &Option<String>| choice.as_ref().map(|number| format!("column {number}"));
        let mut options = options.clone();
        let choices = &mut options.choices;
        choices.unit = choices.unit.or(Some(Unit::Slots));
        choices.name_column = numbered(&choices.name_column);
        choices.window_column = numbered(&choices.window_column);
        if choices.window_column.is_none() {
            if width != 2
                || is_quantity(trim_cell(&first[0]))
                || !is_quantity(&trim_cell(&first[1]).replace(',', "."))
            {
                return Ok(None);
            }
            choices.name_column.get_or_insert("column 1".into());
            choices.window_column = Some("column 2".into());
        }
        let columns = Columns::find(&Vec::from_iter(&headers), Vocabulary::Basic, &options)
            .map_err(at_line(1))?;
        Ok(columns.map(|columns| Self {
            body: text,
            header_line: 0,
            delimiter,
            width,
            columns,
            headers,
        }))
    }

    /// Parses the table's rows into pages, skipping blank rows, comments and repeated headers.
    /// `format` names the file's format for the user.
    pub fn read(&self, format: &str, options: &Options) -> Result<PageFile, BadFile> {
        let mut file = PageFile::new(options.clone());
        let headers: Vec<_> = self.headers.iter().map(trim_cell).collect();
        // Only JSON can hold metadata.
        let read = Columns {
            metadata: None,
            ..self.columns.clone()
        };
        read.describe(&headers, options, &mut file.reading);

        let rows = || records(self.body, self.delimiter, self.header_line);
        let mut styles = NumberStyles {
            window: NumberStyle::new(self.delimiter == b';'),
            min_period: NumberStyle::new(self.delimiter == b';'),
        };
        for row in rows() {
            let cells = row?.cells;
            let cell = |column: usize| cells.get(column).map_or("", trim_cell);
            styles.window.observe(cell(self.columns.window));
            if let Some(column) = self.columns.min_period {
                styles.min_period.observe(cell(self.columns.window));
                styles.min_period.observe(cell(column));
            }
        }
        let mut sum = 0.0;
        for row in rows() {
            let row = row?;
            let cells = &row.cells;
            let is_comment = filled_width(cells) == 1 && trim_cell(&cells[0]).starts_with("# ");
            if filled_width(cells) > 0 && !is_comment && !self.repeats_header(cells) {
                match self.read_row(&row, &styles, &mut sum, &mut file) {
                    Ok(taken) => taken?,
                    Err(cause) => file.record_bad_line(at_line(row.line)(cause))?,
                }
            }
        }
        file.finish(format)
    }

    /// Whether a row only repeats the header in the columns that are read, as happens when a
    /// sheet's header cells are merged across two rows.
    fn repeats_header(&self, cells: &StringRecord) -> bool {
        let columns = &self.columns;
        let mut read = [Some(columns.window), columns.name, columns.count]
            .into_iter()
            .flatten()
            .chain(columns.details.positions());
        read.all(|column| cells.get(column) == self.headers.get(column))
            && !cells.get(columns.window).is_some_and(is_quantity)
    }

    /// Adds one row to `file`. `sum` is the running total of the windows above, used to detect a
    /// "Total" row. The outer error concerns only this row, and the inner error means that reading
    /// must stop.
    fn read_row(
        &self,
        row: &CsvRow<'_>,
        styles: &NumberStyles,
        sum: &mut f64,
        file: &mut PageFile,
    ) -> Result<Result<(), BadFile>, String> {
        let columns = &self.columns;
        let cells = &row.cells;
        let cell = |column: usize| cells.get(column).map_or("", trim_cell);
        let filled_in = |column: Option<usize>| column.map(cell).filter(|text| !text.is_empty());
        if filled_width(cells) > self.width {
            return Err(format!(
                "the row has {} cells and the {} {}; quote a cell that holds {:?}, and write numbers without separators",
                filled_width(cells),
                if self.header_line > 0 {
                    "header"
                } else {
                    "first"
                },
                self.width,
                char::from(self.delimiter)
            ));
        }
        self.check_ambiguity(&cell)?;
        let window = styles.window.normalize(cell(columns.window))?;
        let min_period = filled_in(columns.min_period)
            .map(|text| styles.min_period.normalize(text))
            .transpose()?;
        let count = filled_in(columns.count)
            .map(|count| NumberStyle::new(self.delimiter == b';').normalize(count))
            .transpose()?;
        let name = columns
            .name
            .map(cell)
            .map(|name| match name.strip_prefix('\'') {
                Some(escaped) if columns.lists_placements && looks_like_formula(escaped) => escaped,
                _ => name,
            });
        let value = window.parse().unwrap_or(0.0);
        if name.is_some_and(is_total) && *sum > 0.0 && f64::abs(value - *sum) <= 1e-3 * *sum {
            return Err("this row is the total of those above, and not a page; remove it, or rename the page".into());
        }
        *sum += value;
        let detail = |column: usize| {
            let whole = cells.get(column).filter(|text| !text.is_empty())?;
            let keeps_spaces = Some(column) == columns.details.content()
                && row.written.contains(&in_quotes(whole));
            let text = if keeps_spaces {
                whole
            } else {
                filled_in(Some(column))?
            };
            Some(text.replace(LINE_BREAK, "\n"))
        };
        Ok(file.add_row(Row {
            line: row.line,
            name,
            window: &window,
            min_period: min_period.as_deref(),
            on_channel: filled_in(columns.on_channel),
            unit: columns.unit,
            slot_duration: filled_in(columns.slot_duration),
            count: count.as_deref(),
            metadata: None,
            details: columns.details.read(detail)?,
        }))
    }

    /// Refuses a row that would parse, but might well mean something else: a comment, a number
    /// split at its thousands separator, or a window with its unit in another column.
    fn check_ambiguity<'c>(&self, cell: &impl Fn(usize) -> &'c str) -> Result<(), &'static str> {
        let columns = &self.columns;
        let is_bare = cell(columns.window).ends_with(|c: char| c.is_ascii_digit());
        if cell(0).starts_with("# ") && !columns.lists_placements {
            Err("the row could be a page or a comment; remove the row, or its #")
        } else if is_bare && self.delimiter == b',' && cell(columns.window + 1) == "000" {
            Err(
                "the window is followed by \"000\", as if a thousands separator had split it; write it without one",
            )
        } else if is_bare
            && columns
                .units
                .and_then(|units| Unit::parse(cell(units)))
                .is_some_and(|unit| matches!(unit, Unit::Time { .. }))
        {
            Err(
                "a column of units is not read; put the unit in the window's cell, or in its header as in window_ms",
            )
        } else {
            Ok(())
        }
    }
}

/// Returns the length in bytes of the first row of `text`. That is one line, or several if a quoted
/// cell has line breaks.
fn first_row_bytes(text: &str) -> usize {
    let mut lines = text.split_inclusive('\n');
    let first = lines.next().unwrap_or_default();
    let has_odd_quotes = |line: &str| line.matches('"').count() % 2 == 1;
    let opens_cell = first.rsplit_once('"').is_some_and(|(before, _)| {
        before
            .bytes()
            .next_back()
            .is_none_or(|byte| DELIMITERS.contains(&byte))
    });
    if opens_cell && has_odd_quotes(first) {
        let mut length = first.len();
        for line in lines.take(TITLE_LINES) {
            length += line.len();
            if has_odd_quotes(line) {
                return length;
            }
        }
    }
    first.len()
}

/// Returns the row with the most cells among the first `rows` rows, with the delimiter that splits
/// it so. The earliest wins a tie. Blank lines and comments are skipped.
fn widest_row(text: &str, delimiters: &[u8], rows: usize) -> Option<(u8, StringRecord)> {
    let lines = text
        .lines()
        .filter(|line| !line.trim().is_empty() && !line.starts_with("# "))
        .take(rows);
    let split = |line| {
        delimiters.iter().filter_map(move |&delimiter| {
            Some((delimiter, records(line, delimiter, 0).next()?.ok()?.cells))
        })
    };
    lines
        .flat_map(split)
        .min_by_key(|(_, cells)| std::cmp::Reverse(filled_width(cells)))
}

/// Guesses the headers of a table in which none was recognised, for an error message to list. The
/// guess is the widest row near the top.
pub fn likely_headers(text: &str, delimiters: &[u8]) -> Vec<String> {
    let widest = widest_row(text, delimiters, TITLE_LINES)
        .unwrap_or_default()
        .1;
    widest
        .iter()
        .take(filled_width(&widest))
        .map(|cell| trim_cell(cell).into())
        .collect()
}

/// Whether a row's name is a word such as "Total" or "Sum".
fn is_total(name: &str) -> bool {
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|word| name.trim_end_matches(':').eq_ignore_ascii_case(word))
}

/// Trims the spaces around a cell. Also removes its quotes if a space came before them, because the
/// csv crate leaves such quotes in place.
fn trim_cell(cell: &str) -> &str {
    let trimmed = cell.trim();
    let unquoted = trimmed
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    unquoted
        .filter(|_| cell.starts_with(' '))
        .unwrap_or(trimmed)
}

/// Returns the number of cells in a row, not counting empty ones at its end.
fn filled_width(cells: &StringRecord) -> usize {
    cells.len()
        - cells
            .iter()
            .rev()
            .take_while(|cell| cell.trim().is_empty())
            .count()
}

/// Splits delimited text into rows. Their line numbers count `lines_above` lines before the text.
/// Yields an error for a row with too many cells, or with a quote that is never closed.
fn records(
    text: &str,
    delimiter: u8,
    lines_above: usize,
) -> impl Iterator<Item = Result<CsvRow<'_>, BadLine>> {
    let too_wide = text.lines().position(|line| {
        line.len() > COLUMNS && line.bytes().filter(|b| *b == delimiter).count() > COLUMNS
    });
    let too_wide = too_wide.map(|index| {
        Err(at_line(lines_above + index + 1)(format!(
            "the row has more than {COLUMNS} cells"
        )))
    });
    let mut reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let rows = std::iter::from_fn(move || {
        let start = reader.position().clone();
        let mut cells = StringRecord::new();
        if !reader.read_record(&mut cells).unwrap_or(false) {
            return None;
        }
        // csv counts the blank lines before a row as its start.
        let written = &text[start.byte() as usize..reader.position().byte() as usize];
        let line = lines_above
            + start.line() as usize
            + written.bytes().take_while(|byte| *byte == b'\n').count();
        // csv lets an unclosed quote run to the end of the file, and with it swallow the rows.
        if written.trim().contains('\n') && written.matches('"').count() % 2 == 1 {
            return Some(Err(at_line(line)(
                "a quote is opened and never closed".into(),
            )));
        }
        Some(Ok(CsvRow {
            line,
            cells,
            written,
        }))
    });
    too_wide.into_iter().chain(rows)
}
