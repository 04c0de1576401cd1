//! How the publisher speaks. Rounds repeat, so what the last round has said is not said again.

use std::collections::HashSet;

use indicatif::ProgressBar;

/// How many new things one round says, besides the count of the others.
const MAX_NOTES_PER_ROUND: usize = 20;

pub struct Reporter {
    warn: fn(String),
    note: fn(String),
    pub transfer: fn(u64) -> ProgressBar,
    last_round: HashSet<String>,
    this_round: HashSet<String>,
    new_notes: usize,
}

impl Reporter {
    pub fn silent() -> Self {
        Self::new(drop, drop, |_| ProgressBar::hidden())
    }

    pub fn new(warn: fn(String), note: fn(String), transfer: fn(u64) -> ProgressBar) -> Self {
        Self {
            warn,
            note,
            transfer,
            last_round: HashSet::new(),
            this_round: HashSet::new(),
            new_notes: 0,
        }
    }

    pub fn warn(&mut self, text: String) {
        if self.record_topic(text.clone()) {
            (self.warn)(text);
        }
    }

    /// One text is said for each topic, for as long as rounds keep bringing the topic up.
    pub fn note(&mut self, topic: String, text: impl FnOnce() -> String) {
        if self.record_topic(topic) && self.count_note() {
            (self.note)(text());
        }
    }

    fn record_topic(&mut self, topic: String) -> bool {
        let is_old = self.last_round.contains(&topic);
        self.this_round.insert(topic) && !is_old
    }

    fn count_note(&mut self) -> bool {
        self.new_notes += 1;
        self.new_notes <= MAX_NOTES_PER_ROUND
    }

    pub fn end_round(&mut self) {
        if let Some(others @ 1..) =
            std::mem::take(&mut self.new_notes).checked_sub(MAX_NOTES_PER_ROUND)
        {
            (self.note)(format!("and likewise {others} more"));
        }
        self.last_round = std::mem::take(&mut self.this_round);
    }
}
