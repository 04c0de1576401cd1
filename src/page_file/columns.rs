//! Decides which column of a table, or key of a JSON object, holds the window, the name and each
//! other field.

use super::details::{DetailColumns, WantedDetails};
use super::headers::{
    HeaderRole, bilingual_window_part, could_be_window, name_rank, normalize_header, role, unit_of,
};
use super::options::Options;
use super::reading::Reading;
use super::rules::{MIN_PERIOD, ON_CHANNEL};
use crate::text::{listed, quoted};
use crate::units::Unit;

/// The set of column headers that are recognised in a page file.
#[derive(Clone, Copy, PartialEq)]
pub enum Vocabulary {
    /// Only the basic headers, such as `window`, `period` and `name`.
    Basic,
    /// The basic headers and, where they are absent, common synonyms such as `Cycle Time` and
    /// `Message`.
    Extended,
}

/// The meaning of a table's columns: the index of each recognised one among the headers, and what
/// the headers say about units. The keys of a JSON object count as headers too.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub window: usize,
    /// The unit of windows that are bare numbers. `None` if neither the options nor the header
    /// gives one.
    pub unit: Option<Unit>,
    pub name: Option<usize>,
    pub count: Option<usize>,
    pub metadata: Option<usize>,
    /// The index of the `min_period` column, unless that column gives the windows.
    pub min_period: Option<usize>,
    pub on_channel: Option<usize>,
    /// The index of a `unit` column, if the windows are being read as slots. Its cells are only
    /// used to refuse rows that seem to mean a time.
    pub units: Option<usize>,
    /// True if the table lists pages that are already placed, with a window and an offset. Its
    /// `period` column is then a result, and not a second window column.
    pub lists_placements: bool,
    /// True if the table has the columns of lacecast's own exports, so its `slot_duration_us` can
    /// be trusted.
    pub is_export: bool,
    /// The index of an export's `slot_duration_us` column.
    pub slot_duration: Option<usize>,
    pub details: DetailColumns,
}

/// Returns the index of the one column for which `wanted` is true, or `None` if there is none. If
/// there are several, the error says that they all give `what`, and advises `cure`.
fn find_unique(
    headers: &[&str],
    what: &str,
    cure: &str,
    wanted: impl Fn(usize) -> bool,
) -> Result<Option<usize>, String> {
    let mut found = (0..headers.len()).filter(|at| wanted(*at));
    match (found.next(), found.next()) {
        (Some(a), Some(b)) => Err(format!(
            "both {} and {} give the {what}; {cure}. The columns are {}",
            quoted(headers[a]),
            quoted(headers[b]),
            listed(headers)
        )),
        (first, _) => Ok(first),
    }
}

/// Returns the index of the header that a user named. An exact match comes first, and then one that
/// ignores case, spacing and punctuation.
fn find_by_name(headers: &[&str], name: &str) -> Option<usize> {
    let loosely = || {
        headers.iter().position(|header| {
            normalize_header(header) == normalize_header(name) && !header.is_empty()
        })
    };
    headers
        .iter()
        .position(|header| *header == name)
        .or_else(loosely)
}

/// Whether a line is a row of data, even though one of its cells may look like a header, such as
/// the word "Cycle" or the number of the chosen column. `width_above` is the most cells in any line
/// above it.
pub fn is_data_row(cells: &[impl AsRef<str>], width_above: usize, options: &Options) -> bool {
    let cells = || cells.iter().map(AsRef::as_ref);
    let width = cells().count();
    let is_inside_table = width_above >= width.max(2);
    let has_names = || match &options.choices.name_column {
        Some(name) => name.parse::<usize>().is_err(),
        None => cells().any(|cell| name_rank(cell).is_some()),
    };
    let has_number = || cells().any(|cell| cell.starts_with(|c: char| c.is_ascii_digit()));
    match options
        .choices
        .window_column
        .as_deref()
        .map(str::parse::<usize>)
    {
        Some(Ok(number)) => is_inside_table || number <= width && !has_names(),
        Some(Err(_)) => false,
        None => is_inside_table && has_number() && !has_names(),
    }
}

impl Columns {
    /// Works out which column holds what, from the headers and the user's choices. `None` if there
    /// is no window column. Fails if two columns give the same field, or if the chosen name column
    /// is missing.
    pub fn find(
        headers: &[&str],
        vocabulary: Vocabulary,
        options: &Options,
    ) -> Result<Option<Self>, String> {
        let choices = &options.choices;
        let roles: Vec<_> = headers.iter().map(|header| role(header)).collect();
        let lists_placements = roles.contains(&Some(HeaderRole::Offset))
            && roles.contains(&Some(HeaderRole::Window(Unit::Slots)));
        let choose = |flag| format!("choose one with {}", options.option_name(flag));
        let window = match &choices.window_column {
            Some(name) => find_by_name(headers, name),
            None => {
                let is_basic = |at: usize| {
                    matches!(roles[at], Some(HeaderRole::Window(_)))
                        || matches!(roles[at], Some(HeaderRole::Period(_))) && !lists_placements
                };
                let cure = choose("window-column");
                let mut window = find_unique(headers, "window", &cure, is_basic)?;
                // `min_period` is a rule, and gives the windows only if no other column could.
                let extended: [fn(&str) -> bool; 3] = [
                    |header| header != MIN_PERIOD && could_be_window(header),
                    |header| header != MIN_PERIOD && bilingual_window_part(header).is_some(),
                    |header| header == MIN_PERIOD,
                ];
                for is_window in extended {
                    if window.is_none() && vocabulary == Vocabulary::Extended {
                        window =
                            find_unique(headers, "window", &cure, |at| is_window(headers[at]))?;
                    }
                }
                window
            }
        };
        let Some(window) = window else {
            return Ok(None);
        };

        let with_role = |what, cure: &str, wanted| {
            find_unique(headers, what, cure, |at| roles[at] == Some(wanted))
        };
        let name = match &choices.name_column {
            Some(name) => {
                let missing = || {
                    format!(
                        "there is no column {} for {}; the columns are {}",
                        quoted(name),
                        options.option_name("name-column"),
                        listed(headers)
                    )
                };
                Some(find_by_name(headers, name).ok_or_else(missing)?)
            }
            None => match with_role("name", &choose("name-column"), HeaderRole::Name)? {
                None if vocabulary == Vocabulary::Extended || choices.window_column.is_some() => {
                    let best = headers.iter().filter_map(|header| name_rank(header)).min();
                    find_unique(headers, "name", &choose("name-column"), |at| {
                        best.is_some() && name_rank(headers[at]) == best
                    })?
                }
                basic => basic,
            },
        };
        let unit = choices.unit.or_else(|| unit_of(headers[window]));
        let is_export = ["name", "window", "channel", "period", "offset"]
            .iter()
            .all(|column| headers.contains(column));
        let first_with = |wanted| roles.iter().position(|role| *role == Some(wanted));
        let rule = |header| {
            find_unique(headers, "same rule", "remove or rename one", |at| {
                headers[at] == header
                    && at != window
                    && Some(at) != name
                    && options.details != WantedDetails::File
            })
        };
        Ok(Some(Self {
            window,
            unit,
            name,
            count: with_role("count", "remove or rename one", HeaderRole::Count)?,
            metadata: with_role("metadata", "remove or rename one", HeaderRole::Metadata)?,
            min_period: rule(MIN_PERIOD)?,
            on_channel: rule(ON_CHANNEL)?,
            units: first_with(HeaderRole::Unit)
                .filter(|_| unit == Some(Unit::Slots) && choices.unit.is_none()),
            lists_placements,
            is_export,
            slot_duration: first_with(HeaderRole::SlotDuration).filter(|_| is_export),
            details: DetailColumns::find(headers, options.details)?,
        }))
    }

    /// Records in `reading` which columns are used and which are ignored. Adds a warning if no
    /// names are read although a column seems to hold them.
    pub fn describe(&self, headers: &[&str], options: &Options, reading: &mut Reading) {
        let header = |at: usize| headers[at].to_owned();
        reading
            .window_column
            .get_or_insert_with(|| header(self.window));
        reading.name_column = reading.name_column.take().or(self.name.map(header));
        reading.unit = reading
            .unit
            .take()
            .or(self.unit.map(|unit| unit.to_string()));
        let others: Vec<usize> = [self.count, self.metadata, self.slot_duration]
            .into_iter()
            .chain([self.min_period, self.on_channel])
            .flatten()
            .chain(self.details.positions())
            .collect();
        for at in (0..headers.len())
            .filter(|at| *at != self.window && Some(*at) != self.name && !headers[*at].is_empty())
        {
            let list = if others.contains(&at) {
                &mut reading.other_columns
            } else {
                &mut reading.ignored_columns
            };
            if list.len() < 100 && !list.contains(&header(at)) {
                list.push(header(at));
            }
        }
        let likeliest = headers
            .iter()
            .filter(|header| name_rank(header).is_some())
            .min_by_key(|header| name_rank(header));
        if let Some(header) = likeliest.filter(|_| self.name.is_none()) {
            let flag = options.option_name("name-column");
            reading.warning = Some(format!(
                "each row is a page with no name; if {} has the names, say so with {flag}",
                quoted(header)
            ));
        }
    }
}
