//! What differs between the two databases, and how a statement is run on either.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{Arguments, AssertSqlSafe, Executor, IntoArguments, SqlSafeStr};

use super::rows::{RowCodec, SqlValue};
use super::statements::Statement;
use crate::certificates;

pub type ConnectionOptions<DB> =
    <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

pub trait Dialect: RowCodec {
    const SHARED: bool;
    /// In order, from version 1. A released one is never edited: its checksum is in every database.
    const MIGRATIONS: &[&str];
    /// How many statements that take values can be sent together.
    const STATEMENTS_PER_TRIP: usize;
    /// Starts a transaction that waits for any other writer.
    const BEGIN_WRITE: &str;
    /// Starts a transaction whose statements all see one snapshot.
    const BEGIN_READ: &str;
    const COMMIT: &str;
    /// Runs when the writer connects again after a failure, and removes what causes it can.
    const RECOVER: &str;
    /// Hands free space back to the file system, if the database does not do so by itself.
    const SHRINK: Option<&str>;
    /// Runs beside the writer after deletions, and makes their space free for use.
    const RECLAIM: &str;
    /// For a database that cannot tell its free space: these set a little room aside, and give it up.
    const TAKE_RESERVE: Option<&str> = None;
    const FREE_RESERVE: Option<&str> = None;
    /// Counts the tables that are named `$1`.
    const COUNT_TABLES: &str;
    /// Unix time in microseconds. Without it, the database runs on this machine's clock.
    const NOW_US: Option<&str>;
    /// Gives the one row `ok`, or else rows that describe damage.
    const INTEGRITY_CHECK: Option<&str>;
    /// How long to wait for an answer before the connection counts as lost.
    const TIMEOUT: Duration;

    /// `sqlx::migrate!` would do this, and compile both drivers a second time for it.
    fn migrator() -> Migrator {
        let migration = |(sql, version): (&&'static str, i64)| {
            Migration::new(
                version,
                "lacecast".into(),
                MigrationType::Simple,
                sql.into_sql_str(),
                false,
            )
        };
        Migrator::with_migrations(Self::MIGRATIONS.iter().zip(1..).map(migration).collect())
    }
}

/// Runs statements on a connection, each within the dialect's patience.
pub trait QueryRunner: Dialect {
    fn stream<'c>(
        connection: &'c mut Self::Connection,
        sql: impl SqlSafeStr,
        arguments: Self::Arguments,
    ) -> RowStream<'c, Self>;

    /// Runs one or more statements that take no values, in one round trip.
    fn script(
        connection: &mut Self::Connection,
        sql: impl SqlSafeStr + Send,
    ) -> impl Future<Output = Result<()>> + Send;

    fn query<'c, 'v>(
        connection: &'c mut Self::Connection,
        sql: impl SqlSafeStr,
        values: impl IntoIterator<Item = SqlValue<'v>>,
    ) -> RowStream<'c, Self> {
        let mut arguments = Self::Arguments::default();
        match Self::bind(&mut arguments, values) {
            Ok(()) => Self::stream(connection, sql, arguments),
            Err(error) => RowStream(
                futures_util::stream::once(async { Err(sqlx::Error::Encode(error.into())) })
                    .boxed(),
            ),
        }
    }

    /// Runs the statements in order. Each round trip is made ready while the one before runs.
    fn run<'v>(
        connection: &mut Self::Connection,
        mut statements: Box<dyn Iterator<Item = Statement<'v>> + Send + 'v>,
    ) -> impl Future<Output = Result<()>> + Send {
        async move {
            let mut next = Self::next_round_trip(&mut statements)?;
            while let Some((sql, arguments)) = next {
                let running = async {
                    match arguments.len() {
                        0 => Self::script(connection, AssertSqlSafe(sql)).await,
                        _ => Self::stream(connection, AssertSqlSafe(sql), arguments)
                            .all(|_| Ok(()))
                            .await
                            .map(drop),
                    }
                };
                let (ran, made) =
                    tokio::join!(biased; running, async { Self::next_round_trip(&mut statements) });
                next = ran.and(made)?;
            }
            Ok(())
        }
    }

    /// Joins as many of the statements as go in one round trip.
    fn next_round_trip<'v>(
        statements: &mut impl Iterator<Item = Statement<'v>>,
    ) -> Result<Option<(String, Self::Arguments)>> {
        let mut sql = String::new();
        let mut arguments = Self::Arguments::default();
        for statement in statements.take(Self::STATEMENTS_PER_TRIP) {
            let is_long = statement.is_long();
            let mut pieces = statement.text.split('?');
            arguments.reserve(statement.values.len(), 0);
            for (value, before) in statement.values.into_iter().zip(&mut pieces) {
                sql += before;
                Self::bind(&mut arguments, [value])?;
                arguments.format_placeholder(&mut sql)?;
            }
            sql.extend(pieces.chain([";"]));
            if is_long {
                break;
            }
        }
        Ok((!sql.is_empty()).then_some((sql, arguments)))
    }

    /// Refuses a database that another program or a later release made. Returns how many
    /// migrations it has had.
    fn version(connection: &mut Self::Connection) -> impl Future<Output = Result<usize>> + Send {
        async move {
            let count_tables = async |connection: &mut Self::Connection, name: &'static str| {
                Self::query(connection, Self::COUNT_TABLES, [SqlValue::Text(Some(name))])
                    .one(|row| Self::number::<u32>(row, 0))
                    .await
            };
            if count_tables(connection, "_sqlx_migrations").await? == Some(0) {
                return Ok(0);
            }
            let latest = Self::query(
                connection,
                "SELECT coalesce(max(version), 0) FROM _sqlx_migrations",
                [],
            );
            let stored = latest
                .one(|row| Self::number::<i64>(row, 0))
                .await?
                .unwrap_or(0);
            let known = Self::MIGRATIONS.len() as i64;
            if stored > 0 && count_tables(connection, "lacecast").await? == Some(0) {
                bail!(
                    "it belongs to another program; name an empty database, or one that lacecast made"
                );
            }
            if stored > known {
                bail!(
                    "its schema is version {stored}, newer than this program's {known}; upgrade lacecast"
                );
            }
            Ok(usize::try_from(stored)?)
        }
    }
}

impl<DB: Dialect> QueryRunner for DB
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    DB::Arguments: IntoArguments<DB>,
{
    fn stream<'c>(
        connection: &'c mut DB::Connection,
        sql: impl SqlSafeStr,
        arguments: DB::Arguments,
    ) -> RowStream<'c, DB> {
        RowStream(connection.fetch(sqlx::query_with(sql, arguments)))
    }

    async fn script(connection: &mut DB::Connection, sql: impl SqlSafeStr + Send) -> Result<()> {
        with_timeout::<DB, _>(connection.execute(sqlx::raw_sql(sql)))
            .await
            .map(drop)
    }
}

/// The rows of a running statement.
pub struct RowStream<'c, DB: Dialect>(BoxStream<'c, sqlx::Result<DB::Row>>);

impl<DB: Dialect> RowStream<'_, DB> {
    pub async fn next(&mut self) -> Result<Option<DB::Row>> {
        with_timeout::<DB, _>(self.0.try_next()).await
    }

    /// Reads up to `most` more rows.
    pub async fn next_batch<T>(
        &mut self,
        limit: usize,
        read: impl Fn(&DB::Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        while rows.len() < limit
            && let Some(row) = self.next().await?
        {
            rows.push(read(&row)?);
        }
        Ok(rows)
    }

    pub async fn all<T>(mut self, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Vec<T>> {
        self.next_batch(usize::MAX, read).await
    }

    pub async fn one<T>(self, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Option<T>> {
        Ok(self.all(read).await?.pop())
    }
}

/// A text has a character that the database's encoding lacks.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UnstorableCharacter(String);

/// sqlx's errors print their source and also chain it, so only the text is kept.
pub async fn with_timeout<DB: Dialect, T>(
    call: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    match tokio::time::timeout(DB::TIMEOUT, call).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(sqlx::Error::Database(error))) => match error.code().as_deref() {
            Some("22P05") => Err(UnstorableCharacter(error.message().into()).into()),
            _ => Err(anyhow!("{}", error.message())),
        },
        Ok(Err(error)) => Err(anyhow!(certificates::explain(&error))),
        Err(_) => bail!("the database gave no answer in {} s", DB::TIMEOUT.as_secs()),
    }
}
