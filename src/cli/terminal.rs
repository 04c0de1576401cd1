//! Output for people and for programs. Errors of writing are passed up, so a closed pipe ends quietly.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::Timestamp;
use serde::Serialize;

use crate::api::pages::PageBody;
use crate::text::counted;
use crate::units::SlotDuration;

pub fn print_line(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Warns in the log if the command keeps one, and else on standard error.
pub fn warn(text: impl std::fmt::Display) {
    if tracing::dispatcher::has_been_set() {
        tracing::warn!("{text}");
    } else {
        writeln!(io::stderr(), "warning: {text}").ok();
    }
}

/// Like `warn`, for what is only good to know.
pub fn note(text: impl std::fmt::Display) {
    if tracing::dispatcher::has_been_set() {
        tracing::info!("{text}");
    } else {
        writeln!(io::stderr(), "{text}").ok();
    }
}

pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer(&mut out, value).map_err(io::Error::from)?;
    Ok(writeln!(out).and_then(|()| out.flush())?)
}

/// Prints a table. A header that starts with `>` has its column set to the right.
pub fn print_table<const N: usize>(
    headers: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headers.map(|header| header.trim_start_matches('>')))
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
    print_table(
        [
            ">id",
            "name",
            ">window",
            ">channel",
            ">period",
            ">offset",
            "first slot",
        ],
        pages.iter().map(row),
    )
}

/// A name and a value on each line.
pub fn print_fields(lines: impl IntoIterator<Item = (&'static str, String)>) -> anyhow::Result<()> {
    lines
        .into_iter()
        .try_for_each(|(label, value)| print_line(format!("{label:<10}{value}")))
}

/// As in `2 s (20 slots)`.
pub fn format_slots(count: impl Into<u64>, slot: SlotDuration) -> String {
    let count = count.into();
    let micros = slot.times(count).0 as f64;
    // Each unit is used from the first figure on.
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

/// As in `68 (2026-12-20T10:00:06.8Z)`.
pub fn format_slot_time(slot: u64, time: Option<Timestamp>) -> String {
    time.map_or(slot.to_string(), |time| format!("{slot} ({time:.1})"))
}

/// A measured time.
pub fn format_seconds(micros: u64) -> String {
    format!("{:.2} s", micros as f64 / 1e6)
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A bar on standard error, if that is a terminal. It clears itself when it is dropped.
pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bar:30} {human_pos}/{human_len} {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}

/// Like `progress_bar`, for bytes.
pub fn transfer_bar(bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{spinner} {bar:30} {decimal_bytes}/{decimal_total_bytes} {wide_msg}",
    );
    progress_bar(bytes).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Like `progress_bar`, for work of unknown length.
pub fn spinner(message: &'static str) -> ProgressBar {
    progress_bar(0)
        .with_style(ProgressStyle::default_spinner())
        .with_message(message)
}
