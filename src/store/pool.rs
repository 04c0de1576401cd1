//! A small pool of database connections for reading.
//!
//! sqlx's pool pings a returned connection with no time-out, and counts it as in use meanwhile. A
//! few connections that go silent would block that pool for good. Here a connection is reused only
//! if its borrower calls `finish`, and any other is simply dropped.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sqlx::{ConnectOptions, Connection};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::dialect::{ConnectionOptions, Dialect, with_timeout};

/// A network connection that has been idle this long is pinged before it is reused.
const PING_AFTER_IDLE: Duration = Duration::from_millis(500);
/// How long to wait for the answer to a ping before dropping the idle connections.
const PING_TIMEOUT: Duration = Duration::from_secs(2);

/// A bounded pool of connections for reading, opened on demand. Borrow one with `lease`, and return
/// it with [`PooledConnection::finish`].
pub struct Pool<DB: Dialect> {
    options: ConnectionOptions<DB>,
    /// One permit for each connection that may be lent out at the same time.
    permits: Semaphore,
    /// The connections not in use, each with the time of its last use, the newest last.
    idle: Mutex<Vec<(DB::Connection, Instant)>>,
}

/// A connection borrowed from a [`Pool`]. `finish` returns it for reuse. Dropping it closes the
/// connection, and frees its place in the pool.
pub struct PooledConnection<'a, DB: Dialect> {
    connection: DB::Connection,
    pool: &'a Pool<DB>,
    _permit: SemaphorePermit<'a>,
}

impl<DB: Dialect> Pool<DB> {
    pub fn new(options: ConnectionOptions<DB>, connections: usize) -> Self {
        Self {
            options,
            permits: Semaphore::new(connections),
            idle: Mutex::default(),
        }
    }

    /// Borrows an idle connection or opens a new one. Fails if all stay busy for
    /// [`Dialect::TIMEOUT`].
    pub async fn lease(&self) -> Result<PooledConnection<'_, DB>> {
        let permit = timeout(DB::TIMEOUT, self.permits.acquire()).await;
        let permit = permit
            .ok()
            .context("all connections to the database are busy")??;
        let connection = match self.idle_connection().await {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        Ok(PooledConnection {
            connection,
            pool: self,
            _permit: permit,
        })
    }

    /// Opens a connection that does not count against the pool's limit.
    pub async fn connect(&self) -> Result<DB::Connection> {
        with_timeout::<DB, _>(self.options.connect()).await
    }

    /// Takes the most recently used idle connection. `None` if there is none, or if it fails a
    /// ping.
    async fn idle_connection(&self) -> Option<DB::Connection> {
        let (mut connection, last_used) = self.idle.lock().pop()?;
        if !DB::SHARED || last_used.elapsed() < PING_AFTER_IDLE {
            return Some(connection);
        }
        if let Ok(Ok(())) = timeout(PING_TIMEOUT, connection.ping()).await {
            return Some(connection);
        }
        // The others have been idle for longer still.
        self.idle.lock().clear();
        None
    }

    /// Closes the idle connections. Borrowed ones are left alone.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for (connection, _) in idle {
            connection.close().await.ok();
        }
    }
}

impl<DB: Dialect> PooledConnection<'_, DB> {
    /// Returns the connection to the pool for reuse. No query or transaction may still be open on
    /// it.
    pub fn finish(self) {
        self.pool
            .idle
            .lock()
            .push((self.connection, Instant::now()));
    }
}

impl<DB: Dialect> Deref for PooledConnection<'_, DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        &self.connection
    }
}

impl<DB: Dialect> DerefMut for PooledConnection<'_, DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        &mut self.connection
    }
}
