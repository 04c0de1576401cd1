//! A wrapper that lets a connection see what became of a request's body.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};

/// A request's body that records whether it was read to its end, and keeps a value of type `T`
/// alive until the handler drops the body.
pub struct TrackedBody<T> {
    pub body: Incoming,
    /// Set to true once the last byte of the body has been read.
    pub is_read: Arc<AtomicBool>,
    /// A guard that is dropped together with the body.
    pub _held: T,
}

impl<T: Unpin> Body for TrackedBody<T> {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if frame.is_none() || self.body.is_end_stream() {
            self.is_read.store(true, Ordering::Relaxed);
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
