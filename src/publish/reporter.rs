//! The publisher's warnings, notes and progress bars.

use std::collections::HashSet;

use indicatif::ProgressBar;

/// The most new notes that one round prints. Further notes are only counted.
const MAX_NOTES_PER_ROUND: usize = 20;

/// Passes the publisher's messages to callbacks, leaving out those that the previous round also
/// had, so that watch mode does not repeat itself. Call `end_round` after each round.
pub struct Reporter {
    /// The callback that prints a warning.
    warn: fn(String),
    /// The callback that prints an informational message.
    note: fn(String),
    /// The callback that makes a progress bar for a given number of bytes.
    pub transfer: fn(u64) -> ProgressBar,
    /// The topics of the previous round's messages. A warning's topic is its whole text.
    last_round: HashSet<String>,
    /// The topics of the current round's messages so far.
    this_round: HashSet<String>,
    /// How many new notes this round has had, including those over the limit.
    new_notes: usize,
}

impl Reporter {
    /// Returns a reporter that discards every message and hides its progress bars.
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

    /// Prints a warning, unless this round or the previous one had the same text.
    pub fn warn(&mut self, text: String) {
        if self.record_topic(text.clone()) {
            (self.warn)(text);
        }
    }

    /// Prints a note, unless this round or the previous one had a note with the same `topic`, or
    /// this round has reached its limit of notes.
    pub fn note(&mut self, topic: String, text: impl FnOnce() -> String) {
        if self.record_topic(topic) && self.count_note() {
            (self.note)(text());
        }
    }

    /// Records a message's topic. Returns `true` if neither this round nor the previous one had it.
    fn record_topic(&mut self, topic: String) -> bool {
        let is_old = self.last_round.contains(&topic);
        self.this_round.insert(topic) && !is_old
    }

    /// Counts a new note, and returns whether it is within this round's limit.
    fn count_note(&mut self) -> bool {
        self.new_notes += 1;
        self.new_notes <= MAX_NOTES_PER_ROUND
    }

    /// Prints how many notes were over the limit, and starts the next round's set of topics.
    pub fn end_round(&mut self) {
        if let Some(others @ 1..) =
            std::mem::take(&mut self.new_notes).checked_sub(MAX_NOTES_PER_ROUND)
        {
            (self.note)(format!("and likewise {others} more"));
        }
        self.last_round = std::mem::take(&mut self.this_round);
    }
}
