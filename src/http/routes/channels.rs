//! `/v1/channels`: usage, activity and each channel's cyclic schedule.

use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, ETAG};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};

use crate::api::channels::{
    Activity, ActivityList, ChannelBody, ChannelList, ScheduleBody, ScheduleEntry,
};
use crate::api::problem::Problem;
use crate::http::app::AppState;
use crate::http::conditions::Conditions;
use crate::http::json::Json;
use crate::http::params::{self, Paging, Query, paginate};
use crate::http::transmitters::last_heard_us;
use crate::limits;
use crate::schedule::{ChannelId, PageId};
use crate::service::{self, Cycle, View};

/// Builds a channel's JSON summary, or a 404 if there is no such channel.
pub(super) fn channel_body(state: &service::State, id: ChannelId) -> Result<ChannelBody, Problem> {
    let channel = params::channel(state, id)?;
    let pages = params::channel_pages(state, id)?;
    Ok(ChannelBody {
        id: id.0,
        pages: pages.pages(),
        strands: pages.strands,
        files: pages.files,
        utilization: channel.used.to_f64(),
        load: channel.load.to_f64(),
        cycle_length: channel.cycle_length(limits::JSON_INTEGER),
    })
}

/// Returns the ids above `after` of all channels ever opened, including emptied ones, in order.
pub(super) fn channels_after(
    state: &service::State,
    after: u64,
) -> impl Iterator<Item = ChannelId> + use<> {
    let created = state.schedule.forest.created();
    (after.min(created.into()) as u32 + 1..=created).map(ChannelId)
}

/// List the channels
///
/// Channels are sorted by id. The list includes channels that have been emptied.
#[utoipa::path(get, path = "/v1/channels", tag = "channels", params(Paging), responses(
    (status = 200, description = "Some channels", body = ChannelList),
))]
pub(super) async fn list_channels(
    State(app): AppState,
    Query(paging): Query<Paging>,
) -> Result<Response, Problem> {
    let (after, limit) = paging.read()?;
    let state = app.service.current.view().state;
    let answer = move || {
        let channels = channels_after(&state, after).flat_map(|id| channel_body(&state, id));
        let (channels, next_cursor) = paginate(channels, limit, |channel| channel.id);
        Json(ChannelList {
            channels,
            next_cursor,
        })
    };
    Ok(app.build_response(limit, answer).await)
}

/// Get a channel
#[utoipa::path(get, path = "/v1/channels/{id}", tag = "channels", params(("id" = u32, Path, minimum = 1)), responses(
    (status = 200, description = "The channel", body = ChannelBody),
    (status = 404, description = "`unknown_channel`"),
))]
pub(super) async fn get_channel(
    State(app): AppState,
    id: ChannelId,
) -> Result<Json<ChannelBody>, Problem> {
    channel_body(&app.service.current.view().state, id).map(Json)
}

/// See when each channel was last polled or streamed
///
/// The times cover only requests to this server since it started. A transmitter that reports
/// through `/v1/changes` polls all its channels. Requests with `peek=true` do not count.
#[utoipa::path(get, path = "/v1/activity", tag = "channels", params(Paging), responses(
    (status = 200, description = "Some channels", body = ActivityList),
))]
pub(super) async fn list_activity(
    State(app): AppState,
    Query(paging): Query<Paging>,
) -> Result<Response, Problem> {
    let (after, limit) = paging.read()?;
    let state = app.service.current.view().state;
    let clock = app.service.current.clock;
    let reports = app.transmitters.reports(clock.now_us());
    let answer = move || {
        let channels = channels_after(&state, after).filter_map(|id| {
            let activity = &state.channel_pages(id)?.activity;
            let polled_us = activity.polled.get().max(last_heard_us(&reports, id.0));
            Some(Activity {
                id: id.0,
                last_polled_at: polled_us.and_then(|time_us| clock.timestamp(time_us)),
                last_streamed_at: activity
                    .streamed
                    .get()
                    .and_then(|time_us| clock.timestamp(time_us)),
            })
        });
        let (channels, next_cursor) = paginate(channels, limit, |channel| channel.id);
        Json(ActivityList {
            channels,
            next_cursor,
        })
    };
    Ok(app.build_response(limit, answer).await)
}

/// Returns the ETag of a channel's schedule: a digest of its pages, and the end of the current
/// cycle, which tells cycles of the same pages apart. The tag is weak, because `revision` and
/// `cycle_from` in the body advance while the schedule stays the same.
pub(super) fn schedule_etag(view: &View, id: ChannelId) -> Result<String, Problem> {
    let digest = params::channel_pages(&view.state, id)?.digest();
    let until = Cycle::of(&view.state, id, view.next_slot()).and_then(|cycle| cycle.until);
    let suffix = until.map(|slot| format!("-{slot}")).unwrap_or_default();
    Ok(format!("W/\"{digest:016x}{suffix}\""))
}

/// Get a channel's cyclic schedule
///
/// `entries` has the pages that have a leaf, each from its `first_slot` and up to any `end_slot`.
/// `cycle` has those that are on air from `cycle_from` to `cycle_until`. The `ETag` changes with
/// the pages, their content versions and the cycle.
#[utoipa::path(get, path = "/v1/channels/{id}/schedule", tag = "channels",
    params(("id" = u32, Path, minimum = 1), Paging, ("If-None-Match" = Option<String>, Header, nullable = false)),
    responses(
        (status = 200, description = "The schedule", body = ScheduleBody, headers(("ETag" = String))),
        (status = 304, description = "It has not changed"),
        (status = 404, description = "`unknown_channel`"),
    ),
)]
pub(super) async fn get_schedule(
    State(app): AppState,
    id: ChannelId,
    Query(paging): Query<Paging>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (after, limit) = paging.read()?;
    let view = app.service.current.view();
    let tag = schedule_etag(&view, id)?;
    let (next_slot, state) = (view.next_slot(), view.state);
    let unchanged = Conditions::of(&headers).already_has(Some(&tag));
    let headers = [(ETAG, tag), (CACHE_CONTROL, "no-cache".into())];
    if unchanged {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    let cycle_length = params::channel(&state, id)?.cycle_length(limits::JSON_INTEGER);
    let laid_out = cycle_length.filter(|length| *length <= limits::CYCLE_SLOTS);
    let work =
        limit.min(params::channel_pages(&state, id)?.pages()) + laid_out.unwrap_or(0) as usize;
    let answer = move || {
        let cycle = Cycle::of(&state, id, next_slot);
        let names = cycle.as_ref().map(|cycle| {
            let pages = cycle.lay_out().into_iter();
            pages.map(|page| Some(page?.name.as_str().into())).collect()
        });
        let entries = params::channel_pages(&state, id)?
            .after(PageId(after))
            .filter_map(|id| state.page(id))
            .map(ScheduleEntry::from);
        let (entries, next_cursor) = paginate(entries, limit, |entry| entry.id);
        let body = ScheduleBody {
            channel: id.0,
            revision: state.revision,
            cycle_length,
            cycle: names,
            cycle_from: cycle.as_ref().map(|cycle| cycle.from.0),
            cycle_until: cycle.and_then(|cycle| cycle.until).map(|slot| slot.0),
            entries,
            next_cursor,
        };
        Ok::<_, Problem>((headers, Json(body)))
    };
    Ok(app.build_response(work, answer).await)
}
