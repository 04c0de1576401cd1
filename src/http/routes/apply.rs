//! `/v1/pages/apply`: making the schedule match a list.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};

use super::pages::page_body;
use super::{bulk, page_input};
use crate::api::apply::{ActionName, AppliedChange, ApplyRequest, ApplyResult};
use crate::api::problem::Problem;
use crate::http::app::{App, AppState, REVISION};
use crate::http::body;
use crate::http::caller::CallerService;
use crate::page::NewPage;
use crate::schedule::Order;
use crate::service::{Action, ApplyOptions, Committed, background};

/// The advice in the error for a list that has too many bytes or pages.
const TOO_LONG: &str = "apply the list in parts, each with a prefix of its own";

/// Make the schedule match a list
///
/// All or nothing, and safe to repeat. A page with a new window or new rules is replaced: it keeps
/// its name, metadata and content, and its name is never away for longer than the old window. It
/// stays on its channel unless `moved_from` says otherwise. An error names the `index` of the page
/// at fault.
#[utoipa::path(post, path = "/v1/pages/apply", tag = "pages", request_body = ApplyRequest, responses(
    (status = 200, description = "What has changed, or would", body = ApplyResult, headers(("Lacecast-Revision" = u64))),
    (status = 409, description = "`no_capacity`, `name_taken` or `page_started`; nothing has changed"),
    (status = 422, description = "A page is not valid, there are too many, or `empty_list`"),
))]
pub(super) async fn apply_list(
    State(app): AppState,
    CallerService(service): CallerService,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let (permit, bytes) = bulk::receive(&app, &headers, body, TOO_LONG).await?;
    bulk::run_to_completion(async move {
        let reader = app.clone();
        let asked = background(move || parse_request(&bytes, &reader)).await;
        let asked = asked.inspect_err(|_| app.service.metrics.count_invalid())?;
        let result = service
            .apply(asked.pages, asked.order, asked.options, asked.dry_run)
            .await;
        let Committed {
            revision,
            value: applied,
        } = result.map_err(Problem::from_list_rejection)?;

        let empty = ApplyResult {
            revision,
            channels_before: applied.channels_before,
            channels: applied.channels_after,
            unchanged: applied.unchanged,
            expired: applied.expired,
            unlisted: applied.unlisted,
            changes: Vec::new(),
        };
        let clock = app.service.current.clock;
        let changes = applied
            .changes
            .into_iter()
            .map(move |(action, page)| AppliedChange {
                name: page.name.as_str().into(),
                action: action_name(action),
                moved_from: action.moved_from().map(|channel| channel.0),
                page: page_body(&page, &clock),
            });
        Ok((
            [(REVISION, revision)],
            bulk::stream_json(&empty, "changes", changes, permit),
        )
            .into_response())
    })
    .await
}

/// The body of a request to `/v1/pages/apply`, parsed and checked.
struct ParsedApply {
    pages: Vec<NewPage>,
    order: Order,
    /// Whether to retire pages that the list leaves out, and the name prefix that the list covers.
    options: ApplyOptions,
    dry_run: bool,
}

/// Parses and checks the JSON body of an apply request. Refuses to prune to an empty list.
fn parse_request(bytes: &[u8], app: &App) -> Result<ParsedApply, Problem> {
    let request: ApplyRequest = body::object(bytes)?;
    let pages = page_input::check_all(request.pages, app, TOO_LONG)?;
    let prune = request.prune == Some(true);
    if prune && pages.is_empty() {
        return Err(Problem::invalid(
            "empty_list",
            "pruning to an empty list would retire every page; list at least one, or retire them one by one",
        ));
    }
    Ok(ParsedApply {
        pages,
        order: request.order.unwrap_or_default().into(),
        options: ApplyOptions {
            prune,
            prefix: request.prefix.unwrap_or_default(),
        },
        dry_run: request.dry_run == Some(true),
    })
}

/// Converts what the service did to a page into the name that the API gives it.
fn action_name(action: Action) -> ActionName {
    match action {
        Action::Added => ActionName::Added,
        Action::Replaced { .. } => ActionName::Replaced,
        Action::Updated => ActionName::Updated,
        Action::Retired => ActionName::Retired,
    }
}
