//! `/v1/pages/batch`: many pages, or none.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;

use super::pages::{changed, check, page_body};
use crate::api::pages::{BatchRequest, BatchResult, PageRequest};
use crate::api::problem::Problem;
use crate::http::app::AppState;
use crate::http::body;
use crate::limits;
use crate::page::NewPage;
use crate::schedule::Order;
use crate::service::{Clock, Done, Rejection, background};
use crate::units::SlotDuration;

/// How many pages of the answer are written at a time.
const CHUNK_PAGES: usize = 256;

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
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    body::require_json(&headers)?;
    let place = app.batches.take()?;
    let bytes = body::read(&headers, body, limits::BULK_BODY_BYTES, "split the batch").await?;
    // A task of its own keeps the place taken until the work is done, even if the client hangs up.
    let work = tokio::spawn(async move {
        let clock = app.service.board.clock;
        let batch = background(move || read_batch(&bytes, clock.slot_duration)).await;
        let (pages, order) = batch.inspect_err(|_| app.service.metrics.count_invalid())?;
        let done = app
            .service
            .register(pages, order)
            .await
            .map_err(|rejection| match rejection.index() {
                Some(index) => Problem::from(rejection).at(index),
                None => rejection.into(),
            })?;
        let done = Arc::new(done);
        Ok(changed(
            &done,
            (
                [(CONTENT_TYPE, "application/json")],
                result_body(done.clone(), clock, place),
            ),
        ))
    });
    work.await
        .unwrap_or_else(|_| Err(Rejection::ShuttingDown.into()))
}

fn read_batch(bytes: &[u8], slot: SlotDuration) -> Result<(Vec<NewPage>, Order), Problem> {
    let batch: BatchRequest = body::object(bytes)?;
    let mut pages = Vec::new();
    body::each_page(batch.pages, |page: PageRequest| {
        if pages.len() == limits::BATCH_PAGES {
            return Err(Problem::invalid(
                "too_many_pages",
                format!(
                    "a batch holds {} pages at most; split it",
                    limits::BATCH_PAGES
                ),
            ));
        }
        pages.push(check(page, slot)?);
        Ok(())
    })?;
    Ok((pages, batch.order.unwrap_or_default().into()))
}

/// A `BatchResult`, written as the client reads it: whole, it would take more memory than the pages do.
fn result_body(done: Arc<Done>, clock: Clock, place: OwnedSemaphorePermit) -> Body {
    let opening = format!(r#"{{"created":{},"pages":["#, done.created);
    let chunks = (0..done.pages.len()).step_by(CHUNK_PAGES).map(move |from| {
        let _held = &place;
        let mut json = Vec::with_capacity(256 * CHUNK_PAGES);
        for (index, page) in done.pages.iter().enumerate().skip(from).take(CHUNK_PAGES) {
            if index > 0 {
                json.push(b',');
            }
            serde_json::to_writer(&mut json, &page_body(page, &clock))?;
        }
        serde_json::Result::Ok(json)
    });
    let all = std::iter::once(Ok(opening.into_bytes()))
        .chain(chunks)
        .chain([Ok(b"]}".into())]);
    Body::from_stream(stream::iter(all).then(async |chunk| {
        tokio::task::yield_now().await;
        chunk
    }))
}
