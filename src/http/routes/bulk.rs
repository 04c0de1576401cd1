//! Helpers for the routes that take or return very many pages.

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

/// How many items of a streamed JSON array are serialized at a time.
const CHUNK_ITEMS: usize = 256;
/// The buffer space reserved for each item of a streamed array, which is enough for most pages.
const ITEM_BYTES: usize = 320;

/// Takes a permit from the quota of batches and reads a large JSON body, and returns both. `cure`
/// is the advice in the error for a body that is too large.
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

/// Runs `work` in a task of its own, so that it finishes, and holds its quota permit until then,
/// even if the client hangs up.
pub async fn run_to_completion(
    work: impl Future<Output = Result<Response, Problem>> + Send + 'static,
) -> Result<Response, Problem> {
    tokio::spawn(work)
        .await
        .unwrap_or_else(|_| Err(Rejection::ShuttingDown.into()))
}

/// Streams the JSON object `empty`, with `items` filled into its empty array `field`. Items are
/// serialized as the client reads them, because the whole response would take more memory than the
/// pages do. `permit` is released after the last item.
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

/// Serializes a run of a JSON array's items, each given with its index, with a comma before all but
/// the array's first. Returns `None` if there are no items.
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
