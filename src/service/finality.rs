//! Finality: which slots can no longer change, and in which slot a change may take effect.
//!
//! A transmitter queues a slot once it is told that the slot is *final*, so a final slot must never
//! get another answer, even after a crash. Every change of which page has a slot takes effect in
//! one slot, its *effect slot*. The whole rule is that an effect slot lies after every slot that
//! any server has ever called final. [`Finality`] owns the five numbers that make this so.
//!
//! | name | meaning |
//! | --- | --- |
//! | `lead` | How far finality runs ahead of the current slot, when nothing holds it back. |
//! | `stored_mark` | A slot beyond the lead, stored by every commit. Finality never passes it. |
//! | `startup_mark` | The stored mark at startup. Earlier runs may have called slots final up to it. |
//! | `held_through` | The slot before the effect slot of a change that is being committed. |
//! | `closed_through` | No change may take effect up to this slot, although it need not be final. |
//!
//! ```text
//! final_through = max(startup_mark, min(current + lead, stored_mark, held_through))
//! effect slot   > max(startup_mark, current + lead, closed_through)
//! stored_mark  >= final_through, closed_through
//! ```
//!
//! The last line holds for what each commit stores; a draft may close slots beyond the old mark.
//!
//! Slots are closed for three reasons. A page's leaf is given to another page from the old page's
//! end, so no later change may take effect before that end. Changes take effect in order, so each
//! closes the slots before its own, which lies further ahead if the change is large. And where
//! servers share a database, another server may have called any slot up to the stored mark final.
//!
//! When finality comes near the stored mark, the writer makes a commit only to move the mark.
//!
//! # A change, with a lead of 5 slots
//!
//! ```text
//! current slot   what happens                                     final_through
//! 100            a request is decided: effect slot 106, hold      105
//! 102            the commit is slow; slots 106 and 107 must wait  105
//! 103            the commit returns; the new state is posted      108
//! ```
//!
//! The hold starts when the effect slot is chosen, and ends when the writer next posts a state. If
//! the commit fails, the hold stays and changes are refused until a later commit succeeds. Until
//! then a crash could still bring the failed commit to light.
//!
//! # A crash
//!
//! In slot 200 the server has called slot 205 final, and its last commit has stored the mark 230.
//! It crashes, and restarts with a clock that was set back to 195. It cannot know what it has
//! promised, but it knows that it promised nothing past 230. So its next change takes effect in
//! slot 231. If the database works and is not shared, a clean stop lowers the stored mark to the
//! last slot that is really final or closed, so that no change waits after the restart.

use std::time::Duration;

use super::clock::Clock;
use crate::schedule::Slot;

/// The timing by which the writer keeps the stored mark of finality ahead of the lead.
struct MarkPace {
    /// How often the writer checks whether the stored mark needs to be moved on.
    tick: Duration,
    /// How far beyond the lead each commit puts the stored mark.
    reserve: Duration,
    /// When the stored mark is less than this far beyond the lead, the writer commits just to move
    /// it.
    low: Duration,
}

/// The pace of the stored mark for a single server. The reserve delays changes only after a crash,
/// so it can be long.
const SINGLE_SERVER: MarkPace = MarkPace {
    tick: Duration::from_millis(250),
    reserve: Duration::from_secs(3),
    low: Duration::from_secs(2),
};
/// The pace of the stored mark for servers that share a database. Another server may use the whole
/// reserve, so the reserve delays every change and must be short.
const SEVERAL_SERVERS: MarkPace = MarkPace {
    tick: Duration::from_millis(100),
    reserve: Duration::from_millis(600),
    low: Duration::from_millis(400),
};

/// The limits that say which slots are final, and in which slot a change may take effect. The
/// module's comment has the rule.
///
/// Readers use the copy in `CurrentState`. The writer has a copy that it lends to each draft, and
/// that replaces the readers' copy whenever the writer posts a state.
#[derive(Clone, Copy)]
pub struct Finality {
    clock: Clock,
    /// Whether other servers may use the same database.
    is_shared: bool,
    /// How many slots finality runs ahead of the current slot, when nothing holds it back.
    lead: u64,
    /// The mark of finality in the database. No slot after it may be called final.
    stored_mark: Slot,
    /// The stored mark that this run found. An earlier run may have called any slot up to it final.
    startup_mark: Slot,
    /// The last slot that may be called final while a change is being committed.
    held_through: Slot,
    /// No change may take effect in this slot or before, although the slot need not be final.
    closed_through: Slot,
}

impl Finality {
    /// The limits for a server that has just started, and has found `mark` stored in the database.
    pub fn new(clock: Clock, lead: Duration, mark: Slot, is_shared: bool) -> Self {
        let finality = Self {
            clock,
            is_shared,
            lead: clock.slots_in(lead),
            stored_mark: mark,
            startup_mark: mark,
            held_through: Slot(u64::MAX),
            closed_through: Slot(0),
        };
        finality.with_stored_mark(mark)
    }

    /// How many slots finality runs ahead of the current slot, when nothing holds it back.
    pub fn lead(&self) -> u64 {
        self.lead
    }

    /// The last slot that is final while `current` is on air.
    pub fn final_through(&self, current: Slot) -> Slot {
        Slot(current.0 + self.lead)
            .min(self.stored_mark)
            .min(self.held_through)
            .max(self.startup_mark)
    }

    /// The first slot in which a change can take effect, if its commit needs `delay` more than
    /// usual.
    pub fn earliest_effect(&self, delay: Duration) -> Slot {
        let untouchable = self
            .lead_after(delay)
            .max(self.startup_mark)
            .max(self.closed_through);
        Slot(untouchable.0 + 1)
    }

    /// Keeps the slot `effect`, and all later ones, from becoming final while a change is
    /// committed.
    pub fn hold_before(&mut self, effect: Slot) {
        self.held_through = self.held_through.min(Slot(effect.0 - 1));
    }

    /// Makes every later change take effect in this slot or after it.
    pub fn forbid_changes_before(&mut self, slot: Slot) {
        self.closed_through = self.closed_through.max(Slot(slot.0.saturating_sub(1)));
    }

    /// A copy of these limits for a dry run, with no slots closed, so that earlier changes do not
    /// delay it.
    pub fn for_dry_run(self) -> Self {
        Self {
            closed_through: Slot(0),
            ..self
        }
    }

    /// The limits that go with a mark that has just been read from the database or committed to it.
    pub fn with_stored_mark(self, mark: Slot) -> Self {
        Self {
            stored_mark: mark,
            closed_through: if self.is_shared {
                mark
            } else {
                self.closed_through
            },
            ..self
        }
    }

    /// The mark of finality to store with the next commit: a reserve beyond the lead, and never
    /// lower than the stored mark or a closed slot.
    pub fn next_mark(&self) -> Slot {
        let reserve = self.lead_after(self.pace().reserve);
        self.stored_mark.max(reserve).max(self.closed_through)
    }

    /// Whether finality will soon reach the stored mark, so that a commit is needed to move it.
    pub fn is_mark_low(&self) -> bool {
        self.stored_mark < self.lead_after(self.pace().low)
    }

    /// How often the writer must ask `is_mark_low`.
    pub fn tick(&self) -> Duration {
        self.pace().tick
    }

    /// The slot that the lead will have reached `delay` from now.
    fn lead_after(&self, delay: Duration) -> Slot {
        let then_us = self.clock.now_us() + delay.as_micros() as u64;
        Slot(self.clock.slot_at(then_us).0 + self.lead)
    }

    /// The timing of the stored mark, which depends on whether servers share the database.
    fn pace(&self) -> &'static MarkPace {
        if self.is_shared {
            &SEVERAL_SERVERS
        } else {
            &SINGLE_SERVER
        }
    }
}
