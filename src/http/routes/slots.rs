//! `/v1/channels/{id}/slots`, and the steps that it shares with the routes that poll and stream.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use jiff::Timestamp;

use super::channels::schedule_etag;
use super::transmitters::check_name;
use crate::api::channels::ScheduleEntry;
use crate::api::files::FilePart;
use crate::api::problem::Problem;
use crate::api::slots::{PageRef, SlotBody, SlotList, SlotsQuery};
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::{self, Query, bad_parameter, bounded};
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Slot};
use crate::service::{ChannelPages, Clock, CurrentState, View};

/// How many bytes of content take as long to serialize as one slot does.
pub(super) const CONTENT_BYTES_PER_ITEM: usize = 1_024;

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
pub(super) fn check_remembered(
    current: &CurrentState,
    view: &View,
    slot: Slot,
) -> Result<(), Problem> {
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
pub(super) fn record_poll(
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
