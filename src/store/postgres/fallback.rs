//! Makes `sslmode=allow` and `prefer` work as in psql, which tries both with TLS and without. sqlx
//! tries only one way.

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, PgConnection};

/// The SQLSTATE code for a connection that `pg_hba.conf` does not admit. A wrong password has
/// another code.
const NOT_ADMITTED: &str = "28000";

/// Makes the first connection to PostgreSQL. If the server refuses it under `sslmode=allow` or
/// `prefer`, retries with TLS switched on or off, and leaves that choice in `options` for later
/// connections.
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
