//! `/v1/pages/{id}/content`: the bytes that go on air.

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};

use super::page_input;
use super::pages::{change_response, page_body};
use crate::api::pages::PageBody;
use crate::api::problem::Problem;
use crate::api::schema::Bytes;
use crate::http::app::AppState;
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::conditions::Conditions;
use crate::http::json::Json;
use crate::http::params::PageKey;
use crate::page::Content;
use crate::service::Rejection;

/// Returns the ETag of a version of a page's content, or `None` for version 0, which is no content.
fn etag(version: u64) -> Option<String> {
    (version > 0).then(|| format!("\"{version}\""))
}

/// Returns the headers for serving bytes that a client uploaded: the ETag, no caching without a
/// check, and a sandbox that gives HTML or SVG an origin of its own and no scripts.
pub(super) fn stored_content_headers(etag: String) -> [(HeaderName, String); 4] {
    [
        (ETAG, etag),
        (CACHE_CONTROL, "no-cache".into()),
        (
            CONTENT_SECURITY_POLICY,
            "sandbox; default-src 'none'".into(),
        ),
        (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
    ]
}

/// Set a page's content
///
/// Each change gets a new version, which is the `ETag`. The page does not move.
#[utoipa::path(put, path = "/v1/pages/{id}/content", tag = "pages",
    params(
        ("id" = u64, Path, minimum = 1, description = "The page's id. A name that is not a number works too, but `/v1/contents/{name}` takes every name"),
        ("If-Match" = Option<String>, Header, nullable = false, description = "Change only this version"),
        ("If-None-Match" = Option<String>, Header, nullable = false, description = "`*`: only if there is no content yet"),
    ),
    request_body(content = Bytes, content_type = "application/octet-stream", description = "Any media type, which is stored too"),
    responses(
        (status = 201, description = "The page, with its first content", body = PageBody, headers(("ETag" = String))),
        (status = 200, description = "The page, with a new version", body = PageBody, headers(("ETag" = String))),
        (status = 404, description = "`unknown_page`"),
        (status = 409, description = "`page_retired`"),
        (status = 412, description = "`precondition_failed`; the old content stays"),
        (status = 413, description = "`too_large`: over `max_page_size`"),
    ),
)]
pub async fn put_content(
    State(app): AppState,
    CallerService(service): CallerService,
    key: PageKey,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let media_type = page_input::media_type(
        "Content-Type",
        headers.get(CONTENT_TYPE).map(|value| value.as_bytes()),
    )?;
    let bytes = body::read(
        &headers,
        body,
        app.config.max_page_size,
        "shorten the content, raise max_page_size, or send it as a file with lacecast publish",
    )
    .await?;
    let content = Content {
        version: 0,
        media_type,
        bytes,
    };
    let put = |id| {
        let conditions = Conditions::of(&headers);
        let condition = move |version| conditions.allow_change(etag(version).as_deref());
        service.put_content(id, content.clone(), Box::new(condition))
    };
    let stored = key.change(&app, put).await?;
    let page = page_body(&stored.value, &app.service.current.clock);
    Ok(change_response(
        stored.revision,
        page.content_version == 1,
        (
            etag(page.content_version).map(|tag| [(ETAG, tag)]),
            Json(page),
        ),
    ))
}

/// Get a page's content
#[utoipa::path(get, path = "/v1/pages/{id}/content", tag = "pages",
    params(
        ("id" = u64, Path, minimum = 1, description = "The page's id. A name that is not a number works too, but `/v1/contents/{name}` takes every name"),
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
pub async fn get_content(
    State(app): AppState,
    key: PageKey,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let id = key.id(&app)?;
    let missing = || {
        Problem::not_found("no_content", format!("page {id} has no content"))
            .with_cure("PUT some to this address", None)
    };
    let content = app.service.content(id).await?.ok_or_else(missing)?;
    let conditions = Conditions::of(&headers);
    let tag = etag(content.version).unwrap_or_default();
    if !conditions.matches(Some(&tag)) {
        return Err(Rejection::Stale(content.version).into());
    }
    let headers = stored_content_headers(tag.clone());
    if conditions.already_has(Some(&tag)) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    Ok((headers, [(CONTENT_TYPE, content.media_type)], content.bytes).into_response())
}
