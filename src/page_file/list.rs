//! `PageFile`, which checks the rows of any format and collects them as pages.

use std::collections::HashMap;
use std::sync::Arc;

use super::bad_line::{BadFile, BadLine, at_line};
use super::details::Details;
use super::options::Options;
use super::reading::{Reading, WindowNotation};
use super::rules::misspelt_rule_advice;
use crate::page::{Metadata, Name, NewPage};
use crate::schedule::{ChannelId, Period, Rules, Window};
use crate::text::{listed, quoted};
use crate::units::{SlotDuration, Unit, channel_number, is_zero, lacks_unit, whole_number};

/// One checked row of a page file, which stands for `count` pages with the same window and
/// rules. This is the paper's compact form of a list. A list may have millions of rows, so `line`
/// and `count` have 32 bits, which the limits on a page file allow.
#[derive(Debug)]
struct PageGroup {
    line: u32,
    name: Option<Name>,
    window: Window,
    rules: Rules,
    count: u32,
    metadata: Option<Arc<Metadata>>,
    details: Option<Box<Details>>,
}

/// A checked list of pages, with a report of how its file was interpreted.
///
/// `parse` makes one from a file: a format's reader calls `add_row` for each row and then `finish`,
/// which also ensures that the names are distinct. Callers that have no file use `new` and `push`.
/// Read the result with `pages` or `requirements`.
///
/// The list never holds more than `Options::most_pages` pages. A row with a `count` is stored once,
/// and expanded only when it is read.
#[derive(Debug)]
pub struct PageFile {
    pub(super) options: Options,
    /// How the file was interpreted, to show to the user.
    pub reading: Reading,
    groups: Vec<PageGroup>,
    /// The number of pages: the sum of the counts in `groups`.
    pages: u64,
    /// The errors in rows so far, which are reported together.
    bad_lines: Vec<BadLine>,
    /// True if a row with no period was found and not skipped, so the error should suggest
    /// `--skip-aperiodic`.
    has_aperiodic: bool,
    notation: WindowNotation,
}

/// The load below which the summary suggests `--unit`. Such a list probably has times, such as
/// microseconds, that were read as slots.
const MIN_PLAUSIBLE_LOAD: f64 = 0.001;

/// The most bad lines that one error reports. Reading stops at the next one.
const MAX_BAD_LINES: usize = 10;

/// One row of a page file, with its name, window, rules and count still as unchecked text. Every
/// format yields these.
pub struct Row<'a> {
    /// The row's line in the file, counted from 1.
    pub line: usize,
    pub name: Option<&'a str>,
    pub window: &'a str,
    /// The row's own shortest period. `None` leaves it to the default in the options.
    pub min_period: Option<&'a str>,
    /// The row's own channel. `None` leaves it to the default in the options.
    pub on_channel: Option<&'a str>,
    /// The unit of a bare number in `window` or `min_period`. `None` if the file does not say.
    pub unit: Option<Unit>,
    /// The length of a slot, in microseconds, in the schedule that this row was exported from. It
    /// is used to convert a window that is in slots.
    pub slot_duration: Option<&'a str>,
    /// How many pages the row stands for. `None` means one.
    pub count: Option<&'a str>,
    pub metadata: Option<Arc<Metadata>>,
    pub details: Option<Box<Details>>,
}

impl<'a> Row<'a> {
    /// Makes a row that has only a window, in which a bare number means slots.
    pub fn of_window(line: usize, window: &'a str) -> Self {
        Self {
            line,
            name: None,
            window,
            min_period: None,
            on_channel: None,
            unit: Some(Unit::Slots),
            slot_duration: None,
            count: None,
            metadata: None,
            details: None,
        }
    }

    /// Returns the unit of the row's bare numbers. In an export that is the length of the exporting
    /// schedule's slot, so that a window or a `min_period` keeps its length in time.
    fn bare_unit(&self) -> Result<Unit, String> {
        let unit = self.unit.unwrap_or(Unit::Slots);
        let Some(text) = self.slot_duration.filter(|_| unit == Unit::Slots) else {
            return Ok(unit);
        };
        let micros = whole_number(text)
            .ok_or_else(|| format!("slot_duration_us {} is not a whole number", quoted(text)))?;
        Ok(Unit::Time {
            nanos: 1_000 * SlotDuration::from_micros(micros)?.micros(),
        })
    }
}

impl PageFile {
    /// Makes an empty list, to be filled row by row.
    pub fn new(options: Options) -> Self {
        Self {
            options,
            reading: Reading::default(),
            groups: Vec::new(),
            pages: 0,
            bad_lines: Vec::new(),
            has_aperiodic: false,
            notation: WindowNotation::default(),
        }
    }

    /// Adds a row of a file, or skips it if it has no period and the options say so. Unlike `push`,
    /// it records a bad row and carries on. An error means that reading must stop.
    pub(super) fn add_row(&mut self, row: Row<'_>) -> Result<(), BadFile> {
        if is_aperiodic(row.window) {
            if self.options.choices.skip_aperiodic {
                self.reading.skipped_rows += 1;
                return Ok(());
            }
            self.has_aperiodic = true;
        } else if row.unit.is_none() && lacks_unit(row.window) {
            let reading = &self.reading;
            let columns: Vec<_> = [&reading.name_column, &reading.window_column]
                .into_iter()
                .flatten()
                .chain(&reading.other_columns)
                .chain(&reading.ignored_columns)
                .collect();
            return Err(at_line(row.line)(format!(
                "window {} has no unit, and nor has its column {}; give one, such as ms, with {}. The columns are {}",
                quoted(row.window),
                quoted(reading.window_column.as_deref().unwrap_or_default()),
                self.options.option_name("unit"),
                listed(&columns)
            ))
            .into());
        }
        if row.window.contains(':') || row.window.ends_with(char::is_alphabetic) {
            self.notation.with_units = true;
        } else {
            self.notation.as_bare_numbers = true;
        }
        self.push(row)
            .or_else(|bad_line| self.record_bad_line(bad_line))
    }

    /// Records a bad line, to be reported with the others at the end. If `MAX_BAD_LINES` are
    /// recorded already, returns them as an error, and reading must stop.
    pub(super) fn record_bad_line(&mut self, bad_line: BadLine) -> Result<(), BadFile> {
        if self.bad_lines.len() == MAX_BAD_LINES {
            let mut refusal = self.refusal();
            refusal.remarks.insert(0, "and there are more".into());
            return Err(refusal);
        }
        self.bad_lines.push(bad_line);
        Ok(())
    }

    /// Moves the recorded bad lines into the error for the whole file, with advice if some rows
    /// have no period.
    fn refusal(&mut self) -> BadFile {
        let cure = || {
            format!(
                "to leave out the rows with no period, give {}",
                self.options.option_name("skip-aperiodic")
            )
        };
        BadFile {
            remarks: self.has_aperiodic.then(cure).into_iter().collect(),
            lines: std::mem::take(&mut self.bad_lines),
        }
    }

    /// Completes the list after its last row: merges repeated rows, checks the names, and writes
    /// the summary, which names `format`. Fails if any row was bad, if names collide, or if there
    /// is no page.
    pub(super) fn finish(mut self, format: &str) -> Result<Self, BadFile> {
        self.merge_repeats()?;
        if !self.bad_lines.is_empty() {
            self.bad_lines.sort_by_key(|bad_line| bad_line.line);
            return Err(self.refusal());
        }
        if self.pages == 0 {
            return Err(at_line(1)("the file lists no pages".into()).into());
        }
        self.check_names()?;
        self.reading.format = format.into();
        self.reading.summarize(self.notation);
        if self.assumed_slots() && self.load() < MIN_PLAUSIBLE_LOAD {
            self.reading.summary += &format!(
                "; the load is under {MIN_PLAUSIBLE_LOAD}, so if the numbers are times, give {}",
                self.options.option_name("unit")
            );
        }
        let ignored = self.reading.ignored_columns.iter();
        for advice in ignored.filter_map(|header| misspelt_rule_advice(header)) {
            self.reading.summary += &format!("; {advice}");
        }
        Ok(self)
    }

    /// Whether the windows were read as slots only by default: no window, option, header or
    /// exported slot duration gave a unit.
    fn assumed_slots(&self) -> bool {
        let reading = &self.reading;
        let mut headers = reading.window_column.iter().chain(&reading.other_columns);
        reading.unit == Some(Unit::Slots.to_string())
            && !self.notation.with_units
            && self.options.choices.unit.is_none()
            && !headers.any(|header| header.to_lowercase().contains("slot"))
    }

    /// Returns the approximate sum of 1/window over all pages.
    fn load(&self) -> f64 {
        let share = |group: &PageGroup| f64::from(group.count) / f64::from(group.window.get());
        self.groups.iter().map(share).sum()
    }

    /// Merges rows that have the same name and the same values into one, as in a list with a row
    /// for each signal of a message. A row that repeats a name with other values is recorded as a
    /// bad line.
    fn merge_repeats(&mut self) -> Result<(), BadFile> {
        let mut first_of = HashMap::new();
        let mut is_repeat = Vec::with_capacity(self.groups.len());
        let mut conflicts = Vec::new();
        for group in &self.groups {
            let first = group.name.as_ref().map_or(group, |name| {
                *first_of.entry(name.as_str()).or_insert(group)
            });
            is_repeat.push(!std::ptr::eq(first, group));
            let differs = (first.window, first.count, &first.metadata, &first.details)
                != (group.window, group.count, &group.metadata, &group.details)
                || first.rules != group.rules;
            if let Some(name) = group
                .name
                .as_ref()
                .filter(|_| differs && conflicts.len() <= MAX_BAD_LINES)
            {
                conflicts.push(duplicate_name_error(name.as_str(), first, group));
            }
        }
        conflicts
            .into_iter()
            .try_for_each(|conflict| self.record_bad_line(conflict))?;
        let rows = self.groups.len();
        let mut is_repeat = is_repeat.into_iter();
        self.groups.retain(|_| is_repeat.next() == Some(false));
        self.reading.repeated_rows = (rows - self.groups.len()) as u64;
        self.pages = self.groups.iter().map(|group| u64::from(group.count)).sum();
        Ok(())
    }

    /// Parses a row's `min_period`, or else the default one, into slots. `bare` is the unit of the
    /// row's bare numbers.
    fn parse_min_period(&self, row: &Row<'_>, bare: Unit) -> Result<Option<Period>, String> {
        let options = &self.options;
        let parse = |text, unit| options.slot.min_period(text, unit, row.window, bare);
        match (row.min_period, &options.default_rules.min_period) {
            (Some(text), _) if row.unit.is_none() && lacks_unit(text) => Err(format!(
                "min_period {} has no unit, and nor has the window's column; add one, or give {}",
                quoted(text),
                options.option_name("unit")
            )),
            (Some(text), _) => parse(text, bare).map(Some),
            (None, Some(text)) => parse(text, Unit::Slots)
                .map(Some)
                .map_err(|why| format!("with {}, {why}", options.option_name("min-period"))),
            (None, None) => Ok(None),
        }
    }

    /// Parses a row's `on_channel`, or else takes the default one, and checks it against the
    /// server's limit on channels.
    fn parse_on_channel(&self, row: &Row<'_>) -> Result<Option<ChannelId>, String> {
        let own = row.on_channel.map(channel_number).transpose()?;
        let channel = own.or(self.options.default_rules.on_channel);
        match (channel, self.options.max_channels) {
            (Some(channel), Some(limit)) if channel.0 > limit => Err(format!(
                "on_channel {channel} is above the limit of {limit}; choose a lower channel, or raise {}",
                self.options.option_name("max-channels")
            )),
            _ => Ok(channel),
        }
    }

    /// Checks a row and adds its pages to the list, or returns what is wrong with it. Does not
    /// check for repeated names.
    pub fn push(&mut self, row: Row<'_>) -> Result<(), BadLine> {
        let group = self.check_row(&row).map_err(at_line(row.line))?;
        self.pages += u64::from(group.count);
        self.groups.push(group);
        Ok(())
    }

    /// Parses a row's window, rules, count and name, and checks that its pages would not take the
    /// list past its limit.
    fn check_row(&self, row: &Row<'_>) -> Result<PageGroup, String> {
        if row.window.is_empty() {
            return Err("the window is missing; fill it in, or remove the row".into());
        }
        let bare = row.bare_unit()?;
        let window = self.options.slot.window(row.window, bare)?;
        let rules = Rules {
            min_period: self.parse_min_period(row, bare)?,
            on_channel: self.parse_on_channel(row)?,
        };
        let count = row.count.map_or(Ok(1), |text| {
            let count = whole_number(text).filter(|count| *count > 0);
            count.ok_or_else(|| format!("count {} is not a whole number from 1", quoted(text)))
        })?;
        if count > self.options.most_pages - self.pages {
            return Err(format!(
                "this makes more than {} pages, the limit; lower the counts or split the list",
                self.options.most_pages
            ));
        }
        let name = row.name.map(Name::new).transpose()?;
        if let Some(name) = name.as_ref().filter(|_| count > 1) {
            Name::new(&format!("{}-{count}", name.as_str()))?;
        }
        Ok(PageGroup {
            line: row.line as u32,
            name,
            window,
            rules,
            count: count as u32,
            metadata: row.metadata.clone(),
            details: row.details.clone(),
        })
    }

    /// Fails if a name in the file collides with one that `pages` generates, such as `a-2` or
    /// `page-3`. Works without expanding any count.
    fn check_names(&self) -> Result<(), BadLine> {
        let mut named = HashMap::new();
        let mut unnamed = Vec::new();
        let mut position = 0;
        for group in &self.groups {
            match &group.name {
                None => unnamed.push((position + group.count, group)),
                Some(name) => {
                    named.insert(name.as_str(), group);
                }
            }
            position += group.count;
        }
        let unnamed_in = |from: u32, to: u32| {
            let (last, group) = unnamed.get(unnamed.partition_point(|(last, _)| *last < from))?;
            (last - group.count < to).then_some(*group)
        };
        for group in &self.groups {
            let Some(name) = group.name.as_ref().map(Name::as_str) else {
                continue;
            };
            let other = match name
                .rsplit_once('-')
                .and_then(|(stem, number)| Some((stem, parse_name_suffix(number)?)))
            {
                _ if group.count > 1 => {
                    unnamed_in(1, group.count).filter(|_| name == UNNAMED_PREFIX)
                }
                Some((stem, number)) => {
                    let counted = named
                        .get(stem)
                        .copied()
                        .filter(|counted| counted.count > 1 && number <= counted.count);
                    counted.or(unnamed_in(number, number).filter(|_| stem == UNNAMED_PREFIX))
                }
                None => None,
            };
            if let Some(other) = other {
                return Err(duplicate_name_error(name, other, group));
            }
        }
        Ok(())
    }

    /// Returns the number of pages, with each row's `count` expanded.
    pub fn len(&self) -> u64 {
        self.pages
    }

    /// Whether any row has no name, so that its pages get generated names.
    pub fn has_unnamed(&self) -> bool {
        self.groups.iter().any(|group| group.name.is_none())
    }

    /// Yields the window of each page, in the same order as `pages`.
    pub fn windows(&self) -> impl Iterator<Item = Window> {
        self.requirements().map(|(_, window, _)| window)
    }

    /// Whether any page has a placement rule.
    pub fn has_rules(&self) -> bool {
        self.groups.iter().any(|group| !group.rules.is_none())
    }

    /// Yields the line, window and rules of each page, in the same order as `pages`, without making
    /// their names.
    pub fn requirements(&self) -> impl Iterator<Item = (u32, Window, Rules)> {
        self.groups.iter().flat_map(|group| {
            let page = (group.line, group.window, group.rules);
            std::iter::repeat_n(page, group.count as usize)
        })
    }

    /// Yields, for each page in the order of `pages`, whether its row gave a name.
    pub fn named(&self) -> impl Iterator<Item = bool> {
        self.groups
            .iter()
            .flat_map(|group| std::iter::repeat_n(group.name.is_some(), group.count as usize))
    }

    /// Yields each page's optional columns, in the same order as `pages`. `None` for a page that
    /// has none.
    pub fn details(&self) -> impl Iterator<Item = Option<&Details>> {
        self.groups
            .iter()
            .flat_map(|group| std::iter::repeat_n(group.details.as_deref(), group.count as usize))
    }

    /// Yields each page with its line number. A row with a count gives `name-1`, `name-2` and so
    /// on, and the nth page of the file is `page-n` if it has no name, so a file always gives the
    /// same pages.
    pub fn pages(&self) -> impl Iterator<Item = (usize, NewPage)> {
        let copies = self
            .groups
            .iter()
            .flat_map(|group| (1..=group.count).map(move |copy| (group, copy)));
        copies.zip(1u64..).map(|((group, copy), position)| {
            let name = match &group.name {
                Some(name) if group.count == 1 => Ok(name.clone()),
                Some(name) => Name::new(&format!("{}-{copy}", name.as_str())),
                None => Name::new(&format!("{UNNAMED_PREFIX}-{position}")),
            };
            let name = name.expect("the longest name was checked with its row");
            (
                group.line as usize,
                NewPage {
                    rules: group.rules,
                    metadata: group.metadata.clone(),
                    ..NewPage::new(name, group.window)
                },
            )
        })
    }
}

/// The start of the names generated for pages that have none: `page-1`, `page-2` and so on.
const UNNAMED_PREFIX: &str = "page";

/// Makes the error for two different rows that give the same name. It is reported on the later
/// row's line.
fn duplicate_name_error(name: &str, a: &PageGroup, b: &PageGroup) -> BadLine {
    let cause = format!(
        "name {} is on line {} too, and the two differ; rename or remove one",
        quoted(name),
        a.line.min(b.line)
    );
    at_line(a.line.max(b.line) as usize)(cause)
}

/// Whether a window's text means that the row has no period: it is blank, zero or a word. A
/// spreadsheet's error, such as `#REF!`, does not count.
fn is_aperiodic(window: &str) -> bool {
    let could_be_zero = window.starts_with(['0', '.', 'P']);
    !window.contains(|c: char| c.is_numeric() || c == '#') || could_be_zero && is_zero(window)
}

/// Parses the number at the end of a name such as `a-2`. `None` unless it is written as in a
/// generated name: from 1, with no sign or leading zero.
fn parse_name_suffix(number: &str) -> Option<u32> {
    number
        .parse()
        .ok()
        .filter(|_| !number.starts_with(['0', '+']))
}

/// Whether a spreadsheet would run this text as a formula, either as it is or once leading quotes
/// and spaces are removed.
pub fn looks_like_formula(name: &str) -> bool {
    name.trim_start_matches(['\'', ' '])
        .starts_with(['=', '+', '-', '@'])
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_row_takes_at_most_64_bytes() {
        assert!(size_of::<super::PageGroup>() <= 64);
    }
}
