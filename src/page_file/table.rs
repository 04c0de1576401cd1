//! Delimited text with a header.

use csv::{ReaderBuilder, StringRecord};

use super::bad_line::{BadLine, at};
use super::columns::Columns;
use super::details::DetailColumns;
use super::list::{PageFile, Row, looks_like_formula};
use super::numbers::Style;
use crate::units::Unit;

/// How many lines that are not blank may stand above the header.
const TITLE_LINES: usize = 100;
/// The most columns that a spreadsheet has. It bounds the memory that one row can take.
const COLUMNS: usize = 16_384;

pub struct Table<'a> {
    /// All that follows the header.
    body: &'a str,
    header_line: usize,
    delimiter: u8,
    /// The headers, up to the last that is not empty.
    width: usize,
    columns: Columns,
    headers: StringRecord,
}

impl<'a> Table<'a> {
    /// The first line that names a window column is the header, split by whichever delimiter gives
    /// it the most cells. Of a title and a header that both do, the header is nearer the rows.
    pub fn find(text: &'a str) -> Result<Option<Self>, BadLine> {
        let mut found: Option<Self> = None;
        let mut end = 0;
        let mut lines_left = TITLE_LINES;
        for (line, header_line) in text.split_inclusive('\n').zip(1..) {
            end += line.len();
            if line.trim().is_empty() {
                continue;
            }
            if lines_left == 0 {
                break;
            }
            lines_left -= 1;
            let body = &text[end..];
            let mut best: Option<Self> = None;
            // A lone column gets the first, so that its decimal commas stay in their cells.
            for delimiter in *b"\t;,|" {
                let Some(Ok((_, cells))) = records(line, delimiter, header_line - 1).next() else {
                    continue;
                };
                let headers: Vec<&str> = cells.iter().map(tidy).collect();
                let wider = best
                    .as_ref()
                    .is_none_or(|best| headers.len() > 1 && filled(&cells) >= best.width);
                if wider && let Some(columns) = Columns::find(&headers).map_err(at(header_line))? {
                    best = Some(Self {
                        body,
                        header_line,
                        delimiter,
                        width: filled(&cells),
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

    pub fn read(&self, file: &mut PageFile) -> Result<(), BadLine> {
        let columns = &self.columns;
        let rows = || records(self.body, self.delimiter, self.header_line);
        let mut style = Style::new(self.delimiter == b';');
        for row in rows() {
            style.observe(row?.1.get(columns.window).map_or("", tidy));
        }
        let mut details = DetailColumns::default();
        if file.reads_details {
            let headers: Vec<_> = self.headers.iter().map(tidy).collect();
            details = DetailColumns::find(&headers).map_err(at(self.header_line))?;
        }
        let mut sum = 0.0;
        for row in rows() {
            let (line, cells) = row?;
            let cell = |column: usize| cells.get(column).map_or("", tidy);
            let is_comment = cell(0).starts_with("# ") && filled(&cells) == 1;
            if filled(&cells) == 0 || is_comment {
                continue;
            }
            if filled(&cells) > self.width {
                let counts = format!(
                    "the row has {} cells and the header {}",
                    filled(&cells),
                    self.width
                );
                return Err(at(line)(format!(
                    "{counts}; quote a cell that holds {:?}, and write numbers without separators",
                    char::from(self.delimiter)
                )));
            }
            self.check_doubts(&cell)
                .map_err(|doubt| at(line)(doubt.into()))?;
            let window = style.normalize(cell(columns.window)).map_err(at(line))?;
            let count = columns.count.map(cell).filter(|count| !count.is_empty());
            let count = count
                .map(|count| Style::new(self.delimiter == b';').normalize(count))
                .transpose()
                .map_err(at(line))?;
            let name = columns
                .name
                .map(cell)
                .map(|name| match name.strip_prefix('\'') {
                    Some(escaped) if columns.is_assignment && looks_like_formula(escaped) => {
                        escaped
                    }
                    _ => name,
                });
            let value = window.parse().unwrap_or(0.0);
            if name.is_some_and(is_total) && sum > 0.0 && f64::abs(value - sum) <= 1e-3 * sum {
                return Err(at(line)(
                    "this row is the total of those above, and not a page; remove it, or rename the page".into(),
                ));
            }
            sum += value;
            let filled_in = |column| Some(cell(column).to_owned()).filter(|text| !text.is_empty());
            let details = details.read(filled_in).map_err(at(line))?;
            file.push(Row {
                line,
                name,
                window: &window,
                unit: columns.unit,
                count: count.as_deref(),
                metadata: None,
                details,
            })?;
        }
        Ok(())
    }

    /// Refuses a row that would pass, and might well mean something else.
    fn check_doubts<'c>(&self, cell: &impl Fn(usize) -> &'c str) -> Result<(), &'static str> {
        let columns = &self.columns;
        let is_bare = cell(columns.window).ends_with(|c: char| c.is_ascii_digit());
        if cell(0).starts_with("# ") && !columns.is_assignment {
            Err("the row could be a page or a comment; remove the row, or its #")
        } else if is_bare && self.delimiter == b',' && cell(columns.window + 1) == "000" {
            Err(
                "the window is followed by \"000\", as if a thousands separator had split it; write it without one",
            )
        } else if is_bare
            && columns
                .units
                .and_then(|units| Unit::parse(cell(units)))
                .is_some_and(|unit| unit != Unit::Slots)
        {
            Err(
                "a column of units is not read; put the unit in the window's cell, or in its header as in window_ms",
            )
        } else {
            Ok(())
        }
    }
}

fn is_total(name: &str) -> bool {
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|word| name.trim_end_matches(':').eq_ignore_ascii_case(word))
}

/// Trims a cell. A space after the delimiter keeps csv from seeing the quotes, so they go here.
fn tidy(cell: &str) -> &str {
    let trimmed = cell.trim();
    let unquoted = trimmed
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    unquoted
        .filter(|_| cell.starts_with(' '))
        .unwrap_or(trimmed)
}

/// The number of cells up to the last that is not empty.
fn filled(cells: &StringRecord) -> usize {
    cells.len()
        - cells
            .iter()
            .rev()
            .take_while(|cell| cell.trim().is_empty())
            .count()
}

/// The rows of `text`, each with its line, where `lines_above` precede the text.
fn records(
    text: &str,
    delimiter: u8,
    lines_above: usize,
) -> impl Iterator<Item = Result<(usize, StringRecord), BadLine>> {
    let too_wide = text.lines().position(|line| {
        line.len() > COLUMNS && line.bytes().filter(|b| *b == delimiter).count() > COLUMNS
    });
    let too_wide = too_wide.map(|index| {
        Err(at(lines_above + index + 1)(format!(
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
            return Some(Err(at(line)("a quote is opened and never closed".into())));
        }
        Some(Ok((line, cells)))
    });
    too_wide.into_iter().chain(rows)
}
