//! The place that one algorithm gives each page of a list, and how to export those places as CSV.

use std::io::{self, Write};

use serde::Serialize;

use super::algorithm::{Algorithm, Assignment};
use super::pages::PlanPages;
use crate::page_file::{MIN_PERIOD, ON_CHANNEL, PageFile, looks_like_formula};
use crate::schedule::load::Load;
use crate::schedule::{PageId, verify};
use crate::units::SlotDuration;

/// One page with the place that it was given: a row of an exported table. `window`, `period`,
/// `offset` and `min_period` are in slots. Bin packing gives only a channel, so its `period` and
/// `offset` are `None`.
#[derive(Serialize)]
pub struct Assigned {
    pub name: String,
    pub window: u32,
    pub channel: u32,
    pub period: Option<u32>,
    pub offset: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_period: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_channel: Option<u32>,
}

/// Runs the algorithm on the file's pages, verifies the result independently, and returns each page
/// with its place, in the file's order. Fails with a message if the run or the verification fails.
pub fn assign(
    file: &PageFile,
    algorithm: &Algorithm,
) -> Result<impl Iterator<Item = Assigned>, String> {
    let pages = PlanPages::from(file);
    let windows = pages.windows();
    let outcome = algorithm.run(&pages, &|| false)?;
    match &outcome.assignment {
        Assignment::Leaves(leaves) => {
            let placed = windows
                .iter()
                .zip(leaves)
                .zip(1..)
                .map(|((window, leaf), id)| (PageId(id), *window, *leaf));
            verify(placed)
                .map_err(|fault| format!("{algorithm} made a wrong schedule: {fault}"))?;
            if let Some(index) = (0..leaves.len()).find(|at| !pages.rules(*at).allows(leaves[*at]))
            {
                let page = pages.describe(index);
                return Err(format!(
                    "{algorithm} made a wrong schedule: it breaks a rule of {page}"
                ));
            }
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
            min_period: page.rules.min_period.map(|period| period.get()),
            on_channel: page.rules.on_channel.map(|channel| channel.0),
        }
    }))
}

/// Writes pages and their places as CSV that can be read back as a page file. A name that a
/// spreadsheet would run as a formula is escaped with a leading `'`. The columns for rules are
/// written only if `has_rules`, which says that some row has one.
pub fn write_csv(
    out: impl Write,
    rows: impl Iterator<Item = Assigned>,
    slot: SlotDuration,
    has_rules: bool,
) -> io::Result<()> {
    let mut table = csv::WriterBuilder::new()
        .has_headers(false)
        .from_writer(out);
    // Keep the `ErrorKind` of an I/O error such as a closed pipe, which csv's own conversion hides.
    let to_io_error = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    };
    let mut headers = vec![
        "name",
        "window",
        "channel",
        "period",
        "offset",
        "slot_duration_us",
    ];
    if has_rules {
        headers.extend([MIN_PERIOD, ON_CHANNEL]);
    }
    table.write_record(headers).map_err(to_io_error)?;
    for mut row in rows {
        if looks_like_formula(&row.name) {
            row.name.insert(0, '\'');
        }
        let cells = (
            row.name,
            row.window,
            row.channel,
            row.period,
            row.offset,
            slot.micros(),
        );
        let written = if has_rules {
            table.serialize((cells, row.min_period, row.on_channel))
        } else {
            table.serialize(cells)
        };
        written.map_err(to_io_error)?;
    }
    table.flush()
}
