//! `/v1/pages/batch`: registering many pages in one all-or-nothing request.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;

use super::pages::{change_response, page_body};
use super::{bulk, page_input};
use crate::api::pages::{BatchRequest, BatchResult};
use crate::api::problem::Problem;
use crate::http::app::AppState;
use crate::http::body;
use crate::http::caller::CallerService;
use crate::service::background;

/// Register many pages, or none
///
/// An error names the `index` of the page at fault.
#[utoipa::path(post, path = "/v1/pages/batch", tag = "pages", request_body = BatchRequest, responses(
    (status = 201, description = "Some page is new", body = BatchResult, headers(("Lacecast-Revision" = u64))),
    (status = 200, description = "All were registered already", body = BatchResult),
    (status = 409, description = "`name_taken` or `no_capacity`"),
    (status = 422, description = "A page is not valid, or there are too many"),
))]
pub(super) async fn register_batch(
    State(app): AppState,
    CallerService(service): CallerService,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let (permit, bytes) = bulk::receive(&app, &headers, body, "split the batch").await?;
    bulk::run_to_completion(async move {
        let reader = app.clone();
        let batch = background(move || {
            let batch: BatchRequest = body::object(&bytes)?;
            let pages = page_input::check_all(batch.pages, &reader, "split it")?;
            Ok::<_, Problem>((pages, batch.order.unwrap_or_default()))
        });
        let (pages, order) = batch
            .await
            .inspect_err(|_| app.service.metrics.count_invalid())?;
        let registered = service
            .register(pages, order.into())
            .await
            .map_err(Problem::from_list_rejection)?;
        let clock = app.service.current.clock;
        let pages = registered
            .value
            .pages
            .into_iter()
            .map(move |page| page_body(&page, &clock));
        let created = registered.value.created;
        let empty = BatchResult {
            pages: Vec::new(),
            created,
        };
        Ok(change_response(
            registered.revision,
            created > 0,
            bulk::stream_json(&empty, "pages", pages, permit),
        ))
    })
    .await
}
