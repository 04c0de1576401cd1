//! The air repeats itself, so each warning is given once.

use std::collections::HashSet;

const MAX_WARNINGS: usize = 1_000;

#[derive(Default)]
pub struct Warnings(pub HashSet<String>);

impl Warnings {
    pub fn warn_once(&mut self, warning: &str) {
        self.warn_once_per_cause("", warning);
    }

    /// Only the first `subject` that has this cause is named.
    pub fn warn_once_per_cause(&mut self, subject: &str, cause: &str) {
        if self.0.len() < MAX_WARNINGS && !self.0.contains(cause) {
            tracing::warn!("{subject}{cause}");
            self.0.insert(cause.into());
        }
    }
}
