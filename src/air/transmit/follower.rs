//! Keeping the playout's copy of the schedule up to date: a snapshot, then one request at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::counts::Cause;
use super::extras::Extras;
use super::file_cache::FileCache;
use super::playout::Playout;
use super::servers::{ChangeSource, FeedAnswer, Servers};
use super::timetable::Timetable;
use super::timetable_page::TimetablePage;
use crate::air::flute::Origin;
use crate::air::signing::Signer;
use crate::api::changes::{ChangesQuery, PageChange};
use crate::api::channel_set::ChannelSet;
use crate::units::{Micros, Share};
use crate::uptime::Uptime;
use crate::{client, limits};

/// The server holds a request for a quarter of the lead, within these bounds. The lower keeps an
/// idle transmitter under ten requests a second.
const SHORTEST_HOLD_US: u64 = 105_000;
const LONGEST_HOLD_US: u64 = 500_000;
/// Changes that keep coming are gathered for this long.
const GATHER_TIME: Duration = Duration::from_millis(5);
/// How many changes are applied before the sender gets a turn.
const CHANGES_PER_TURN: usize = 64;
/// The most changes that wait for a successor. The largest list has half as many.
const MOST_STAGED_CHANGES: usize = 4 * limits::BATCH_PAGES;

pub struct Settings {
    pub name: String,
    pub channels: ChannelSet,
    pub max_late: Duration,
    /// The FLUTE session of all files, if they are to share one.
    pub tsi: Option<u32>,
    /// How full each channel is made with extras.
    pub fill: Option<Share>,
    pub signer: Option<&'static Signer>,
    pub uptime: Uptime,
}

/// What the follower and the sender share. Neither holds the lock across I/O.
pub struct Shared {
    pub playout: Mutex<Playout>,
    /// Wakes a sender that waits.
    pub wake_sender: Condvar,
    pub file_cache: FileCache,
}

pub struct Follower<S> {
    settings: Settings,
    servers: Servers<S>,
    pub shared: Arc<Shared>,
    pub epoch: Timestamp,
    pub slot_us: u64,
    lead_slots: u64,
    /// Where the copy stands: a revision and its past, or a cursor.
    position: ChangesQuery,
    /// A snapshot that is not whole yet. The old timetable stays on air meanwhile.
    snapshot: Option<PendingSnapshot>,
    /// Pages that are not in the timetable yet: a snapshot's, or changes that wait for a successor.
    staged: BTreeMap<u64, TimetablePage>,
    /// The last successor that a change has named. No page is ended before its successor is known.
    last_successor: u64,
    /// The last answer left out a content that is not here, and is to be asked for again in full.
    lacks_content: bool,
}

#[derive(Clone, Copy)]
struct PendingSnapshot {
    /// Whether the timetable on air is of the same past, so that an id means the same page in both.
    continues: bool,
}

impl<S: ChangeSource> Follower<S> {
    /// Waits for a server, and loads the whole schedule with its contents. A refusal, such as of the
    /// token, is not worth waiting out.
    pub async fn start(sources: Vec<S>, settings: Settings) -> Result<Self> {
        let mut servers = Servers::new(sources, settings.uptime);
        let query = query_for(&settings, ChangesQuery::default());
        let first = loop {
            match servers.request_changes(&query, Duration::ZERO).await {
                Ok(answer) => {
                    servers.accept(&answer.list);
                    break answer;
                }
                Err(error)
                    if matches!(error.code(), Some("unknown_route" | "invalid_parameter")) =>
                {
                    return Err(error).context(
                        "the server may be older than this transmitter; upgrade servers first",
                    );
                }
                Err(error) if !error.may_pass() => {
                    return Err(error.into());
                }
                Err(error) => servers.handle_failure(&error, "waiting for a server").await,
            }
        };
        let slot_us = first.list.slot_duration_us;
        ensure!(
            slot_us > 0,
            "{} gives a slot duration of 0",
            servers.address()
        );
        let mut playout = Playout::new(slot_us, settings.max_late, first.reading);
        playout.builder.signer = settings.signer;
        let mut follower = Self {
            settings,
            servers,
            shared: Arc::new(Shared {
                playout: Mutex::new(playout),
                wake_sender: Condvar::new(),
                file_cache: FileCache::default(),
            }),
            epoch: first.list.epoch,
            slot_us,
            lead_slots: first.list.lead_slots,
            position: ChangesQuery::default(),
            snapshot: Some(PendingSnapshot { continues: false }),
            staged: BTreeMap::new(),
            last_successor: 0,
            lacks_content: false,
        };
        follower.warn_of_missing_channels(first.list.last_channel);
        follower.handle_answer(first)?;
        while follower.snapshot.is_some() {
            follower.poll_once().await?;
        }
        Ok(follower)
    }

    fn warn_of_missing_channels(&self, last_channel: u32) {
        let channels = &self.settings.channels;
        if !channels.is_all() {
            for channel in channels.iter().filter(|channel| *channel > last_channel) {
                tracing::warn!("channel {channel} does not exist yet; waiting for it");
            }
        }
    }

    pub fn server(&self) -> &str {
        self.servers.address()
    }

    /// Ends only if the server turns out to have another broadcast altogether.
    pub async fn run(&mut self) -> anyhow::Error {
        loop {
            if let Err(error) = self.poll_once().await {
                return error;
            }
        }
    }

    /// Tells the server the last counts, if it is there.
    pub async fn sign_off(&mut self) {
        let query = ChangesQuery {
            limit: Some(1),
            stopping: Some(true),
            ..self.query()
        };
        self.servers
            .request_changes(&query, Duration::ZERO)
            .await
            .ok();
    }

    async fn poll_once(&mut self) -> Result<()> {
        let lead_us = self.lead_slots.saturating_mul(self.slot_us);
        let hold = Duration::from_micros((lead_us / 4).clamp(SHORTEST_HOLD_US, LONGEST_HOLD_US));
        let query = self.query();
        let asked = tokio::time::Instant::now();
        let answer = match self.servers.request_changes(&query, hold).await {
            Ok(answer) => answer,
            Err(error) if error.status() == Some(410) && !query.is_start() => {
                self.start_snapshot(&error);
                return Ok(());
            }
            Err(error) => {
                self.servers
                    .handle_failure(&error, "keeping the last known schedule on air")
                    .await;
                return Ok(());
            }
        };
        let is_last_part = answer.list.next_cursor.is_none();
        let pause = if answer.list.revision == query.since {
            answer.hold
        } else {
            GATHER_TIME
        };
        if self.servers.accept(&answer.list) {
            self.handle_answer(answer)?;
        }
        if is_last_part && !self.lacks_content {
            // A server that is stopping holds nothing.
            tokio::time::sleep_until(asked + pause).await;
        }
        Ok(())
    }

    fn query(&self) -> ChangesQuery {
        let counts = self.shared.playout.lock().counts.totals;
        ChangesQuery {
            skip_known: Some(self.snapshot.is_none() && !self.lacks_content),
            sent: Some(counts.sent),
            extras: Some(counts.extras),
            sent_bytes: Some(counts.sent_bytes),
            extra_bytes: Some(counts.extra_bytes),
            late_slots: Some(counts.late_slots),
            skipped_slots: Some(counts.skipped_slots),
            not_final: Some(counts.not_final),
            clock_steps: Some(counts.clock_steps),
            ..query_for(&self.settings, self.position.clone())
        }
    }

    fn start_snapshot(&mut self, refusal: &client::Error) {
        let server = self.servers.address();
        let mut continues = self.snapshot.is_none_or(|snapshot| snapshot.continues);
        if refusal.code() == Some("another_past") {
            self.shared.playout.lock().builder.final_through = None;
            continues = false;
            tracing::warn!(
                "{server} has another past, as after a restore; starting from a new snapshot"
            );
        } else {
            tracing::info!(
                "{server} no longer has the changes that were missed; starting from a new snapshot"
            );
        }
        self.snapshot = Some(PendingSnapshot { continues });
        self.staged.clear();
        self.last_successor = 0;
        self.position = ChangesQuery::default();
    }

    fn handle_answer(
        &mut self,
        FeedAnswer {
            mut list, reading, ..
        }: FeedAnswer,
    ) -> Result<()> {
        ensure!(
            list.epoch == self.epoch && list.slot_duration_us == self.slot_us,
            "{} serves another schedule, of epoch {}; restart to follow it",
            self.servers.address(),
            list.epoch
        );
        self.note_lead(list.lead_slots);
        let origin = Origin {
            broadcast: list.broadcast.unwrap_or_default(),
            epoch_us: self.epoch.as_microsecond().unsigned_abs(),
            slot_us: self.slot_us,
            tsi: self.settings.tsi,
            has_extras: self.settings.fill.is_some(),
            signer: self.settings.signer,
        };
        self.shared
            .file_cache
            .set_source(self.servers.followed(), origin);
        let channels = &self.settings.channels;
        let knows_all =
            channels.is_all() || (1..=list.last_channel).all(|id| channels.contains(id));
        if !knows_all {
            self.shared.playout.lock().builder.roll_origin = None;
        }
        let step_us = self.shared.playout.lock().set_clock(reading);
        if let Some(step_us) = step_us {
            let way = if step_us > 0 { "forward" } else { "back" };
            let seconds = step_us.unsigned_abs() as f64 / 1e6;
            tracing::warn!(
                "the server's clock stepped {way} by {seconds:.3} s; a page may wait twice its window, once"
            );
        }
        let now_ms = origin.epoch_us.saturating_add(list.now_us) / 1_000;
        let taken = self.stage_changes(std::mem::take(&mut list.changes), now_ms);
        let server = self.servers.address();
        self.lacks_content =
            !taken.with_context(|| format!("{server} does not answer like a lacecast server"))?;
        if self.lacks_content {
            return Ok(());
        }
        let last_staged = self.staged.last_key_value().map_or(0, |(id, _)| *id);
        let is_whole = list.next_cursor.is_none();
        let has_successors =
            last_staged >= self.last_successor || self.staged.len() > MOST_STAGED_CHANGES;
        match self.snapshot {
            Some(snapshot) if is_whole => self.put_on_air(snapshot),
            None if is_whole || has_successors => self.apply_staged(),
            _ => {}
        }
        let mut playout = self.shared.playout.lock();
        playout.builder.final_through = playout.builder.final_through.max(list.final_through);
        if is_whole {
            playout.builder.roll_origin =
                Some(origin).filter(|_| knows_all && list.broadcast.is_some());
            playout.builder.confirmed_ms = now_ms;
            playout.last_channel = list.last_channel;
        }
        self.shared.wake_sender.notify_one();
        self.position = list.next_query();
        Ok(())
    }

    fn note_lead(&mut self, lead_slots: u64) {
        if lead_slots != self.lead_slots {
            tracing::info!(
                "the lead is now {}",
                Micros(lead_slots.saturating_mul(self.slot_us))
            );
            self.lead_slots = lead_slots;
        }
    }

    /// Returns false, and stops, at a change whose content has been left out and is not here.
    fn stage_changes(&mut self, changes: Vec<PageChange>, now_ms: u64) -> Result<bool> {
        let skips_known = self.snapshot.is_none() && !self.lacks_content;
        for change in changes {
            if !self.settings.channels.contains(change.channel) {
                continue;
            }
            let mut known = None;
            if skips_known && change.content_version > 0 && change.content_base64.is_none() {
                known = self.known_content(&change);
                if known.is_none() {
                    return Ok(false);
                }
            }
            self.last_successor = self.last_successor.max(change.replaced_by.unwrap_or(0));
            if change.file.is_some() && change.end_slot.is_some() {
                // Only the last part tells whether the file has another version, or has left the air.
                self.last_successor = u64::MAX;
            }
            let page = TimetablePage::new(change, known, now_ms, &self.shared.file_cache)?;
            self.staged.insert(page.id, page);
        }
        Ok(true)
    }

    fn known_content(&self, change: &PageChange) -> Option<Arc<[u8]>> {
        let playout = self.shared.playout.lock();
        let ids = [change.id].into_iter().chain(change.replaces);
        ids.filter_map(|id| {
            self.staged
                .get(&id)
                .or_else(|| playout.timetable().page(id))
        })
        .find(|page| page.content_version == change.content_version)
        .and_then(|page| page.content.clone())
    }

    fn apply_staged(&mut self) {
        self.last_successor = 0;
        let mut playout = self.shared.playout.lock();
        for (index, page) in std::mem::take(&mut self.staged).into_values().enumerate() {
            playout.apply(page, (self.settings.uptime)());
            if index % CHANGES_PER_TURN == CHANGES_PER_TURN - 1 {
                MutexGuard::bump(&mut playout);
            }
        }
    }

    /// The work that grows with the schedule is done without the lock.
    fn put_on_air(&mut self, snapshot: PendingSnapshot) {
        let pages = std::mem::take(&mut self.staged);
        self.snapshot = None;
        self.last_successor = 0;
        let playout = self.shared.playout.lock();
        let position = playout.position((self.settings.uptime)());
        let known_through = playout.timetable().last_id();
        let on_air_since = playout.timetable().first_position();
        drop(playout);
        let mut missed = 0;
        if snapshot.continues {
            for page in pages.values().filter(|page| page.id > known_through) {
                missed += page.broadcasts(page.first_slot.max(on_air_since), position);
            }
        }
        let extras = self
            .settings
            .fill
            .map(|share| Extras::new(share, self.slot_us));
        let timetable = Timetable::new(pages, position, extras);

        let mut playout = self.shared.playout.lock();
        playout.counts.skip(Cause::LateChange, missed);
        let old = playout.replace(timetable, (self.settings.uptime)());
        drop(playout);
        drop(old);
    }
}

fn query_for(settings: &Settings, position: ChangesQuery) -> ChangesQuery {
    let channels = Some(&settings.channels).filter(|channels| !channels.is_all());
    ChangesQuery {
        content: Some(true),
        small_files: Some(true),
        channels: channels.map(|channels| channels.for_request().to_string()),
        transmitter: Some(settings.name.clone()),
        ..position
    }
}
