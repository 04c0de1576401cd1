//! A bound on the memory of responses that their clients have not read yet.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hyper::body::{Frame, SizeHint};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::problem::Problem;
use crate::limits;

/// The most bytes of a long response that are handed to hyper at a time. hyper copies each chunk
/// into the connection's buffer, which never shrinks again.
pub const WRITE_CHUNK_BYTES: usize = 8 * 1024;

/// Limits the total size of the long responses that are in memory, waiting for slow clients.
pub struct ResponseBudget {
    free_bytes: Arc<Semaphore>,
}

impl ResponseBudget {
    pub fn new() -> Self {
        Self {
            free_bytes: Arc::new(Semaphore::new(limits::UNREAD_BYTES)),
        }
    }

    /// Returns `response` ready to send. A short one is unchanged, and a streamed one is sent in
    /// chunks. A long one is also charged to the budget until it is sent, or is replaced with a 429
    /// if the budget is used up. Responses to changes are short or streamed, so none is refused.
    pub fn admit(&self, response: Response) -> Response {
        let permit = match response.body().size_hint().exact() {
            Some(bytes) if bytes <= 2 * WRITE_CHUNK_BYTES as u64 => return response,
            Some(bytes) => {
                let bytes = bytes.min(limits::UNREAD_BYTES as u64) as u32;
                let Ok(permit) = self.free_bytes.clone().try_acquire_many_owned(bytes) else {
                    let detail = "too many long answers are waiting to be read; retry in a moment, or ask for less";
                    return Problem::new(
                        StatusCode::TOO_MANY_REQUESTS,
                        "too_many_requests",
                        detail,
                    )
                    .into_response();
                };
                Some(permit)
            }
            None => None,
        };
        response.map(|body| {
            Body::new(ChunkedBody {
                body,
                rest: Bytes::new(),
                _permit: permit,
            })
        })
    }
}

/// A response's body that yields at most `WRITE_CHUNK_BYTES` at a time.
struct ChunkedBody {
    body: Body,
    /// The bytes that have been taken from `body` and not yet passed on.
    rest: Bytes,
    /// The response's share of the budget, returned on drop. `None` for a streamed body.
    _permit: Option<OwnedSemaphorePermit>,
}

impl HttpBody for ChunkedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        while self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) => self.rest = frame.into_data().unwrap_or_default(),
                end => return Poll::Ready(end),
            }
        }
        let length = self.rest.len().min(WRITE_CHUNK_BYTES);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(bytes) => SizeHint::with_exact(bytes + self.rest.len() as u64),
            None => SizeHint::new(),
        }
    }
}
