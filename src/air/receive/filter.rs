//! The files that the user wants.

use std::collections::HashSet;

use crate::file::{FilePath, Globs};

#[derive(Clone, Default)]
pub struct Filter {
    /// With no pattern here, every file is included.
    pub include: Globs,
    pub exclude: Globs,
    /// Once a film's playlist is known, the files that are still to be played.
    pub only: Option<HashSet<FilePath>>,
}

impl Filter {
    pub fn wants(&self, path: &str) -> bool {
        (self.include.is_empty() || self.include.select_file(path))
            && !self.exclude.match_file(path)
            && self.only.as_ref().is_none_or(|only| only.contains(path))
    }
}
