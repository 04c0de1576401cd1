//! The implementation of [`Store`] that SQLite and PostgreSQL share.

use std::any::Any;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use sqlx::{AssertSqlSafe, Connection, SqlSafeStr};
use tokio::sync::{Mutex, Notify};

use super::audit_entry::{AuditPart, AuditQuery};
use super::dialect::{ConnectionOptions, QueryRunner, UnstorableCharacter};
use super::interface::Store;
use super::pool::Pool;
use super::records::{
    Changes, ClockAnchor, Head, LooseUpload, PageRow, ReadSummary, Since, UsageSample,
};
use super::rows::{SqlValue, integer, select_by_ids, signed};
use super::snapshot::{NEVER_STARTED, ReadSnapshot, SELECT_HEAD, read_head, read_pages};
use super::statements::{self, Statement};
use super::{audit, disk, files, single_statement};
use crate::page::{Content, Page};
use crate::schedule::{PageId, Slot};

/// Selects the last sample before the time `$1`, and the last sample in each `$2` seconds from then
/// on.
const SELECT_SAMPLES: &str = "SELECT * FROM samples WHERE at_s IN (SELECT max(at_s) FROM samples WHERE at_s < $1 \
    UNION SELECT max(at_s) FROM samples WHERE at_s >= $1 GROUP BY at_s / $2) ORDER BY at_s";

/// How many connections serve clients' reads.
const READERS: usize = 4;

/// The [`Store`] on a SQL database. It keeps three sets of connections apart, so that none waits
/// for another: clients' reads, the writer's reads, and the writer's transaction.
pub struct SqlStore<DB: QueryRunner> {
    /// The connections for clients' and the sweeper's reads.
    readers: Pool<DB>,
    /// The connection for the writer's own reads and for snapshots, separate so that no client can
    /// delay the writer.
    writer_reads: Pool<DB>,
    /// The connection that writes. `None` while a call is using it, and after a failure until the
    /// next call reconnects.
    writer: Mutex<Option<WriterSession<DB>>>,
    log_room: disk::LogRoom,
    setup: StoreSetup,
}

/// The settings and resources that the code that opens SQLite or PostgreSQL hands to [`SqlStore`].
pub struct StoreSetup {
    /// The schema version: how many migrations have been applied. A database opened only for
    /// reading is not migrated, so this may be old.
    pub version: usize,
    /// SQL that each new connection of the writer runs, to lock out processes with a conflicting
    /// purpose. It may be empty. If it selects a row, connecting fails with that row's text.
    pub usage_lock_sql: &'static str,
    /// `true` if a lone registration is committed by the fast path in `single_statement.rs`.
    pub uses_single_statement: bool,
    /// Notified when another server may have committed.
    pub remote_commits: Arc<Notify>,
    /// The SQLite file whose disk space must be watched. `None` unless it is on this machine and
    /// this store writes its write-ahead log.
    pub file: Option<PathBuf>,
    /// The name of the database's encoding, if that lacks some of Unicode.
    pub narrow_encoding: Option<String>,
    /// Resources that must live as long as the store: SQLite's file locks, or PostgreSQL's
    /// background tasks.
    pub _keep_alive: Box<dyn Any + Send + Sync>,
}

/// The writer's own connection, and whether a transaction is open on it. It is outside any pool, so
/// the writer never waits for a connection or a ping.
struct WriterSession<DB: QueryRunner> {
    connection: DB::Connection,
    in_transaction: bool,
}

impl<DB: QueryRunner> SqlStore<DB> {
    /// Creates the store and connects its writer. The database must already be migrated, if it is
    /// to be written.
    pub async fn open(options: ConnectionOptions<DB>, setup: StoreSetup) -> Result<Arc<dyn Store>> {
        let mut store = Self {
            readers: Pool::new(options.clone(), READERS),
            writer_reads: Pool::new(options, 1),
            writer: Mutex::new(None),
            log_room: disk::LogRoom::default(),
            setup,
        };
        *store.writer.get_mut() = Some(store.connect().await?);
        Ok(Arc::new(store))
    }

    /// Opens a new connection for the writer. Fails if another process holds a conflicting usage
    /// lock.
    async fn connect(&self) -> Result<WriterSession<DB>> {
        let mut connection = self.writer_reads.connect().await?;
        let refusal = DB::query(&mut connection, self.setup.usage_lock_sql, [])
            .one(|row| Ok(DB::text(row, 0)?.to_owned()))
            .await?;
        if let Some(refusal) = refusal {
            bail!(refusal);
        }
        if self.setup.uses_single_statement {
            DB::script(
                &mut connection,
                AssertSqlSafe(single_statement::definition()),
            )
            .await?;
        }
        Ok(WriterSession {
            connection,
            in_transaction: false,
        })
    }

    /// Takes the writer's connection, or reconnects if it was lost. The caller must `put_back` the
    /// session on success. A failure or a cancellation drops the connection, and with it the
    /// transaction and the write lock.
    async fn take_session(&self) -> Result<WriterSession<DB>> {
        if let Some(session) = self.writer.lock().await.take() {
            return Ok(session);
        }
        let mut session = self.connect().await?;
        DB::script(&mut session.connection, DB::RECOVER).await.ok();
        Ok(session)
    }

    /// Writes `changes` in the open transaction or a new one, and commits if `head` is given.
    async fn run(&self, changes: &Changes, head: Option<&Head>) -> Result<()> {
        let mut session = self.take_session().await?;
        let single_statement = head
            .filter(|_| self.setup.uses_single_statement && !session.in_transaction)
            .and_then(|head| single_statement::statement(changes, head));
        let all = match single_statement {
            Some(statement) => Box::new(std::iter::once(statement)),
            None => Self::transaction_statements(session.in_transaction, changes, head),
        };
        DB::run(&mut session.connection, all).await?;
        self.put_back(WriterSession {
            in_transaction: head.is_none(),
            ..session
        })
        .await;
        Ok(())
    }

    /// Refuses a commit that could leave a SQLite file without room for its next checkpoint.
    async fn ensure_room_to_log(&self, changes: &Changes) -> Result<()> {
        let Some(path) = &self.setup.file else {
            return Ok(());
        };
        let (bytes, rows) = (changes.bytes(), changes.row_count());
        if !self.log_room.suffices(path, bytes, rows) {
            let mut lease = self.writer_reads.lease().await?;
            let outcome = disk::make_room_to_log::<DB>(&mut lease, path, bytes, rows).await;
            lease.finish();
            return outcome;
        }
        Ok(())
    }

    /// Returns the statements that write `changes`: first a BEGIN unless a transaction is open, and
    /// last the head and a COMMIT if `head` is given.
    fn transaction_statements<'a>(
        in_transaction: bool,
        changes: &'a Changes,
        head: Option<&'a Head>,
    ) -> Box<dyn Iterator<Item = Statement<'a>> + Send + 'a> {
        let begin = (!in_transaction).then(|| Statement::new(DB::BEGIN_WRITE, []));
        let mut end = Vec::new();
        if let Some(shrink) = DB::SHRINK.filter(|_| changes.frees_space()) {
            end.push(Statement::new(shrink, []));
        }
        if let Some(head) = head {
            end.extend([statements::for_head(head), Statement::new(DB::COMMIT, [])]);
        }
        Box::new(
            begin
                .into_iter()
                .chain(statements::for_changes(changes))
                .chain(end),
        )
    }

    /// Stores the writer's session for the next call, after `take_session` and a successful use.
    async fn put_back(&self, session: WriterSession<DB>) {
        *self.writer.lock().await = Some(session);
    }

    /// Runs one query on a connection from `pool`, and decodes all its rows with `read`.
    async fn select<T: Send>(
        pool: &Pool<DB>,
        sql: impl SqlSafeStr + Send,
        values: Vec<SqlValue<'_>>,
        read: fn(&DB::Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut lease = pool.lease().await?;
        let rows = DB::query(&mut lease, sql, values).all(read).await?;
        lease.finish();
        Ok(rows)
    }

    /// Runs a query that selects at most one row, as `select` does. `None` if there is no row.
    async fn select_one<T: Send>(
        pool: &Pool<DB>,
        sql: &'static str,
        values: Vec<SqlValue<'_>>,
        read: fn(&DB::Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(Self::select(pool, sql, values, read).await?.pop())
    }

    async fn snapshot(&self) -> Result<ReadSnapshot<'_, DB>> {
        ReadSnapshot::begin(&self.writer_reads, self.setup.version).await
    }

    /// Returns `true` if `text` is unchanged after conversion to the database's encoding and back.
    async fn can_hold(&self, text: &str) -> Result<bool> {
        let values = vec![SqlValue::Text(Some(text))];
        let read = |row: &DB::Row| Ok(DB::text(row, 0)?.to_owned());
        match Self::select(&self.readers, "SELECT $1", values, read).await {
            Ok(echo) => Ok(echo == [text]),
            Err(error) if error.is::<UnstorableCharacter>() => Ok(false),
            Err(error) => Err(error),
        }
    }
}

#[async_trait]
impl<DB: QueryRunner> Store for SqlStore<DB> {
    fn is_shared(&self) -> bool {
        DB::SHARED
    }

    async fn now_us(&self) -> Result<i64> {
        let Some(sql) = DB::NOW_US else {
            return Ok(jiff::Timestamp::try_from(SystemTime::now())?.as_microsecond());
        };
        let read = |row: &DB::Row| DB::number(row, 0);
        let time = Self::select_one(&self.writer_reads, sql, Vec::new(), read).await?;
        time.context("no time was given")
    }

    async fn lock(&self) -> Result<Option<Head>> {
        // A connection that was closed while idle says nothing of the database, so it gets a second
        // try.
        let was_idle = self
            .writer
            .lock()
            .await
            .as_ref()
            .is_some_and(|session| !session.in_transaction);
        match self.write(&Changes::default()).await {
            Err(_) if was_idle => self.write(&Changes::default()).await?,
            begun => begun?,
        }
        let mut session = self.take_session().await?;
        let head = read_head::<DB>(&mut session.connection).await?;
        self.put_back(session).await;
        Ok(head)
    }

    async fn write(&self, changes: &Changes) -> Result<()> {
        self.run(changes, None).await
    }

    async fn commit(&self, changes: &Changes, head: &Head) -> Result<()> {
        if let Err(error) = self.ensure_room_to_log(changes).await {
            self.unlock().await;
            return Err(error);
        }
        self.run(changes, Some(head)).await
    }

    async fn unlock(&self) {
        let taken = self
            .writer
            .lock()
            .await
            .take_if(|session| session.in_transaction);
        if let Some(mut session) = taken
            && DB::script(&mut session.connection, "ROLLBACK")
                .await
                .is_ok()
        {
            self.put_back(WriterSession {
                in_transaction: false,
                ..session
            })
            .await;
        }
    }

    async fn head(&self) -> Result<Head> {
        let mut lease = self.writer_reads.lease().await?;
        let head = read_head::<DB>(&mut lease).await?;
        lease.finish();
        head.context(NEVER_STARTED)
    }

    async fn read(
        &self,
        since: Since,
        visit: &mut (dyn FnMut(PageRow) -> Result<()> + Send),
    ) -> Result<ReadSummary> {
        self.snapshot().await?.read(since, visit).await
    }

    async fn clock_anchor(&self) -> Result<Option<ClockAnchor>> {
        let sql = "SELECT boot, offset_us FROM clock_anchor";
        let read = |row: &DB::Row| {
            Ok(ClockAnchor {
                boot: DB::text(row, 0)?.to_owned(),
                offset_us: DB::number(row, 1)?,
            })
        };
        Self::select_one(&self.writer_reads, sql, Vec::new(), read).await
    }

    async fn wait_for_remote_commit(&self) {
        self.setup.remote_commits.notified().await;
    }

    async fn page(&self, id: PageId) -> Result<Option<Page>> {
        let mut lease = self.readers.lease().await?;
        let mut found =
            read_pages::<DB>(&mut lease, self.setup.version, "id = $1", &[id.0]).await?;
        lease.finish();
        Ok(found.pop().map(|row| row.page))
    }

    async fn content(&self, id: PageId) -> Result<Option<Content>> {
        let sql = "SELECT * FROM contents WHERE page = $1";
        let found = Self::select_one(&self.readers, sql, vec![integer(id.0)], DB::content).await?;
        Ok(found.map(|(_, content)| content))
    }

    async fn contents(&self, ids: &[PageId]) -> Result<Vec<(PageId, Content)>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let ids: Vec<u64> = ids.iter().map(|id| id.0).collect();
        let (sql, values) = select_by_ids("contents", "page", &ids);
        Self::select(&self.readers, AssertSqlSafe(sql), values, DB::content).await
    }

    async fn last_pieces(&self, uploads: &[u64]) -> Result<Vec<(u64, Vec<u8>)>> {
        if uploads.is_empty() {
            return Ok(Vec::new());
        }
        let last = "number = (SELECT max(number) FROM pieces AS others WHERE others.upload = pieces.upload) AND upload";
        let (sql, values) = select_by_ids("pieces", last, uploads);
        let read = |row: &DB::Row| Ok((DB::number(row, 0)?, DB::bytes(row, 2)?));
        Self::select(&self.readers, AssertSqlSafe(sql), values, read).await
    }

    async fn piece(&self, upload: u64, number: u32) -> Result<Option<Vec<u8>>> {
        let values = vec![integer(upload), integer(number)];
        let read = |row: &DB::Row| DB::bytes(row, 0);
        Self::select_one(&self.readers, files::SELECT_PIECE, values, read).await
    }

    async fn loose_uploads(&self) -> Result<Vec<LooseUpload>> {
        let read = |row: &DB::Row| {
            Ok(LooseUpload {
                upload: DB::number(row, 0)?,
                kept_until_us: DB::number(row, 1)?,
                bytes: DB::number(row, 2)?,
                is_version: DB::number::<u64>(row, 3)? > 0,
            })
        };
        Self::select(&self.readers, files::SELECT_LOOSE, Vec::new(), read).await
    }

    async fn retired_by(&self, slot: Slot) -> Result<Vec<(PageId, Slot)>> {
        let sql = "SELECT id, end_slot FROM pages WHERE end_slot <= $1 AND keeps_leaf IS NULL \
            ORDER BY end_slot, id DESC LIMIT 1024";
        let read = |row: &DB::Row| Ok((PageId(DB::number(row, 0)?), Slot(DB::number(row, 1)?)));
        Self::select(&self.readers, sql, vec![integer(slot.0)], read).await
    }

    async fn audit(&self, query: &AuditQuery) -> Result<AuditPart> {
        let mut lease = self.readers.lease().await?;
        let part = audit::search::<DB>(&mut lease, query).await?;
        lease.finish();
        Ok(part)
    }

    async fn expired_audit(&self, before_us: i64) -> Result<Option<u64>> {
        let read = |row: &DB::Row| DB::number(row, 0);
        let values = vec![signed(before_us)];
        let found = Self::select_one(&self.readers, audit::SELECT_EXPIRED, values, read).await?;
        Ok(found.filter(|revision| *revision > 0))
    }

    async fn room(&self) -> Result<Option<u64>> {
        let Some(path) = &self.setup.file else {
            return Ok(None);
        };
        let read = |row: &DB::Row| DB::number(row, 0);
        let used = Self::select_one(&self.writer_reads, disk::SELECT_USED, Vec::new(), read);
        Ok(used.await?.and_then(|used| disk::room(path, used)))
    }

    async fn reclaim(&self, has_failed: bool, has_deleted: bool) -> Result<()> {
        let mut lease = self.readers.lease().await?;
        let steps = [
            DB::FREE_RESERVE.filter(|_| has_failed),
            Some(DB::RECLAIM),
            DB::TAKE_RESERVE.filter(|_| has_deleted),
        ];
        for sql in steps.into_iter().flatten() {
            DB::script(&mut lease, sql).await?;
        }
        lease.finish();
        Ok(())
    }

    async fn last_file(&self, path: &str) -> Result<Option<PageId>> {
        let sql = "SELECT first_page FROM files WHERE path = $1 ORDER BY first_page DESC LIMIT 1";
        let values = vec![SqlValue::Text(Some(path))];
        let read = |row: &DB::Row| DB::number(row, 0).map(PageId);
        Self::select_one(&self.readers, sql, values, read).await
    }

    async fn revision(&self) -> Result<u64> {
        let head = Self::select_one(&self.readers, SELECT_HEAD, Vec::new(), DB::head).await?;
        Ok(head.context(NEVER_STARTED)?.revision)
    }

    async fn samples(&self, from_s: i64, step_s: i64) -> Result<Vec<UsageSample>> {
        let values = vec![signed(from_s), signed(step_s)];
        Self::select(&self.readers, SELECT_SAMPLES, values, DB::sample).await
    }

    fn narrow_encoding(&self) -> Option<&str> {
        self.setup.narrow_encoding.as_deref()
    }

    async fn first_unstorable(&self, characters: &[char]) -> Result<Option<char>> {
        // The characters before `good` can be stored, and those before `bad` cannot all be.
        let mut good = 0;
        let mut bad = characters.len();
        if self.can_hold(&String::from_iter(characters)).await? {
            return Ok(None);
        }
        while good + 1 < bad {
            let middle = good.midpoint(bad);
            if self
                .can_hold(&String::from_iter(&characters[good..middle]))
                .await?
            {
                good = middle;
            } else {
                bad = middle;
            }
        }
        Ok(characters.get(good).copied())
    }

    async fn export(&self, target: &dyn Store) -> Result<Head> {
        self.snapshot().await?.export(target).await
    }

    async fn check(&self) -> Result<()> {
        self.snapshot().await?.check().await
    }

    async fn close(&self) {
        // The writer goes last: the last connection to a SQLite file checkpoints and removes the
        // log.
        self.readers.close().await;
        self.writer_reads.close().await;
        if let Some(session) = self.writer.lock().await.take() {
            session.connection.close().await.ok();
        }
    }
}
