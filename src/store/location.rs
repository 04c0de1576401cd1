//! Where a database is.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use sqlx::postgres::PgConnectOptions;

/// Neither `Display` nor any error shows a password, and there is no `Debug` that would.
#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
}

impl FromStr for Location {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        match text.split_once("://") {
            Some(("postgres" | "postgresql", _)) => match text.parse() {
                Ok(options) => Ok(Self::Postgres(Box::new(options))),
                Err(_) => anyhow::bail!(
                    "the database URL is not valid; write postgres://USER:PASSWORD@HOST:PORT/NAME?sslmode=MODE, \
                     with any special character in the password percent-encoded"
                ),
            },
            Some(_) => anyhow::bail!(
                "the database URL has an unknown scheme; give a file's path or postgres://..."
            ),
            None if text.is_empty() || text == ":memory:" || text.starts_with("file:") => {
                anyhow::bail!("the database must be durable; give a file's path or postgres://...")
            }
            None => Ok(Self::Sqlite(text.into())),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(options) => {
                let name = options.get_database().unwrap_or_default();
                write!(
                    f,
                    "postgres://{}:{}/{name}",
                    options.get_host(),
                    options.get_port()
                )
            }
        }
    }
}
