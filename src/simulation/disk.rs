//! A store in memory that is slow, fails, loses its answers and crashes, as a seed dictates.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use imbl::OrdMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::page::{Content, Page};
use crate::schedule::{PageId, Slot};
use crate::store::{
    AuditEntry, AuditPart, AuditQuery, Changes, ClockAnchor, Head, HistoryBranch, LooseUpload,
    PageRow, ReadSummary, Reservation, Since, Store, UsageSample,
};

/// The wall clock of a disk that has just been made.
pub const FIRST_UNIX_US: i64 = 1_800_000_000_000_000;

/// All that a commit leaves on disk.
#[derive(Clone, Default)]
pub struct Image {
    pub head: Option<Head>,
    pub rows: OrdMap<PageId, PageRow>,
    pub audit: OrdMap<u64, AuditEntry>,
    branches: Vec<HistoryBranch>,
    anchor: Option<ClockAnchor>,
    pub contents: OrdMap<PageId, Content>,
    pub pieces: OrdMap<(u64, u32), Vec<u8>>,
    reservations: OrdMap<u64, Reservation>,
}

pub struct Disk {
    pub shared: bool,
    pub faulty: bool,
    /// The next commit takes this long.
    pub next_commit_takes: Duration,
    pub durable: Image,
    /// Every image that was ever durable, by revision.
    pub history: BTreeMap<u64, Image>,
    /// A commit that failed in its sync. It is in the log until another overwrites it, and a crash
    /// can bring it back.
    limbo: Option<Image>,
    /// The handle that has the lock, and when it was last heard from.
    holder: Option<(u32, Instant)>,
    started: Instant,
    pub wall_step_us: i64,
    /// How often each kind of fault struck.
    pub struck: BTreeMap<&'static str, u32>,
}

impl Disk {
    pub fn new(shared: bool) -> Arc<Mutex<Self>> {
        let (durable, history, limbo, holder, struck, next_commit_takes) = Default::default();
        let started = Instant::now();
        Arc::new(Mutex::new(Self {
            shared,
            faulty: false,
            next_commit_takes,
            durable,
            history,
            limbo,
            holder,
            started,
            wall_step_us: 0,
            struck,
        }))
    }

    fn persist(&mut self, image: Image) {
        self.history
            .insert(image.head.as_ref().unwrap().revision, image.clone());
        self.durable = image;
        self.limbo = None;
    }

    pub fn note(&mut self, fault: &'static str) {
        *self.struck.entry(fault).or_default() += 1;
    }
}

/// One server process's connection to the simulated disk.
pub struct Handle {
    id: u32,
    disk: Arc<Mutex<Disk>>,
    rng: Mutex<fastrand::Rng>,
    transaction: Mutex<Option<Image>>,
    pub crashed: CancellationToken,
    pub calls: AtomicU32,
}

impl Handle {
    pub fn new(id: u32, disk: Arc<Mutex<Disk>>, seed: u64) -> Arc<Self> {
        let (transaction, crashed, calls) = Default::default();
        Arc::new(Self {
            id,
            disk,
            rng: Mutex::new(fastrand::Rng::with_seed(seed)),
            transaction,
            crashed,
            calls,
        })
    }

    fn strikes(&self, fault: &'static str, one_in: u32) -> bool {
        let mut disk = self.disk.lock();
        let struck = disk.faulty && self.rng.lock().u32(..one_in) == 0;
        if struck {
            disk.note(fault);
        }
        struck
    }

    /// Ends the process's transaction, and lets a commit whose sync failed come to light.
    pub fn die(&self) {
        self.release();
        let limbo = self.disk.lock().limbo.take();
        if let Some(image) = limbo {
            let mut disk = self.disk.lock();
            disk.note("failed commit back after a crash");
            disk.persist(image);
        }
    }

    fn release(&self) {
        self.disk
            .lock()
            .holder
            .take_if(|holder| holder.0 == self.id);
        *self.transaction.lock() = None;
    }

    /// Delays the calling operation, and may make it fail or crash its process.
    async fn step(&self) -> Result<()> {
        self.calls.fetch_add(1, Relaxed);
        let most_ms = if self.strikes("stall", 150) {
            6_000
        } else if self.strikes("slow", 20) {
            600
        } else {
            3
        };
        let delay = Duration::from_millis(self.rng.lock().u64(..most_ms));
        sleep(delay).await;
        if self.strikes("crash", 250) {
            self.crashed.cancel();
            std::future::pending::<()>().await;
        }
        ensure!(!self.strikes("failure", 100), "simulated failure");
        Ok(())
    }

    /// One step in a transaction, which it starts if need be. An error ends the transaction.
    async fn writing(&self) -> Result<Image> {
        while self.transaction.lock().is_none() {
            sleep(Duration::from_millis(1)).await;
            let mut disk = self.disk.lock();
            if disk
                .holder
                .is_none_or(|holder| disk.shared && holder.1.elapsed() > Duration::from_secs(3))
            {
                disk.holder = Some((self.id, Instant::now()));
                *self.transaction.lock() = Some(disk.durable.clone());
            }
        }
        self.step().await.inspect_err(|_| self.release())?;
        let mut disk = self.disk.lock();
        match &mut disk.holder {
            Some((id, heard)) if *id == self.id => *heard = Instant::now(),
            _ => {
                disk.note("lock taken from a frozen server");
                *self.transaction.lock() = None;
                bail!("the lock was lost");
            }
        }
        Ok(self.transaction.lock().clone().unwrap())
    }

    async fn reading(&self) -> Result<Image> {
        let image = self.disk.lock().durable.clone();
        self.step().await.map(|()| image)
    }
}

#[async_trait]
impl Store for Handle {
    fn is_shared(&self) -> bool {
        self.disk.lock().shared
    }

    async fn now_us(&self) -> Result<i64> {
        let disk = self.disk.lock();
        Ok(FIRST_UNIX_US + disk.started.elapsed().as_micros() as i64 + disk.wall_step_us)
    }

    async fn lock(&self) -> Result<Option<Head>> {
        Ok(self.writing().await?.head)
    }

    async fn write(&self, changes: &Changes) -> Result<()> {
        let mut image = self.writing().await?;
        for row in &changes.added {
            assert!(
                image.rows.insert(row.page.id, row.clone()).is_none(),
                "page id {} was given twice",
                row.page.id
            );
        }
        for (page, revision) in &changes.updated {
            let row = image.rows.get_mut(&page.id).unwrap();
            row.page = page.clone();
            row.changed = Some(*revision);
        }
        for (heir, page) in &changes.inherited_contents {
            let content = image.contents[page].clone();
            image.contents.insert(*heir, content);
        }
        for piece in &changes.uploads.pieces {
            image
                .pieces
                .insert((piece.upload, piece.number), piece.bytes.clone());
        }
        for (upload, reservation) in &changes.uploads.reservations {
            image.reservations = image.reservations.alter(|_| reservation.clone(), *upload);
        }
        for entry in &changes.audit {
            let other = image.audit.insert(entry.revision, entry.clone());
            assert_eq!(other, None, "two entries have one revision");
        }
        image.branches.extend(&changes.branches);
        image.anchor = changes.anchor.clone().or(image.anchor);
        image.contents.extend(changes.contents.iter().cloned());
        *self.transaction.lock() = Some(image);
        Ok(())
    }

    async fn commit(&self, changes: &Changes, head: &Head) -> Result<()> {
        self.write(changes).await?;
        let takes = std::mem::take(&mut self.disk.lock().next_commit_takes);
        sleep(takes).await;
        let image = Image {
            head: Some(head.clone()),
            ..self.writing().await?
        };
        self.release();
        if !self.is_shared() && self.strikes("failed sync", 25) {
            self.disk.lock().limbo = Some(image);
            bail!("simulated failure of a sync");
        }
        self.disk.lock().persist(image);
        ensure!(
            !self.strikes("lost answer", 40),
            "simulated loss of the commit's answer"
        );
        self.step().await
    }

    async fn unlock(&self) {
        self.release();
    }

    async fn head(&self) -> Result<Head> {
        self.reading().await?.head.context("no head")
    }

    async fn read(
        &self,
        since: Since,
        visit: &mut (dyn FnMut(PageRow) -> Result<()> + Send),
    ) -> Result<ReadSummary> {
        let image = self.reading().await?;
        for row in image.rows.values() {
            let of_interest = row.page.holds_leaf() || row.page.life.end_slot > Some(since.horizon);
            if if row.page.id <= since.last_page {
                row.changed > Some(since.revision)
            } else {
                of_interest
            } {
                visit(row.clone())?;
            }
        }
        let branches = image
            .branches
            .into_iter()
            .filter(|branch| branch.first_revision > since.revision)
            .collect();
        Ok(ReadSummary {
            head: image.head.context("no head")?,
            branches,
            reservations: image.reservations.into_iter().collect(),
        })
    }

    async fn clock_anchor(&self) -> Result<Option<ClockAnchor>> {
        Ok(self.reading().await?.anchor)
    }

    async fn contents(&self, ids: &[PageId]) -> Result<Vec<(PageId, Content)>> {
        let image = self.reading().await?;
        Ok(ids
            .iter()
            .filter_map(|id| Some((*id, image.contents.get(id)?.clone())))
            .collect())
    }

    async fn last_pieces(&self, uploads: &[u64]) -> Result<Vec<(u64, Vec<u8>)>> {
        let image = self.reading().await?;
        let last = |upload: &u64| {
            let piece = |number| image.pieces.get(&(*upload, number));
            Some((
                *upload,
                piece(crate::file::FIRST_PACKED_PIECE).or(piece(0))?.clone(),
            ))
        };
        Ok(uploads.iter().filter_map(last).collect())
    }

    async fn piece(&self, upload: u64, number: u32) -> Result<Option<Vec<u8>>> {
        Ok(self.reading().await?.pieces.get(&(upload, number)).cloned())
    }

    async fn loose_uploads(&self) -> Result<Vec<LooseUpload>> {
        bail!("sweeping is not simulated")
    }

    async fn retired_by(&self, _: Slot) -> Result<Vec<(PageId, Slot)>> {
        bail!("sweeping is not simulated")
    }

    async fn audit(&self, _: &AuditQuery) -> Result<AuditPart> {
        bail!("searching the audit log is not simulated")
    }

    async fn expired_audit(&self, _: i64) -> Result<Option<u64>> {
        bail!("sweeping is not simulated")
    }

    async fn room(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn reclaim(&self, _: bool, _: bool) -> Result<()> {
        bail!("sweeping is not simulated")
    }

    async fn last_file(&self, path: &str) -> Result<Option<PageId>> {
        let image = self.reading().await?;
        let files = image
            .rows
            .values()
            .filter_map(|row| row.page.life.file.as_ref());
        Ok(files
            .filter(|file| file.path.as_str() == path)
            .map(|file| file.first_page)
            .max())
    }

    async fn revision(&self) -> Result<u64> {
        Ok(self.head().await?.revision)
    }

    async fn wait_for_remote_commit(&self) {
        std::future::pending().await
    }

    async fn page(&self, id: PageId) -> Result<Option<Page>> {
        Ok(self
            .reading()
            .await?
            .rows
            .get(&id)
            .map(|row| row.page.clone()))
    }

    async fn content(&self, id: PageId) -> Result<Option<Content>> {
        Ok(self.reading().await?.contents.get(&id).cloned())
    }

    async fn samples(&self, _: i64, _: i64) -> Result<Vec<UsageSample>> {
        bail!("samples are not simulated")
    }

    fn narrow_encoding(&self) -> Option<&str> {
        None
    }

    async fn first_unstorable(&self, _: &[char]) -> Result<Option<char>> {
        Ok(None)
    }

    async fn export(&self, _: &dyn Store) -> Result<Head> {
        bail!("copies are not simulated")
    }

    async fn check(&self) -> Result<()> {
        bail!("damage is not simulated")
    }

    async fn close(&self) {}
}
