//! The store on any SQL database.

use std::any::Any;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use sqlx::pool::PoolConnection;
use sqlx::{ConnectOptions, Connection, Pool, Transaction};
use tokio::sync::{Mutex, Notify};

use super::dialect::{Statements, patiently};
use super::rows::{self, integer, page_columns, signed};
use super::{Changes, Head, PageRow, Sample, Since, Store};
use crate::page::{Content, Page};
use crate::schedule::PageId;

const SELECT_HEAD: &str = "SELECT epoch_us, slot_duration_us, policy, revision, last_page, channels, any_retired, \
    final_mark, clock_us FROM lacecast";
const UPSERT_HEAD: &str = "INSERT INTO lacecast VALUES (1, $1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (id) DO UPDATE \
    SET policy = $3, revision = $4, last_page = $5, channels = $6, any_retired = $7, final_mark = $8, clock_us = $9";
const SELECT_CHANGED: &str = concat!("SELECT ", page_columns!(), " FROM pages WHERE changed > $1 AND id + 0 <= $2");
const SELECT_NEW: &str = concat!(
    "SELECT ",
    page_columns!(),
    " FROM pages WHERE id > $1 AND (end_slot IS NULL OR end_slot > $2) ORDER BY id"
);
const INSERT_PAGES: (&str, &str) = (concat!("INSERT INTO pages (", page_columns!(), ")"), "");
const UPDATE_PAGE: &str = "UPDATE pages SET end_slot = $2, content_version = $3, changed = $4 WHERE id = $1";
const UPSERT_CONTENT: (&str, &str) = (
    "INSERT INTO contents",
    "ON CONFLICT (page) DO UPDATE SET version = excluded.version, media_type = excluded.media_type, bytes = excluded.bytes",
);
const INSERT_SAMPLES: (&str, &str) = ("INSERT INTO samples", "ON CONFLICT DO NOTHING");
const THIN_SAMPLES: &str =
    "DELETE FROM samples WHERE at_s < $1 AND at_s NOT IN (SELECT max(at_s) FROM samples GROUP BY at_s / 3600)";
const SELECT_SAMPLES: &str = "SELECT * FROM samples WHERE at_s IN (SELECT max(at_s) FROM samples WHERE at_s < $1 \
    UNION SELECT max(at_s) FROM samples WHERE at_s >= $1 GROUP BY at_s / $2) ORDER BY at_s";
const SELECT_LOST_CONTENT: &str = "SELECT id FROM pages LEFT JOIN contents ON page = id \
    WHERE content_version <> coalesce(version, 0) LIMIT 1";
const COUNT_PAGES: &str = "SELECT count(*) FROM pages";

const NEVER_STARTED: &str = "no server has started on the database yet";

/// How many rows an export holds in memory.
const EXPORT_ROWS: usize = 1_024;

pub struct Sql<DB: Statements> {
    readers: Pool<DB>,
    writer: Mutex<Option<Session<DB>>>,
    /// Runs on each new connection of the writer. A row in its answer is a reason to stop.
    greeting: &'static str,
    hints: Arc<Notify>,
    /// Whatever must live as long as the store.
    _keep: Box<dyn Any + Send + Sync>,
}

/// The writer's own connection, so that it never waits for one and pays for no pool's pings.
struct Session<DB: Statements> {
    connection: DB::Connection,
    in_transaction: bool,
}

impl<DB: Statements> Sql<DB> {
    pub async fn new(
        readers: Pool<DB>,
        greeting: &'static str,
        hints: Arc<Notify>,
        keep: impl Any + Send + Sync,
    ) -> Result<Arc<dyn Store>> {
        let mut store = Self { readers, writer: Mutex::new(None), greeting, hints, _keep: Box::new(keep) };
        *store.writer.get_mut() = Some(store.connect().await?);
        Ok(Arc::new(store))
    }

    async fn connect(&self) -> Result<Session<DB>> {
        let mut connection = patiently::<DB, _>(self.readers.connect_options().connect()).await?;
        let objection =
            DB::query(&mut connection, self.greeting, []).one(|row| Ok(DB::text(row, 0)?.to_owned())).await?;
        match objection {
            Some(objection) => bail!(objection),
            None => Ok(Session { connection, in_transaction: false }),
        }
    }

    /// Takes the session, inside a transaction. The caller puts it back on success; a failure or a
    /// cancellation drops the connection, and with it the transaction and the lock.
    async fn take_session(&self) -> Result<Session<DB>> {
        let mut kept = self.writer.lock().await.take();
        if let Some(session) = kept.take_if(|session| session.in_transaction) {
            return Ok(session);
        }
        // A connection that was closed while idle says nothing of the database.
        if let Some(mut session) = kept {
            match DB::script(&mut session.connection, DB::BEGIN_WRITE).await {
                Ok(()) => return Ok(Session { in_transaction: true, ..session }),
                Err(error) => tracing::debug!("reconnecting to the database: {error}"),
            }
        }
        let mut session = self.connect().await?;
        if let Some(sql) = DB::MAKE_ROOM {
            DB::script(&mut session.connection, sql).await.ok();
        }
        DB::script(&mut session.connection, DB::BEGIN_WRITE).await?;
        Ok(Session { in_transaction: true, ..session })
    }

    async fn put_back(&self, session: Session<DB>) {
        *self.writer.lock().await = Some(session);
    }

    async fn reader(&self) -> Result<PoolConnection<DB>> {
        patiently::<DB, _>(self.readers.acquire()).await
    }

    async fn snapshot(&self) -> Result<(Transaction<'static, DB>, Head)> {
        let mut snapshot = patiently::<DB, _>(self.readers.begin_with(DB::BEGIN_READ)).await?;
        let head = Self::head_on(&mut snapshot).await?.context(NEVER_STARTED)?;
        Ok((snapshot, head))
    }

    async fn head_on(connection: &mut DB::Connection) -> Result<Option<Head>> {
        let head = DB::query(connection, SELECT_HEAD, []).one(DB::head).await?;
        if head.is_none() {
            let pages = DB::query(connection, "SELECT 1 FROM pages LIMIT 1", []).all(|_| Ok(())).await?;
            ensure!(pages.is_empty(), "table lacecast is damaged: there are pages, and its row is missing");
        }
        Ok(head)
    }
}

#[async_trait]
impl<DB: Statements> Store for Sql<DB> {
    fn is_shared(&self) -> bool {
        DB::SHARED
    }

    async fn now_us(&self) -> Result<i64> {
        let Some(sql) = DB::NOW_US else { return Ok(jiff::Timestamp::try_from(SystemTime::now())?.as_microsecond()) };
        DB::query(&mut *self.reader().await?, sql, []).one(|row| DB::number(row, 0)).await?.context("no time was given")
    }

    async fn lock(&self) -> Result<Option<Head>> {
        let mut session = self.take_session().await?;
        let head = Self::head_on(&mut session.connection).await?;
        self.put_back(session).await;
        Ok(head)
    }

    async fn write(&self, changes: &Changes) -> Result<()> {
        let mut session = self.take_session().await?;
        let connection = &mut session.connection;
        DB::insert(connection, INSERT_PAGES, &changes.added, rows::page_values).await?;
        for (page, revision) in &changes.updated {
            let values = [integer(page.id.0), rows::end_slot(page), integer(page.content_version), integer(*revision)];
            DB::query(connection, UPDATE_PAGE, values).all(|_| Ok(())).await?;
        }
        // One at a time, since a page's content may change twice in a commit.
        for content in changes.contents.chunks(1) {
            DB::insert(connection, UPSERT_CONTENT, content, rows::content_values).await?;
        }
        DB::insert(connection, INSERT_SAMPLES, &changes.samples, rows::sample_values).await?;
        if let Some(before_s) = changes.thin_samples_before_s {
            DB::query(connection, THIN_SAMPLES, [signed(before_s)]).all(|_| Ok(())).await?;
        }
        self.put_back(session).await;
        Ok(())
    }

    async fn commit(&self, head: &Head) -> Result<()> {
        let mut session = self.take_session().await?;
        DB::query(&mut session.connection, UPSERT_HEAD, rows::head_values(head)).all(|_| Ok(())).await?;
        DB::script(&mut session.connection, DB::COMMIT).await?;
        self.put_back(Session { in_transaction: false, ..session }).await;
        Ok(())
    }

    async fn unlock(&self) {
        let taken = self.writer.lock().await.take_if(|session| session.in_transaction);
        if let Some(mut session) = taken
            && DB::script(&mut session.connection, "ROLLBACK").await.is_ok()
        {
            self.put_back(Session { in_transaction: false, ..session }).await;
        }
    }

    async fn head(&self) -> Result<Head> {
        Self::head_on(&mut *self.reader().await?).await?.context(NEVER_STARTED)
    }

    async fn read(&self, since: Since, visit: &mut (dyn FnMut(PageRow) -> Result<()> + Send)) -> Result<Head> {
        let (mut snapshot, head) = self.snapshot().await?;
        let changed = (since.last_page.0 > 0).then_some((SELECT_CHANGED, [since.revision, since.last_page.0]));
        for (sql, values) in changed.into_iter().chain([(SELECT_NEW, [since.last_page.0, since.horizon.0])]) {
            let mut rows = DB::query(&mut *snapshot, sql, values.map(integer));
            while let Some(row) = rows.next().await? {
                visit(DB::page(&row)?)?;
            }
        }
        // No row is ever deleted. The leaf of one that is lost would be given out a second time.
        if since.last_page.0 == 0 {
            let rows = DB::query(&mut *snapshot, COUNT_PAGES, []).one(|row| DB::number(row, 0)).await?.unwrap_or(0);
            ensure!(
                rows == head.last_page.0,
                "table pages is damaged: it has {rows} rows for {} pages",
                head.last_page
            );
        }
        Ok(head)
    }

    async fn hint(&self) {
        self.hints.notified().await;
    }

    async fn page(&self, id: PageId) -> Result<Option<Page>> {
        let sql = concat!("SELECT ", page_columns!(), " FROM pages WHERE id = $1");
        DB::query(&mut *self.reader().await?, sql, [integer(id.0)]).one(|row| Ok(DB::page(row)?.page)).await
    }

    async fn content(&self, id: PageId) -> Result<Option<Content>> {
        let sql = "SELECT * FROM contents WHERE page = $1";
        DB::query(&mut *self.reader().await?, sql, [integer(id.0)]).one(|row| Ok(DB::content(row)?.1)).await
    }

    async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<Sample>> {
        DB::query(&mut *self.reader().await?, SELECT_SAMPLES, [from_s, step_s].map(signed)).all(DB::sample).await
    }

    async fn export(&self, target: &dyn Store) -> Result<Head> {
        let (mut snapshot, head) = self.snapshot().await?;
        ensure!(target.lock().await?.is_none(), "the target holds a service's data already; name a new or empty one");
        let mut rows = DB::query(&mut *snapshot, SELECT_NEW, [0, -1].map(signed));
        while let added = rows.some(EXPORT_ROWS, DB::page).await?
            && !added.is_empty()
        {
            target.write(&Changes { added, ..Changes::default() }).await?;
        }
        drop(rows);
        let mut rows = DB::query(&mut *snapshot, "SELECT * FROM contents", []);
        while let contents = rows.some(EXPORT_ROWS, DB::content).await?
            && !contents.is_empty()
        {
            target.write(&Changes { contents, ..Changes::default() }).await?;
        }
        drop(rows);
        let samples = DB::query(&mut *snapshot, "SELECT * FROM samples", []).all(DB::sample).await?;
        target.write(&Changes { samples, ..Changes::default() }).await?;
        target.commit(&head).await?;
        Ok(head)
    }

    async fn check(&self) -> Result<()> {
        let (mut snapshot, _) = self.snapshot().await?;
        if let Some(sql) = DB::INTEGRITY_CHECK {
            let findings =
                DB::query(&mut *snapshot, sql, []).all(|row| Ok(DB::text(row, 0)?.replace('\n', " "))).await?;
            ensure!(findings == ["ok"], "the file is damaged: {}", findings.join("; "));
        }
        let lost = DB::query(&mut *snapshot, SELECT_LOST_CONTENT, []).one(|row| DB::number::<i64>(row, 0)).await?;
        if let Some(id) = lost {
            bail!("page {id} is damaged: the stored content is not the version that it names");
        }
        Ok(())
    }

    async fn close(&self) {
        // The writer goes last: the last connection to a SQLite file folds the log into it.
        self.readers.close().await;
        if let Some(session) = self.writer.lock().await.take() {
            session.connection.close().await.ok();
        }
    }
}
