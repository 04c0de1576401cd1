//! Windows and nothing else: one a line, or several separated by spaces, commas or semicolons.

use super::bad_line::{BadLine, at};
use super::list::{PageFile, Row};
use super::numbers::{Style, could_be_grouped};
use crate::text::quoted;

pub fn read(text: &str, file: &mut PageFile) -> Result<(), BadLine> {
    let lines = || {
        text.lines()
            .map(str::trim)
            .zip(1..)
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
    };
    let alone = lines().nth(1).is_none();
    let cells =
        || lines().flat_map(|(line, number)| windows(line, alone).map(move |cell| (cell, number)));
    if let Some((cell, line)) = cells()
        .next()
        .filter(|(cell, _)| cell.starts_with(char::is_alphabetic))
    {
        let cure = "give the file a header that names one window or period, such as name,window or name,period_ms";
        return Err(at(line)(format!(
            "no column is a window with a known unit, and {} is not one itself; {cure}",
            quoted(cell)
        )));
    }
    let mut style = Style::new(text.contains(';'));
    for (cell, _) in cells() {
        style.observe(cell);
    }
    for (cell, line) in cells() {
        let window = style.normalize(cell).map_err(at(line))?;
        file.push(Row::of_window(line, &window))?;
    }
    Ok(())
}

fn windows(line: &str, alone: bool) -> impl Iterator<Item = &str> {
    // A single comma between digits belongs to a number, unless the whole file is a pair like 2,4.
    let in_number = line.split_once(',').is_some_and(|(_, rest)| {
        rest.starts_with(|c: char| c.is_ascii_digit()) && !rest.contains(',')
    });
    let is_pair = alone && !could_be_grouped(line) && line.ends_with(|c: char| c.is_ascii_digit());
    let commas_separate = !line.contains([';', '\t']) && (!in_number || is_pair);
    let cells = line.split(move |c| c == ';' || c == '\t' || c == ',' && commas_separate);
    cells.flat_map(|cell| words(cell.trim().trim_matches('"')))
}

/// Splits at the spaces that a number follows, so `2 s 4 s` is two windows.
fn words(mut rest: &str) -> impl Iterator<Item = &str> {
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
