//! What the rest of the program holds of the service: reads, and requests to the writer.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{RwLock, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::background::background;
use super::current::{CurrentState, View};
use super::draft::{Condition, Done, Draft, PageLimits, Request};
use super::rejection::Rejection;
use super::state::State;
use super::{metrics, writer};
use crate::limits;
use crate::page::{Content, Page};
use crate::schedule::PageId;
use crate::store::{Sample, Store};

#[derive(Clone)]
pub struct Service {
    pub current: Arc<CurrentState>,
    pub metrics: metrics::Metrics,
    /// The operator's limit, if there is one.
    pub max_channels: Option<u32>,
    pub part_size: u16,
    /// Cancel it to refuse further writes and let the writer finish.
    pub stopping: CancellationToken,
    pub(super) limits: PageLimits,
    pub(super) store: Arc<dyn Store>,
    /// This server's uploads that are over. Those that no file has can be swept at once.
    pub(super) finished_uploads: Arc<Mutex<HashSet<u64>>>,
    /// Large uploads wait to start while the sweeper holds it, so that they cannot outrun the sweeper.
    pub(super) sweeping: Arc<RwLock<()>>,
    pub(super) commands: mpsc::Sender<writer::Command>,
}

impl Service {
    /// Retiring a page again gives the same answer.
    pub async fn retire(&self, id: PageId) -> Result<Done, Rejection> {
        match self.submit(Request::Retire(id)).await {
            Err(Rejection::Retired(_)) => {
                let view = self.current.view();
                let page = self.ended_page(&view, id).await?;
                Ok(Done {
                    revision: view.state.revision,
                    ..Done::of(vec![page], 0)
                })
            }
            outcome => outcome,
        }
    }

    /// A page that the writer has called retired. If it has left memory, only the store knows whether it was replaced.
    async fn ended_page(&self, view: &View, id: PageId) -> Result<Page, Rejection> {
        let page = self.page(view, id).await?;
        match page.life.replaced_by {
            Some(by) => Err(Rejection::Replaced { id, by }),
            None => Ok(page),
        }
    }

    /// One round.
    pub async fn compact(&self, dry_run: bool) -> Result<Done, Rejection> {
        if dry_run {
            self.try_out(Request::Compact).await
        } else {
            self.submit(Request::Compact).await
        }
    }

    /// What a request would give now. It is decided on the readers' view, and so waits for no write.
    pub(super) async fn try_out(&self, request: Request) -> Result<Done, Rejection> {
        let state = State::clone(&self.current.view().state);
        let revision = state.revision;
        let mut draft = Draft::trial(state, self.current.clone(), self.limits);
        let done = background(move || draft.decide(request)).await?;
        Ok(Done { revision, ..done })
    }

    pub async fn put_content(
        &self,
        id: PageId,
        content: Content,
        condition: Condition,
    ) -> Result<Done, Rejection> {
        let outcome = self
            .submit(Request::PutContent(id, content, condition))
            .await;
        if matches!(outcome, Err(Rejection::Retired(_))) {
            self.ended_page(&self.current.view(), id).await?;
        }
        outcome
    }

    /// Any page that is stored. Only one that is long retired, or may have been deleted, has to come from the store.
    pub async fn page(&self, view: &View, id: PageId) -> Result<Page, Rejection> {
        let state = &view.state;
        if !(1..=state.last_page.0).contains(&id.0) {
            return Err(Rejection::UnknownPage(id));
        }
        let is_kept = |page: &&Page| {
            page.life
                .end_slot
                .is_none_or(|end| end > state.forgotten.slot)
        };
        match state.page(id).filter(is_kept) {
            Some(page) => Ok(page.clone()),
            None => self
                .store
                .page(id)
                .await?
                .ok_or(Rejection::ForgottenPage(id)),
        }
    }

    pub async fn content(&self, id: PageId) -> Result<Option<Content>, Rejection> {
        let page = self.page(&self.current.view(), id).await?;
        Ok(if page.content_version == 0 {
            None
        } else {
            self.store.content(id).await?
        })
    }

    /// Of up to `IDS_AT_ONCE` pages, in any order.
    pub async fn contents(&self, ids: &[PageId]) -> Result<Vec<(PageId, Content)>, Rejection> {
        Ok(self.store.contents(ids).await?)
    }

    /// Whether other servers may be using the database.
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    pub async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<Sample>, Rejection> {
        Ok(self.store.samples(from_s, step_s).await?)
    }

    /// Waits a while for a revision that another server has made.
    pub async fn reach(&self, revision: u64) -> Result<(), Rejection> {
        let reached = tokio::time::timeout(limits::REVISION_WAIT, self.current.reached(revision));
        reached
            .await
            .map_err(|_| Rejection::RevisionNotReached(revision))
    }

    pub fn queued_writes(&self) -> usize {
        self.commands.max_capacity() - self.commands.capacity()
    }

    /// Why writes would be refused now.
    pub fn readiness(&self) -> Result<(), Rejection> {
        match self.current.fault() {
            _ if self.commands.is_closed() => Err(Rejection::ShuttingDown),
            Some(fault) => Err(Rejection::Unavailable(fault)),
            None => Ok(()),
        }
    }

    pub(super) async fn submit(&self, request: Request) -> Result<Done, Rejection> {
        self.readiness()?;
        let (reply, answer) = oneshot::channel();
        self.commands
            .try_send(writer::Command { request, reply })
            .map_err(|error| match error {
                TrySendError::Full(_) => Rejection::Busy,
                TrySendError::Closed(_) => Rejection::ShuttingDown,
            })?;
        answer.await.unwrap_or(Err(Rejection::ShuttingDown))
    }
}
