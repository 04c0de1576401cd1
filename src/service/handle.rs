//! What the rest of the program holds of the service: reads, and requests to the writer.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::board::{Board, View};
use super::draft::{Condition, Done, Request};
use super::rejection::Rejection;
use super::{metrics, writer};
use crate::limits;
use crate::page::{Content, NewPage, Page};
use crate::schedule::{Order, PageId};
use crate::store::{Sample, Store};

#[derive(Clone)]
pub struct Service {
    pub board: Arc<Board>,
    pub metrics: metrics::Metrics,
    /// The operator's limit, if there is one.
    pub max_channels: Option<u32>,
    /// Cancel it to refuse further writes and let the writer finish.
    pub stopping: CancellationToken,
    pub(super) store: Arc<dyn Store>,
    pub(super) commands: mpsc::Sender<writer::Command>,
}

impl Service {
    /// Registers all the pages or none.
    pub async fn register(&self, pages: Vec<NewPage>, order: Order) -> Result<Done, Rejection> {
        let outcome = match self.check_encoding(&pages).await {
            Ok(()) => self.submit(Request::Register(pages, order)).await,
            Err(rejection) => Err(rejection),
        };
        match &outcome {
            Ok(done) => self
                .metrics
                .count_registered(done.pages.len(), done.created),
            Err(rejection) => self.metrics.count_rejected(rejection),
        }
        outcome
    }

    /// Retiring a page again gives the same answer.
    pub async fn retire(&self, id: PageId) -> Result<Done, Rejection> {
        match self.submit(Request::Retire(id)).await {
            Err(Rejection::Retired(_)) => {
                let view = self.board.view();
                Ok(Done {
                    pages: vec![self.page(&view, id).await?],
                    created: 0,
                    revision: view.state.revision,
                })
            }
            outcome => outcome,
        }
    }

    pub async fn put_content(
        &self,
        id: PageId,
        content: Content,
        condition: Condition,
    ) -> Result<Done, Rejection> {
        self.submit(Request::PutContent(id, content, condition))
            .await
    }

    /// Any page that ever was. Only one that is long retired has to come from the store.
    pub async fn page(&self, view: &View, id: PageId) -> Result<Page, Rejection> {
        let page = match view.state.page(id) {
            None if id <= view.state.last_page => self.store.page(id).await?,
            page => page.cloned(),
        };
        page.ok_or(Rejection::UnknownPage(id))
    }

    pub async fn content(&self, id: PageId) -> Result<Option<Content>, Rejection> {
        let page = self.page(&self.board.view(), id).await?;
        Ok(if page.content_version == 0 {
            None
        } else {
            self.store.content(id).await?
        })
    }

    pub async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<Sample>, Rejection> {
        Ok(self.store.samples(from_s, step_s).await?)
    }

    /// Waits a while for a revision that another server has made.
    pub async fn reach(&self, revision: u64) -> Result<(), Rejection> {
        let reached = tokio::time::timeout(limits::REVISION_WAIT, self.board.reached(revision));
        reached
            .await
            .map_err(|_| Rejection::RevisionNotReached(revision))
    }

    pub fn queued_writes(&self) -> usize {
        self.commands.max_capacity() - self.commands.capacity()
    }

    /// Why writes would be refused now.
    pub fn readiness(&self) -> Result<(), Rejection> {
        match self.board.fault() {
            _ if self.commands.is_closed() => Err(Rejection::ShuttingDown),
            Some(fault) => Err(Rejection::Unavailable(fault)),
            None => Ok(()),
        }
    }

    /// Text that the database cannot hold would fail its whole group's commit, so it stays out of the queue.
    async fn check_encoding(&self, pages: &[NewPage]) -> Result<(), Rejection> {
        let Some(encoding) = self.store.narrow_encoding() else {
            return Ok(());
        };
        let mut characters = Vec::new();
        let mut first_use = HashMap::new();
        for (index, page) in pages.iter().enumerate() {
            let metadata = page
                .metadata
                .as_ref()
                .map_or("", |metadata| metadata.json().get());
            for character in page.name.as_str().chars().chain(metadata.chars()) {
                if !character.is_ascii() && !first_use.contains_key(&character) {
                    first_use.insert(character, index);
                    characters.push(character);
                }
            }
        }
        if characters.is_empty() {
            return Ok(());
        }
        let Some(character) = self.store.first_unstorable(&characters).await? else {
            return Ok(());
        };
        let index = first_use[&character];
        Err(Rejection::Unstorable {
            index,
            in_name: pages[index].name.as_str().contains(character),
            character,
            encoding: encoding.into(),
        })
    }

    async fn submit(&self, request: Request) -> Result<Done, Rejection> {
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
