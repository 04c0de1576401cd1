//! The pages of a file, checked row by row.

use std::collections::HashMap;
use std::sync::Arc;

use super::bad_line::{BadLine, at};
use super::details::Details;
use crate::page::{Metadata, Name, NewPage};
use crate::schedule::Window;
use crate::text::quoted;
use crate::units::{SlotDuration, Unit, whole_number};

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
    /// Only `apply` reads them. To the others they are columns like any that is ignored.
    pub(super) reads_details: bool,
    entries: Vec<Entry>,
    pages: u64,
    most_pages: u64,
    slot: SlotDuration,
}

/// A row as it is written.
pub struct Row<'a> {
    pub line: usize,
    pub name: Option<&'a str>,
    pub window: &'a str,
    /// What the window counts if it has no unit of its own.
    pub unit: Unit,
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
            unit: Unit::Slots,
            count: None,
            metadata: None,
            details: None,
        }
    }
}

impl PageFile {
    /// An empty list that refuses to grow past `most_pages`.
    pub fn new(slot: SlotDuration, most_pages: u64) -> Self {
        Self {
            reads_details: false,
            entries: Vec::new(),
            pages: 0,
            most_pages,
            slot,
        }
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
        let window = self.slot.window(row.window, row.unit)?;
        let count = row.count.map_or(Ok(1), |text| {
            let count = whole_number(text).filter(|count| *count > 0);
            count.ok_or_else(|| format!("count {} is not a whole number from 1", quoted(text)))
        })?;
        if count > self.most_pages - self.pages {
            return Err(format!(
                "this makes more than {} pages, the limit; lower the counts or split the list",
                self.most_pages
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

    /// Refuses a repeated name, also one that `pages` would make up, without expanding any count.
    pub(super) fn check_names(&self) -> Result<(), BadLine> {
        let repeated = |name: &str, a: &Entry, b: &Entry| {
            at(a.line.max(b.line))(format!(
                "name {} is on line {} too; rename or remove one",
                quoted(name),
                a.line.min(b.line)
            ))
        };
        let mut named = HashMap::new();
        let mut unnamed = Vec::new();
        let mut position = 0;
        for entry in &self.entries {
            match &entry.name {
                None => unnamed.push((position + entry.count, entry)),
                Some(name) => {
                    if let Some(first) = named.insert(name.as_str(), entry) {
                        return Err(repeated(name.as_str(), first, entry));
                    }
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
