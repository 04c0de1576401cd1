//! A new database for one test: a SQLite file, or one on the server that `LACECAST_TEST_POSTGRES`
//! names.

use futures_util::future::BoxFuture;
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqliteConnection};

pub struct Database {
    /// As `--database` takes it.
    pub location: String,
    pub folder: tempfile::TempDir,
}

impl Database {
    pub async fn new() -> Self {
        if std::env::var_os("LACECAST_TEST_POSTGRES").is_some() {
            Self::postgres().await
        } else {
            Self::sqlite()
        }
    }

    pub fn sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            location: folder.path().join("lacecast.db").to_str().unwrap().into(),
            folder,
        }
    }

    pub async fn postgres() -> Self {
        Self::postgres_with("").await
    }

    /// `options` go to CREATE DATABASE.
    pub async fn postgres_with(options: &str) -> Self {
        let server = std::env::var("LACECAST_TEST_POSTGRES")
            .expect("set LACECAST_TEST_POSTGRES to what `.ci/postgres start` prints");
        let folder = tempfile::tempdir().unwrap();
        let name = format!("test_{:x}", fastrand::u64(..));
        let mut connection = PgConnection::connect(&server).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name} {options}")))
            .execute(&mut connection)
            .await
            .unwrap();
        Self {
            location: server.replacen("/postgres?", &format!("/{name}?"), 1),
            folder,
        }
    }

    /// Runs SQL behind the server's back.
    pub async fn run(&self, sql: &'static str) {
        self.hold(sql).await.await;
    }

    pub async fn count(&self, sql: &'static str) -> i64 {
        if self.location.starts_with("postgres") {
            let mut connection = PgConnection::connect(&self.location).await.unwrap();
            sqlx::query_scalar(sql)
                .fetch_one(&mut connection)
                .await
                .unwrap()
        } else {
            let mut connection = SqliteConnection::connect(&self.location).await.unwrap();
            let count = sqlx::query_scalar(sql)
                .fetch_one(&mut connection)
                .await
                .unwrap();
            connection.close().await.unwrap();
            count
        }
    }

    /// Like `run`, but the connection and its transaction stay open until the result is awaited.
    pub async fn hold(&self, sql: &'static str) -> BoxFuture<'static, ()> {
        if self.location.starts_with("postgres") {
            let mut connection = PgConnection::connect(&self.location).await.unwrap();
            sqlx::raw_sql(sql).execute(&mut connection).await.unwrap();
            Box::pin(async { connection.close().await.unwrap() })
        } else {
            let mut connection = SqliteConnection::connect(&self.location).await.unwrap();
            sqlx::raw_sql(sql).execute(&mut connection).await.unwrap();
            Box::pin(async { connection.close().await.unwrap() })
        }
    }
}
