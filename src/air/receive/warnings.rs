//! Logs each warning only once, since a broadcast repeats the packets that cause it.

use std::collections::HashSet;

/// The most distinct warnings that one `Warnings` logs. Later ones are dropped.
const MAX_WARNINGS: usize = 1_000;

/// The warnings that have been logged already, so that none is logged twice.
#[derive(Default)]
pub struct Warnings(pub HashSet<String>);

impl Warnings {
    pub fn warn_once(&mut self, warning: &str) {
        self.warn_once_per_cause("", warning);
    }

    /// Logs `subject` followed by `cause`, unless this cause has been logged before with any
    /// subject.
    pub fn warn_once_per_cause(&mut self, subject: &str, cause: &str) {
        if self.0.len() < MAX_WARNINGS && !self.0.contains(cause) {
            tracing::warn!("{subject}{cause}");
            self.0.insert(cause.into());
        }
    }
}
