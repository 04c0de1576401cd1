//! The routes that tell a transmitter what to send in each slot. They touch the store only for
//! contents that are asked for and not in the cache.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use jiff::Timestamp;
use tokio::sync::SemaphorePermit;

use super::channels::{channels_after, schedule_etag};
use super::transmitters::check_name;
use crate::api::channels::ScheduleEntry;
use crate::api::files::FilePart;
use crate::api::problem::Problem;
use crate::api::slots::{NextQuery, NextSlots, PageRef, SlotBody, SlotList, SlotsQuery};
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::{self, Query, bad_parameter, bounded};
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Slot};
use crate::service::{ChannelPages, Clock, CurrentState, View};
use crate::units::Micros;

/// How many bytes of content take as long to serialize as one slot does.
const CONTENT_BYTES_PER_ITEM: usize = 1_024;
/// A poll that waits may do this many times the work of another request on the request's own
/// thread. In the background it would queue behind long lists, and be late.
const WAITING_POLL_ALLOWANCE: usize = 16;

/// Builds the JSON form of one slot of a channel: its time, whether it is final, and the page and
/// the part of a file that it carries, if any. With `with_content`, the page awaits its content,
/// which `ContentCache::fill` adds.
pub(super) fn slot_body(
    view: &View,
    clock: &Clock,
    channel: ChannelId,
    slot: Slot,
    with_content: bool,
) -> SlotBody {
    let page = view.state.on_air(channel, slot);
    let part = |page: &Page| {
        let file = page.life.file.as_ref()?;
        Some(Box::new(FilePart::new(
            file,
            file.broadcast(page.leaf, slot),
        )))
    };
    SlotBody {
        channel: channel.0,
        slot: slot.0,
        starts_at: clock.starts_at(slot).unwrap_or(Timestamp::MAX),
        starts_in_us: clock.start_us(slot).wrapping_sub(view.now_us).cast_signed(),
        is_final: slot <= view.final_through,
        page: page.map(|page| match with_content {
            true => PageRef::awaiting_content(page, view.state.last_successor(page)),
            false => page.into(),
        }),
        file: page.and_then(part),
        due: None,
    }
}

/// Returns the slot `number + skip`, where `number` came in the client's parameter `name`. Fails
/// with a 422 if a run of `count` slots from there would pass the clock's last slot.
pub(super) fn named_slot(
    clock: &Clock,
    name: &str,
    number: u64,
    skip: u64,
    count: usize,
) -> Result<Slot, Problem> {
    let most = clock.last_slot().0 - skip - (count as u64 - 1);
    if number > most {
        return Err(bad_parameter(format!(
            "{name}={number} is too far in the future; ask for {most} or less"
        )));
    }
    Ok(Slot(number + skip))
}

/// Fails with a 410 if `slot` is so far in the past that the server no longer knows its page.
fn check_remembered(current: &CurrentState, view: &View, slot: Slot) -> Result<(), Problem> {
    let oldest = current.oldest_slot(view);
    if slot < oldest {
        let detail = format!(
            "slot {slot} is over {} minutes old; ask for slot {oldest} or later",
            limits::PAST.as_secs() / 60
        );
        return Err(Problem::new(StatusCode::GONE, "slot_forgotten", detail));
    }
    Ok(())
}

/// Records that a transmitter has just polled a channel, given with its pages, or every channel if
/// that is `None`. Call this last, since a request that is refused is no sign that anything is
/// sent. Nothing is recorded with `peek=true`. Fails if the name is not valid.
fn record_poll(
    app: &App,
    view: &View,
    channel: Option<(ChannelId, &ChannelPages)>,
    peek: Option<bool>,
    transmitter: Option<&str>,
) -> Result<(), Problem> {
    let name = transmitter.map(check_name).transpose()?;
    if peek == Some(true) {
        return Ok(());
    }
    match name {
        Some(_) => app.service.current.record_transmitter(),
        None => app.service.current.record_unnamed_poll(),
    }
    if let Some((_, pages)) = channel {
        pages.activity.polled.touch(view.now_us);
    }
    if let Some(name) = name {
        app.transmitters
            .record_poll(name, channel.map(|(id, _)| id), view.now_us);
    }
    Ok(())
}

/// A request to either `next` route, checked.
#[derive(Clone, Copy)]
struct Poll {
    /// The polled channel. `None` means all channels.
    channel: Option<ChannelId>,
    slot: Slot,
    with_content: bool,
    waits: bool,
    /// The time on the slot clock before which `ahead` holds the answer; 0 without `ahead`.
    not_before_us: u64,
}

impl Poll {
    /// Checks and records a poll, and waits if it asks to. Returns the poll and the view to answer
    /// it from.
    async fn start(
        app: &App,
        channel: Option<ChannelId>,
        query: &NextQuery,
    ) -> Result<(Self, View), Problem> {
        let current = &app.service.current;
        let mut view = current.view();
        let polled = match channel {
            Some(id) => Some((id, params::channel_pages(&view.state, id)?)),
            None => None,
        };
        let slot = query.after.map_or(Ok(view.next_slot()), |after| {
            named_slot(&current.clock, "after", after, 1, 1)
        })?;
        let poll = Self {
            channel,
            slot,
            with_content: query.content == Some(true),
            waits: query.wait == Some(true),
            not_before_us: ahead_us(query)?.map_or(0, |ahead_us| {
                current.clock.start_us(slot).saturating_sub(ahead_us)
            }),
        };
        check_remembered(current, &view, slot)?;
        let must_wait = poll.due(current, &view) == Some(false);
        let _permit = must_wait.then(|| app.streams.try_acquire()).transpose()?;
        record_poll(app, &view, polled, query.peek, query.transmitter.as_deref())?;
        if must_wait {
            drop(view);
            // Boxed, so that the requests that do not wait do not carry its timers.
            Box::pin(poll.wait(app)).await;
            view = current.view();
        }
        Ok((poll, view))
    }

    /// How many items of work this poll counts as, if it handles `items`.
    fn work(self, items: usize) -> usize {
        if self.waits {
            items / WAITING_POLL_ALLOWANCE
        } else {
            items
        }
    }

    /// The answer's `due`: whether the slot is final or about to start, and `ahead` no longer holds
    /// it back. `None` if the poll does not wait.
    fn due(self, current: &CurrentState, view: &View) -> Option<bool> {
        self.waits
            .then(|| self.slot <= current.due_through(view) && view.now_us >= self.not_before_us)
    }

    /// Waits until the slot is due, `SLOT_WAIT` has passed, or the service stops.
    async fn wait(self, app: &App) {
        let current = &app.service.current;
        let time_left =
            || Duration::from_micros(self.not_before_us.saturating_sub(current.clock.now_us()));
        let due = async {
            let view = current.due(self.slot).await;
            if self.with_content && !time_left().is_zero() {
                // The slot's pages are known by now, so their contents can be in the cache in time.
                let (mut slots, _permit) = self.slots(app, view, false).await;
                let filling = app.contents.fill(&mut slots, true);
                tokio::time::timeout(time_left(), filling).await.ok();
            } else {
                drop(view);
            }
            // The slot clock and tokio's are not the same clock, so one sleep may fall short.
            while !time_left().is_zero() {
                tokio::time::sleep(time_left()).await;
            }
        };
        let due = tokio::time::timeout(limits::SLOT_WAIT, due);
        app.service.stopping.run_until_cancelled(due).await;
    }

    /// The slot on each polled channel, with any content still to be added, and the permit to hold
    /// that list in memory. With `records`, each of those channels counts as polled.
    async fn slots(
        self,
        app: &App,
        view: View,
        records: bool,
    ) -> (Vec<SlotBody>, Option<SemaphorePermit<'_>>) {
        let clock = app.service.current.clock;
        if let Some(id) = self.channel {
            return (
                vec![slot_body(&view, &clock, id, self.slot, self.with_content)],
                None,
            );
        }
        let work = self.work(view.state.schedule.forest.created() as usize);
        let build = move || {
            let body = |id| {
                if records && let Some(pages) = view.state.channel_pages(id) {
                    pages.activity.polled.touch(view.now_us);
                }
                slot_body(&view, &clock, id, self.slot, self.with_content)
            };
            channels_after(&view.state, 0).map(body).collect()
        };
        let permit = app.admit_slots(work).await;
        (app.build(work, build).await, permit)
    }

    /// Adds the contents to the poll's slots, if it asks for them. Returns how many bytes they
    /// have.
    async fn add_contents(self, app: &App, slots: &mut [SlotBody]) -> usize {
        if !self.with_content {
            return 0;
        }
        // Boxed, so that the future of a poll without contents stays small.
        Box::pin(app.contents.fill(slots, self.waits)).await.bytes
    }
}

/// Parses a poll's `ahead` into microseconds. Fails if it is given without `wait=true`.
fn ahead_us(query: &NextQuery) -> Result<Option<u64>, Problem> {
    match query.ahead.as_deref().map(str::parse) {
        None => Ok(None),
        Some(Err(why)) => Err(bad_parameter(format!("ahead {why}"))),
        Some(Ok(Micros(ahead_us))) if query.wait == Some(true) => Ok(Some(ahead_us)),
        Some(Ok(_)) => Err(bad_parameter(
            "ahead says how long to hold the answer; add wait=true, or leave it out".into(),
        )),
    }
}

/// Get a channel's next slot
#[utoipa::path(get, path = "/v1/channels/{id}/next", tag = "slots", params(("id" = u32, Path, minimum = 1), NextQuery), responses(
    (status = 200, description = "The slot", body = SlotBody),
    (status = 404, description = "`unknown_channel`"),
    (status = 410, description = "`slot_forgotten`"),
))]
pub(super) async fn next_slot(
    State(app): AppState,
    id: ChannelId,
    Query(query): Query<NextQuery>,
) -> Result<Response, Problem> {
    let current = &app.service.current;
    let (poll, view) = Poll::start(&app, Some(id), &query).await?;
    let mut body = slot_body(&view, &current.clock, id, poll.slot, poll.with_content);
    body.due = poll.due(current, &view);
    drop(view);
    let bytes = poll
        .add_contents(&app, std::slice::from_mut(&mut body))
        .await;
    Ok(Json(body).with_room_for(bytes))
}

/// Get the next slot of every channel
///
/// With `wait=true`, `content=true` and the last answer's `slot` as `after`, this is all that a
/// transmitter needs. It answers even when there is no channel.
#[utoipa::path(get, path = "/v1/next", tag = "slots", params(NextQuery), responses(
    (status = 200, description = "The slots, from one revision", body = NextSlots),
    (status = 410, description = "`slot_forgotten`"),
))]
pub(super) async fn next_slots(
    State(app): AppState,
    Query(query): Query<NextQuery>,
) -> Result<Response, Problem> {
    let (poll, view) = Poll::start(&app, None, &query).await?;
    let (revision, due) = (view.state.revision, poll.due(&app.service.current, &view));
    let (slots, _permit) = poll.slots(&app, view, query.peek != Some(true)).await;
    let mut answer = NextSlots {
        revision,
        slot: poll.slot.0,
        slots,
        due,
    };
    let bytes = poll.add_contents(&app, &mut answer.slots).await;
    let work = poll.work(answer.slots.len() + bytes / CONTENT_BYTES_PER_ITEM);
    Ok(app
        .build_response(work, move || Json(answer).with_room_for(bytes))
        .await)
}

/// Get a run of a channel's slots
///
/// Past slots stay answerable for 10 minutes.
#[utoipa::path(get, path = "/v1/channels/{id}/slots", tag = "slots", params(("id" = u32, Path, minimum = 1), SlotsQuery), responses(
    (status = 200, description = "The slots, from one revision", body = SlotList),
    (status = 404, description = "`unknown_channel`"),
    (status = 410, description = "`slot_forgotten`"),
))]
pub(super) async fn list_slots(
    State(app): AppState,
    id: ChannelId,
    Query(query): Query<SlotsQuery>,
) -> Result<Response, Problem> {
    let count = bounded("count", query.count, limits::DEFAULT_LIST, limits::LIST)?;
    let view = app.service.current.view();
    let clock = app.service.current.clock;
    let pages = params::channel_pages(&view.state, id)?;
    let from = query.from.map_or(Ok(view.next_slot()), |from| {
        named_slot(&clock, "from", from, 0, count)
    })?;
    check_remembered(&app.service.current, &view, from)?;
    record_poll(
        &app,
        &view,
        Some((id, pages)),
        query.peek,
        query.transmitter.as_deref(),
    )?;
    let schedule_etag = schedule_etag(&view, id)?;
    let with_content = query.content == Some(true);
    let list = move || {
        let body = |slot| slot_body(&view, &clock, id, Slot(slot), with_content);
        ((from.0..).take(count).map(body).collect::<Vec<_>>(), view)
    };
    let _permit = app.admit_slots(count).await;
    let (mut slots, view) = app.build(count, list).await;
    let mut work = count;
    if with_content {
        let filled = app.contents.fill(&mut slots, false).await;
        slots.truncate(filled.slots);
        work += filled.bytes / CONTENT_BYTES_PER_ITEM;
    }
    let answer = move || {
        let pages = slots
            .iter()
            .filter_map(|slot| view.state.page(PageId(slot.page.as_ref()?.id)));
        let entries = pages
            .map(|page| (page.id, page))
            .collect::<BTreeMap<_, _>>()
            .into_values()
            .map(ScheduleEntry::from)
            .collect();
        let revision = view.state.revision;
        let final_through = view.final_through.0;
        Json(SlotList {
            channel: id.0,
            revision,
            final_through,
            slots,
            entries,
            schedule_etag,
        })
    };
    Ok(app.build_response(work, answer).await)
}
