//! Output for people and for programs. Errors of writing are passed up, so a closed pipe ends quietly.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::api::pages::PageBody;

pub fn say(text: impl std::fmt::Display) -> anyhow::Result<()> {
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

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer(&mut out, value).map_err(io::Error::from)?;
    Ok(writeln!(out).and_then(|()| out.flush())?)
}

/// Prints a table. A header that starts with `>` has its column set to the right.
pub fn table<const N: usize>(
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
    say(table.trim_fmt())
}

pub fn page_table(pages: &[PageBody]) -> anyhow::Result<()> {
    let row = |page: &PageBody| {
        let [window, channel, period, offset] =
            [page.window, page.channel, page.period, page.offset].map(|number| number.to_string());
        [
            page.id.to_string(),
            page.name.to_string(),
            window,
            channel,
            period,
            offset,
            page.first_slot.to_string(),
        ]
    };
    table(
        [
            ">id",
            "name",
            ">window",
            ">channel",
            ">period",
            ">offset",
            ">first slot",
        ],
        pages.iter().map(row),
    )
}

/// A measured time.
pub fn seconds(micros: u64) -> String {
    format!("{:.2} s", micros as f64 / 1e6)
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A bar on standard error, if that is a terminal. It clears itself when it is dropped.
pub fn progress(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bar:30} {human_pos}/{human_len} {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(120));
    bar
}

/// Like `progress`, for bytes.
pub fn transfer(bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{spinner} {bar:30} {decimal_bytes}/{decimal_total_bytes} {wide_msg}",
    );
    progress(bytes).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Like `progress`, for work of unknown length.
pub fn spinner(message: &'static str) -> ProgressBar {
    progress(0)
        .with_style(ProgressStyle::default_spinner())
        .with_message(message)
}
