//! `sslmode=allow` and `prefer` as in psql, which tries both with TLS and without. sqlx tries one way only.

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, PgConnection};

/// What the server answers when `pg_hba.conf` does not admit a connection. A wrong password has another code.
const NOT_ADMITTED: &str = "28000";

/// Makes the first connection. If the server admits only the other way, `options` take that way from now on.
pub async fn connect(options: &mut PgConnectOptions) -> sqlx::Result<PgConnection> {
    let refusal = match options.connect().await {
        Err(error) if is_not_admitted(&error) => error,
        outcome => return outcome,
    };
    let other_way = match options.get_ssl_mode() {
        PgSslMode::Allow => PgSslMode::Prefer,
        PgSslMode::Prefer => PgSslMode::Disable,
        _ => return Err(refusal),
    };
    *options = options.clone().ssl_mode(other_way);
    match options.connect().await {
        Err(error) if is_not_admitted(&error) => Err(refusal),
        outcome => outcome,
    }
}

fn is_not_admitted(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|answer| answer.code());
    code.as_deref() == Some(NOT_ADMITTED)
}
