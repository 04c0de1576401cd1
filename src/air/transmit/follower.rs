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

/// The least time for which the server is asked to hold a long poll; the usual time is a quarter of
/// the lead. This bound keeps an idle transmitter under ten requests a second.
const SHORTEST_HOLD_US: u64 = 105_000;
/// The most time for which the server is asked to hold a long poll.
const LONGEST_HOLD_US: u64 = 500_000;
/// The least time between two polls while changes keep coming, so that they arrive in batches.
const GATHER_TIME: Duration = Duration::from_millis(5);
/// How many changes are applied before the playout's lock is offered to the sender.
const CHANGES_PER_TURN: usize = 64;
/// The most changes that are kept back while a successor page is awaited; beyond this they are
/// applied anyway. The largest list of pages causes half as many.
const MOST_STAGED_CHANGES: usize = 4 * limits::BATCH_PAGES;

/// The options of `lacecast transmit` that decide what is sent.
pub struct TransmitterSettings {
    /// The name under which the transmitter reports to the server.
    pub name: String,
    /// The channels to send.
    pub channels: ChannelSet,
    /// How late a slot may still go out. Older slots are skipped.
    pub max_late: Duration,
    /// The id of the one FLUTE session that all files share, or `None` for a session per file.
    pub tsi: Option<u32>,
    /// The share of each channel's slots to fill, by adding extras in idle slots. `None` sends no
    /// extras.
    pub fill: Option<Share>,
    /// The key that signs pages, files and the roll, or `None` to send them unsigned.
    pub signer: Option<&'static Signer>,
    /// The function that reads this machine's clock. Simulations bring their own.
    pub uptime: Uptime,
}

/// The state that a transmitter's follower and sender threads share. Neither holds the playout's
/// lock across I/O.
pub struct Shared {
    pub playout: Mutex<Playout>,
    /// Wakes the sleeping sender thread after the follower has changed the playout.
    pub wake_sender: Condvar,
    pub file_cache: FileCache,
}

/// Keeps the playout's copy of the schedule up to date, by polling a server's change feed.
///
/// Call [`start`](Self::start) to load the first snapshot, [`run`](Self::run) to follow the
/// changes, and [`sign_off`](Self::sign_off) at shutdown. While no server answers, the last known
/// schedule stays on air.
///
/// Changes are staged before they are applied, so that no page is ended before its successor is
/// known, and a snapshot goes on air only when it is complete.
pub struct Follower<S> {
    settings: TransmitterSettings,
    servers: Servers<S>,
    pub shared: Arc<Shared>,
    /// The time at which slot 0 started.
    pub epoch: Timestamp,
    /// The duration of a slot, in microseconds.
    pub slot_us: u64,
    /// The server's lead: how many slots ahead of the present are final.
    lead_slots: u64,
    /// The place in the change feed from which to ask next: a revision and its history, or the
    /// cursor of an answer's next part.
    position: ChangesQuery,
    /// Set while a snapshot is being downloaded. The old timetable stays on air meanwhile.
    snapshot: Option<PendingSnapshot>,
    /// Received pages that are not in the timetable yet, by id: those of an incomplete snapshot, or
    /// changes that wait for a successor.
    staged: BTreeMap<u64, TimetablePage>,
    /// The highest id that a staged change names as its successor. Staged changes wait until that
    /// page has come. `u64::MAX` makes them wait for the answer's last part.
    last_successor: u64,
    /// True if the last answer left out a content that this transmitter does not have. The same
    /// changes are then requested again, with all contents.
    lacks_content: bool,
}

/// A download of the whole schedule that is in progress.
#[derive(Clone, Copy)]
struct PendingSnapshot {
    /// True if the snapshot is of the same history as the timetable on air, so that an id means the
    /// same page in both. False at startup, and after the database was restored.
    continues: bool,
}

impl<S: ChangeSource> Follower<S> {
    /// Waits until one of `sources` answers, and loads the whole schedule with its contents. Fails
    /// at once on an error that waiting cannot cure, such as a rejected token.
    pub async fn start(sources: Vec<S>, settings: TransmitterSettings) -> Result<Self> {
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
                Err(error) if !error.is_transient() => {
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

    /// Returns the address of the server that is polled next.
    pub fn server(&self) -> &str {
        self.servers.address()
    }

    /// Follows the change feed for good. Returns an error only if a server turns out to have
    /// another schedule altogether, or sends a malformed change.
    pub async fn run(&mut self) -> anyhow::Error {
        loop {
            if let Err(error) = self.poll_once().await {
                return error;
            }
        }
    }

    /// Tells the server that this transmitter is stopping, with its last counts. A failure is
    /// ignored.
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

    /// Makes one request for changes, handles the answer, and pauses until the next request is due.
    /// A failed request is not an error: the next call tries another server.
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
            // A server that is stopping answers at once, so sleep here to avoid a busy loop.
            tokio::time::sleep_until(asked + pause).await;
        }
        Ok(())
    }

    /// Builds the next request for changes, which also reports the transmitter's counts.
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

    /// Starts to download the whole schedule again, after the server has said (with status 410)
    /// that it cannot continue from this transmitter's place in the feed.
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

    /// Passes one answer of the change feed to the playout: the server's time, the changed pages,
    /// and then the last final slot. Fails if the answer is of another schedule, or is malformed.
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

    /// Stores the server's lead, and logs it if it has changed.
    fn note_lead(&mut self, lead_slots: u64) {
        if lead_slots != self.lead_slots {
            tracing::info!(
                "the lead is now {}",
                Micros(lead_slots.saturating_mul(self.slot_us))
            );
            self.lead_slots = lead_slots;
        }
    }

    /// Adds the changes of this transmitter's channels to `staged`. Stops and returns `false` at a
    /// change whose content the server left out and this transmitter does not have. `now_ms` is the
    /// server's Unix time.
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
                // Only the last part tells whether the file has another version, or has left the
                // air.
                self.last_successor = u64::MAX;
            }
            let page = TimetablePage::new(change, known, now_ms, &self.shared.file_cache)?;
            self.staged.insert(page.id, page);
        }
        Ok(true)
    }

    /// Finds the content that the server left out of a change, in the same page or in the page that
    /// it replaces. `None` if neither has that version.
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

    /// Moves the staged changes into the timetable that is on air.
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

    /// Builds a timetable from a completed snapshot, and swaps it for the one on air. The work that
    /// grows with the schedule is done without the playout's lock.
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

/// Builds a request for the changes after `position`, with this transmitter's name and channels.
fn query_for(settings: &TransmitterSettings, position: ChangesQuery) -> ChangesQuery {
    let channels = Some(&settings.channels).filter(|channels| !channels.is_all());
    ChangesQuery {
        content: Some(true),
        small_files: Some(true),
        channels: channels.map(|channels| channels.for_request().to_string()),
        transmitter: Some(settings.name.clone()),
        ..position
    }
}
