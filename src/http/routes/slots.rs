//! The routes that tell a transmitter what to send in each slot. They never touch the store.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use jiff::Timestamp;

use super::channels::{channels_after, schedule_etag};
use crate::api::channels::ScheduleEntry;
use crate::api::files::FilePart;
use crate::api::problem::Problem;
use crate::api::slots::{NextQuery, NextSlots, PageRef, Peek, SlotBody, SlotList, SlotsQuery};
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::{self, Query, bad_parameter, bounded};
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Slot};
use crate::service::{Clock, CurrentState, View};

/// Builds the JSON form of one slot of a channel: its time, whether it is final, and the page and
/// the part of a file that it carries, if any.
pub(super) fn slot_body(view: &View, clock: &Clock, channel: ChannelId, slot: Slot) -> SlotBody {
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
        page: page.map(PageRef::from),
        file: page.and_then(part),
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

/// Records that a transmitter has just polled `channel`, unless the request has `peek=true`. Fails
/// with a 404 if there is no such channel.
fn record_poll(view: &View, channel: ChannelId, peek: Option<bool>) -> Result<(), Problem> {
    let channel_pages = params::channel_pages(&view.state, channel)?;
    if peek != Some(true) {
        channel_pages.activity.polled.touch(view.now_us);
    }
    Ok(())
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
) -> Result<Json<SlotBody>, Problem> {
    let current = &app.service.current;
    let mut view = current.view();
    record_poll(&view, id, query.peek)?;
    let slot = query.after.map_or(Ok(view.next_slot()), |after| {
        named_slot(&current.clock, "after", after, 1, 1)
    })?;
    if query.wait == Some(true) && slot > current.due_through(&view) {
        drop(view);
        // Boxed, so that the requests that do not wait do not carry its timers.
        Box::pin(wait_until_due(&app, slot)).await?;
        view = current.view();
    }
    check_remembered(current, &view, slot)?;
    Ok(Json(slot_body(&view, &current.clock, id, slot)))
}

/// Waits until `slot` is final or about to start, `SLOT_WAIT` has passed, or the service stops.
/// Fails with a 429 if the quota of streams is full.
async fn wait_until_due(app: &App, slot: Slot) -> Result<(), Problem> {
    let _permit = app.streams.try_acquire()?;
    let due = tokio::time::timeout(limits::SLOT_WAIT, app.service.current.due(slot));
    app.service.stopping.run_until_cancelled(due).await;
    Ok(())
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
    record_poll(&view, id, query.peek)?;
    let from = query.from.map_or(Ok(view.next_slot()), |from| {
        named_slot(&clock, "from", from, 0, count)
    })?;
    check_remembered(&app.service.current, &view, from)?;
    let schedule_etag = schedule_etag(&view, id)?;
    let answer = move || {
        let slots: Vec<_> = (from.0..)
            .take(count)
            .map(|slot| slot_body(&view, &clock, id, Slot(slot)))
            .collect();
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
    Ok(app.build_response(count, answer).await)
}

/// Get the next slot of every channel
#[utoipa::path(get, path = "/v1/next", tag = "slots", params(Peek), responses(
    (status = 200, description = "The slots, from one revision", body = NextSlots),
))]
pub(super) async fn next_slots(State(app): AppState, Query(query): Query<Peek>) -> Response {
    let view = app.service.current.view();
    let clock = app.service.current.clock;
    let channels = view.state.schedule.forest.created() as usize;
    let answer = move || {
        let polled =
            channels_after(&view.state, 0).filter(|id| record_poll(&view, *id, query.peek).is_ok());
        let slots = polled
            .map(|id| slot_body(&view, &clock, id, view.next_slot()))
            .collect();
        Json(NextSlots {
            revision: view.state.revision,
            slots,
        })
    };
    app.build_response(channels, answer).await
}
