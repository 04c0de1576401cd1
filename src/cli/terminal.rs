//! Printing results, warnings and progress, and formatting values for them. A failed write to
//! standard output is returned as an error and never panics, so that a closed pipe ends the program
//! quietly.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use comfy_table::{CellAlignment, Row, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::Timestamp;
use serde::Serialize;

use crate::api::pages::PageBody;
use crate::text::counted;
use crate::units::SlotDuration;

/// Prints a line on standard output. Unlike `println!`, it returns an error if the pipe is closed.
pub fn print_line(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Writes a warning to the log if the subcommand keeps one, and otherwise to standard error.
pub fn warn(text: impl std::fmt::Display) {
    if tracing::dispatcher::has_been_set() {
        tracing::warn!("{text}");
    } else {
        writeln!(io::stderr(), "warning: {text}").ok();
    }
}

/// Writes a line of information to the log if the subcommand keeps one, and otherwise to standard
/// error.
pub fn note(text: impl std::fmt::Display) {
    if tracing::dispatcher::has_been_set() {
        tracing::info!("{text}");
    } else {
        writeln!(io::stderr(), "{text}").ok();
    }
}

/// Prints a value as one line of JSON on standard output.
pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer(&mut out, value).map_err(io::Error::from)?;
    Ok(writeln!(out).and_then(|()| out.flush())?)
}

/// Prints a table on standard output. A leading `>` in a header aligns that column to the right,
/// and is not shown.
pub fn print_table<const N: usize>(
    headers: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    print_rows(&headers, rows)
}

/// Prints a table with a row for each page, as `print_table` does. If any page has a placement
/// rule, columns for the rules are added on the right.
pub fn print_table_with_rules<'a, const N: usize>(
    headers: [&str; N],
    pages: impl Iterator<Item = &'a PageBody> + Clone,
    rows: impl Iterator<Item = [String; N]>,
    slot: SlotDuration,
) -> anyhow::Result<()> {
    if !pages.clone().any(PageBody::has_rules) {
        return print_table(headers, rows);
    }
    let rows = rows.zip(pages).map(|(row, page)| {
        let min_period = page.min_period.map(|slots| format_slots(slots, slot));
        row.into_iter()
            .chain([or_dash(min_period), or_dash(page.on_channel)])
    });
    print_rows(
        &[&headers[..], &[">min_period", ">on_channel"]].concat(),
        rows,
    )
}

/// Prints a table as `print_table` does, with any number of columns.
fn print_rows(
    headers: &[&str],
    rows: impl IntoIterator<Item = impl Into<Row>>,
) -> anyhow::Result<()> {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headers.iter().map(|header| header.trim_start_matches('>')))
        .add_rows(rows);
    for (column, header) in table.column_iter_mut().zip(headers) {
        column
            .set_padding((0, 2))
            .set_cell_alignment(if header.starts_with('>') {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
    }
    print_line(table.trim_fmt())
}

/// Prints a table of pages on standard output. `slot` is used to show windows and periods as
/// durations.
pub fn print_page_table(pages: &[PageBody], slot: SlotDuration) -> anyhow::Result<()> {
    let row = |page: &PageBody| {
        [
            page.id.to_string(),
            page.name.to_string(),
            format_slots(page.window, slot),
            page.channel.to_string(),
            format_slots(page.period, slot),
            page.offset.to_string(),
            format_slot_time(page.first_slot, page.first_at),
        ]
    };
    print_table_with_rules(
        [
            ">id",
            "name",
            ">window",
            ">channel",
            ">period",
            ">offset",
            "first slot",
        ],
        pages.iter(),
        pages.iter().map(row),
        slot,
    )
}

/// Prints a label and its value on each line of standard output, with the values aligned.
pub fn print_fields(lines: impl IntoIterator<Item = (&'static str, String)>) -> anyhow::Result<()> {
    lines
        .into_iter()
        .try_for_each(|(label, value)| print_line(format!("{label:<10}{value}")))
}

/// Formats a number of slots as a duration and a count, as in `2 s (20 slots)`.
pub fn format_slots(count: impl Into<u64>, slot: SlotDuration) -> String {
    let count = count.into();
    let micros = slot.times(count).0 as f64;
    // Each row has the least duration that uses the unit, the unit's length (both in microseconds),
    // and its name.
    let units = [
        (172_800e6, 86_400e6, "d"),
        (7_200e6, 3_600e6, "h"),
        (120e6, 60e6, "min"),
        (1e6, 1e6, "s"),
        (1e3, 1e3, "ms"),
    ];
    let (_, length, unit) = units
        .into_iter()
        .find(|(from, ..)| micros >= *from)
        .unwrap_or((0.0, 1.0, "us"));
    format!(
        "{} {unit} ({})",
        (100.0 * micros / length).round() / 100.0,
        counted(count, "slot")
    )
}

/// Formats a slot's number with its time, if that is known, as in `68 (2026-12-20T10:00:06.8Z)`.
pub fn format_slot_time(slot: u64, time: Option<Timestamp>) -> String {
    time.map_or(slot.to_string(), |time| format!("{slot} ({time:.1})"))
}

/// Formats microseconds as seconds with two decimals, as in `1.50 s`.
pub fn format_seconds(micros: u64) -> String {
    format!("{:.2} s", micros as f64 / 1e6)
}

/// Formats a value for a table's cell, or returns `-` if there is none.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Starts a progress bar of `length` steps on standard error, if that is a terminal. The bar clears
/// itself when it is dropped.
pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bar:30} {human_pos}/{human_len} {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}

/// Starts a progress bar that counts up to `bytes` bytes, on standard error if that is a terminal.
pub fn transfer_bar(bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{spinner} {bar:30} {decimal_bytes}/{decimal_total_bytes} {wide_msg}",
    );
    progress_bar(bytes).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Starts a spinner with a message, for work of unknown length. It shows on standard error if that
/// is a terminal, until it is dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    progress_bar(0)
        .with_style(ProgressStyle::default_spinner())
        .with_message(message)
}
