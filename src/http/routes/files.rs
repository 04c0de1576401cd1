//! `/v1/files`: putting, listing and removing.

use std::collections::HashSet;
use std::ops::Bound;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_TYPE, ETAG};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use tokio::time::Instant;

use super::page_input;
use super::pages::change_response;
use crate::api::files::{FileBody, FileFilter, FileList, PutFileQuery};
use crate::api::problem::Problem;
use crate::api::schema::Bytes;
use crate::file::{File, FileAttributes, FilePath, Sums};
use crate::http::app::{App, AppState};
use crate::http::body::BodyReader;
use crate::http::caller::CallerService;
use crate::http::conditions::Conditions;
use crate::http::json::Json;
use crate::http::params::{Query, list_limit, paginate};
use crate::schedule::{Slot, Window};
use crate::service::{
    Clock, Committed, FileChange, FileCondition, NewFile, Rejection, Upload, background,
};
use crate::units::{Loss, Unit};

/// Returns a file's ETag, which is its SHA-256 in quotes.
fn etag(file: &File) -> String {
    format!("\"{}\"", file.sums.sha256)
}

/// Converts a file's record to its JSON form. `end_slot` is set for a file that has been removed.
pub(super) fn file_body(file: &File, end_slot: Option<Slot>, clock: &Clock) -> FileBody {
    FileBody {
        id: file.id,
        path: file.path.to_string(),
        size: file.original().size,
        media_type: file.media_type.clone(),
        sha256: file.sums.sha256.clone(),
        version: file.version,
        window: file.window.get(),
        loss: file.coding.loss.share(),
        gzip: file.traits.wants_gzip,
        sent_size: file.coding.size,
        modified: file
            .traits
            .modified_s
            .and_then(|time| jiff::Timestamp::from_second(time.cast_signed()).ok()),
        executable: file.traits.is_executable,
        parts: file.coding.parts,
        pages: file.pages().map(|id| id.0).collect(),
        share: file.share(),
        first_slot: file.first_slot.0,
        first_at: clock.starts_at(file.first_slot),
        complete_slot: file.complete_slot().0,
        complete_at: clock.starts_at(file.complete_slot()),
        end_at: end_slot.and_then(|slot| clock.starts_at(slot)),
    }
}

/// Builds the response to putting or removing a file: its record, its ETag and the revision.
fn file_response(change: &Committed<FileChange>, clock: &Clock) -> Response {
    let FileChange {
        file,
        end_slot,
        is_new,
    } = &change.value;
    change_response(
        change.revision,
        *is_new,
        (
            [(ETAG, etag(file))],
            Json(file_body(file, *end_slot, clock)),
        ),
    )
}

/// Turns a request's `If-Match` and `If-None-Match` into a test that the writer applies to the
/// file's current version.
fn condition(headers: &HeaderMap) -> FileCondition {
    let conditions = Conditions::of(headers);
    Box::new(move |file| conditions.allow_change(file.map(etag).as_deref()))
}

/// Parses a file's `window` and `loss` parameters. One that is left out keeps its value from the
/// `old` version. A new file must have a window, and its loss defaults to none.
pub(super) fn window_and_loss(
    app: &App,
    window: Option<&str>,
    loss: Option<&str>,
    old: Option<&File>,
) -> Result<(Window, Loss), Problem> {
    let slot = app.service.current.clock.slot_duration;
    let window = match (window, old) {
        (Some(text), _) => slot.window(text, Unit::Slots),
        (None, Some(old)) => Ok(old.window),
        (None, None) => Err("a new file needs a window; add ?window=60s".into()),
    };
    let loss = loss.map_or(
        Ok(old.map_or(Loss::NONE, |old| old.coding.loss)),
        str::parse,
    );
    Ok((
        window.map_err(|why| Problem::invalid("invalid_window", why))?,
        loss.map_err(|why| Problem::invalid("invalid_loss", why))?,
    ))
}

/// Builds the request to put a file on air with no condition. A setting that is left out keeps its
/// value from the version on air, or else has its default.
pub(super) fn new_file(
    app: &App,
    path: FilePath,
    query: &PutFileQuery,
    media_type: Option<String>,
) -> Result<NewFile, Problem> {
    let old = app.service.file(&path).ok();
    let (window, loss) = window_and_loss(
        app,
        query.window.as_deref(),
        query.loss.as_deref(),
        old.as_deref(),
    )?;
    let old_traits = old.as_ref().map(|old| old.traits).unwrap_or_default();
    let guess = || {
        mime_guess::from_path(path.as_str())
            .first_or_octet_stream()
            .to_string()
    };
    Ok(NewFile {
        media_type: media_type
            .or(old.map(|old| old.media_type.clone()))
            .unwrap_or_else(guess),
        path,
        window,
        loss,
        risk: query.risk.unwrap_or_default(),
        traits: FileAttributes {
            wants_gzip: query.gzip.unwrap_or(old_traits.wants_gzip),
            modified_s: query
                .modified
                .map(|time| time.as_second().max(0).unsigned_abs()),
            is_executable: query.executable.unwrap_or(old_traits.is_executable),
        },
        condition: Box::new(|_| true),
    })
}

/// Refuses a file whose SHA-256 is not the one that the request gives, if it gives one.
pub(super) fn check_sum(query: &PutFileQuery, actual: &Sums) -> Result<(), Problem> {
    match &query.sha256 {
        Some(sum) if !sum.eq_ignore_ascii_case(&actual.sha256) => {
            let detail = "the body does not have the given sha256; if the file changed while it was read, send it again";
            Err(Problem::new(StatusCode::BAD_REQUEST, "wrong_sum", detail))
        }
        _ => Ok(()),
    }
}

/// Refuses a file of `size` bytes if that is over `max_file_size`.
pub(super) fn check_size(app: &App, path: &str, size: u64) -> Result<(), Problem> {
    let most = app.config.max_file_size;
    if size <= most {
        return Ok(());
    }
    let detail = format!("{path:?} is over the limit of {most} bytes");
    Err(
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
            .with_cure("raise max_file_size, up to 1GiB", Some("max_file_size")),
    )
}

/// Checks the paths of a request that has many, none of which may be given twice.
pub(super) fn distinct_paths<'a>(
    texts: impl Iterator<Item = &'a String>,
) -> Result<Vec<FilePath>, Problem> {
    let mut named = HashSet::new();
    let read = |text: &'a String| match named.insert(text) {
        true => FilePath::new(text),
        false => Err(format!("path {text:?} is given twice")),
    };
    let paths = texts.map(read).collect::<Result<_, _>>();
    paths.map_err(|why| Problem::invalid("invalid_path", why))
}

/// Converts the rejection of an upload, in which a name that cannot be stored is a path.
pub(super) fn file_problem(rejection: Rejection) -> Problem {
    match rejection {
        Rejection::Unstorable { .. } => Problem::invalid("invalid_path", rejection.to_string()),
        rejection => rejection.into(),
    }
}

/// Put a file on air
///
/// A receiver that listens for one window, from `first_at` on, has the whole file. The same bytes
/// again change nothing. If anything goes wrong, the old version stays on air.
#[utoipa::path(put, path = "/v1/files/{*path}", tag = "files",
    params(
        ("path" = String, Path, description = "Segments between slashes, in 200 bytes at most"),
        PutFileQuery,
        ("If-Match" = Option<String>, Header, nullable = false, description = "Change only these bytes"),
        ("If-None-Match" = Option<String>, Header, nullable = false, description = "`*`: only if there is no such file"),
    ),
    request_body(content = Bytes, content_type = "application/octet-stream", description = "Any media type, which is stored too"),
    responses(
        (status = 201, description = "The new file", body = FileBody, headers(("ETag" = String))),
        (status = 200, description = "A new version, or the same one again", body = FileBody, headers(("ETag" = String))),
        (status = 409, description = "`no_capacity`, with `shortest_window`"),
        (status = 412, description = "`precondition_failed`"),
        (status = 413, description = "`too_large`: over `max_file_size`"),
        (status = 422, description = "`invalid_path`, `invalid_window`, `invalid_loss` or `too_many_files`"),
        (status = 507, description = "`disk_full`"),
    ),
)]
pub(super) async fn put_file(
    State(app): AppState,
    CallerService(service): CallerService,
    path: FilePath,
    Query(query): Query<PutFileQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let mut reader = BodyReader::new(
        &headers,
        body,
        app.config.max_file_size,
        "raise max_file_size, up to 1GiB",
    )?;
    let media_type = headers
        .get(CONTENT_TYPE)
        .map(|given| page_input::media_type("Content-Type", Some(given.as_bytes())));
    let kept = service
        .file(&path)
        .ok()
        .filter(|_| query.keep_risk == Some(true));
    let mut asked = new_file(&app, path, &query, media_type.transpose()?)?;
    asked.condition = condition(&headers);
    let _permit = app.uploads.try_acquire()?;
    if let (None, Some(old)) = (query.risk, kept) {
        asked.risk = background(move || old.risk()).await;
    }

    let started = Upload::start(&service, &asked, reader.declared_length()).await;
    let mut upload = started.map_err(file_problem)?;
    while let Some(bytes) = reader.next(Instant::now()).await? {
        upload.write(&bytes).await?;
    }
    check_sum(&query, &upload.sums())?;
    Ok(file_response(
        &upload.finish(asked).await?,
        &app.service.current.clock,
    ))
}

/// Take a file off the air
///
/// Receivers keep their copies, unless they mirror removals. Safe to repeat.
#[utoipa::path(delete, path = "/v1/files/{*path}", tag = "files",
    params(("path" = String, Path), ("If-Match" = Option<String>, Header, nullable = false)),
    responses(
        (status = 200, description = "The file, with its `end_at`", body = FileBody),
        (status = 404, description = "`unknown_file`"),
    ),
)]
pub(super) async fn remove_file(
    State(app): AppState,
    CallerService(service): CallerService,
    path: FilePath,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let removed = service.remove_file(path, condition(&headers)).await?;
    Ok(file_response(&removed, &app.service.current.clock))
}

/// List the files that are on air
///
/// Files are sorted by path.
#[utoipa::path(get, path = "/v1/files", tag = "files", params(FileFilter), responses(
    (status = 200, description = "Some files", body = FileList),
))]
pub(super) async fn list_files(
    State(app): AppState,
    Query(filter): Query<FileFilter>,
) -> Result<Response, Problem> {
    let limit = list_limit(filter.limit)?;
    let state = app.service.current.view().state;
    let clock = app.service.current.clock;
    let work = filter
        .channel
        .map_or(limit, |_| limit.max(state.files.len() / 10));
    let answer = move || {
        let prefix = filter.prefix.unwrap_or_default();
        let start = match &filter.cursor {
            Some(cursor) if *cursor >= prefix => Bound::Excluded(cursor.as_str()),
            _ => Bound::Included(prefix.as_str()),
        };
        let matching = state
            .files
            .range::<_, str>((start, Bound::Unbounded))
            .take_while(|(path, _)| path.as_str().starts_with(&prefix))
            .filter(|(_, file)| {
                let mut channels = file.strands.iter().map(|strand| strand.leaf.channel.0);
                filter
                    .channel
                    .is_none_or(|wanted| channels.any(|channel| channel == wanted))
            });
        let files = matching.map(|(_, file)| file_body(file, None, &clock));
        let (files, next_cursor) = paginate(files, limit, |file| file.path.clone());
        Json(FileList { files, next_cursor })
    };
    Ok(app.build_response(work, answer).await)
}
