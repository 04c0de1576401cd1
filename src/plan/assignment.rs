//! The place that one algorithm gives each page of a list, and how to export those places as CSV.

use std::io::{self, Write};

use serde::Serialize;

use super::algorithm::{Algorithm, Assignment};
use crate::page_file::{PageFile, looks_like_formula};
use crate::schedule::load::Load;
use crate::schedule::{PageId, verify};
use crate::units::SlotDuration;

/// One page with the place that it was given: a row of an exported table. `window`, `period` and
/// `offset` are in slots. Bin packing gives only a channel, so its `period` and `offset` are
/// `None`.
#[derive(Serialize)]
pub struct Assigned {
    pub name: String,
    pub window: u32,
    pub channel: u32,
    pub period: Option<u32>,
    pub offset: Option<u32>,
}

/// Runs the algorithm on the file's pages, verifies the result independently, and returns each page
/// with its place, in the file's order. Fails with a message if the run or the verification fails.
pub fn assign(
    file: &PageFile,
    algorithm: &Algorithm,
) -> Result<impl Iterator<Item = Assigned>, String> {
    let windows = file.windows();
    let outcome = algorithm.run(&windows, &|| false)?;
    match &outcome.assignment {
        Assignment::Leaves(leaves) => {
            let pages = windows
                .iter()
                .zip(leaves)
                .zip(1..)
                .map(|((window, leaf), id)| (PageId(id), *window, *leaf));
            verify(pages).map_err(|fault| format!("{algorithm} made a wrong schedule: {fault}"))?;
        }
        Assignment::Bins(bins) => {
            let mut loads = vec![Load::default(); outcome.channels as usize];
            for (window, bin) in windows.iter().zip(bins) {
                loads[*bin as usize].add(*window);
            }
            if let Some(bin) = loads.iter().position(|load| load.ceiling() > 1) {
                return Err(format!("{algorithm} overfilled channel {}", bin + 1));
            }
        }
    }
    Ok(file.pages().enumerate().map(move |(index, (_, page))| {
        let (channel, leaf) = match &outcome.assignment {
            Assignment::Leaves(leaves) => (leaves[index].channel.0, Some(leaves[index])),
            Assignment::Bins(bins) => (bins[index] + 1, None),
        };
        let (period, offset) = leaf.map(|leaf| (leaf.period.get(), leaf.offset)).unzip();
        Assigned {
            name: page.name.as_str().into(),
            window: page.window.get(),
            channel,
            period,
            offset,
        }
    }))
}

/// Writes pages and their places as CSV that can be read back as a page file. A name that a
/// spreadsheet would run as a formula is escaped with a leading `'`.
pub fn write_csv(
    out: impl Write,
    rows: impl Iterator<Item = Assigned>,
    slot: SlotDuration,
) -> io::Result<()> {
    let mut table = csv::WriterBuilder::new()
        .has_headers(false)
        .from_writer(out);
    // Keep the `ErrorKind` of an I/O error such as a closed pipe, which csv's own conversion hides.
    let to_io_error = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    };
    table
        .write_record([
            "name",
            "window",
            "channel",
            "period",
            "offset",
            "slot_duration_us",
        ])
        .map_err(to_io_error)?;
    for mut row in rows {
        if looks_like_formula(&row.name) {
            row.name.insert(0, '\'');
        }
        table.serialize((row, slot.micros())).map_err(to_io_error)?;
    }
    table.flush()
}
