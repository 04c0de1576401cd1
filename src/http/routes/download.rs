//! `GET /v1/files/{path}`: a file's bytes, whole or a range, read as the client takes them.

use std::ops::Range;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE, RANGE,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use super::content::stored_content_headers;
use crate::api::files::GetFileQuery;
use crate::api::problem::Problem;
use crate::api::schema;
use crate::file::{File, FilePath, PIECE_BYTES};
use crate::http::app::{App, AppState};
use crate::http::conditions::Conditions;
use crate::http::params::Query;
use crate::schedule::PageId;
use crate::service::Rejection;

/// Get a file's bytes
///
/// A download that outlasts its version by a few seconds is cut off.
#[utoipa::path(get, path = "/v1/files/{*path}", tag = "files",
    params(
        ("path" = String, Path),
        GetFileQuery,
        ("Range" = Option<String>, Header, nullable = false, description = "One range of bytes"),
        ("If-None-Match" = Option<String>, Header, nullable = false),
    ),
    responses(
        (status = 200, description = "The bytes, in the media type that they were stored with", body = schema::Bytes,
            content_type = "application/octet-stream", headers(("ETag" = String))),
        (status = 206, description = "The range", body = schema::Bytes, content_type = "application/octet-stream"),
        (status = 304, description = "The client has these bytes"),
        (status = 404, description = "`unknown_file`"),
        (status = 410, description = "`version_gone`"),
        (status = 416, description = "`bad_range`"),
    ),
)]
pub(super) async fn get_file(
    State(app): AppState,
    path: FilePath,
    Query(query): Query<GetFileQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let file = find(&app, path, query.page).await?;
    let stored = match query.as_sent {
        Some(true) => file.as_sent(),
        _ => file.original(),
    };
    let (tag, size, first_piece) = (
        format!("\"{}\"", stored.sha256),
        stored.size,
        stored.first_piece,
    );
    let conditions = Conditions::of(&headers);
    if !conditions.matches(Some(&tag)) {
        return Err(Rejection::StaleFile.into());
    }
    if conditions.already_has(Some(&tag)) {
        return Ok((StatusCode::NOT_MODIFIED, stored_content_headers(tag)).into_response());
    }

    let may_be_part = headers.get(IF_RANGE).is_none_or(|known| *known == tag);
    let asked = headers
        .get(RANGE)
        .filter(|_| may_be_part)
        .and_then(|range| read_range(range.to_str().ok()?, size));
    let (status, content_range) = match &asked {
        None => (StatusCode::OK, None),
        Some(range) if range.is_empty() => {
            let detail = format!("the range lies beyond the file's {size} bytes");
            let problem = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, "bad_range", detail);
            return Ok(([(CONTENT_RANGE, format!("bytes */{size}"))], problem).into_response());
        }
        Some(range) => (
            StatusCode::PARTIAL_CONTENT,
            Some([(
                CONTENT_RANGE,
                format!("bytes {}-{}/{size}", range.start, range.end - 1),
            )]),
        ),
    };
    let range = asked.unwrap_or(0..size);
    let described = [
        (CONTENT_TYPE, file.media_type.clone()),
        (CONTENT_LENGTH, (range.end - range.start).to_string()),
        (ACCEPT_RANGES, "bytes".into()),
    ];
    let body = stream_bytes(app, file, first_piece, range).await?;
    Ok((
        status,
        stored_content_headers(tag),
        described,
        content_range,
        body,
    )
        .into_response())
}

/// Finds the version of a file to download: the one on air at `path` or, if `strand` gives a page's
/// id, the version at `path` that this page carries.
async fn find(app: &App, path: FilePath, strand: Option<u64>) -> Result<Arc<File>, Rejection> {
    let Some(id) = strand else {
        return app.service.file(&path);
    };
    let page = app
        .service
        .page(&app.service.current.view(), PageId(id))
        .await?;
    let file = page.life.file.clone().filter(|file| file.path == path);
    file.ok_or(Rejection::UnknownFile(path))
}

/// Parses a `Range` header for a file of `size` bytes. An empty range lies beyond the file. Returns
/// `None` for anything but one valid range, and the whole file is then sent (RFC 9110, section
/// 14.2).
fn read_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        return Some(size.saturating_sub(last.parse().ok()?)..size);
    }
    let first: u64 = first.parse().ok()?;
    let last = if last.is_empty() {
        u64::MAX
    } else {
        last.parse().ok()?
    };
    (first <= last).then(|| first..size.min(last.saturating_add(1)))
}

/// Returns a body that reads `range` of a file from the store a piece at a time, under the quota of
/// downloads. The first piece is read at once, so that a failure there can still be an error
/// response.
async fn stream_bytes(
    app: Arc<App>,
    file: Arc<File>,
    first_piece: u32,
    range: Range<u64>,
) -> Result<Body, Problem> {
    const PIECE: u64 = PIECE_BYTES as u64;
    let permit = app.downloads.try_acquire()?;
    let numbers = range.start / PIECE..range.end.div_ceil(PIECE);
    let pieces = stream::iter(numbers).then(move |number| {
        let _held = &permit;
        let (app, file, range) = (app.clone(), file.clone(), range.clone());
        async move {
            let piece = Bytes::from(
                app.service
                    .piece(&file, first_piece + number as u32)
                    .await?,
            );
            let within =
                |offset: u64| (offset.saturating_sub(number * PIECE) as usize).min(piece.len());
            Ok::<_, Rejection>(piece.slice(within(range.start)..within(range.end)))
        }
    });
    let mut pieces = pieces.boxed();
    let first = pieces.next().await.transpose()?;
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(pieces)))
}
