//! The air repeats itself, so each warning is given once.

use std::collections::HashSet;

const MOST: usize = 1_000;

#[derive(Default)]
pub struct Warnings(pub HashSet<String>);

impl Warnings {
    pub fn give(&mut self, warning: &str) {
        self.give_for("", warning);
    }

    /// Only the first `subject` that has this cause is named.
    pub fn give_for(&mut self, subject: &str, cause: &str) {
        if self.0.len() < MOST && !self.0.contains(cause) {
            tracing::warn!("{subject}{cause}");
            self.0.insert(cause.into());
        }
    }
}
