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

/// sqlx's options for connecting to the database `DB`.
pub type ConnectionOptions<DB> = <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

/// The SQL and the settings that differ between SQLite and PostgreSQL.
pub trait Dialect: RowCodec {
    /// `true` if several servers can use the database at once, over a network.
    const SHARED: bool;
    /// The SQL of each schema migration, in order from version 1. A released migration is never
    /// edited, because its checksum is in every database.
    const MIGRATIONS: &[&str];
    /// How many statements with bound values can be sent to the database in one round trip.
    const STATEMENTS_PER_TRIP: usize;
    /// `true` if the database needs each `?` of a statement rewritten as `$1`, `$2` and so on.
    const NUMBERS_PLACEHOLDERS: bool;
    /// SQL that starts a write transaction, after waiting for any other writer.
    const BEGIN_WRITE: &str;
    /// SQL that starts a read transaction whose statements all see one snapshot.
    const BEGIN_READ: &str;
    /// SQL that commits the write transaction, and notifies any other servers.
    const COMMIT: &str;
    /// SQL that the writer runs when it reconnects after a failure, to remove a likely cause: a
    /// full log, or a frozen server that holds the write lock.
    const RECOVER: &str;
    /// SQL that returns free space to the file system, run in a transaction that deletes. `None` if
    /// the database needs no such step.
    const SHRINK: Option<&str>;
    /// SQL that makes the space of deleted rows reusable. It runs outside the writer's transaction.
    const RECLAIM: &str;
    /// SQL that sets a little disk space aside, so that deleting is still possible on a full disk.
    /// `None` for a database whose free space can be measured instead.
    const TAKE_RESERVE: Option<&str> = None;
    /// SQL that releases the disk space that `TAKE_RESERVE` set aside.
    const FREE_RESERVE: Option<&str> = None;
    /// SQL that counts the tables named `$1`.
    const COUNT_TABLES: &str;
    /// SQL that selects the database's Unix time in microseconds. `None` if the database runs on
    /// this machine's clock.
    const NOW_US: Option<&str>;
    /// SQL that checks the database's files, and selects either the one row `ok` or rows that
    /// describe damage. `None` if the database has no such check.
    const INTEGRITY_CHECK: Option<&str>;
    /// How long to wait for an answer before the connection counts as lost.
    const TIMEOUT: Duration;

    /// Builds sqlx's migrator from `MIGRATIONS`. `sqlx::migrate!` would do the same, but would
    /// compile both drivers a second time.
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

/// Runs SQL on a connection to either database, and waits no longer than [`Dialect::TIMEOUT`] for
/// each answer. Every [`Dialect`] implements this trait.
pub trait QueryRunner: Dialect {
    /// Returns the rows of a query whose arguments are already bound. The query runs when the rows
    /// are read.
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

    /// Binds `values` to a query and returns its rows. The query runs, and any error is reported,
    /// when the rows are read.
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

    /// Runs the statements in order, and stops at the first error. Each round trip is built while
    /// the one before it runs.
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

    /// Takes as many statements as fit in one round trip, and returns their joined SQL and bound
    /// arguments. `None` if no statement is left.
    fn next_round_trip<'v>(
        statements: &mut impl Iterator<Item = Statement<'v>>,
    ) -> Result<Option<(String, Self::Arguments)>> {
        let mut sql = String::new();
        let mut arguments = Self::Arguments::default();
        for statement in statements.take(Self::STATEMENTS_PER_TRIP) {
            let is_long = statement.is_long();
            arguments.reserve(statement.values.len(), 0);
            if Self::NUMBERS_PLACEHOLDERS {
                let mut pieces = statement.text.split('?');
                for (value, before) in statement.values.into_iter().zip(&mut pieces) {
                    sql += before;
                    Self::bind(&mut arguments, [value])?;
                    arguments.format_placeholder(&mut sql)?;
                }
                sql.extend(pieces);
            } else {
                Self::bind(&mut arguments, statement.values)?;
                sql += &statement.text;
            }
            sql.push(';');
            if is_long {
                break;
            }
        }
        Ok((!sql.is_empty()).then_some((sql, arguments)))
    }

    /// Returns the schema version, which is the number of migrations applied: 0 for a new database.
    /// Fails if another program or a newer release made the database.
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

/// The rows of a running query, each awaited for at most [`Dialect::TIMEOUT`].
pub struct RowStream<'c, DB: Dialect>(BoxStream<'c, sqlx::Result<DB::Row>>);

impl<DB: Dialect> RowStream<'_, DB> {
    pub async fn next(&mut self) -> Result<Option<DB::Row>> {
        with_timeout::<DB, _>(self.0.try_next()).await
    }

    /// Decodes up to `limit` more rows with `read`. An empty list means that no row is left.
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

    /// Decodes all remaining rows with `read`.
    pub async fn all<T>(mut self, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Vec<T>> {
        self.next_batch(usize::MAX, read).await
    }

    /// Runs a query that selects at most one row to its end, and decodes that row with `read`.
    /// `None` if there is no row.
    pub async fn one<T>(self, read: impl Fn(&DB::Row) -> Result<T>) -> Result<Option<T>> {
        Ok(self.all(read).await?.pop())
    }
}

/// The error for a text with a character that the database's encoding lacks. It holds PostgreSQL's
/// message.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UnstorableCharacter(String);

/// Awaits a sqlx call for at most [`Dialect::TIMEOUT`]. Only the text of an error is kept, because
/// sqlx's errors both print their source and chain it, which would show it twice.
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
