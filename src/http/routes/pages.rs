//! `/v1/pages`: registering, getting and retiring one page.

use axum::body::Body;
use axum::extract::State;
use axum::http::header::LOCATION;
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};

use super::page_input;
use crate::api::pages::{PageBody, PageRequest, PageWithNext};
use crate::api::problem::Problem;
use crate::http::app::{AppState, REVISION, forwarded_prefix};
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::http::params::PageKey;
use crate::page::Page;
use crate::service::{Clock, Committed};

/// Converts a page to its JSON form, using `clock` to give its slots as times too.
pub(super) fn page_body(page: &Page, clock: &Clock) -> PageBody {
    PageBody {
        id: page.id.0,
        name: page.name.as_str().into(),
        window: page.window.get(),
        min_period: page.rules().min_period.map(|period| period.get()),
        on_channel: page.rules().on_channel.map(|channel| channel.0),
        channel: page.leaf.channel.0,
        period: page.leaf.period.get(),
        offset: page.leaf.offset,
        first_slot: page.first_slot.0,
        first_at: clock.starts_at(page.first_slot),
        from_at: page.life.from.and_then(|slot| clock.starts_at(slot)),
        end_slot: page.life.end_slot.map(|slot| slot.0),
        end_at: page.life.end_slot.and_then(|slot| clock.starts_at(slot)),
        replaces: page.life.replaces.map(|id| id.0),
        replaced_by: page.life.replaced_by.map(|id| id.0),
        metadata: page
            .metadata
            .as_ref()
            .map(|metadata| metadata.json().to_owned()),
        content_version: page.content.version(),
        file: page.life.file.as_ref().map(|file| file.id),
    }
}

/// Builds the response to a change from the headers and body in `rest`. Adds the status, 201 if
/// `is_new` and otherwise 200, and the `Lacecast-Revision` header.
pub(super) fn change_response(revision: u64, is_new: bool, rest: impl IntoResponse) -> Response {
    let status = if is_new {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    };
    (status, [(REVISION, revision)], rest).into_response()
}

/// Returns the `Location` header for a page: its URL by id, under any prefix that a proxy has named
/// in the request's `headers`.
pub(super) fn location(headers: &HeaderMap, page: &PageBody) -> [(HeaderName, String); 1] {
    let url = format!("{}/v1/pages/{}", forwarded_prefix(headers), page.id);
    [(LOCATION, url)]
}

/// Register a page
///
/// The page gets a channel and slots that never change. The same request again gives the same page,
/// so a retry is safe.
#[utoipa::path(post, path = "/v1/pages", tag = "pages", request_body = PageRequest, responses(
    (status = 201, description = "The new page", body = PageBody, headers(("Location" = String), ("Lacecast-Revision" = u64))),
    (status = 200, description = "The page was registered already", body = PageBody),
    (status = 409, description = "`name_taken` or `no_capacity`"),
    (status = 422, description = "`invalid_name`, `invalid_window`, `invalid_channel`, `invalid_metadata`, `invalid_content`, `invalid_time`, `invalid_body` or `too_many_pages`"),
))]
pub(super) async fn register_page(
    State(app): AppState,
    CallerService(service): CallerService,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let bytes = page_input::read_body(&app, &headers, body).await?;
    let clock = &app.service.current.clock;
    let page = body::object::<PageRequest>(&bytes)
        .and_then(|page| page_input::check(page, &app, clock.now_us()));
    let page = page.inspect_err(|_| app.service.metrics.count_invalid())?;
    let Committed {
        revision,
        value: (page, is_new),
    } = service.register_one(page).await?;
    let page = page_body(&page, clock);
    Ok(change_response(
        revision,
        is_new,
        (location(&headers, &page), Json(page)),
    ))
}

/// Get a page and its next broadcast
#[utoipa::path(get, path = "/v1/pages/{id}", tag = "pages",
    params(("id" = u64, Path, minimum = 1, description = "The page's id. A name that is not a number works too, but `/v1/names/{name}` takes every name")), responses(
    (status = 200, description = "The page, retired or not", body = PageWithNext),
    (status = 404, description = "`unknown_page`"),
))]
pub(super) async fn get_page(State(app): AppState, key: PageKey) -> Result<Response, Problem> {
    let id = key.id(&app)?;
    let view = app.service.current.view();
    let clock = &app.service.current.clock;
    let page = app.service.page(&view, id).await?;
    let next = page.next_from(view.next_slot());
    let next_at = next.and_then(|slot| clock.starts_at(slot));
    Ok(Json(PageWithNext {
        page: page_body(&page, clock),
        next_slot: next.map(|slot| slot.0),
        next_at,
    })
    .into_response())
}

/// Retire a page
///
/// The page stays on air through the slots that are final, and its name is free at once. By id, it
/// is safe to repeat.
#[utoipa::path(delete, path = "/v1/pages/{id}", tag = "pages",
    params(("id" = u64, Path, minimum = 1, description = "The page's id. A name that is not a number works too, but `/v1/names/{name}` takes every name")), responses(
    (status = 200, description = "The page, with its `end_slot`", body = PageBody, headers(("Lacecast-Revision" = u64))),
    (status = 404, description = "`unknown_page`"),
    (status = 409, description = "`page_retired` if a successor has its name, or `page_is_strand`"),
))]
pub(super) async fn retire_page(
    State(app): AppState,
    CallerService(service): CallerService,
    key: PageKey,
) -> Result<Response, Problem> {
    let retired = key.change(&app, |id| service.retire(id)).await?;
    let page = page_body(&retired.value, &app.service.current.clock);
    Ok(change_response(retired.revision, false, Json(page)))
}
