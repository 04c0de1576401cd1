//! What the routes that take or give very many pages have in common.

use axum::body::Body;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;

use crate::api::problem::Problem;
use crate::http::app::App;
use crate::http::body;
use crate::limits;
use crate::service::Rejection;

/// How many items of an answer are written at a time.
const CHUNK_ITEMS: usize = 256;
/// Enough for most pages.
const ITEM_BYTES: usize = 320;

/// Takes one of the places for batches, and reads the body.
pub async fn receive(
    app: &App,
    headers: &HeaderMap,
    body: Body,
    cure: &str,
) -> Result<(OwnedSemaphorePermit, Vec<u8>), Problem> {
    body::require_json(headers)?;
    let permit = app.batches.try_acquire()?;
    Ok((
        permit,
        body::read(headers, body, limits::BULK_BODY_BYTES, cure).await?,
    ))
}

/// A task of its own keeps the place taken until the work is done, even if the client hangs up.
pub async fn run_to_completion(
    work: impl Future<Output = Result<Response, Problem>> + Send + 'static,
) -> Result<Response, Problem> {
    tokio::spawn(work)
        .await
        .unwrap_or_else(|_| Err(Rejection::ShuttingDown.into()))
}

/// `empty`, with the items in its array `field`. They are written as the client reads them: whole,
/// the answer would take more memory than the pages do.
pub fn stream_json<T: Serialize + Send + 'static>(
    empty: &impl Serialize,
    field: &str,
    items: impl Iterator<Item = T> + Send + 'static,
    permit: OwnedSemaphorePermit,
) -> Response {
    let mut opening = serde_json::to_string(empty).unwrap_or_default();
    let array = format!("\"{field}\":[");
    let closing = opening.split_off(opening.find(&array).map_or(0, |at| at + array.len()));
    let mut items = items.enumerate();
    let chunks =
        std::iter::from_fn(move || serialize_chunk(items.by_ref().take(CHUNK_ITEMS)).transpose());
    let chunks = stream::iter(chunks).then(async |chunk| {
        tokio::task::yield_now().await;
        chunk
    });
    let end = stream::once(async move {
        drop(permit);
        Ok(closing.into_bytes())
    });
    let all = stream::iter([Ok(opening.into_bytes())])
        .chain(chunks)
        .chain(end);
    ([(CONTENT_TYPE, "application/json")], Body::from_stream(all)).into_response()
}

/// Some of an array's items, each with its index. `None` if there are none.
fn serialize_chunk(
    items: impl Iterator<Item = (usize, impl Serialize)>,
) -> serde_json::Result<Option<Vec<u8>>> {
    let mut json = Vec::with_capacity(ITEM_BYTES * CHUNK_ITEMS);
    for (index, item) in items {
        if index > 0 {
            json.push(b',');
        }
        serde_json::to_writer(&mut json, &item)?;
    }
    Ok(Some(json).filter(|json| !json.is_empty()))
}
