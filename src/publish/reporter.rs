//! How the publisher speaks. Rounds repeat, so what the last round has said is not said again.

use std::collections::HashSet;

use indicatif::ProgressBar;

/// How many new things one round says, besides the count of the others.
const LINES: usize = 20;

pub struct Reporter {
    warn: fn(String),
    note: fn(String),
    pub transfer: fn(u64) -> ProgressBar,
    last_round: HashSet<String>,
    this_round: HashSet<String>,
    lines: usize,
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
            lines: 0,
        }
    }

    pub fn warn(&mut self, text: String) {
        if self.is_news(text.clone()) {
            (self.warn)(text);
        }
    }

    /// One text is said for each topic, for as long as rounds keep bringing the topic up.
    pub fn note(&mut self, topic: String, text: impl FnOnce() -> String) {
        if self.is_news(topic) && self.has_room() {
            (self.note)(text());
        }
    }

    fn is_news(&mut self, topic: String) -> bool {
        let is_old = self.last_round.contains(&topic);
        self.this_round.insert(topic) && !is_old
    }

    fn has_room(&mut self) -> bool {
        self.lines += 1;
        self.lines <= LINES
    }

    pub fn end_round(&mut self) {
        if let Some(others @ 1..) = std::mem::take(&mut self.lines).checked_sub(LINES) {
            (self.note)(format!("and likewise {others} more"));
        }
        self.last_round = std::mem::take(&mut self.this_round);
    }
}
