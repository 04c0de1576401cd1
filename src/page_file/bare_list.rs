//! Reads a bare list: only windows, one on each line or several separated by spaces, commas or
//! semicolons.

use super::bad_line::{BadFile, at_line};
use super::list::{PageFile, Row};
use super::numbers::{NumberStyle, could_have_thousands_separator};
use super::options::Options;
use crate::units::{Unit, is_quantity};

/// Parses text as a bare list of windows, which have no names. `None` if the first item is a word,
/// so the text cannot be meant as such a list.
pub fn read(text: &str, options: &Options) -> Option<Result<PageFile, BadFile>> {
    let lines = || {
        text.lines()
            .map(str::trim)
            .zip(1..)
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
    };
    let is_only_line = lines().nth(1).is_none();
    let cells = || {
        lines().flat_map(|(line, number)| {
            split_windows(line, is_only_line).map(move |cell| (cell, number))
        })
    };
    if cells()
        .next()
        .is_some_and(|(cell, _)| cell.starts_with(char::is_alphabetic) && !is_quantity(cell))
    {
        return None;
    }
    let mut style = NumberStyle::new(text.contains(';'));
    for (cell, _) in cells() {
        style.observe(cell);
    }
    let unit = options.choices.unit.unwrap_or(Unit::Slots);
    let mut file = PageFile::new(options.clone());
    file.reading.unit = Some(unit.to_string());
    let taken = cells().try_for_each(|(cell, line)| match style.normalize(cell) {
        Ok(window) => file.add_row(Row {
            unit: Some(unit),
            ..Row::of_window(line, &window)
        }),
        Err(cause) => file.record_bad_line(at_line(line)(cause)),
    });
    Some(taken.and_then(|()| file.finish("a bare list of windows")))
}

/// Splits one line of a bare list into the text of each window. `is_only_line` says that the file
/// has no other line of windows, which makes `2,4` two windows and not a decimal.
fn split_windows(line: &str, is_only_line: bool) -> impl Iterator<Item = &str> {
    // A single comma between digits belongs to a number, unless the whole file is a pair like 2,4.
    let in_number = line.split_once(',').is_some_and(|(_, rest)| {
        rest.starts_with(|c: char| c.is_ascii_digit()) && !rest.contains(',')
    });
    let is_pair = is_only_line
        && !could_have_thousands_separator(line)
        && line.ends_with(|c: char| c.is_ascii_digit());
    let commas_separate = !line.contains([';', '\t']) && (!in_number || is_pair);
    let cells = line.split(move |c| c == ';' || c == '\t' || c == ',' && commas_separate);
    cells.flat_map(|cell| split_before_numbers(cell.trim().trim_matches('"')))
}

/// Splits text at each space that a number follows, so that a unit stays with its number: `2 s 4 s`
/// gives `2 s` and `4 s`.
fn split_before_numbers(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let starts_number =
            |at: &usize| rest[at + 1..].starts_with(|c: char| !c.is_alphabetic() && c != ' ');
        let end = rest
            .match_indices(' ')
            .map(|(at, _)| at)
            .find(starts_number)
            .unwrap_or(rest.len());
        let (word, after) = rest.split_at(end);
        rest = after.trim_start();
        (!word.is_empty()).then_some(word.trim_end())
    })
}
