//! Reads and copies the audit log.

use anyhow::Result;
use sqlx::AssertSqlSafe;

use super::audit_entry::{AuditEntry, AuditPart, AuditQuery, AuditSummary, Caller, block_and_bit};
use super::dialect::QueryRunner;
use super::interface::Store;
use super::records::Changes;
use super::rows::{SqlValue, integer, signed};
use crate::limits;
use crate::schedule::PageId;

/// Selects the highest revision among the oldest 256 entries that are from before the time `$1`, or
/// 0 if there is none.
pub const SELECT_EXPIRED: &str = "SELECT coalesce(max(revision), 0) \
    FROM (SELECT revision, at_us FROM audit ORDER BY revision LIMIT 256) AS oldest WHERE at_us < $1";

/// A revision above every real one.
const LATEST: u64 = i64::MAX.cast_unsigned();

/// Decodes a row of table `audit`.
fn entry<DB: QueryRunner>(row: &DB::Row) -> Result<AuditEntry> {
    Ok(AuditEntry {
        revision: DB::number(row, 0)?,
        at_us: DB::number(row, 1)?,
        by: Caller {
            name: DB::text(row, 2)?.into(),
            ..Caller::SERVER
        },
        action: DB::text(row, 3)?.into(),
        summary: AuditSummary {
            added: DB::number(row, 4)?,
            replaced: DB::number(row, 5)?,
            updated: DB::number(row, 6)?,
            retired: DB::number(row, 7)?,
            names: DB::text(row, 8)?.lines().map(Into::into).collect(),
            older_pages: Default::default(),
        },
        first_page: PageId(DB::number(row, 9)?),
        last_page: PageId(DB::number(row, 10)?),
    })
}

/// Implements [`Store::audit`]. It looks at `limits::AUDIT_SEARCH_ENTRIES` entries at most, so
/// its answer can be short and still go on. For one page, those are the entries of its block.
pub async fn search<DB: QueryRunner>(
    connection: &mut DB::Connection,
    query: &AuditQuery,
) -> Result<AuditPart> {
    let before = query.before.unwrap_or(LATEST);
    let since_us = query.since_us.unwrap_or(i64::MIN);
    let mut values = vec![
        integer(before),
        signed(since_us),
        SqlValue::Text(query.by.as_deref()),
        integer(query.limit as u64 + 1),
    ];
    let mut next_before;
    let candidates = if let Some(page) = query.page {
        let (block, bit) = block_and_bit(page);
        let maker = revision_that_made::<DB>(connection, page).await?;
        let sql = "SELECT revision FROM audit_pages WHERE block = $1 AND revision < $2 \
            ORDER BY revision DESC LIMIT 1 OFFSET $3";
        let bounds = [block, before, limits::AUDIT_SEARCH_ENTRIES].map(integer);
        let beyond = DB::query(connection, sql, bounds)
            .one(|row| DB::number::<u64>(row, 0))
            .await?;
        next_before = beyond.map(|revision| revision + 1);
        values.extend([beyond.unwrap_or(0), maker.unwrap_or(0), block, bit].map(integer));
        "revision > $5 AND revision IN (SELECT $6 UNION SELECT revision FROM audit_pages \
         WHERE block = $7 AND revision > $5 AND revision < $1 AND (mask & $8) <> 0)"
    } else {
        let sql =
            "SELECT * FROM audit WHERE revision < $1 ORDER BY revision DESC LIMIT 1 OFFSET $2";
        // The usual query has no filter, and needs no bound besides its limit.
        let is_filtered = query.by.is_some() || query.since_us.is_some();
        let looked_at = if is_filtered {
            limits::AUDIT_SEARCH_ENTRIES
        } else {
            query.limit as u64
        };
        let beyond = DB::query(connection, sql, [before, looked_at].map(integer))
            .one(entry::<DB>)
            .await?;
        values.push(integer(beyond.as_ref().map_or(0, |it| it.revision)));
        next_before = beyond
            .filter(|it| it.at_us >= since_us)
            .map(|it| it.revision + 1);
        "revision > $5"
    };
    let sql = format!(
        "SELECT * FROM audit WHERE revision < $1 AND at_us >= $2 AND actor = coalesce($3, actor) \
         AND {candidates} ORDER BY revision DESC LIMIT $4"
    );
    let mut entries = DB::query(connection, AssertSqlSafe(sql), values)
        .all(entry::<DB>)
        .await?;
    if entries.len() > query.limit {
        next_before = entries.pop().map(|extra| extra.revision + 1);
    }
    Ok(AuditPart {
        entries,
        next_before,
    })
}

/// The revision of the entry that made a page. `None` if the page is older than the log.
///
/// Ids rise with revisions, so this is a binary search. An index would slow every registration.
async fn revision_that_made<DB: QueryRunner>(
    connection: &mut DB::Connection,
    page: PageId,
) -> Result<Option<u64>> {
    let sql = "SELECT * FROM audit WHERE revision >= $1 AND revision <= $2 ORDER BY revision DESC LIMIT 1";
    let (mut low, mut high, mut probe) = (0, LATEST, LATEST);
    while low <= high {
        let latest = DB::query(connection, sql, [low, probe].map(integer))
            .one(entry::<DB>)
            .await?;
        match latest {
            Some(found) if page < found.first_page => high = found.revision.saturating_sub(1),
            Some(found) if page <= found.last_page => return Ok(Some(found.revision)),
            _ => low = probe + 1,
        }
        probe = low.midpoint(high);
    }
    Ok(None)
}

/// Copies the whole audit log into the open transaction of `target`.
pub async fn export<DB: QueryRunner>(
    connection: &mut DB::Connection,
    target: &dyn Store,
) -> Result<()> {
    let mut after = 0;
    loop {
        let sql = "SELECT * FROM audit WHERE revision > $1 ORDER BY revision LIMIT 1024";
        let mut audit = DB::query(connection, sql, [integer(after)])
            .all(entry::<DB>)
            .await?;
        let Some(through) = audit.last().map(|last| last.revision) else {
            return Ok(());
        };
        let sql =
            "SELECT revision, block, mask FROM audit_pages WHERE revision > $1 AND revision <= $2";
        let read = |row: &DB::Row| {
            let mask = DB::number::<i64>(row, 2)?.cast_unsigned();
            Ok((DB::number::<u64>(row, 0)?, DB::number(row, 1)?, mask))
        };
        for (revision, block, mask) in DB::query(connection, sql, [after, through].map(integer))
            .all(read)
            .await?
        {
            if let Ok(at) = audit.binary_search_by_key(&revision, |entry| entry.revision) {
                audit[at].summary.older_pages.insert(block, mask);
            }
        }
        target
            .write(&Changes {
                audit,
                ..Changes::default()
            })
            .await?;
        after = through;
    }
}
