//! The two `next` routes, with which a transmitter polls for the coming slot of one channel or of
//! all. They touch the store only for contents that are asked for and not in the cache.

use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use tokio::sync::SemaphorePermit;

use super::channels::channels_after;
use super::slots::{CONTENT_BYTES_PER_ITEM, check_remembered, named_slot, record_poll, slot_body};
use crate::api::problem::Problem;
use crate::api::slots::{NextQuery, NextSlots, SlotBody};
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::{self, Query, bad_parameter};
use crate::limits;
use crate::schedule::{ChannelId, Slot};
use crate::service::{CurrentState, View};
use crate::units::Micros;

/// A poll that waits may do this many times the work of another request on the request's own
/// thread. In the background it would queue behind long lists, and be late.
const WAITING_POLL_ALLOWANCE: usize = 16;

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
