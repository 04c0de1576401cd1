//! Converts tables that are laid out for people (Markdown, or columns aligned with spaces) to
//! tab-separated text. Each row stays on its line, so that errors give the right line number.

use super::bad_line::{BadLine, at_line};
use super::columns::{Columns, Vocabulary, is_data_row};
use super::options::Options;
use crate::limits::TITLE_LINES;
use crate::units::Unit;

/// Quotes a cell as CSV does: in double quotes, with each quote inside doubled.
pub fn in_quotes(cell: &str) -> String {
    format!("\"{}\"", cell.replace('"', "\"\""))
}

/// Appends the cells to `text` as one tab-separated line, quoting those that need it.
pub fn push_row(text: &mut String, cells: &[impl AsRef<str>]) {
    for (index, cell) in cells.iter().map(AsRef::as_ref).enumerate() {
        if index > 0 {
            text.push('\t');
        }
        let has_outer_spaces = cell.trim() != cell && !cell.trim().is_empty();
        if cell.contains(['"', '\t']) || has_outer_spaces && !cell.starts_with("# ") {
            *text += &in_quotes(cell);
        } else {
            *text += cell;
        }
    }
    text.push('\n');
}

/// Whether any of the cells is a header for a window column. Ambiguous headers count as true, so
/// that the table's reader gets to report them.
fn has_window_header(cells: &[impl AsRef<str>], options: &Options) -> bool {
    let headers: Vec<&str> = cells.iter().map(AsRef::as_ref).collect();
    !matches!(
        Columns::find(&headers, Vocabulary::Extended, options),
        Ok(None)
    )
}

/// Whether a line only draws a table's border, as `|---|--:|` and `-----  ------` do.
fn is_separator_line(line: &str) -> bool {
    line.contains('-')
        && line.trim().len() > 2
        && line
            .chars()
            .all(|c| matches!(c, '-' | '|' | ':' | '+' | ' ' | '\t'))
}

/// Splits a row of a Markdown table into the text of its cells, without markup or escapes.
fn markdown_cells(line: &str) -> Vec<String> {
    let line = line.trim().replace("\\|", "\0");
    let inner = line.strip_prefix('|').unwrap_or(&line);
    let cells = inner.strip_suffix('|').unwrap_or(inner).split('|');
    cells
        .map(|cell| {
            strip_markup(cell.trim())
                .replace('\0', "|")
                .replace("\\_", "_")
        })
        .collect()
}

/// Removes Markdown code, emphasis or link markup that surrounds a whole cell.
fn strip_markup(cell: &str) -> &str {
    let link = || {
        Some(
            cell.strip_prefix('[')?
                .strip_suffix(')')?
                .split_once("](")?
                .0,
        )
    };
    let marked = |mark: &str| cell.strip_prefix(mark)?.strip_suffix(mark);
    let mut inner = cell;
    if let Some(text) = link().or_else(|| marked("**")).or_else(|| marked("*")) {
        inner = text;
    }
    inner
        .strip_prefix('`')
        .and_then(|rest| rest.strip_suffix('`'))
        .unwrap_or(inner)
}

/// Converts the Markdown tables that have a window column into one tab-separated table. Fails if
/// their headers differ. If no table has a window column, the result is only the first table's
/// header, for an error to show. `None` if the text has no table.
pub fn markdown_to_tsv(text: &str, options: &Options) -> Result<Option<String>, BadLine> {
    let mut table = String::new();
    let mut first_other = None;
    let mut chosen: Option<(usize, Vec<String>)> = None;
    let mut is_inside = false;
    let below = text.lines().skip(1).chain([""]);
    for ((line, below), number) in text.lines().zip(below).zip(1..) {
        let is_header = line.contains('|') && below.contains('|') && is_separator_line(below);
        is_inside &= line.contains('|') && !is_header;
        let mut cells = Vec::new();
        if is_header {
            let headers = markdown_cells(line);
            is_inside = has_window_header(&headers, options);
            match &chosen {
                _ if !is_inside => first_other = first_other.or(Some(headers)),
                Some((first, known)) if *known != headers => {
                    let cause = format!(
                        "this table has windows, and other columns than the one on line {first}; keep one"
                    );
                    return Err(at_line(number)(cause));
                }
                Some(_) => {}
                None => {
                    cells.clone_from(&headers);
                    chosen = Some((number, headers));
                }
            }
        } else if is_inside && !is_separator_line(line) {
            cells = markdown_cells(line);
        }
        push_row(&mut table, &cells);
    }
    if chosen.is_none() {
        let Some(headers) = first_other else {
            return Ok(None);
        };
        table.clear();
        push_row(&mut table, &headers);
    }
    Ok(Some(table))
}

/// Returns the contents of the text's fenced Markdown code block, after enough blank lines to keep
/// the line numbers. `None` unless there is exactly one block.
pub fn code_block(text: &str) -> Option<String> {
    let fences = text
        .lines()
        .enumerate()
        .filter(|(_, line)| line.starts_with("```"));
    let [(open, _), (close, _)] = fences.take(3).collect::<Vec<_>>()[..] else {
        return None;
    };
    let inside = text
        .lines()
        .take(close)
        .enumerate()
        .map(|(index, line)| if index > open { line } else { "" });
    Some(inside.collect::<Vec<_>>().join("\n"))
}

/// Splits a line into cells at runs of `least_gap` spaces or more, and returns each with the
/// character position where it starts. A unit stays with the word before it, as in `period (ms)` or
/// `20 ms`.
fn spaced_cells(line: &str, least_gap: usize) -> Vec<(usize, String)> {
    let mut cells: Vec<(usize, String)> = Vec::new();
    let mut start = 0;
    let mut gap = least_gap;
    for word in line.split(' ') {
        if !word.is_empty() {
            let is_unit = Unit::parse(word.trim_matches(['(', ')', '[', ']'])).is_some();
            match cells.last_mut() {
                Some((_, cell)) if gap < least_gap || gap == 1 && is_unit => {
                    *cell += &format!(" {word}")
                }
                _ => cells.push((start, word.into())),
            }
            gap = 0;
        }
        start += word.chars().count() + 1;
        gap += 1;
    }
    cells
}

/// Drops the positions from the result of `spaced_cells`, leaving the text of each cell.
fn texts(cells: Vec<(usize, String)>) -> Vec<String> {
    cells.into_iter().map(|(_, text)| text).collect()
}

/// Converts a table whose columns are separated by spaces to tab-separated text. `None` if no
/// header that names a window column is found.
pub fn spaced_to_tsv(text: &str, options: &Options) -> Option<String> {
    let lines = || {
        text.lines().enumerate().filter(|(_, line)| {
            !line.trim().is_empty() && !is_separator_line(line) && !line.starts_with("# ")
        })
    };
    let mut pairs = lines().zip(lines().skip(1)).take(TITLE_LINES);
    let mut widths_above = [0; 2];
    let (header_index, headers) = pairs.find_map(|((index, line), (_, below))| {
        [2, 1]
            .into_iter()
            .zip(&mut widths_above)
            .find_map(|(least_gap, width_above)| {
                let headers = spaced_cells(line, least_gap);
                let cells = texts(headers.clone());
                let is_row = is_data_row(&cells, *width_above, options);
                *width_above = cells.len().max(*width_above);
                let fits = headers.len() > 1
                    && (least_gap > 1 || spaced_cells(below, 1).len() == headers.len());
                (fits && !is_row && has_window_header(&cells, options)).then_some((index, headers))
            })
    })?;
    let mut table = "\n".repeat(header_index);
    push_row(&mut table, &texts(headers.clone()));
    for line in text.lines().skip(header_index + 1) {
        let cells = if is_separator_line(line) || line.starts_with("# ") {
            Vec::new()
        } else {
            align_to_headers(&headers, line)
        };
        push_row(&mut table, &cells);
    }
    Some(table)
}

/// Splits a space-separated row into cells. If there are fewer cells than headers, each cell goes
/// to the column whose header is nearest to its position, and the gaps stay empty.
fn align_to_headers(headers: &[(usize, String)], line: &str) -> Vec<String> {
    let (wide, narrow) = (spaced_cells(line, 2), spaced_cells(line, 1));
    if wide.len() >= headers.len() {
        return texts(wide);
    }
    if wide.len() == 1 && narrow.len() >= headers.len() {
        return texts(narrow);
    }
    let mut cells = Vec::new();
    for (start, text) in wide {
        let middle = start + text.chars().count() / 2;
        let distance = |(start, header): &(usize, String)| {
            middle.abs_diff(middle.clamp(*start, start + header.chars().count()))
        };
        let nearest = (0..headers.len())
            .min_by_key(|at| distance(&headers[*at]))
            .unwrap_or(0);
        cells.resize(nearest.max(cells.len()), String::new());
        cells.push(text);
    }
    cells
}

/// Converts space-separated columns that have no header to tab-separated text.
pub fn headerless_spaced_to_tsv(text: &str) -> String {
    let mut table = String::new();
    for line in text.lines() {
        let least_gap = if line.trim().contains("  ") { 2 } else { 1 };
        let cells = if line.starts_with("# ") {
            Vec::new()
        } else {
            spaced_cells(line, least_gap)
        };
        push_row(&mut table, &texts(cells));
    }
    table
}
