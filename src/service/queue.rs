//! The queue of requests for the writer, and the way back for their answers.

use std::sync::Arc;

use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

use super::draft::Draft;
use super::rejection::Rejection;
use crate::limits;

/// The result of a request whose change is durable.
#[derive(Debug)]
pub struct Committed<T> {
    /// The revision as it was right after the request, so the first that has any change that the
    /// request made. For a dry run, the revision that it was tried on.
    pub revision: u64,
    pub value: T,
}

impl<T> Committed<T> {
    /// Converts the result's value, and keeps its revision.
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Committed<U> {
        Committed {
            revision: self.revision,
            value: change(self.value),
        }
    }
}

/// How much work a request is, which tells the writer how to run it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    /// Quick to decide. Such requests share a commit.
    Light,
    /// Quick to decide, and shares a commit, but stores so much that the disk's room must be
    /// checked.
    Bulky,
    /// Slow to decide, and perhaps bulky too. It is decided in the background, and commits alone.
    Heavy,
}

/// A queued request's function, which decides the request on a draft and sends off its result.
pub type DecideFn = Box<dyn FnOnce(&mut Draft) + Send>;

/// One request as the writer sees it. The request's own result goes to its sender by another
/// channel.
pub struct QueuedRequest {
    pub weight: Weight,
    pub decide: DecideFn,
    /// Tells the sender that the commit is over, or why it failed.
    pub commit_done: oneshot::Sender<Result<(), Arc<str>>>,
}

/// The sending end of the bounded queue of requests for the writer.
#[derive(Clone)]
pub struct WriteQueue(mpsc::Sender<QueuedRequest>);

impl WriteQueue {
    /// Creates the queue, and returns its sending end and the writer's receiving end.
    pub fn new() -> (Self, mpsc::Receiver<QueuedRequest>) {
        let (sender, receiver) = mpsc::channel(limits::QUEUED_WRITES);
        (Self(sender), receiver)
    }

    /// How many requests are in the queue.
    pub fn waiting(&self) -> usize {
        self.0.max_capacity() - self.0.capacity()
    }

    /// Whether the writer has stopped taking requests, because the service is shutting down.
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    /// Has the writer run `request` on its next draft, and answers once that draft is committed. A
    /// rejection waits for the commit too, since it may rest on an earlier request of the same
    /// draft.
    pub async fn submit<T: Send + 'static>(
        &self,
        weight: Weight,
        request: impl FnOnce(&mut Draft) -> Result<T, Rejection> + Send + 'static,
    ) -> Result<Committed<T>, Rejection> {
        let ((decided, decision), (commit_done, commit)) = (oneshot::channel(), oneshot::channel());
        let decide = Box::new(move |draft: &mut Draft| {
            let result = draft.decide(request);
            let revision = draft.state.revision;
            // A client that has hung up changes nothing: its write is done, whole.
            decided
                .send(result.map(|value| Committed { revision, value }))
                .ok();
        });
        let queued = QueuedRequest {
            weight,
            decide,
            commit_done,
        };
        self.0.try_send(queued).map_err(|error| match error {
            TrySendError::Full(_) => Rejection::Busy,
            TrySendError::Closed(_) => Rejection::ShuttingDown,
        })?;
        let committed = commit.await.map_err(|_| Rejection::ShuttingDown)?;
        committed.map_err(Rejection::Unavailable)?;
        decision.await.unwrap_or(Err(Rejection::ShuttingDown))
    }
}
