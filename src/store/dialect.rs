//! What differs between the two databases, and how a statement is run on either.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::migrate::Migrator;
use sqlx::{Arguments, AssertSqlSafe, Executor, IntoArguments, SqlSafeStr};

use super::rows::{Rows, Value};

pub trait Dialect: Rows {
    const SHARED: bool;
    const MIGRATOR: &Migrator;
    /// Starts a transaction that waits for any other writer.
    const BEGIN_WRITE: &str;
    /// Starts a transaction whose statements all see one snapshot.
    const BEGIN_READ: &str;
    const COMMIT: &str;
    /// Frees room after a failure, if it can.
    const MAKE_ROOM: Option<&str>;
    /// Counts the tables that are named `$1`.
    const COUNT_TABLES: &str;
    /// Unix time in microseconds. Without it, the database runs on this machine's clock.
    const NOW_US: Option<&str>;
    /// Gives the one row `ok`, or else rows that describe damage.
    const INTEGRITY_CHECK: Option<&str>;
    /// How long to wait for an answer before the connection counts as lost.
    const PATIENCE: Duration;
}

/// Runs statements on a connection, each within the dialect's patience.
pub trait Statements: Dialect {
    fn stream<'c>(
        connection: &'c mut Self::Connection,
        sql: impl SqlSafeStr,
        arguments: Self::Arguments,
    ) -> Fetching<'c, Self>;

    /// Runs one or more statements that take no values, in one round trip.
    fn script(connection: &mut Self::Connection, sql: &'static str) -> impl Future<Output = Result<()>> + Send;

    fn query<'c, 'v>(
        connection: &'c mut Self::Connection,
        sql: impl SqlSafeStr,
        values: impl IntoIterator<Item = Value<'v>>,
    ) -> Fetching<'c, Self> {
        let mut arguments = Self::Arguments::default();
        match Self::bind(&mut arguments, values) {
            Ok(()) => Self::stream(connection, sql, arguments),
            Err(error) => {
                Fetching(futures_util::stream::once(async { Err(sqlx::Error::Encode(error.into())) }).boxed())
            }
        }
    }

    /// Runs `{before} VALUES (...), (...) {after}` over all the rows.
    fn insert<T: Sync, const N: usize>(
        connection: &mut Self::Connection,
        (before, after): (&'static str, &'static str),
        rows: &[T],
        values: fn(&T) -> [Value<'_>; N],
    ) -> impl Future<Output = Result<()>> + Send {
        async move {
            for rows in rows.chunks(ROWS_A_STATEMENT) {
                let (mut sql, mut arguments) = (format!("{before} VALUES "), Self::Arguments::default());
                for (index, row) in rows.iter().enumerate() {
                    for (column, value) in values(row).into_iter().enumerate() {
                        sql += if column > 0 {
                            ","
                        } else if index > 0 {
                            "),("
                        } else {
                            "("
                        };
                        Self::bind(&mut arguments, [value])?;
                        arguments.format_placeholder(&mut sql)?;
                    }
                }
                // The text is made of constants and placeholders alone.
                Self::stream(connection, AssertSqlSafe(sql + ") " + after), arguments).all(|_| Ok(())).await?;
            }
            Ok(())
        }
    }

    /// Refuses a database that another program or a later release made. Returns whether it has
    /// every migration.
    fn is_current(connection: &mut Self::Connection) -> impl Future<Output = Result<bool>> + Send {
        async move {
            let mut has_table = async |name: &'static str| {
                let count = Self::query(connection, Self::COUNT_TABLES, [Value::Text(Some(name))]);
                anyhow::Ok(count.one(|row| Self::number::<u32>(row, 0)).await? > Some(0))
            };
            if !has_table("_sqlx_migrations").await? {
                return Ok(false);
            }
            let latest = Self::query(connection, "SELECT coalesce(max(version), 0) FROM _sqlx_migrations", []);
            let stored = latest.one(|row| Self::number::<i64>(row, 0)).await?.unwrap_or(0);
            let ours = Self::query(connection, Self::COUNT_TABLES, [Value::Text(Some("lacecast"))]);
            let known = Self::MIGRATOR.iter().map(|migration| migration.version).max().unwrap_or(0);
            if stored > 0 && ours.one(|row| Self::number::<u32>(row, 0)).await? == Some(0) {
                bail!("it belongs to another program; name an empty database, or one that lacecast made");
            }
            if stored > known {
                bail!("its schema is version {stored}, newer than this program's {known}; upgrade lacecast");
            }
            Ok(stored == known)
        }
    }
}

/// Each length of statement is prepared once and cached, so this stays below the cache's size.
const ROWS_A_STATEMENT: usize = 128;
pub const CACHED_STATEMENTS: usize = 2 * ROWS_A_STATEMENT;

impl<DB: Dialect> Statements for DB
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    DB::Arguments: IntoArguments<DB>,
{
    fn stream<'c>(
        connection: &'c mut DB::Connection,
        sql: impl SqlSafeStr,
        arguments: DB::Arguments,
    ) -> Fetching<'c, DB> {
        Fetching(connection.fetch(sqlx::query_with(sql, arguments)))
    }

    async fn script(connection: &mut DB::Connection, sql: &'static str) -> Result<()> {
        patiently::<DB, _>(connection.execute(sqlx::raw_sql(sql))).await.map(drop)
    }
}

/// The rows of a running statement.
pub struct Fetching<'c, DB: Dialect>(BoxStream<'c, sqlx::Result<DB::Row>>);

impl<DB: Dialect> Fetching<'_, DB> {
    pub async fn next(&mut self) -> Result<Option<DB::Row>> {
        patiently::<DB, _>(self.0.try_next()).await
    }

    /// Reads up to `most` more rows.
    pub async fn some<T>(&mut self, most: usize, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        while rows.len() < most
            && let Some(row) = self.next().await?
        {
            rows.push(read(&row)?);
        }
        Ok(rows)
    }

    pub async fn all<T>(mut self, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Vec<T>> {
        self.some(usize::MAX, read).await
    }

    pub async fn one<T>(self, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Option<T>> {
        Ok(self.all(read).await?.pop())
    }
}

/// sqlx's errors print their source and also chain it, so only the text is kept.
pub async fn patiently<DB: Dialect, T>(call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    match tokio::time::timeout(DB::PATIENCE, call).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(sqlx::Error::Database(error))) => Err(anyhow!("{}", error.message())),
        Ok(Err(error)) => Err(anyhow!("{error}")),
        Err(_) => bail!("the database gave no answer in {} s", DB::PATIENCE.as_secs()),
    }
}
