//! `/v1/changes`: a snapshot of the schedule, and what has changed since.

use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::transmitters::record_report;
use crate::api::changes::{ChangeList, ChangesQuery, PageChange};
use crate::api::channel_set::ChannelSet;
use crate::api::problem::Problem;
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::{Query, bad_parameter, bounded};
use crate::limits;
use crate::service::View;
use crate::service::feed::{self, Feed, FeedSelection, Position};
use crate::text::quoted;
use crate::units::Micros;

/// Follow the schedule
///
/// Ask with no `since` for a snapshot, and from then on with the `revision` and `past` of the last
/// answer. Either may come in several parts: follow `next_cursor` until it is null. Pages never
/// move, so such a copy tells every slot.
#[utoipa::path(get, path = "/v1/changes", tag = "slots", params(ChangesQuery), responses(
    (status = 200, description = "Some changes, and the server's time", body = ChangeList),
    (status = 410, description = "`changes_forgotten` or `another_past`: start from a snapshot again"),
))]
pub(super) async fn list_changes(
    State(app): AppState,
    Query(query): Query<ChangesQuery>,
) -> Result<Response, Problem> {
    let clock = app.service.current.clock;
    let asked_us = clock.now_us();
    let wait = read_wait(query.wait.as_deref())?;
    let channels = match &query.channels {
        Some(text) => text.parse().map_err(bad_parameter)?,
        None => ChannelSet::all(),
    };
    let selection = FeedSelection {
        pages: &|page| channels.contains(page.leaf.channel.0),
        with_content: query.content == Some(true),
        skips_known: query.skip_known == Some(true),
        with_small_files: query.small_files == Some(true),
        limit: bounded("limit", query.limit, limits::LIST, limits::LIST)?,
    };
    record_report(&app, &query, &channels)?;

    let from = position(&app, &query).await?;
    let is_up_to_date =
        |view: &View| query.cursor.is_none() && query.since == Some(view.state.revision);
    if !wait.is_zero() && is_up_to_date(&app.service.current.view()) {
        wait_for_change(&app, from.seen(), wait).await?;
    }
    // Only a few parts are built at once, since contents take memory. An empty part needs no
    // permit.
    let mut view = app.service.current.view();
    let mut _permit = None;
    if !is_up_to_date(&view) {
        drop(view);
        _permit = Some(app.feed_parts.acquire().await);
        view = app.service.current.view();
    }
    let part = Feed(&app.service).changes(&view, from, &selection).await?;

    let now_us = clock.now_us();
    let state = &view.state;
    let is_last = part.rest.is_none();
    let mut list = ChangeList {
        changes: Vec::new(),
        next_cursor: part.rest.map(|rest| rest.to_string()),
        revision: is_last.then_some(state.revision),
        past: format!("{:x}", state.journal.branch_of(state.revision)),
        final_through: is_last.then_some(view.final_through.0),
        epoch: clock.timestamp(0).unwrap_or_default(),
        broadcast: state.broadcast,
        slot_duration_us: clock.slot_duration.micros(),
        lead_slots: app.service.current.lead,
        last_channel: state.schedule.forest.created(),
        now_us,
        held_us: now_us - asked_us,
    };
    let bytes: usize = part.changes.iter().map(feed::FeedItem::bytes).sum();
    let work = part.changes.len() + bytes / 200;
    let answer = move || {
        list.changes = part.changes.into_iter().map(change_body).collect();
        Json(list)
    };
    Ok(app.build_response(work, answer).await)
}

/// Parses the `wait` parameter, which is `true`, `false` or a duration, into how long the request
/// may wait for a change. The result is at most `SLOT_WAIT`.
fn read_wait(text: Option<&str>) -> Result<Duration, Problem> {
    match text {
        None | Some("false") => Ok(Duration::ZERO),
        Some("true") => Ok(limits::SLOT_WAIT),
        Some(text) => match text.parse::<Micros>() {
            Ok(wait) => Ok(limits::SLOT_WAIT.min(wait.into())),
            Err(_) => Err(bad_parameter(format!(
                "wait={} is not valid; write true, or a duration such as 250ms",
                quoted(text)
            ))),
        },
    }
}

/// Works out where in the change feed the client's copy stands, from its `cursor`, or its `since`
/// and `past`. Fails if that position is not in this service's history, as after a restore.
async fn position(app: &App, query: &ChangesQuery) -> Result<Position, Problem> {
    let service = &app.service;
    let not_as_it_came = |name: &str, text: &str| {
        bad_parameter(format!(
            "{name} {} is not valid; pass it as it came",
            quoted(text)
        ))
    };
    let position = match (&query.cursor, query.since) {
        (Some(cursor), _) => {
            let position: Position = cursor
                .parse()
                .map_err(|()| not_as_it_came("cursor", cursor))?;
            Feed(service).catch_up_with(position.seen()).await?;
            position
        }
        (None, Some(since @ 1..)) => {
            let read = |past: &str| {
                u64::from_str_radix(past, 16).map_err(|_| not_as_it_came("past", past))
            };
            let past = query.past.as_deref().map(read).transpose()?;
            Feed(service).catch_up_with(since).await?;
            Position::at(&service.current.view().state, since, past)
        }
        (None, _) => Position::start(&service.current.view().state),
    };
    Feed(service).check_branch(&service.current.view().state, position)?;
    Ok(position)
}

/// Waits until there is a revision after `revision`, `wait` has passed, or the service stops. A
/// long wait needs a permit from the quota of streams, and fails with a 429 without one.
async fn wait_for_change(app: &App, revision: u64, wait: Duration) -> Result<(), Problem> {
    // A short wait needs no permit, so that transmitters keep working when streams fill the quota.
    let _permit = if wait > limits::SHORT_WAIT {
        Some(app.streams.try_acquire()?)
    } else {
        None
    };
    let changed = tokio::time::timeout(wait, app.service.current.reached(revision + 1));
    app.service.stopping.run_until_cancelled(changed).await;
    Ok(())
}

/// Converts an item of the service's change feed to its JSON form.
fn change_body(change: feed::FeedItem) -> PageChange {
    let page = change.page;
    PageChange {
        id: page.id.0,
        name: page.name.as_str().into(),
        window: page.window.get(),
        min_period: page.rules().min_period.map(|period| period.get()),
        on_channel: page.rules().on_channel.map(|channel| channel.0),
        channel: page.leaf.channel.0,
        period: page.leaf.period.get(),
        offset: page.leaf.offset,
        first_slot: page.first_slot.0,
        end_slot: page.life.end_slot.map(|slot| slot.0),
        replaces: page.life.replaces.map(|id| id.0),
        replaced_by: page.life.replaced_by.map(|id| id.0),
        file: page.life.file.as_deref().map(|file| Box::new(file.into())),
        content_version: change
            .content
            .as_ref()
            .map_or(page.content.version(), |content| content.version),
        content_base64: change
            .content
            .map(|content| BASE64_STANDARD.encode(content.bytes)),
        file_base64: change.file_bytes.map(|bytes| BASE64_STANDARD.encode(bytes)),
    }
}
