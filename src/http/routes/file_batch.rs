//! `POST /v1/files`: putting and removing many small files in one request and one commit.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};

use super::files::{check_size, check_sum, distinct_paths, file_body, file_problem, new_file};
use super::{bulk, page_input};
use crate::api::files::{BatchedFile, FileBatchRequest, FileBatchResult, PutFileQuery};
use crate::api::problem::Problem;
use crate::file::{FilePath, Sums};
use crate::http::app::{App, AppState, REVISION};
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::limits;
use crate::service::{self, WholeFile, background};

/// Put and remove many small files at once
///
/// All or nothing, and safe to repeat. The removals come first, and then the files in their order,
/// each as `PUT /v1/files/{path}` would put it. An error names the file at fault.
#[utoipa::path(post, path = "/v1/files", tag = "files", request_body = FileBatchRequest, responses(
    (status = 200, description = "The files", body = FileBatchResult),
    (status = 409, description = "`no_capacity`; nothing has changed"),
    (status = 413, description = "`too_large`: the body is over 8 MiB, or a file is over `max_file_size`"),
    (status = 422, description = "A file is not valid, or `too_many_files`"),
    (status = 507, description = "`disk_full`"),
))]
pub(super) async fn change_files(
    State(app): AppState,
    CallerService(service): CallerService,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    body::require_json(&headers)?;
    let permit = app.batches.try_acquire()?;
    let cure = "send fewer files at once, and each large one with PUT";
    let bytes = body::read(&headers, body, limits::FILE_BATCH_BODY_BYTES, cure).await?;
    bulk::run_to_completion(async move {
        let _permit = permit;
        let ParsedBatch { removals, files } =
            background(move || parse_request(&app, &bytes)).await?;
        let committed = service::change_files(&service, removals, files).await;
        let committed = committed.map_err(file_problem)?;
        let answer = move || {
            let changes = committed.value.iter();
            let bodies = changes.map(|it| file_body(&it.file, it.end_slot, &service.current.clock));
            let (removed, files) = bodies.partition(|file| file.end_at.is_some());
            let result = Json(FileBatchResult { files, removed });
            ([(REVISION, committed.revision)], result).into_response()
        };
        Ok(background(answer).await)
    })
    .await
}

/// The body of a batch of files, parsed and checked.
struct ParsedBatch {
    removals: Vec<FilePath>,
    files: Vec<WholeFile>,
}

fn parse_request(app: &App, bytes: &[u8]) -> Result<ParsedBatch, Problem> {
    let FileBatchRequest { files, remove } = body::object(bytes)?;
    if files.len() + remove.len() > limits::BATCH_FILES {
        let most = limits::BATCH_FILES;
        let detail = format!("a batch can put and remove {most} files at most; split it");
        return Err(Problem::invalid("too_many_files", detail));
    }
    let mut paths = distinct_paths(files.iter().map(|file| &file.path).chain(&remove))?;
    let removals = paths.split_off(files.len());
    let files = paths.into_iter().zip(files).map(|(path, file)| {
        parse_file(app, path.clone(), file).map_err(|problem| problem.in_file(path.as_str()))
    });
    Ok(ParsedBatch {
        removals,
        files: files.collect::<Result<_, _>>()?,
    })
}

fn parse_file(app: &App, path: FilePath, file: BatchedFile) -> Result<WholeFile, Problem> {
    let bytes = page_input::decode_content(&file.content_base64)?;
    check_size(app, path.as_str(), bytes.len() as u64)?;
    let media_type = file
        .media_type
        .map(|given| page_input::media_type("media_type", Some(given.as_bytes())));
    let query = PutFileQuery {
        window: file.window,
        loss: file.loss,
        risk: file.risk,
        keep_risk: None,
        gzip: file.gzip,
        modified: file.modified,
        executable: file.executable,
        sha256: file.sha256,
    };
    let sums = Sums::of(&bytes);
    check_sum(&query, &sums)?;
    let asked = new_file(app, path, &query, media_type.transpose()?)?;
    Ok(WholeFile { asked, bytes, sums })
}
