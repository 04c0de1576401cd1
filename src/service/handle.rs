//! [`Service`], the handle through which the rest of the program reads and changes the schedule.

use std::collections::HashSet;
use std::ops::Deref;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{RwLock, watch};
use tokio_util::sync::CancellationToken;

use super::background::background;
use super::current::{CurrentState, View};
use super::draft::{
    self, Action, Applied, ApplyOptions, Compacted, ContentCondition, Draft, FileChange,
    FileCondition, Registered, RequestedPages,
};
use super::page_limits::PageLimits;
use super::provider_check::{authorize, narrow_prefix};
use super::queue::{Committed, Weight, WriteQueue};
use super::rejection::Rejection;
use super::{list_checks, metrics};
use crate::file::{File, FilePath};
use crate::limits;
use crate::page::{Content, NewPage, Page};
use crate::providers::{Permission, Provider, Providers};
use crate::schedule::{Order, PageId};
use crate::store::{AuditPart, AuditQuery, Caller, Store, UsageSample};

/// A list of more pages than this is a heavy request.
const MAX_LIGHT_LIST_PAGES: usize = 32;
/// The most times that a list's contents are compared with the stored ones, if other requests keep
/// changing those.
const COMPARISON_TRIES: u32 = 3;

/// A handle on the running service. Clones are cheap, and share everything.
///
/// To read the schedule, take a snapshot with `current.view()`; that never waits for a write.
/// Contents, pieces of files and long-retired pages are only in the store, so their methods are
/// async.
///
/// Each method that changes the schedule queues a request for the `Writer`, and returns once the
/// change is durable and readers can see it. A dry run is decided on the readers' snapshot instead.
/// Uploads, the change feed and the deletion of old data have types of their own, which are built
/// on this one: `Upload`, `Feed` and `Sweeper`.
#[derive(Clone)]
pub struct Service {
    pub(super) shared: Arc<SharedParts>,
    /// Who makes the changes that are made through this handle.
    pub(super) caller: Caller,
}

/// The fields that all handles on one service share. Each request makes a handle, which this keeps
/// cheap.
pub struct SharedParts {
    /// The latest durable state and the slot clock, for readers.
    pub current: Arc<CurrentState>,
    pub metrics: metrics::Metrics,
    /// The most channels that the operator allows. `None` if the operator set no limit.
    pub max_channels: Option<u32>,
    /// How many bytes of a file go in one slot.
    pub part_size: u16,
    /// The signal to shut down. Once it is cancelled, the writer takes no more writes, finishes the
    /// queued ones and stops.
    pub stopping: CancellationToken,
    pub(super) limits: PageLimits,
    pub(super) store: Arc<dyn Store>,
    /// The ids of this server's uploads that have ended, well or badly. The sweeper may at once
    /// delete the bytes of any that did not become a file.
    pub(super) finished_uploads: Arc<Mutex<HashSet<u64>>>,
    /// The lock that the sweeper holds while it deletes. Large uploads wait for it before they
    /// start, so that they cannot outrun the sweeper.
    pub(super) sweeping: Arc<RwLock<()>>,
    pub(super) queue: WriteQueue,
    /// Gives the writer new providers.
    pub(super) providers: watch::Sender<Arc<Providers>>,
}

impl Deref for Service {
    type Target = SharedParts;

    fn deref(&self) -> &SharedParts {
        &self.shared
    }
}

impl Service {
    /// A handle whose changes are those of `caller`: the audit log names it, and a provider's
    /// prefix, permissions and limits apply.
    pub fn on_behalf_of(&self, caller: Caller) -> Self {
        Self {
            caller,
            shared: self.shared.clone(),
        }
    }

    /// The provider that this handle acts for, if it acts for one.
    pub fn provider(&self) -> Option<&Provider> {
        self.caller.provider.as_deref()
    }

    /// Replaces the providers. Their limits hold for every request that is queued after this call.
    /// The future ends when readers see their usage, or at once if the database is failing.
    pub fn set_providers(&self, providers: Arc<Providers>) -> impl Future<Output = ()> {
        self.providers.send_replace(providers);
        self.submit(Weight::Light, |_| Ok(())).map(drop)
    }

    /// Registers all the pages or none. A page that is already registered in the same way is
    /// returned as it is.
    pub async fn register(
        &self,
        pages: Vec<NewPage>,
        order: Order,
    ) -> Result<Committed<Registered>, Rejection> {
        let weight = weight_of(&pages, order);
        let submit = |list| self.submit(weight, move |draft| draft::register(draft, &list));
        let result = self.with_compared_contents(pages, order, submit).await;
        match result.as_ref().map(|committed| &committed.value) {
            Ok(Registered { pages, created }) => self
                .metrics
                .count_registered(*created, pages.len() - created),
            Err(rejection) => self.metrics.count_rejected(rejection),
        }
        result
    }

    /// Registers one page. Returns the page, and whether it is new.
    pub async fn register_one(&self, page: NewPage) -> Result<Committed<(Page, bool)>, Rejection> {
        let registered = self.register(vec![page], Order::Given).await?;
        Ok(registered.map(|Registered { mut pages, created }| {
            (
                pages
                    .pop()
                    .expect("each page that is asked for is answered"),
                created > 0,
            )
        }))
    }

    /// Makes the schedule match the list of pages, by adding, changing and perhaps retiring pages.
    /// On a rejection nothing changes. With `dry_run`, only reports what would happen.
    pub async fn apply(
        &self,
        pages: Vec<NewPage>,
        order: Order,
        mut options: ApplyOptions,
        dry_run: bool,
    ) -> Result<Committed<Applied>, Rejection> {
        options.prefix = narrow_prefix(&self.caller, options.prefix)?;
        let searches_all_pages = options.prune || !options.prefix.is_empty();
        let weight = if searches_all_pages {
            Weight::Heavy
        } else {
            weight_of(&pages, order)
        };
        let submit = |list| {
            let options = options.clone();
            self.submit_or_dry_run(dry_run, weight, move |draft| {
                draft::apply(draft, &list, &options)
            })
        };
        let result = self.with_compared_contents(pages, order, submit).await;
        match result.as_ref().map(|committed| &committed.value) {
            _ if dry_run => {}
            Ok(applied) => self
                .metrics
                .count_registered(applied.added, applied.unchanged),
            Err(rejection) => self.metrics.count_rejected(rejection),
        }
        result
    }

    /// Registers a page, or changes the page that has its name as `apply` would. Returns what
    /// happened to the page, if anything, and the page as that commit leaves it.
    pub async fn put_page(
        &self,
        page: NewPage,
    ) -> Result<Committed<(Option<Action>, Page)>, Rejection> {
        let submit = |list| self.submit(Weight::Light, move |draft| draft::put_page(draft, &list));
        let result = self
            .with_compared_contents(vec![page], Order::Given, submit)
            .await;
        match result.as_ref().map(|committed| committed.value.0) {
            Ok(Some(Action::Added)) => self.metrics.count_registered(1, 0),
            Ok(None) => self.metrics.count_registered(0, 1),
            Ok(Some(_)) => {}
            Err(rejection) => self.metrics.count_rejected(rejection),
        }
        result
    }

    /// Compares a list's contents with the stored ones, and submits the list. If a stored content
    /// changes before the writer's turn, both steps are repeated.
    async fn with_compared_contents<T, F: Future<Output = Result<T, Rejection>>>(
        &self,
        pages: Vec<NewPage>,
        order: Order,
        submit: impl Fn(RequestedPages) -> F,
    ) -> Result<T, Rejection> {
        list_checks::check_encoding(&*self.store, &pages).await?;
        let pages = Arc::new(pages);
        let mut tries = 0;
        loop {
            tries += 1;
            let list = RequestedPages {
                pages: pages.clone(),
                order,
                comparisons: list_checks::compare_contents(&*self.store, &self.current, &pages)
                    .await?,
                is_last_try: tries == COMPARISON_TRIES,
            };
            let result = submit(list).await;
            if !matches!(result, Err(Rejection::ContentChanged)) {
                return result;
            }
        }
    }

    /// Takes a page off the air. Retiring it again gives the same answer.
    pub async fn retire(&self, id: PageId) -> Result<Committed<Page>, Rejection> {
        match self
            .submit(Weight::Light, move |draft| draft::retire(draft, id))
            .await
        {
            Err(Rejection::Retired(_)) => {
                let view = self.current.view();
                let value = self.ended_page(&view, id, Permission::Pages).await?;
                Ok(Committed {
                    revision: view.state.revision,
                    value,
                })
            }
            result => result,
        }
    }

    /// Fetches a page that the writer has called retired, and fails if the page was replaced
    /// instead. Once a page has left memory, only the store knows which it was.
    async fn ended_page(
        &self,
        view: &View,
        id: PageId,
        needed: Permission,
    ) -> Result<Page, Rejection> {
        let page = self.page(view, id).await?;
        authorize(&self.caller, needed, page.name.as_str())?;
        match page.life.replaced_by {
            Some(by) => Err(Rejection::Replaced { id, by }),
            None => Ok(page),
        }
    }

    /// Runs one round of compaction, which frees channels by moving their pages' names to
    /// successors on other channels. With `dry_run`, only reports what would happen.
    pub async fn compact(&self, dry_run: bool) -> Result<Committed<Compacted>, Rejection> {
        self.submit_or_dry_run(dry_run, Weight::Heavy, draft::compact)
            .await
    }

    /// Stores a new version of a page's content if `condition` accepts the current version, and
    /// returns the page.
    pub async fn put_content(
        &self,
        id: PageId,
        content: Content,
        condition: ContentCondition,
    ) -> Result<Committed<Page>, Rejection> {
        let put = move |draft: &mut Draft| draft::put_content(draft, id, &content, &condition);
        let result = self.submit(Weight::Light, put).await;
        if matches!(result, Err(Rejection::Retired(_))) {
            self.ended_page(&self.current.view(), id, Permission::Content)
                .await?;
        }
        result
    }

    /// Takes a file off the air. Removing it again gives the same answer.
    pub async fn remove_file(
        &self,
        path: FilePath,
        condition: FileCondition,
    ) -> Result<Committed<FileChange>, Rejection> {
        let remove = move |draft: &mut Draft| draft::remove_file(draft, path, &condition);
        let path = match self.submit(Weight::Light, remove).await {
            Err(Rejection::UnknownFile(path)) => path,
            result => return result,
        };
        let first_page = self.store.last_file(path.as_str()).await?;
        let unknown = || Rejection::UnknownFile(path.clone());
        let view = self.current.view();
        let strand = self.page(&view, first_page.ok_or_else(unknown)?).await?;
        let value = FileChange {
            file: strand.life.file.clone().ok_or_else(unknown)?,
            end_slot: strand.life.end_slot,
            is_new: false,
        };
        Ok(Committed {
            revision: view.state.revision,
            value,
        })
    }

    /// The version of the file at `path` that is on air. Fails with `UnknownFile` if there is none.
    pub fn file(&self, path: &FilePath) -> Result<Arc<File>, Rejection> {
        let file = self.current.view().state.files.get(path).cloned();
        file.ok_or_else(|| Rejection::UnknownFile(path.clone()))
    }

    /// Reads one stored piece of a file's bytes, by its number. Fails with `VersionGone` if the
    /// sweeper has deleted it.
    pub async fn piece(&self, file: &File, number: u32) -> Result<Vec<u8>, Rejection> {
        let piece = self.store.piece(file.upload, number).await?;
        piece.ok_or(Rejection::VersionGone)
    }

    /// Finds a page by id, whether live or retired. The page comes from `view`, unless it is long
    /// retired or may have been deleted; then the store is asked.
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

    /// Reads a page's latest content from the store. `None` if the page has no content.
    pub async fn content(&self, id: PageId) -> Result<Option<Content>, Rejection> {
        let page = self.page(&self.current.view(), id).await?;
        Ok(if page.content.version() == 0 {
            None
        } else {
            self.store.content(id).await?
        })
    }

    /// Reads the contents of up to `MAX_IDS_PER_QUERY` pages from the store, in any order. Pages
    /// with no content are left out.
    pub async fn contents(&self, ids: &[PageId]) -> Result<Vec<(PageId, Content)>, Rejection> {
        Ok(self.store.contents(ids).await?)
    }

    /// Reads the entries of the audit log that match the query, the newest first.
    pub async fn audit_log(&self, query: &AuditQuery) -> Result<AuditPart, Rejection> {
        Ok(self.store.audit(query).await?)
    }

    /// Whether other servers may be using the database.
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Reads the history of usage: the last sample before the Unix time `from_s`, and the last of
    /// each `step_s` seconds since.
    pub async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<UsageSample>, Rejection> {
        Ok(self.store.samples(from_s, step_s).await?)
    }

    /// Waits until this server has caught up with a revision that another server has made. Fails
    /// after `limits::REVISION_WAIT`.
    pub async fn reach(&self, revision: u64) -> Result<(), Rejection> {
        let reached = tokio::time::timeout(limits::REVISION_WAIT, self.current.reached(revision));
        reached
            .await
            .map_err(|_| Rejection::RevisionNotReached(revision))
    }

    /// How many requests are waiting in the writer's queue.
    pub fn queued_writes(&self) -> usize {
        self.queue.waiting()
    }

    /// Succeeds if the service accepts writes now. The error says why not: it is shutting down, or
    /// the database is unavailable.
    pub fn readiness(&self) -> Result<(), Rejection> {
        match self.current.fault() {
            _ if self.queue.is_closed() => Err(Rejection::ShuttingDown),
            Some(fault) => Err(Rejection::Unavailable(fault)),
            None => Ok(()),
        }
    }

    /// Queues a request for the writer, and waits for its commit.
    pub(super) async fn submit<T: Send + 'static>(
        &self,
        weight: Weight,
        request: impl FnOnce(&mut Draft) -> Result<T, Rejection> + Send + 'static,
    ) -> Result<Committed<T>, Rejection> {
        self.readiness()?;
        let caller = self.caller.clone();
        let request = move |draft: &mut Draft| {
            draft.caller = caller;
            request(draft)
        };
        self.queue.submit(weight, request).await
    }

    /// Queues a request for the writer and waits for its commit. With `dry_run`, decides the
    /// request on the readers' snapshot instead, which stores nothing and waits for no write.
    async fn submit_or_dry_run<T: Send + 'static>(
        &self,
        dry_run: bool,
        weight: Weight,
        request: impl FnOnce(&mut Draft) -> Result<T, Rejection> + Send + 'static,
    ) -> Result<Committed<T>, Rejection> {
        if !dry_run {
            return self.submit(weight, request).await;
        }
        let mut draft = Draft::dry_run(self.current.clone(), self.limits);
        draft.caller = self.caller.clone();
        let revision = draft.state.revision;
        let value = background(move || draft.decide(request)).await?;
        Ok(Committed { revision, value })
    }
}

/// Classes a list of pages as heavy work if it is long or needs a search for the best order, and
/// otherwise as light.
fn weight_of(pages: &[NewPage], order: Order) -> Weight {
    if pages.len() > MAX_LIGHT_LIST_PAGES || order != Order::Given {
        Weight::Heavy
    } else {
        Weight::Light
    }
}
