//! The state that readers see, and the slots that are final in it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::watch;

use super::clock::Clock;
use super::finality::Finality;
use super::state::State;
use crate::schedule::Slot;

/// The longest time before its start, in microseconds, at which a slot that is still not final is
/// given to waiting readers anyway.
const MAX_DUE_MARGIN_US: u64 = 20_000;

/// After this many polls with no name in one run of the server, a transmitter counts as heard.
const POLLS_OF_A_TRANSMITTER: u32 = 20;

/// The place where the writer posts the latest durable [`State`], and readers take it.
///
/// A reader calls [`CurrentState::view`] for a snapshot, or waits with `due` for a slot and with
/// `reached` for a revision. The writer calls `reserve_effect_slot` while it decides a change, and
/// then `post` after the commit or `post_fault` after a failure. A state is always read together
/// with its limits of finality, so no view calls a slot final that a later state could change.
pub struct CurrentState {
    pub clock: Clock,
    /// How many slots ahead of the current one are normally final.
    pub lead: u64,
    /// The latest posting. A lock and not an atomic swap, because the clock must be read together
    /// with the limits of finality: otherwise a reader could pair an old state with a new time. No
    /// one holds the lock across more than that reading and a pointer's copy.
    posted: RwLock<Posted>,
    /// Wakes the waiting readers each time that a state is posted.
    postings: watch::Sender<()>,
    /// How many polls have come, up to `POLLS_OF_A_TRANSMITTER`. Any sure sign of a transmitter
    /// counts as that many, which the writer then stores.
    polls: AtomicU32,
}

/// The values that the writer has last shown to readers, which are read under one lock.
struct Posted {
    state: Arc<State>,
    finality: Finality,
    /// Why the database cannot store changes now. `None` while it works.
    fault: Option<Arc<str>>,
}

/// A reader's snapshot: one revision of the state, with the time and the finality at which it was
/// taken. Holding a view keeps that whole revision in memory.
pub struct View {
    pub state: Arc<State>,
    /// When the view was taken, in microseconds from the epoch.
    pub now_us: u64,
    /// The slot that was on air when the view was taken.
    pub current_slot: Slot,
    /// The last slot that no change can touch any more.
    pub final_through: Slot,
}

impl View {
    /// The next slot to start.
    pub fn next_slot(&self) -> Slot {
        Slot(self.current_slot.0 + 1)
    }
}

impl CurrentState {
    pub(super) fn new(clock: Clock, state: Arc<State>, finality: Finality) -> Self {
        Self {
            clock,
            lead: finality.lead(),
            posted: RwLock::new(Posted {
                state,
                finality,
                fault: None,
            }),
            postings: watch::Sender::new(()),
            polls: AtomicU32::new(0),
        }
    }

    /// Takes a snapshot of the latest posted state, the time and finality. It never waits for a
    /// commit.
    pub fn view(&self) -> View {
        let posted = self.posted.read();
        let now_us = self.clock.now_us();
        let current_slot = self.clock.slot_at(now_us);
        View {
            state: posted.state.clone(),
            now_us,
            current_slot,
            final_through: posted.finality.final_through(current_slot),
        }
    }

    /// Whether any transmitter has ever been heard, by any server of this database.
    pub fn has_heard_transmitter(&self) -> bool {
        self.polls.load(Ordering::Relaxed) >= POLLS_OF_A_TRANSMITTER
    }

    /// Records a sure sign of a transmitter, such as its report.
    pub fn record_transmitter(&self) {
        self.count_polls(POLLS_OF_A_TRANSMITTER);
    }

    /// Records a poll from a client that gave no name, and may only be trying the API.
    pub fn record_unnamed_poll(&self) {
        self.count_polls(1);
    }

    fn count_polls(&self, count: u32) {
        // Every poll comes here, and a load does not take the cache line from other cores.
        if !self.has_heard_transmitter() {
            self.polls.fetch_add(count, Ordering::Relaxed);
        }
    }

    /// Why changes cannot be stored just now. `None` if the database works.
    pub fn fault(&self) -> Option<Arc<str>> {
        self.posted.read().fault.clone()
    }

    /// The oldest slot that clients may ask about. That is slot 0 until some page has been retired.
    pub fn oldest_slot(&self, view: &View) -> Slot {
        if view.state.schedule.any_retired {
            let horizon = self.clock.horizon(view.current_slot);
            horizon.max(view.state.forgotten.slot)
        } else {
            Slot(0)
        }
    }

    /// The last slot that is final or about to start.
    pub fn due_through(&self, view: &View) -> Slot {
        view.final_through
            .max(self.clock.slot_at(view.now_us + self.due_margin_us()))
    }

    /// How many microseconds before its start a slot counts as due even though it is not final.
    fn due_margin_us(&self) -> u64 {
        MAX_DUE_MARGIN_US.min(self.clock.start_us(Slot(self.lead)) / 2)
    }

    /// Waits until the slot is final or about to start, and returns a view from that moment.
    pub async fn due(&self, slot: Slot) -> View {
        loop {
            let mut postings = self.postings.subscribe();
            let view = self.view();
            if slot <= self.due_through(&view) {
                return view;
            }
            let now_us = view.now_us;
            let is_past_lead = slot.0 > view.current_slot.0 + self.lead;
            // A view keeps its whole revision in memory.
            drop(view);
            let until = |time_us: u64| tokio::time::sleep(Duration::from_micros(time_us - now_us));
            // Only a stall of finality ends with a posting, so commits wake no one at other times.
            if is_past_lead {
                until(self.clock.start_us(Slot(slot.0 - self.lead))).await;
            } else {
                tokio::select! {
                    () = until(self.clock.start_us(slot) - self.due_margin_us()) => {}
                    _ = postings.changed() => {}
                }
            }
        }
    }

    /// Waits, with no time limit, until this server has posted `revision` or a later one.
    pub async fn reached(&self, revision: u64) {
        let mut postings = self.postings.subscribe();
        while self.posted.read().state.revision < revision {
            if postings.changed().await.is_err() {
                return;
            }
        }
    }

    /// A copy of the limits of finality that readers are using now.
    pub(super) fn finality(&self) -> Finality {
        self.posted.read().finality
    }

    /// Chooses a change's effect slot within the writer's limits, and keeps the readers' finality
    /// short of that slot until the next `post`. The clock is read under the lock, so no reader can
    /// call the slot final in between.
    pub(super) fn reserve_effect_slot(&self, limits: &Finality, delay: Duration) -> Slot {
        let mut posted = self.posted.write();
        let effect = limits.earliest_effect(delay);
        posted.finality.hold_before(effect);
        effect
    }

    /// Shows a durable state to the readers, and wakes those that wait. This ends any hold on
    /// finality, and clears any fault.
    pub(super) fn post(&self, state: Arc<State>, finality: Finality) {
        let mut posted = self.posted.write();
        let old = std::mem::replace(&mut posted.state, state);
        posted.finality = finality;
        posted.fault = None;
        drop(posted);
        self.postings.send_replace(());
        drop(old);
    }

    /// Records why the database cannot store changes. Writes are refused until the next `post`.
    pub(super) fn post_fault(&self, fault: Arc<str>) {
        self.posted.write().fault = Some(fault);
    }
}
