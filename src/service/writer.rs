//! The one writer: lock, catch up, decide, commit, post, answer.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::background::background;
use super::current::CurrentState;
use super::draft::Draft;
use super::finality::Finality;
use super::journal;
use super::metrics::Metrics;
use super::page_limits::PageLimits;
use super::queue::{DecideFn, QueuedRequest, Weight};
use super::sampler::Sampler;
use super::state::{DIVERGED_MESSAGE, State};
use crate::limits;
use crate::providers::Providers;
use crate::schedule::Slot;
use crate::store::{AuditEntry, Changes, ClockAnchor, Head, HistoryBranch, Store};

/// The most requests in one commit.
const MAX_GROUP_REQUESTS: usize = 512;
/// The most pages that the writer retires on its own thread when their ends come. With more due,
/// the draft is decided in the background, whatever its requests.
const MAX_INLINE_ENDS: usize = 32;
/// The most pages that one tick retires because their end has come.
const MAX_ENDS_PER_TICK: usize = 20_000;
/// The most retired pages that one tick drops from memory.
const MAX_EVICTIONS_PER_TICK: usize = 10_000;

/// With this many bytes free on the disk, light requests are not checked against its room. It is
/// more than they can store between two ticks.
const AMPLE_ROOM_BYTES: u64 = 256 << 20;

/// How long the writer waits for a shared store before the server reports that it is not ready. It
/// is longer than a frozen server keeps the lock between two statements.
const SLOW_STORE_WAIT: Duration = Duration::from_secs(4);

/// The only task that changes the schedule. It owns the store's write side and the latest state.
///
/// [`Writer::run`] takes a group of requests from the queue, and then:
///
/// 1. If other servers share the database, takes its lock and catches up with their changes.
/// 2. Decides each request on one [`Draft`], which is a cheap clone of the latest state.
/// 3. Commits the draft's changes in one transaction, with a new mark of finality.
/// 4. Posts the new state to [`CurrentState`], where readers see it.
/// 5. Answers the requests.
///
/// So no reader and no client ever learns of a change that is not durable, and a failed commit is a
/// dropped draft, with finality held where it was. After a failure, requests are refused until a
/// later commit succeeds. Between requests, [`Writer::upkeep`] makes the commits that no request
/// asks for.
pub struct Writer {
    pub(super) store: Arc<dyn Store>,
    pub(super) current: Arc<CurrentState>,
    pub(super) metrics: Metrics,
    pub(super) queue: mpsc::Receiver<QueuedRequest>,
    pub(super) stopping: CancellationToken,
    pub(super) limits: PageLimits,
    pub(super) max_channels: Option<u32>,
    /// The providers that the operator has set last.
    pub(super) providers: watch::Receiver<Arc<Providers>>,
    /// The state that was last posted to readers, perhaps with newer providers.
    pub(super) state: Arc<State>,
    /// The store's head record that goes with `state`.
    pub(super) head: Head,
    /// The state that was posted before `state`. It is freed while the next commit syncs, when no
    /// request waits for that work.
    pub(super) previous_state: Option<Arc<State>>,
    /// The committed changes that have no line in the server's log yet. They get it when the writer
    /// is idle, or while the next commit syncs.
    pub(super) unlogged: Vec<AuditEntry>,
    pub(super) sampler: Sampler,
    /// The writer's copy of the limits of finality, which each draft starts from.
    pub(super) finality: Finality,
    /// The name of a new branch of history, to be stored with the next change. It is set after a
    /// start or a fault, when the database may have lost revisions.
    pub(super) new_branch: Option<u64>,
    /// This run's offset between the slot clock and the machine's uptime, until a commit has stored
    /// it.
    pub(super) new_anchor: Option<ClockAnchor>,
    /// Whether the disk is so full that even light requests are checked against its room.
    pub(super) is_short_of_room: bool,
}

impl Writer {
    /// Runs until the service stops and every accepted write is answered.
    pub async fn run(mut self) {
        let mut ticks = tokio::time::interval(self.finality.tick());
        let store = self.store.clone();
        let stopping = self.stopping.clone();
        let mut held_over = None;
        loop {
            let first = match held_over.take() {
                Some(request) => request,
                None => tokio::select! {
                    biased;
                    () = stopping.cancelled(), if !self.queue.is_closed() => {
                        self.queue.close();
                        continue;
                    }
                    _ = ticks.tick() => {
                        self.upkeep().await;
                        // However long that took, requests get their turn before the next round.
                        ticks.reset();
                        continue;
                    }
                    request = self.queue.recv() => match request {
                        Some(request) => request,
                        None => break,
                    },
                    () = store.wait_for_remote_commit() => {
                        self.upkeep().await;
                        continue;
                    }
                },
            };
            let mut group = vec![first];
            while group[0].weight != Weight::Heavy
                && group.len() < MAX_GROUP_REQUESTS
                && held_over.is_none()
            {
                match self.queue.try_recv() {
                    Ok(request) if request.weight == Weight::Heavy => held_over = Some(request),
                    Ok(request) => group.push(request),
                    Err(_) => break,
                }
            }
            self.handle_group(group).await;
        }
        if self.has_unstored_transmitter() && self.current.fault().is_none() {
            self.upkeep().await;
        }
        self.lower_mark_on_stop().await;
    }

    /// Decides and commits a group of requests, and tells their senders how the commit went.
    async fn handle_group(&mut self, group: Vec<QueuedRequest>) {
        self.adopt_providers().await;
        let weights = group.iter().map(|request| request.weight);
        let weight = weights.max().unwrap_or(Weight::Light);
        let (requests, senders): (Vec<_>, Vec<_>) = group
            .into_iter()
            .map(|request| (request.decide, request.commit_done))
            .unzip();
        let committed = match self.current.fault() {
            Some(fault) => Err(fault),
            None => match self.transact(requests, weight).await {
                Ok(()) => Ok(()),
                Err(error) => Err(self.handle_failure(&error).await),
            },
        };
        for sender in senders {
            sender.send(committed.clone()).ok();
        }
        if self.queue.is_empty() {
            self.unlogged.drain(..).for_each(log_change);
        }
    }

    /// Counts the usage of the providers afresh, if the operator has replaced them. Readers see
    /// the result with the next posting.
    async fn adopt_providers(&mut self) {
        let providers = self.providers.borrow().clone();
        if !Arc::ptr_eq(&providers, &self.state.usage.providers) {
            let state = State::clone(&self.state);
            self.state = Arc::new(background(move || state.with_providers(providers)).await);
        }
    }

    /// Does the periodic work that no request asks for: catches up with other servers, drops old
    /// retired pages from memory, retires pages whose end has come, moves the mark of finality on,
    /// and tries to recover from a fault. A failure is posted as a fault.
    pub(super) async fn upkeep(&mut self) {
        self.previous_state = None;
        self.unlogged.drain(..).for_each(log_change);
        self.adopt_providers().await;
        if let Err(error) = self.try_upkeep().await {
            self.handle_failure(&error).await;
        }
    }

    /// Does one round of `upkeep`, and returns any failure of the store.
    async fn try_upkeep(&mut self) -> Result<()> {
        // This catches up without the database's lock, so that a server that is slow to follow
        // holds up no other.
        let (state, head) = if self.store.is_shared() {
            let head = self.unready_if_slow(self.store.head()).await?;
            self.catch_up_to(head).await?
        } else {
            (self.state.clone(), self.head.clone())
        };
        if self.current.fault().is_none() {
            let horizon = self.current.clock.horizon_now();
            let smaller = state.without_old_retired(horizon, MAX_EVICTIONS_PER_TICK);
            self.post(smaller.map_or(state, Arc::new), head);
        }
        if self.commit_is_due(&self.state) || self.ends_are_due(0) {
            self.transact(Vec::new(), Weight::Light).await?;
        }
        let room = self.store.room().await?;
        self.is_short_of_room = room.is_some_and(|room| room < AMPLE_ROOM_BYTES);
        self.sampler.watch_clock(&self.current.clock);
        Ok(())
    }

    /// Whether more than `count` pages have an end that no change could touch any more.
    fn ends_are_due(&self, count: usize) -> bool {
        if !self.state.has_ending_pages() {
            return false;
        }
        let effect = self.finality.earliest_effect(Duration::ZERO);
        self.state.ending_by(effect).nth(count).is_some()
    }

    /// Whether a commit is needed even with no change: to recover from a fault, or to store the
    /// clock's anchor, that a transmitter has been heard, a new mark of finality or a sample of
    /// usage.
    fn commit_is_due(&self, state: &State) -> bool {
        self.current.fault().is_some()
            || self.new_anchor.is_some()
            || self.has_unstored_transmitter()
            || self.finality.is_mark_low()
            || self.sampler.due(state, &self.current.clock).is_some()
    }

    /// Whether the first transmitter has been heard, and the database does not know that yet.
    fn has_unstored_transmitter(&self) -> bool {
        self.current.has_heard_transmitter() && !self.head.any_transmitter
    }

    /// Decides the requests on one draft, commits it if there is anything to store, and posts the
    /// result. An error is a failure of the store; each request's own result goes to its sender.
    ///
    /// After a failure, what the store holds is shown and finality moves on only once a later
    /// commit has succeeded. Until then a crash could still bring the failed commit to light, or
    /// undo one that only seemed to be there.
    async fn transact(&mut self, requests: Vec<DecideFn>, weight: Weight) -> Result<()> {
        let is_long = weight == Weight::Heavy || self.ends_are_due(MAX_INLINE_ENDS);
        let is_recovering = self.current.fault().is_some();
        let (base, head) = match self.store.is_shared() || is_recovering {
            true => self.lock_and_catch_up().await?,
            false => (self.state.clone(), self.head.clone()),
        };
        self.finality = self.finality.with_stored_mark(head.final_mark);
        let mut draft = self.decide(&base, requests, weight, is_long).await?;
        self.finality = draft.finality;

        let is_unchanged = draft.state.revision == base.revision
            && draft.changes.uploads.is_empty()
            && draft.changes.prune_audit_through.is_none();
        if is_unchanged && !self.commit_is_due(&base) {
            self.store.unlock().await;
            self.post(base, head);
            return Ok(());
        }
        self.add_own_records(&mut draft, base.revision);
        let head = self.next_head(&head, &draft);
        let Draft {
            state, mut changes, ..
        } = draft;
        self.commit(&mut changes, &head).await?;
        if is_recovering {
            tracing::info!("the database is available again");
        }
        self.post(Arc::new(state), head);
        self.unlogged.append(&mut changes.audit);
        if is_long {
            // Freeing what a batch replaced takes long enough for a reader to notice.
            tokio::spawn(background(move || drop((base, changes))));
        } else {
            self.previous_state = Some(base);
        }
        Ok(())
    }

    /// Takes the database's write lock, and returns the latest state and head that the database
    /// holds.
    async fn lock_and_catch_up(&self) -> Result<(Arc<State>, Head)> {
        let locked = self.unready_if_slow(self.store.lock()).await?;
        let locked = locked.context("the database has been emptied")?;
        self.keeping_lock(self.catch_up_to(locked)).await?
    }

    /// Retires the pages whose end has come and runs the requests, in order, on a draft of `base`.
    /// Returns the draft, which is not yet committed. Long work runs in the background.
    async fn decide(
        &self,
        base: &State,
        requests: Vec<DecideFn>,
        weight: Weight,
        is_long: bool,
    ) -> Result<Draft> {
        let mut draft = Draft::new(
            base.clone(),
            self.current.clone(),
            self.finality,
            self.limits,
        );
        if self.is_short_of_room || weight >= Weight::Bulky {
            draft.room = self.store.room().await?;
        }
        let decide_all = move || {
            draft.end_due_pages(MAX_ENDS_PER_TICK);
            for decide in requests {
                decide(&mut draft);
            }
            draft
        };
        if is_long {
            self.keeping_lock(background(decide_all)).await
        } else {
            Ok(decide_all())
        }
    }

    /// Adds to the draft the records that no request asks for, where they are due: the clock's
    /// anchor, a new branch of history, and a sample of usage.
    fn add_own_records(&mut self, draft: &mut Draft, base_revision: u64) {
        let Draft { state, changes, .. } = draft;
        changes.anchor = self.new_anchor.take();
        if state.revision > base_revision
            && let Some(name) = self.new_branch.take()
        {
            let branch = HistoryBranch {
                first_revision: base_revision + 1,
                name,
            };
            state.journal.record_branch(branch);
            changes.branches.push(branch);
        }
        self.sampler.add_to(changes, state, &self.current.clock);
    }

    /// The head record to commit with the draft: its totals, a new mark of finality and the current
    /// time.
    fn next_head(&self, head: &Head, draft: &Draft) -> Head {
        Head {
            final_mark: draft.finality.next_mark(),
            clock_us: head.clock_us.max(self.current.clock.now_us()),
            max_channels: self.max_channels,
            any_transmitter: head.any_transmitter || self.current.has_heard_transmitter(),
            ..draft.state.updated_head(head)
        }
    }

    /// Commits the changes and the head in one transaction, and meanwhile frees the previous
    /// state and logs its changes.
    async fn commit(&mut self, changes: &mut Changes, head: &Head) -> Result<()> {
        let started = Instant::now();
        let previous_state = self.previous_state.take();
        let committing = self.store.commit(changes, head);
        let meanwhile = async {
            drop(previous_state);
            self.unlogged.drain(..).for_each(log_change);
        };
        let (committed, ()) = tokio::join!(biased; committing, meanwhile);
        if let Err(error) = committed {
            self.new_anchor = changes.anchor.take();
            return Err(error);
        }
        self.metrics
            .commit_seconds
            .observe(started.elapsed().as_secs_f64());
        self.sampler.handle_committed(changes);
        Ok(())
    }

    /// Loads the changes that the store has beyond the writer's state, up to `head` or later, and
    /// returns the new state with its head. Fails if the database has lost changes that this server
    /// has shown.
    async fn catch_up_to(&self, head: Head) -> Result<(Arc<State>, Head)> {
        let ours = &self.head;
        ensure!(
            head.epoch_us == ours.epoch_us && head.revision >= ours.revision,
            DIVERGED_MESSAGE
        );
        if head.revision == ours.revision {
            ensure!(head.digest == ours.digest, DIVERGED_MESSAGE);
            return Ok((self.state.clone(), head));
        }
        let horizon = self.current.clock.horizon_now();
        let mut loaded = State::clone(&self.state)
            .caught_up(&*self.store, horizon)
            .await;
        // Pages may have ended and been deleted while this server was away. Then only loading from
        // scratch shows what is left.
        if loaded.is_err() && head.forgotten.pages > ours.forgotten.pages {
            let empty = State::empty(self.max_channels.unwrap_or(limits::CHANNELS))
                .with_providers(self.state.usage.providers.clone());
            let (state, head) = empty.caught_up(&*self.store, horizon).await?;
            let branch = |state: &State| state.journal.branch_of(ours.revision);
            ensure!(branch(&state) == branch(&self.state), DIVERGED_MESSAGE);
            loaded = Ok((state, head));
        }
        loaded.map(|(state, head)| (Arc::new(state), head))
    }

    /// Awaits a call to the store. If that takes longer than `SLOW_STORE_WAIT`, posts a fault, so
    /// that the server reports that it is not ready, and goes on waiting.
    async fn unready_if_slow<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = std::pin::pin!(call);
        if let Ok(answer) = tokio::time::timeout(SLOW_STORE_WAIT, &mut call).await {
            return answer;
        }
        if self.current.fault().is_none() {
            let fault = "it is silent, or another server is holding its lock";
            tracing::warn!("changes are refused until the database is available: {fault}");
            self.current.post_fault(fault.into());
        }
        call.await
    }

    /// Awaits `work`, and meanwhile renews a shared store's lock each second, so that the database
    /// does not take this server for frozen.
    async fn keeping_lock<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(Duration::from_secs(1), &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) if self.store.is_shared() => {
                    self.store.lock().await?;
                }
                Err(_) => {}
            }
        }
    }

    /// Shows a durable state to the readers, with the mark of finality in its head, and makes it
    /// the base of the next draft.
    fn post(&mut self, state: Arc<State>, head: Head) {
        self.finality = self.finality.with_stored_mark(head.final_mark);
        self.current.post(state.clone(), self.finality);
        if head.any_transmitter {
            self.current.record_transmitter();
        }
        self.state = state;
        self.head = head;
    }

    /// Logs a failure of the store, posts it as a fault so that writes are refused, and releases
    /// the lock. Returns the fault's message.
    async fn handle_failure(&mut self, error: &anyhow::Error) -> Arc<str> {
        let fault: Arc<str> = format!("{error:#}").into();
        if self.current.fault().as_ref() != Some(&fault) {
            tracing::error!("changes are refused until the database is available: {fault}");
        }
        self.metrics.store_failures.inc();
        self.new_branch = Some(journal::random_id());
        self.current.post_fault(fault.clone());
        self.store.unlock().await;
        fault
    }

    /// On a clean stop of a single server, stops finality and stores the last final or closed slot
    /// as the mark, so that changes after a restart need not wait for the reserve.
    async fn lower_mark_on_stop(&mut self) {
        if self.store.is_shared() || self.current.fault().is_some() {
            return;
        }
        let effect = self
            .current
            .reserve_effect_slot(&self.finality, Duration::ZERO);
        let head = Head {
            final_mark: Slot(effect.0 - 1),
            clock_us: self.current.clock.now_us(),
            ..self.head.clone()
        };
        if let Err(error) = self.store.commit(&Changes::default(), &head).await {
            self.handle_failure(&error).await;
        }
    }
}

/// Writes the server's log line for a request whose change has been committed.
fn log_change(entry: AuditEntry) {
    let summary = &entry.summary;
    let unless_zero = |count: u64| Some(count).filter(|count| *count > 0);
    tracing::info!(
        revision = entry.revision,
        by = %entry.by.name,
        client = entry.by.address.map(tracing::field::display),
        action = %entry.action,
        added = unless_zero(summary.added),
        replaced = unless_zero(summary.replaced),
        updated = unless_zero(summary.updated),
        retired = unless_zero(summary.retired),
        first_name = summary.names.first().map(|name| name.as_str()),
        "changed the schedule"
    );
}
