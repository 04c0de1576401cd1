//! Starting the service from a store and its settings, and checking a store without serving it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::clock::Clock;
use super::current::CurrentState;
use super::finality::Finality;
use super::handle::{Service, SharedParts};
use super::journal;
use super::metrics::Metrics;
use super::page_limits::PageLimits;
use super::queue::WriteQueue;
use super::sampler::Sampler;
use super::state::State;
use super::writer::Writer;
use crate::file::{rate_of, slot_at_rate};
use crate::providers::Providers;
use crate::schedule::{PageId, Policy, Slot, verify};
use crate::store::{Caller, Changes, ClockAnchor, Forgotten, Head, Store};
use crate::units::{Rate, SlotDuration};
use crate::uptime::Uptime;
use crate::{limits, policy_name};

/// The settings that the service starts with. The slot duration, rate, part size and policy are
/// stored when the database is made. After that, `None` takes the stored value, and a value that
/// contradicts it is an error; only the policy may change, from `dynamic` to `tight`.
#[derive(Clone)]
pub struct Config {
    /// The length of a slot. It is fixed when the database is made, and `None` takes the stored
    /// one.
    pub slot_duration: Option<SlotDuration>,
    /// A channel's data rate, from which the slot duration is worked out. It overrides
    /// `slot_duration`.
    pub rate: Option<Rate>,
    /// How many bytes of a file go in one slot. `None` takes the stored size, or the default.
    pub part_size: Option<u16>,
    /// The scheduling policy, as the user typed it; `None` takes the stored one. It stays text
    /// until the slot duration is known, since a ladder's rungs may be durations.
    pub policy: Option<String>,
    /// How far ahead of the clock slots are final.
    pub lead: Duration,
    /// The most channels that may be in use. `None` leaves only the built-in limit.
    pub max_channels: Option<u32>,
    /// The most live pages.
    pub max_pages: u64,
    /// How many pages may be in memory beyond `max_pages`, as room for recently retired ones.
    pub max_retired_pages: u64,
    pub providers: Arc<Providers>,
    /// Reads the machine's uptime in microseconds, which the slot clock runs on.
    pub uptime: Uptime,
    /// An id of the machine's current boot, which `uptime` counts from. `None` if it is unknown.
    pub boot: Option<String>,
}

impl Config {
    /// Parses the configured policy for this slot duration. `None` if no policy was given.
    fn policy(&self, slot_duration: SlotDuration) -> Result<Option<Policy>> {
        self.policy
            .as_deref()
            .map(|policy| policy_name::parse(policy, slot_duration))
            .transpose()
            .map_err(anyhow::Error::msg)
    }

    /// The slot duration that the settings ask for, by rate or directly. `None` if they give
    /// neither.
    fn slot_duration(&self, part_size: u16) -> Result<Option<SlotDuration>> {
        let at_rate = self.rate.map(|rate| slot_at_rate(rate, part_size));
        Ok(at_rate
            .transpose()
            .map_err(anyhow::Error::msg)?
            .or(self.slot_duration))
    }

    /// The head record for a new database that is made at `unix_us`, in microseconds of Unix time.
    pub fn first_head(&self, unix_us: i64) -> Result<Head> {
        let part_size = self.part_size.unwrap_or(limits::DEFAULT_PART_SIZE);
        let slot_duration = self.slot_duration(part_size)?.unwrap_or_default();
        Ok(Head {
            epoch_us: unix_us - unix_us.rem_euclid(1_000_000),
            slot_duration,
            policy: self.policy(slot_duration)?.unwrap_or_default().to_string(),
            part_size,
            revision: 0,
            last_page: PageId(0),
            channels: 0,
            any_retired: false,
            is_off_policy: false,
            any_transmitter: false,
            digest: 0,
            final_mark: Slot(0),
            clock_us: 0,
            max_channels: self.max_channels,
            forgotten: Forgotten::default(),
            broadcast: None,
        })
    }

    /// Refuses settings that contradict the database. Returns the new head if the policy changes.
    fn reconcile(&self, head: &Head) -> Result<Option<Head>> {
        let stored = head.part_size;
        let given = self.part_size.unwrap_or(stored);
        ensure!(
            given == stored,
            "the database has a part size of {stored}, and {given} was given; leave the setting out, or start a new database"
        );
        let stored = head.slot_duration;
        let given = self.slot_duration(head.part_size)?.unwrap_or(stored);
        if let Some(rate) = self.rate {
            let stored_rate = rate_of(stored, head.part_size);
            ensure!(
                given == stored,
                "the database has a rate of {stored_rate:.2}, and {rate} was given; leave the setting out, or start a new database"
            );
        }
        ensure!(
            given == stored,
            "the database has a slot duration of {stored}, and {given} was given; leave the setting out, or start a new database"
        );
        let (stored, Some(given)) = (
            &head.policy,
            self.policy(stored)?.map(|policy| policy.to_string()),
        ) else {
            return Ok(None);
        };
        if (stored.as_str(), given.as_str()) == ("dynamic", "tight") {
            return Ok(Some(Head {
                policy: given,
                revision: head.revision + 1,
                ..head.clone()
            }));
        }
        ensure!(
            given == *stored,
            "the database has the policy {stored}, and {given} was given; leave the setting out, or start a new database"
        );
        Ok(None)
    }
}

/// Loads the schedule from the store, which is set up first if it is empty, and returns the
/// service's handle and its writer. The caller must run the writer, and stop serving when the
/// writer ends.
pub async fn start(store: Arc<dyn Store>, config: &Config) -> Result<(Service, Writer)> {
    // Under the lock, so that servers that start together on an empty database agree.
    let stored = store.lock().await?;
    let earlier = store.clock_anchor().await?;
    let earlier = earlier.filter(|anchor| Some(&anchor.boot) == config.boot.as_ref());
    let unix_us = store.now_us().await?;
    let head = stored
        .clone()
        .map_or_else(|| config.first_head(unix_us), Ok)?;
    let head = config.reconcile(&head)?.unwrap_or(head);
    if let (Some(limit), None) = (head.max_channels, config.max_channels) {
        tracing::warn!(
            "the last run had --max-channels {limit}, and this one opens as many channels as it needs; give the flag again to keep the limit"
        );
    }
    let clock = Clock::start(
        &head,
        unix_us,
        config.uptime,
        earlier.map(|anchor| anchor.offset_us),
    );
    if stored.as_ref() == Some(&head) {
        store.unlock().await;
    } else {
        store.commit(&Changes::default(), &head).await?;
    }

    let empty = State::empty(config.max_channels.unwrap_or(limits::CHANNELS));
    let (state, head) = empty
        .with_providers(config.providers.clone())
        .caught_up(&*store, clock.horizon_now())
        .await
        .context("cannot load the schedule")?;
    let state = Arc::new(state);
    let finality = Finality::new(clock, config.lead, head.final_mark, store.is_shared());
    let current = Arc::new(CurrentState::new(clock, state.clone(), finality));

    let (sender, queue) = WriteQueue::new();
    let (providers_sender, providers) = watch::channel(config.providers.clone());
    let metrics = Metrics::new()?;
    let stopping = CancellationToken::new();
    let shared = SharedParts {
        current: current.clone(),
        metrics: metrics.clone(),
        max_channels: config.max_channels,
        part_size: head.part_size,
        finished_uploads: Arc::default(),
        sweeping: Arc::default(),
        limits: PageLimits {
            live: config.max_pages,
            retired: config.max_retired_pages,
        },
        store: store.clone(),
        queue: sender,
        providers: providers_sender,
        stopping: stopping.clone(),
    };
    let service = Service {
        shared: Arc::new(shared),
        caller: Caller::SERVER,
    };
    let mut writer = Writer {
        store,
        current,
        metrics,
        queue,
        stopping,
        limits: service.limits,
        max_channels: config.max_channels,
        providers,
        state,
        head,
        sampler: Sampler::default(),
        finality,
        previous_state: None,
        unlogged: Vec::new(),
        is_short_of_room: true,
        new_branch: Some(journal::random_id()),
        new_anchor: config.boot.clone().map(|boot| ClockAnchor {
            boot,
            offset_us: clock.offset_us,
        }),
    };
    // Slots are final from the first request on. If the disk is full, reads start all the same.
    writer.upkeep().await;
    Ok((service, writer))
}

/// Checks a database as a start would, runs the verifier on its schedule, and returns the loaded
/// state. An error describes the damage.
pub async fn audit(store: &dyn Store) -> Result<State> {
    store.check().await?;
    let (state, _) = State::empty(limits::CHANNELS)
        .caught_up(store, Slot(i64::MAX.cast_unsigned()))
        .await?;
    verify(
        state
            .pages_after(PageId(0))
            .map(|page| (page.id, page.window, page.leaf)),
    )?;
    Ok(state)
}
