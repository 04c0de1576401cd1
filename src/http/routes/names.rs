//! `/v1/names` and `/v1/contents`: pages and their contents by name. All but the route that puts a
//! page call the handler of the same route by id.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;

use super::{content, page_input, pages};
use crate::api::pages::{PageBody, PageWithMove, PageWithNext};
use crate::api::problem::Problem;
use crate::api::schema::Bytes;
use crate::http::app::AppState;
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::http::params::PageName;
use crate::service::{Action, Committed};

/// Register or change a page by name
///
/// Safe to repeat. A page keeps any content and metadata that you leave out, but loses a `from`, an
/// `until` or a rule that you leave out. A new window or new rules give it a successor, which has a
/// new id and stays on its channel unless `moved_from` says otherwise. An `until` that has passed
/// retires the page, and is `invalid_time` if there is no page to retire.
#[utoipa::path(put, path = "/v1/names/{*name}", tag = "pages", params(PageName),
    request_body(content = ref("#/components/schemas/PageSettings"), content_type = "application/json"),
    responses(
        (status = 201, description = "The new page", body = PageWithMove, headers(("Location" = String))),
        (status = 200, description = "The page as it is now, changed or not", body = PageWithMove),
        (status = 409, description = "`no_capacity` or `page_started`; nothing has changed"),
        (status = 422, description = "`invalid_name`, `invalid_window`, `invalid_channel`, `invalid_metadata`, `invalid_content`, `invalid_time`, `invalid_body` or `too_many_pages`"),
    ),
)]
pub(super) async fn put_page_by_name(
    State(app): AppState,
    CallerService(service): CallerService,
    PageName(name): PageName,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let bytes = page_input::read_body(&app, &headers, body).await?;
    let clock = &app.service.current.clock;
    let page = body::object(&bytes)
        .and_then(|page| page_input::check_named(&name, page, &app, clock.now_us()));
    let page = page.inspect_err(|_| app.service.metrics.count_invalid())?;
    let Committed {
        revision,
        value: (action, page),
    } = service.put_page(page).await?;
    let is_new = action == Some(Action::Added);
    let answer = PageWithMove {
        page: pages::page_body(&page, clock),
        moved_from: action.and_then(Action::moved_from).map(|channel| channel.0),
    };
    let location = is_new.then(|| pages::location(&headers, &answer.page));
    Ok(pages::change_response(
        revision,
        is_new,
        (location, Json(answer)),
    ))
}

/// Get a page and its next broadcast by name
#[utoipa::path(get, path = "/v1/names/{*name}", tag = "pages", params(PageName), responses(
    (status = 200, description = "The page that has the name now", body = PageWithNext),
    (status = 404, description = "`unknown_page`"),
))]
pub(super) async fn get_page_by_name(app: AppState, name: PageName) -> Result<Response, Problem> {
    pages::get_page(app, name.into()).await
}

/// Retire a page by name
///
/// The page stays on air through the slots that are final, and its name is free at once. So the
/// same request again is a 404, or retires a page that has taken the name since.
#[utoipa::path(delete, path = "/v1/names/{*name}", tag = "pages", params(PageName), responses(
    (status = 200, description = "The page, with its `end_slot`", body = PageBody),
    (status = 404, description = "`unknown_page`"),
))]
pub(super) async fn retire_page_by_name(
    app: AppState,
    service: CallerService,
    name: PageName,
) -> Result<Response, Problem> {
    pages::retire_page(app, service, name.into()).await
}

/// Set a page's content by name
///
/// Each change gets a new version, which is the `ETag`. The page does not move.
#[utoipa::path(put, path = "/v1/contents/{*name}", tag = "pages",
    params(
        PageName,
        ("If-Match" = Option<String>, Header, nullable = false, description = "Change only this version"),
        ("If-None-Match" = Option<String>, Header, nullable = false, description = "`*`: only if there is no content yet"),
    ),
    request_body(content = Bytes, content_type = "application/octet-stream", description = "Any media type, which is stored too"),
    responses(
        (status = 201, description = "The page, with its first content", body = PageBody, headers(("ETag" = String))),
        (status = 200, description = "The page, with a new version", body = PageBody, headers(("ETag" = String))),
        (status = 404, description = "`unknown_page`"),
        (status = 409, description = "`page_retired`: the page was retired while the request waited"),
        (status = 412, description = "`precondition_failed`; the old content stays"),
        (status = 413, description = "`too_large`: over `max_page_size`"),
    ),
)]
pub(super) async fn put_content_by_name(
    app: AppState,
    service: CallerService,
    name: PageName,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    content::put_content(app, service, name.into(), headers, body).await
}

/// Get a page's content by name
#[utoipa::path(get, path = "/v1/contents/{*name}", tag = "pages",
    params(
        PageName,
        ("If-Match" = Option<String>, Header, nullable = false),
        ("If-None-Match" = Option<String>, Header, nullable = false),
    ),
    responses(
        (status = 200, description = "The bytes, in the media type that they were stored with",
            content((Bytes = "application/octet-stream"), ("*/*")), headers(("ETag" = String))),
        (status = 304, description = "The client has this version"),
        (status = 404, description = "`unknown_page` or `no_content`"),
        (status = 412, description = "`precondition_failed`"),
    ),
)]
pub(super) async fn get_content_by_name(
    app: AppState,
    name: PageName,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    content::get_content(app, name.into(), headers).await
}
