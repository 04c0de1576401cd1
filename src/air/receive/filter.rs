//! The files that the user wants.

use std::collections::HashSet;

use crate::file::{FilePath, Globs};

/// Selects the files that the user wants to receive, by path.
#[derive(Clone, Default)]
pub struct Filter {
    /// The patterns of `--include`. If there are none, every file is included.
    pub include: Globs,
    /// The patterns of `--exclude`, which win over `include`.
    pub exclude: Globs,
    /// If set, no path outside this set is wanted. A film in a temporary folder sets it to the
    /// files that are still to be played.
    pub only: Option<HashSet<FilePath>>,
}

impl Filter {
    pub fn wants(&self, path: &str) -> bool {
        (self.include.is_empty() || self.include.select_file(path))
            && !self.exclude.match_file(path)
            && self.only.as_ref().is_none_or(|only| only.contains(path))
    }
}
