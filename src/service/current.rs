//! The state that readers see, and the slots that are final in it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::watch;

use super::clock::Clock;
use super::finality::Finality;
use super::state::State;
use crate::schedule::Slot;

/// A slot that is not final is handed to those who wait this long before it starts, at most.
const MAX_DUE_MARGIN_US: u64 = 20_000;

pub struct CurrentState {
    pub clock: Clock,
    /// In slots.
    pub lead: u64,
    /// A lock and not an atomic swap, because the clock must be read together with the limits of finality:
    /// otherwise a reader could pair an old state with a new time. No one holds it across more
    /// than that reading and a pointer's copy.
    posted: RwLock<Posted>,
    postings: watch::Sender<()>,
}

struct Posted {
    state: Arc<State>,
    finality: Finality,
    fault: Option<Arc<str>>,
}

/// One revision at one moment.
pub struct View {
    pub state: Arc<State>,
    pub now_us: u64,
    pub current_slot: Slot,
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
        }
    }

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

    /// Why changes cannot be stored just now.
    pub fn fault(&self) -> Option<Arc<str>> {
        self.posted.read().fault.clone()
    }

    /// The first slot that can be answered. Until a page is retired, nothing is ever forgotten.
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

    fn due_margin_us(&self) -> u64 {
        MAX_DUE_MARGIN_US.min(self.clock.start_us(Slot(self.lead)) / 2)
    }

    /// Waits until the slot is final or about to start.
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

    /// Waits until this server has seen the revision.
    pub async fn reached(&self, revision: u64) {
        let mut postings = self.postings.subscribe();
        while self.posted.read().state.revision < revision {
            if postings.changed().await.is_err() {
                return;
            }
        }
    }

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

    /// Shows a durable state to the readers. Any hold on finality, and any fault, is over.
    pub(super) fn post(&self, state: Arc<State>, finality: Finality) {
        let mut posted = self.posted.write();
        let old = std::mem::replace(&mut posted.state, state);
        posted.finality = finality;
        posted.fault = None;
        drop(posted);
        self.postings.send_replace(());
        drop(old);
    }

    pub(super) fn post_fault(&self, fault: Arc<str>) {
        self.posted.write().fault = Some(fault);
    }
}
