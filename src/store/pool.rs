//! Connections for reading.
//!
//! sqlx's pool pings a connection that is handed back, with no time-out, and keeps its place taken
//! meanwhile. A few connections that go silent would shut it for good. Here a connection is used
//! again only if its reader says that it finished, and any other is simply dropped.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sqlx::{ConnectOptions, Connection};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::dialect::{ConnectionOptions, Dialect, with_timeout};

/// A connection that has been idle this long is tested before it is used.
const PING_AFTER_IDLE: Duration = Duration::from_millis(500);
const PING_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Pool<DB: Dialect> {
    options: ConnectionOptions<DB>,
    permits: Semaphore,
    /// Each with the time of its last use.
    idle: Mutex<Vec<(DB::Connection, Instant)>>,
}

/// A connection, and its place in the pool.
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

    /// A connection that takes no place in the pool.
    pub async fn connect(&self) -> Result<DB::Connection> {
        with_timeout::<DB, _>(self.options.connect()).await
    }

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

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for (connection, _) in idle {
            connection.close().await.ok();
        }
    }
}

impl<DB: Dialect> PooledConnection<'_, DB> {
    /// Hands back a connection that has nothing under way.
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
