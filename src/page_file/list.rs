//! The pages of a file, checked row by row.

use std::collections::HashMap;
use std::sync::Arc;

use super::bad_line::{BadFile, BadLine, at};
use super::details::Details;
use super::options::Options;
use super::reading::{Reading, Written};
use crate::page::{Metadata, Name, NewPage};
use crate::schedule::Window;
use crate::text::{listed, quoted};
use crate::units::{SlotDuration, Unit, is_zero, lacks_unit, whole_number};

/// `count` pages of one window: the paper's compact form.
#[derive(Debug)]
struct Entry {
    line: usize,
    name: Option<Name>,
    window: Window,
    count: u64,
    metadata: Option<Arc<Metadata>>,
    details: Option<Box<Details>>,
}

#[derive(Debug)]
pub struct PageFile {
    pub(super) options: Options,
    pub reading: Reading,
    entries: Vec<Entry>,
    pages: u64,
    bad_lines: Vec<BadLine>,
    /// Some of those have no period.
    has_aperiodic: bool,
    written: Written,
}

/// A list with less load than this probably has times, such as microseconds, that were read as slots.
const LEAST_LIKELY_LOAD: f64 = 0.001;

/// How many are reported together.
const BAD_LINES: usize = 10;

/// A row as it is written.
pub struct Row<'a> {
    pub line: usize,
    pub name: Option<&'a str>,
    pub window: &'a str,
    /// What the window counts if it has no unit of its own.
    pub unit: Option<Unit>,
    /// If that is slots, how long they were, in microseconds.
    pub slot_duration: Option<&'a str>,
    pub count: Option<&'a str>,
    pub metadata: Option<Arc<Metadata>>,
    pub details: Option<Box<Details>>,
}

impl<'a> Row<'a> {
    pub fn of_window(line: usize, window: &'a str) -> Self {
        Self {
            line,
            name: None,
            window,
            unit: Some(Unit::Slots),
            slot_duration: None,
            count: None,
            metadata: None,
            details: None,
        }
    }
}

impl PageFile {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            reading: Reading::default(),
            entries: Vec::new(),
            pages: 0,
            bad_lines: Vec::new(),
            has_aperiodic: false,
            written: Written::default(),
        }
    }

    /// Like `push`, for a row of a file. A bad one is noted, and an error means that reading should stop.
    pub(super) fn take(&mut self, row: Row<'_>) -> Result<(), BadFile> {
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
            return Err(at(row.line)(format!(
                "window {} has no unit, and nor has its column {}; give one, such as ms, with {}. The columns are {}",
                quoted(row.window),
                quoted(reading.window_column.as_deref().unwrap_or_default()),
                self.options.spell("unit"),
                listed(&columns)
            ))
            .into());
        }
        if row.window.contains(':') || row.window.ends_with(char::is_alphabetic) {
            self.written.with_units = true;
        } else {
            self.written.as_bare_numbers = true;
        }
        self.push(row).or_else(|bad_line| self.note(bad_line))
    }

    pub(super) fn note(&mut self, bad_line: BadLine) -> Result<(), BadFile> {
        if self.bad_lines.len() == BAD_LINES {
            let mut refusal = self.refusal();
            refusal.remarks.insert(0, "and there are more".into());
            return Err(refusal);
        }
        self.bad_lines.push(bad_line);
        Ok(())
    }

    fn refusal(&mut self) -> BadFile {
        let cure = || {
            format!(
                "to leave out the rows with no period, give {}",
                self.options.spell("skip-aperiodic")
            )
        };
        BadFile {
            remarks: self.has_aperiodic.then(cure).into_iter().collect(),
            lines: std::mem::take(&mut self.bad_lines),
        }
    }

    /// The list, if all its rows were good.
    pub(super) fn finish(mut self, format: &str) -> Result<Self, BadFile> {
        self.merge_repeats()?;
        if !self.bad_lines.is_empty() {
            self.bad_lines.sort_by_key(|bad_line| bad_line.line);
            return Err(self.refusal());
        }
        if self.pages == 0 {
            return Err(at(1)("the file lists no pages".into()).into());
        }
        self.check_names()?;
        self.reading.format = format.into();
        self.reading.summarize(self.written);
        if self.assumed_slots() && self.load() < LEAST_LIKELY_LOAD {
            self.reading.summary += &format!(
                "; the load is under {LEAST_LIKELY_LOAD}, so if the numbers are times, give {}",
                self.options.spell("unit")
            );
        }
        Ok(self)
    }

    /// Whether every window counts slots, and no option, header or exported slot duration said so.
    fn assumed_slots(&self) -> bool {
        let reading = &self.reading;
        let mut headers = reading.window_column.iter().chain(&reading.other_columns);
        reading.unit == Some(Unit::Slots.to_string())
            && !self.written.with_units
            && self.options.choices.unit.is_none()
            && !headers.any(|header| header.to_lowercase().contains("slot"))
    }

    fn load(&self) -> f64 {
        let share = |entry: &Entry| entry.count as f64 / f64::from(entry.window.get());
        self.entries.iter().map(share).sum()
    }

    /// Rows that say the same of one name are one page, as in a list with a row for each signal of a message.
    fn merge_repeats(&mut self) -> Result<(), BadFile> {
        let mut first_of = HashMap::new();
        let mut is_repeat = Vec::with_capacity(self.entries.len());
        let mut conflicts = Vec::new();
        for entry in &self.entries {
            let first = entry.name.as_ref().map_or(entry, |name| {
                *first_of.entry(name.as_str()).or_insert(entry)
            });
            is_repeat.push(!std::ptr::eq(first, entry));
            let differs = (first.window, first.count, &first.metadata, &first.details)
                != (entry.window, entry.count, &entry.metadata, &entry.details);
            if let Some(name) = entry
                .name
                .as_ref()
                .filter(|_| differs && conflicts.len() <= BAD_LINES)
            {
                conflicts.push(repeated(name.as_str(), first, entry));
            }
        }
        conflicts
            .into_iter()
            .try_for_each(|conflict| self.note(conflict))?;
        let rows = self.entries.len();
        let mut is_repeat = is_repeat.into_iter();
        self.entries.retain(|_| is_repeat.next() == Some(false));
        self.reading.repeated_rows = (rows - self.entries.len()) as u64;
        self.pages = self.entries.iter().map(|entry| entry.count).sum();
        Ok(())
    }

    fn window(&self, row: &Row<'_>) -> Result<Window, String> {
        let mut unit = row.unit.unwrap_or(Unit::Slots);
        if let Some(text) = row.slot_duration.filter(|_| unit == Unit::Slots) {
            let micros = whole_number(text).ok_or_else(|| {
                format!("slot_duration_us {} is not a whole number", quoted(text))
            })?;
            unit = Unit::Time {
                nanos: 1_000 * SlotDuration::from_micros(micros)?.micros(),
            };
        }
        self.options.slot.window(row.window, unit)
    }

    pub fn push(&mut self, row: Row<'_>) -> Result<(), BadLine> {
        let entry = self.entry(&row).map_err(at(row.line))?;
        self.pages += entry.count;
        self.entries.push(entry);
        Ok(())
    }

    fn entry(&self, row: &Row<'_>) -> Result<Entry, String> {
        if row.window.is_empty() {
            return Err("the window is missing; fill it in, or remove the row".into());
        }
        let window = self.window(row)?;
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
        Ok(Entry {
            line: row.line,
            name,
            window,
            count,
            metadata: row.metadata.clone(),
            details: row.details.clone(),
        })
    }

    /// Refuses a name that `pages` would make up too, without expanding any count.
    fn check_names(&self) -> Result<(), BadLine> {
        let mut named = HashMap::new();
        let mut unnamed = Vec::new();
        let mut position = 0;
        for entry in &self.entries {
            match &entry.name {
                None => unnamed.push((position + entry.count, entry)),
                Some(name) => {
                    named.insert(name.as_str(), entry);
                }
            }
            position += entry.count;
        }
        let unnamed_in = |from: u64, to: u64| {
            let (last, entry) = unnamed.get(unnamed.partition_point(|(last, _)| *last < from))?;
            (last - entry.count < to).then_some(*entry)
        };
        for entry in &self.entries {
            let Some(name) = entry.name.as_ref().map(Name::as_str) else {
                continue;
            };
            let other = match name
                .rsplit_once('-')
                .and_then(|(stem, number)| Some((stem, canonical(number)?)))
            {
                _ if entry.count > 1 => unnamed_in(1, entry.count).filter(|_| name == UNNAMED),
                Some((stem, number)) => {
                    let counted = named
                        .get(stem)
                        .copied()
                        .filter(|counted| counted.count > 1 && number <= counted.count);
                    counted.or(unnamed_in(number, number).filter(|_| stem == UNNAMED))
                }
                None => None,
            };
            if let Some(other) = other {
                return Err(repeated(name, other, entry));
            }
        }
        Ok(())
    }

    pub fn len(&self) -> u64 {
        self.pages
    }

    pub fn has_unnamed(&self) -> bool {
        self.entries.iter().any(|entry| entry.name.is_none())
    }

    pub fn windows(&self) -> Vec<Window> {
        self.entries
            .iter()
            .flat_map(|entry| std::iter::repeat_n(entry.window, entry.count as usize))
            .collect()
    }

    /// Whether each of `pages` has a name of its own, in the same order.
    pub fn named(&self) -> impl Iterator<Item = bool> {
        self.entries
            .iter()
            .flat_map(|entry| std::iter::repeat_n(entry.name.is_some(), entry.count as usize))
    }

    /// What else each of `pages` has, in the same order.
    pub fn details(&self) -> impl Iterator<Item = Option<&Details>> {
        self.entries
            .iter()
            .flat_map(|entry| std::iter::repeat_n(entry.details.as_deref(), entry.count as usize))
    }

    /// Each page, with its line. A row with a count gives `name-1`, `name-2`, ..., and the nth page
    /// of the file is `page-n` if it has no name, so a file always gives the same pages.
    pub fn pages(&self) -> impl Iterator<Item = (usize, NewPage)> {
        let copies = self
            .entries
            .iter()
            .flat_map(|entry| (1..=entry.count).map(move |copy| (entry, copy)));
        copies.zip(1u64..).map(|((entry, copy), position)| {
            let name = match &entry.name {
                Some(name) if entry.count == 1 => Ok(name.clone()),
                Some(name) => Name::new(&format!("{}-{copy}", name.as_str())),
                None => Name::new(&format!("{UNNAMED}-{position}")),
            };
            let name = name.expect("the longest name was checked with its row");
            (
                entry.line,
                NewPage {
                    metadata: entry.metadata.clone(),
                    ..NewPage::new(name, entry.window)
                },
            )
        })
    }
}

const UNNAMED: &str = "page";

fn repeated(name: &str, a: &Entry, b: &Entry) -> BadLine {
    let cause = format!(
        "name {} is on line {} too, and the two differ; rename or remove one",
        quoted(name),
        a.line.min(b.line)
    );
    at(a.line.max(b.line))(cause)
}

/// Whether the window is blank, zero, or a word. A spreadsheet's error, such as #REF!, is none of those.
fn is_aperiodic(window: &str) -> bool {
    let could_be_zero = window.starts_with(['0', '.', 'P']);
    !window.contains(|c: char| c.is_numeric() || c == '#') || could_be_zero && is_zero(window)
}

/// A number from 1, if it is written as `pages` would write it.
fn canonical(number: &str) -> Option<u64> {
    number
        .parse()
        .ok()
        .filter(|_| !number.starts_with(['0', '+']))
}

/// Whether a spreadsheet would run this text, or would once an escaping quote is taken off.
pub fn looks_like_formula(name: &str) -> bool {
    name.trim_start_matches(['\'', ' '])
        .starts_with(['=', '+', '-', '@'])
}
