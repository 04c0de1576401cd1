//! The pages of a plan, reduced to what an algorithm needs: their windows and rules.

use crate::page_file::PageFile;
use crate::schedule::{Rules, Window};

/// The pages to plan, in order. A list with no rules takes memory only for its windows.
#[derive(Default)]
pub struct PlanPages {
    windows: Vec<Window>,
    /// The rules of each page up to the last that has any, with its line in the page file. The line
    /// is 0 for a page that has no rules or is not from a file.
    rules: Vec<(Rules, u32)>,
}

impl PlanPages {
    /// Appends a page that is not from a page file.
    pub fn push(&mut self, window: Window, rules: Rules) {
        self.push_from_line(window, rules, 0);
    }

    /// Appends every page of a page file.
    pub fn push_file(&mut self, file: &PageFile) {
        self.windows.reserve_exact(file.len() as usize);
        for (line, window, rules) in file.requirements() {
            self.push_from_line(window, rules, line);
        }
    }

    fn push_from_line(&mut self, window: Window, rules: Rules, line: u32) {
        if !rules.is_none() {
            self.rules.resize(self.windows.len(), (Rules::NONE, 0));
            self.rules.push((rules, line));
        }
        self.windows.push(window);
    }

    pub fn windows(&self) -> &[Window] {
        &self.windows
    }

    /// Whether any page has a rule.
    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Returns the rules of the page at `index`.
    pub(super) fn rules(&self, index: usize) -> Rules {
        self.rules.get(index).map_or(Rules::NONE, |entry| entry.0)
    }

    /// Names the page at `index` for an error message: by its line if that is known, and otherwise
    /// by its position from 1.
    pub(super) fn describe(&self, index: usize) -> String {
        match self.rules.get(index) {
            Some((_, line @ 1..)) => format!("the page on line {line}"),
            _ => format!("page {}", index + 1),
        }
    }
}

impl From<&PageFile> for PlanPages {
    fn from(file: &PageFile) -> Self {
        let mut pages = Self::default();
        pages.push_file(file);
        pages
    }
}
