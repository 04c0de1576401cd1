//! Tables that are laid out for the eye. Each becomes tab-separated text with its rows on the same lines.

use super::bad_line::{BadLine, at_line};
use super::columns::{Columns, Vocabulary, is_data_row};
use super::options::Options;
use crate::limits::TITLE_LINES;
use crate::units::Unit;

pub fn in_quotes(cell: &str) -> String {
    format!("\"{}\"", cell.replace('"', "\"\""))
}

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

/// Headers that are ambiguous count too, for the table's reader to say so.
fn has_window_header(cells: &[impl AsRef<str>], options: &Options) -> bool {
    let headers: Vec<&str> = cells.iter().map(AsRef::as_ref).collect();
    !matches!(
        Columns::find(&headers, Vocabulary::Extended, options),
        Ok(None)
    )
}

/// A line such as `|---|--:|` or `-----  ------`.
fn is_separator_line(line: &str) -> bool {
    line.contains('-')
        && line.trim().len() > 2
        && line
            .chars()
            .all(|c| matches!(c, '-' | '|' | ':' | '+' | ' ' | '\t'))
}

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

/// Without the marks of code, emphasis or a link around all of it.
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

/// The tables that have windows, or else the first. Several are one list if their headers are the same.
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

/// What stands in the text's one block of code, on the same lines.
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

/// Cells with where they start. A unit stays with what it follows, as in `period (ms)` or `20 ms`.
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

fn texts(cells: Vec<(usize, String)>) -> Vec<String> {
    cells.into_iter().map(|(_, text)| text).collect()
}

/// Columns that are set off by spaces, under a header that names a window.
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

/// A row's cells. If some are empty, the others go by where they stand.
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

/// Columns that are set off by spaces, with no header.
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
