//! Parses and displays the location of a database: a SQLite path or a PostgreSQL URL.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::bail;

use super::postgres::url::PostgresUrl;

/// The keys that mark a text as a `key=value` connection string, as libpq and .NET write them.
const KEYWORDS: [&str; 11] = [
    "host", "hostaddr", "server", "port", "dbname", "database", "user", "username", "password",
    "pwd", "sslmode",
];

/// Where a database is: a SQLite file's path or a PostgreSQL URL.
///
/// Neither `Display` nor any parse error shows a password. There is no `Debug`, which would.
#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PostgresUrl>),
}

impl FromStr for Location {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        match text.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                Ok(Self::Postgres(Box::new(PostgresUrl::parse(text)?)))
            }
            Some(_) => bail!(
                "the database URL has an unknown scheme; give a file's path or postgres://..."
            ),
            None if text.is_empty() || text == ":memory:" || text.starts_with("file:") => {
                bail!("the database must be durable; give a file's path or postgres://...")
            }
            None if looks_like_a_server(text) => bail!(
                "the database looks like a server's address, and not like a file; write it as \
                 postgres://USER:PASSWORD@HOST:PORT/NAME, or start a file's path with ./"
            ),
            None => Ok(Self::Sqlite(text.into())),
        }
    }
}

/// Returns `true` if `text` looks like a connection string or a mistyped URL. Taking it for a path
/// would put its password in a file's name.
fn looks_like_a_server(text: &str) -> bool {
    if text.starts_with(['.', '/']) {
        return false;
    }
    let text = text.to_lowercase();
    let has_keyword = text.match_indices('=').any(|(at, _)| {
        let word = text[..at]
            .trim_end()
            .rsplit([' ', '\t', '\n', ';', '&', '?', '"', '\''])
            .next();
        word.is_some_and(|word| KEYWORDS.contains(&word))
    });
    let has_password = text
        .split_once('@')
        .is_some_and(|(user, _)| user.contains(':') && !user.contains('\\'));
    has_keyword || has_password || text.starts_with("postgres:") || text.starts_with("postgresql:")
}

impl Location {
    /// Returns a warning for each connection setting that was given and has no effect.
    pub fn warnings(&self) -> &[String] {
        match self {
            Self::Sqlite(_) => &[],
            Self::Postgres(url) => &url.warnings,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => {
                let options = &url.options;
                let name = options.get_database().unwrap_or_default();
                write!(f, "postgres://{}:{}/{name}", url.server, options.get_port())
            }
        }
    }
}
