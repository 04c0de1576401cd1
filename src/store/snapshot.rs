//! Reads a database as of one revision: to catch up with it, to copy it, or to check it.

use anyhow::{Context, Result, bail, ensure};
use sqlx::AssertSqlSafe;

use super::dialect::QueryRunner;
use super::interface::Store;
use super::pool::{Pool, PooledConnection};
use super::records::{Changes, Head, HistoryBranch, PageRow, ReadSummary, Since};
use super::rows::{integer, select_pages};
use super::{audit, files};

pub const SELECT_HEAD: &str = "SELECT * FROM lacecast";
/// The [`select_pages`] condition for ids above `$1` and up to `$2`. It skips pages that ended by
/// slot `$3` and have given up their leaves.
const NEW_PAGES_CONDITION: &str =
    "id > $1 AND id <= $2 AND (end_slot IS NULL OR end_slot > $3 OR keeps_leaf = 1)";
/// Selects one page whose stored content is missing, or is not the version that its row names.
const SELECT_MISMATCHED_CONTENT: &str = "SELECT id FROM pages LEFT JOIN contents ON page = id \
    WHERE content_version <> coalesce(version, 0) LIMIT 1";
/// Selects the number of stored pages and their highest id.
const COUNT_PAGES: &str =
    "SELECT (SELECT count(*) FROM pages), (SELECT coalesce(max(id), 0) FROM pages)";

/// The error message for a database that has no schema or no head yet.
pub const NEVER_STARTED: &str = "no server has started on the database yet";

/// How many rows are read at a time.
const BLOCK: usize = 1_024;

/// Splits the ids in `after < id <= through` into ranges of [`BLOCK`] ids, each given as `[after,
/// through]`. The last range may reach past `through`.
fn blocks(after: u64, through: u64) -> impl Iterator<Item = [u64; 2]> {
    (after..through)
        .step_by(BLOCK)
        .map(|after| [after, after + BLOCK as u64])
}

/// Reads the stored head, or `None` if the database is new. Fails if there are pages but no head.
pub async fn read_head<DB: QueryRunner>(connection: &mut DB::Connection) -> Result<Option<Head>> {
    let head = DB::query(connection, SELECT_HEAD, []).one(DB::head).await?;
    if head.is_none() {
        let pages = DB::query(connection, "SELECT 1 FROM pages LIMIT 1", [])
            .all(|_| Ok(()))
            .await?;
        ensure!(
            pages.is_empty(),
            "table lacecast is damaged: there are pages, and its row is missing"
        );
    }
    Ok(head)
}

/// Reads the pages that match the SQL `condition`, sorted by id, with each strand's file attached.
/// `numbers` are the condition's parameters, and `version` is the schema version.
pub async fn read_pages<DB: QueryRunner>(
    connection: &mut DB::Connection,
    version: usize,
    condition: &str,
    numbers: &[u64],
) -> Result<Vec<PageRow>> {
    let sql = AssertSqlSafe(select_pages(version, condition));
    let values: Vec<_> = numbers.iter().copied().map(integer).collect();
    let rows = DB::query(connection, sql, values).one(DB::pages).await?;
    files::attach_files::<DB>(connection, rows.unwrap_or_default()).await
}

/// An open read transaction, in which every query sees the database at the same revision. Create
/// one with `begin`, and consume it with `read`, `export` or `check`.
pub struct ReadSnapshot<'a, DB: QueryRunner> {
    lease: PooledConnection<'a, DB>,
    head: Head,
    /// The database's schema version.
    version: usize,
}

impl<'a, DB: QueryRunner> ReadSnapshot<'a, DB> {
    /// Opens a read transaction on a connection from `pool`. `version` is the schema version. Fails
    /// if the database has no head yet.
    pub async fn begin(pool: &'a Pool<DB>, version: usize) -> Result<Self> {
        let mut lease = pool.lease().await?;
        DB::script(&mut lease, DB::BEGIN_READ).await?;
        let head = read_head::<DB>(&mut lease).await?.context(NEVER_STARTED)?;
        Ok(Self {
            lease,
            head,
            version,
        })
    }

    /// Ends the transaction, returns its connection to the pool, and returns the snapshot's head.
    async fn end(mut self) -> Result<Head> {
        DB::script(&mut self.lease, "ROLLBACK").await?;
        self.lease.finish();
        Ok(self.head)
    }

    /// Implements [`Store::read`]: visits the known pages that changed after `since`, and then the
    /// new pages.
    pub async fn read(
        mut self,
        since: Since,
        visit: &mut (dyn FnMut(PageRow) -> Result<()> + Send),
    ) -> Result<ReadSummary> {
        let known = since.last_page.0;
        if known == 0 {
            self.check_page_count().await?;
        }
        let mut after = [since.revision, i64::MAX.cast_unsigned()];
        let changed = format!(
            "id IN (SELECT id FROM pages WHERE changed IS NOT NULL AND (changed, id) > ($1, $2) \
             ORDER BY changed, id LIMIT {BLOCK})"
        );
        let mut is_last_block = known == 0;
        while !is_last_block {
            let rows = self.pages(&changed, &after).await?;
            is_last_block = rows.len() < BLOCK;
            for row in rows {
                after = after.max([row.changed.unwrap_or(0), row.page.id.0]);
                if row.page.id.0 <= known {
                    visit(row)?;
                }
            }
        }
        // The database reads each block while the one before is visited.
        let mut rows = Vec::new();
        for [after, through] in blocks(known, self.head.last_page.0) {
            let bounds = [after, through, since.horizon.0];
            let reading = self.pages(NEW_PAGES_CONDITION, &bounds);
            let visiting = async { rows.into_iter().try_for_each(&mut *visit) };
            let (read, visited) = tokio::join!(biased; reading, visiting);
            rows = visited.and(read)?;
        }
        rows.into_iter().try_for_each(visit)?;
        let branches = self.branches_after(since.revision).await?;
        let reservations = match self.version {
            ..4 => Vec::new(),
            _ => files::read_reservations::<DB>(&mut self.lease).await?,
        };
        let head = self.end().await?;
        Ok(ReadSummary {
            head,
            branches,
            reservations,
        })
    }

    /// Implements [`Store::export`]: copies the snapshot into the empty store `target`, and returns
    /// the head.
    pub async fn export(mut self, target: &dyn Store) -> Result<Head> {
        ensure!(
            target.lock().await?.is_none(),
            "the target holds a service's data already; name a new or empty one"
        );
        self.check_page_count().await?;
        for block in blocks(0, self.head.last_page.0) {
            let added = self.pages("id > $1 AND id <= $2", &block).await?;
            target
                .write(&Changes {
                    added,
                    ..Changes::default()
                })
                .await?;
        }
        let mut rows = DB::query(&mut self.lease, "SELECT * FROM contents", []);
        while let contents = rows.next_batch(BLOCK, DB::content).await?
            && !contents.is_empty()
        {
            target
                .write(&Changes {
                    contents,
                    ..Changes::default()
                })
                .await?;
        }
        drop(rows);
        if self.version >= 2 {
            files::export::<DB>(&mut self.lease, target).await?;
        }
        if self.version >= 4 {
            audit::export::<DB>(&mut self.lease, target).await?;
        }
        let samples = DB::query(&mut self.lease, "SELECT * FROM samples", [])
            .all(DB::sample)
            .await?;
        let branches = self.branches_after(0).await?;
        target
            .commit(
                &Changes {
                    samples,
                    branches,
                    ..Changes::default()
                },
                &self.head,
            )
            .await?;
        self.end().await
    }

    /// Implements [`Store::check`]: fails if the database, a page's content or a file's bytes are
    /// damaged.
    pub async fn check(mut self) -> Result<()> {
        if let Some(sql) = DB::INTEGRITY_CHECK {
            let findings = DB::query(&mut self.lease, sql, [])
                .all(|row| Ok(DB::text(row, 0)?.replace('\n', " ")))
                .await?;
            ensure!(
                findings == ["ok"],
                "the file is damaged: {}",
                findings.join("; ")
            );
        }
        let lost = DB::query(&mut self.lease, SELECT_MISMATCHED_CONTENT, [])
            .one(|row| DB::number::<i64>(row, 0))
            .await?;
        if let Some(id) = lost {
            bail!("page {id} is damaged: the stored content is not the version that it names");
        }
        if self.version >= 2 {
            files::check::<DB>(&mut self.lease).await?;
        }
        self.end().await.map(drop)
    }

    async fn pages(&mut self, condition: &str, numbers: &[u64]) -> Result<Vec<PageRow>> {
        read_pages::<DB>(&mut self.lease, self.version, condition, numbers).await
    }

    /// Reads the history branches that start after `revision`.
    async fn branches_after(&mut self, revision: u64) -> Result<Vec<HistoryBranch>> {
        if self.version < 2 {
            return Ok(Vec::new());
        }
        let sql = "SELECT first_revision, name FROM pasts WHERE first_revision > $1";
        let read = |row: &DB::Row| {
            Ok(HistoryBranch {
                first_revision: DB::number(row, 0)?,
                name: DB::number(row, 1)?,
            })
        };
        DB::query(&mut self.lease, sql, [integer(revision)])
            .all(read)
            .await
    }

    /// Fails if the number of page rows disagrees with the head. If a lost row went unnoticed, its
    /// leaf would be given out a second time.
    async fn check_page_count(&mut self) -> Result<()> {
        let counted = DB::query(&mut self.lease, COUNT_PAGES, [])
            .one(|row| Ok([DB::number(row, 0)?, DB::number(row, 1)?]));
        let [rows, last] = counted.await?.unwrap_or([0, 0]);
        let pages = self
            .head
            .last_page
            .0
            .saturating_sub(self.head.forgotten.pages);
        ensure!(
            rows == pages && last <= self.head.last_page.0,
            "table pages is damaged: it has {rows} rows for {pages} pages, and its last id is {last}"
        );
        Ok(())
    }
}
