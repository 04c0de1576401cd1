//! The slot path: what goes on air next. It reads memory alone.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::channels::{Entry, channels_after, schedule_etag};
use super::params::{self, Query, bad_parameter, bounded};
use super::problem::Problem;
use super::{App, AppState};
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Slot};
use crate::service::{Board, Clock, View};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Slot)]
pub struct SlotBody {
    pub channel: u32,
    pub slot: u64,
    #[schema(value_type = String, format = DateTime)]
    pub starts_at: Timestamp,
    /// Negative for the past. With it, a transmitter needs no synchronised clock.
    pub starts_in_us: i64,
    /// A slot that is final never gets another answer.
    #[serde(rename = "final")]
    pub is_final: bool,
    /// Null when the slot is idle.
    pub page: Option<PageRef>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct PageRef {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
}

impl From<&Page> for PageRef {
    fn from(page: &Page) -> Self {
        Self { id: page.id.0, name: page.name.as_str().into() }
    }
}

impl SlotBody {
    pub(super) fn new(view: &View, clock: &Clock, channel: ChannelId, slot: Slot) -> Self {
        Self {
            channel: channel.0,
            slot: slot.0,
            starts_at: clock.starts_at(slot).unwrap_or(Timestamp::MAX),
            starts_in_us: clock.start_us(slot).wrapping_sub(view.now_us).cast_signed(),
            is_final: slot <= view.final_through,
            page: view.state.on_air(channel, slot).map(PageRef::from),
        }
    }
}

/// The slot that is `skip` after the one a client named, if it and `count - 1` more can be written down.
pub(super) fn named_slot(clock: &Clock, name: &str, number: u64, skip: u64, count: usize) -> Result<Slot, Problem> {
    let most = clock.last_slot().0 - skip - (count as u64 - 1);
    if number > most {
        return Err(bad_parameter(format!("{name}={number} is too far in the future; ask for {most} or less")));
    }
    Ok(Slot(number + skip))
}

fn check_remembered(board: &Board, view: &View, slot: Slot) -> Result<(), Problem> {
    let oldest = board.oldest_slot(view);
    if slot < oldest {
        let detail =
            format!("slot {slot} is over {} minutes old; ask for slot {oldest} or later", limits::PAST.as_secs() / 60);
        return Err(Problem::new(StatusCode::GONE, "slot_forgotten", detail));
    }
    Ok(())
}

/// Looks the channel up, and notes that a transmitter has asked for it.
fn poll(view: &View, channel: ChannelId, peek: Option<bool>) -> Result<(), Problem> {
    let roster = params::roster(&view.state, channel)?;
    if peek != Some(true) {
        roster.activity.polled.touch(view.now_us);
    }
    Ok(())
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct NextQuery {
    /// Give the slot after this one, and not the next to start.
    pub after: Option<u64>,
    /// Hold the answer until the slot is final or about to start, for 30 s at most.
    pub wait: Option<bool>,
    /// Do not count this request as a transmitter's.
    pub peek: Option<bool>,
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
    let board = &app.service.board;
    let mut view = board.view();
    poll(&view, id, query.peek)?;
    let slot = query.after.map_or(Ok(view.next_slot()), |after| named_slot(&board.clock, "after", after, 1, 1))?;
    if query.wait == Some(true) && slot > board.due_through(&view) {
        drop(view);
        // Boxed, so that the requests that do not wait do not carry its timers.
        Box::pin(wait(&app, slot)).await?;
        view = board.view();
    }
    check_remembered(board, &view, slot)?;
    Ok(Json(SlotBody::new(&view, &board.clock, id, slot)))
}

/// What `next_slot` gives with no parameters, if the channel exists.
pub(super) fn upcoming(board: &Board, id: ChannelId) -> Option<SlotBody> {
    let view = board.view();
    poll(&view, id, None).ok()?;
    Some(SlotBody::new(&view, &board.clock, id, view.next_slot()))
}

async fn wait(app: &App, slot: Slot) -> Result<(), Problem> {
    let _place = app.streams.take()?;
    let due = tokio::time::timeout(limits::SLOT_WAIT, app.service.board.due(slot));
    app.service.stopping.run_until_cancelled(due).await;
    Ok(())
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SlotsQuery {
    /// The first slot to give. By default, the next to start.
    pub from: Option<u64>,
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub count: Option<u64>,
    /// Do not count this request as a transmitter's.
    pub peek: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SlotList {
    pub channel: u32,
    pub revision: u64,
    pub final_through: u64,
    pub slots: Vec<SlotBody>,
    /// The pages in those slots.
    pub entries: Vec<Entry>,
    /// The `ETag` of the channel's schedule, which tells when to fetch that again.
    pub schedule_etag: String,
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
    let (view, clock) = (app.service.board.view(), app.service.board.clock);
    poll(&view, id, query.peek)?;
    let from = query.from.map_or(Ok(view.next_slot()), |from| named_slot(&clock, "from", from, 0, count))?;
    check_remembered(&app.service.board, &view, from)?;
    let schedule_etag = schedule_etag(params::roster(&view.state, id)?);
    let answer = move || {
        let slots: Vec<_> = (from.0..).take(count).map(|slot| SlotBody::new(&view, &clock, id, Slot(slot))).collect();
        let pages = slots.iter().filter_map(|slot| view.state.page(PageId(slot.page.as_ref()?.id)));
        let entries =
            pages.map(|page| (page.id, page)).collect::<BTreeMap<_, _>>().into_values().map(Entry::from).collect();
        let (revision, final_through) = (view.state.revision, view.final_through.0);
        Json(SlotList { channel: id.0, revision, final_through, slots, entries, schedule_etag })
    };
    Ok(app.build(count, answer).await)
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Peek {
    /// Do not count this request as a transmitter's.
    peek: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NextSlots {
    pub revision: u64,
    pub slots: Vec<SlotBody>,
}

/// Get the next slot of every channel
#[utoipa::path(get, path = "/v1/next", tag = "slots", params(Peek), responses(
    (status = 200, description = "The slots, from one revision", body = NextSlots),
))]
pub(super) async fn next_slots(State(app): AppState, Query(query): Query<Peek>) -> Response {
    let (view, clock) = (app.service.board.view(), app.service.board.clock);
    let channels = view.state.schedule.forest.created() as usize;
    let answer = move || {
        let polled = channels_after(&view.state, 0).filter(|id| poll(&view, *id, query.peek).is_ok());
        let slots = polled.map(|id| SlotBody::new(&view, &clock, id, view.next_slot())).collect();
        Json(NextSlots { revision: view.state.revision, slots })
    };
    app.build(channels, answer).await
}
