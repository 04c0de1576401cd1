//! `/v1/plan/files`: whether files would fit, before any of them is sent.

use std::collections::BTreeSet;
use std::ops::Bound;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;

use super::files::{check_size, distinct_paths, window_and_loss};
use crate::api::files::{FilePlan, FilePlanRequest, PlannedFile};
use crate::api::problem::Problem;
use crate::file::fit::UnplacedFile;
use crate::file::{Coding, File, FilePath};
use crate::http::app::{App, AppState};
use crate::http::body;
use crate::http::caller::CallerService;
use crate::http::json::Json;
use crate::limits;
use crate::service::{Rejection, Service, TrialFile, background, try_files};

/// See whether files would fit
///
/// This request changes nothing, and reserves nothing. With a provider's token, it also checks the
/// provider's prefix, permissions and limits.
#[utoipa::path(post, path = "/v1/plan/files", tag = "files", request_body = FilePlanRequest, responses(
    (status = 200, description = "They would fit", body = FilePlan),
    (status = 409, description = "`no_capacity`. They would fit if none had a window under `shortest_window`"),
))]
pub(super) async fn plan_files(
    State(app): AppState,
    CallerService(service): CallerService,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<FilePlan>, Problem> {
    body::require_json(&headers)?;
    let permit = app.plans.try_acquire()?;
    let bytes = body::read(&headers, body, limits::BULK_BODY_BYTES, "plan fewer files").await?;
    // The permit moves into the work, which goes on even if the client hangs up.
    let (plan, _) = background(move || {
        (
            body::object(&bytes).and_then(|request| plan(&app, &service, &request)),
            permit,
        )
    })
    .await;
    plan.map(Json)
}

/// Tries the request's removals and additions of files on a copy of the schedule. Returns the usage
/// that would result and the order to upload in, or the error that an upload would get.
fn plan(app: &App, service: &Service, request: &FilePlanRequest) -> Result<FilePlan, Problem> {
    if request.files.len() > limits::FILES {
        return Err(Rejection::TooManyFiles.into());
    }
    let added = request.files.iter().map(|file| &file.path);
    let mut added = distinct_paths(added.chain(&request.remove))?;
    let removed = added.split_off(request.files.len());
    check_paths(app, &added, &removed)?;
    let files = added.into_iter().zip(&request.files).map(|(path, file)| {
        Ok(TrialFile {
            unplaced: unplaced(app, &path, file)?,
            size: file.size,
            path,
        })
    });
    let files: Vec<TrialFile> = files.collect::<Result<_, Problem>>()?;
    let (schedule, order) = try_files(service, &removed, &files)?;
    Ok(FilePlan {
        channels: schedule.channels(),
        used: schedule.forest.used().to_f64(),
        order,
    })
}

/// Checks that, after the additions and removals, no path on air would be both a file and a folder,
/// and that there would not be too many files.
fn check_paths(app: &App, added: &[FilePath], removed: &[FilePath]) -> Result<(), Problem> {
    let on_air = app.service.current.view().state.files.clone();
    let mut paths: BTreeSet<FilePath> = on_air.keys().cloned().collect();
    for path in removed {
        paths.remove(path);
    }
    for path in added.iter().cloned() {
        let first_from = |text: &str| {
            paths
                .range::<str, _>((Bound::Included(text), Bound::Unbounded))
                .next()
        };
        if let Some(other) = path.clash(first_from) {
            return Err(Rejection::PathClash(path, other.clone()).into());
        }
        paths.insert(path);
    }
    if paths.len() > limits::FILES {
        return Err(Rejection::TooManyFiles.into());
    }
    Ok(())
}

/// Works out the coding and the window that a planned file would get, given any version that is on
/// air. Fails if the file is too large, or its window or loss is not valid.
fn unplaced(app: &App, path: &FilePath, file: &PlannedFile) -> Result<UnplacedFile, Problem> {
    let old = app.service.file(path).ok();
    check_size(app, &file.path, file.size)?;
    let (window, loss) = window_and_loss(
        app,
        Some(&file.window),
        file.loss.as_deref(),
        old.as_deref(),
    )?;
    let size = file.sent_size.unwrap_or(file.size).min(file.size);
    // A file that does not change keeps the parts that it has, even if they would be counted
    // differently now.
    let is_unchanged = |old: &File| {
        (
            Some(&old.sums.sha256),
            old.coding.size,
            old.window,
            old.coding.loss,
        ) == (file.sha256.as_ref(), size, window, loss)
    };
    let risk = file.risk.unwrap_or_default();
    let coded = || Coding::new(path, size, app.service.part_size, loss, risk);
    let coding = match &old {
        Some(old)
            if is_unchanged(old) && !risk.needs_resend(old.coding.parts, || coded().parts) =>
        {
            old.coding
        }
        _ => coded(),
    };
    Ok(UnplacedFile {
        coding,
        window,
        old,
    })
}
