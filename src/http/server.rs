//! Connections: accepting, TLS, limits and shutdown. `axum::serve` has no timeout for headers, no
//! limit on connections, and waits for ever on an open stream.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::CONNECTION;
use axum::response::{IntoResponse, Response};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::app::{App, Config};
use super::incoming::TrackedBody;
use super::pipeline::Pipeline;
use super::response_budget::WRITE_CHUNK_BYTES;
use crate::api::problem::Problem;
use crate::limits;
use crate::service::Service;

/// A connection that has asked for nothing in this time can lose its place to a new one.
const EVICTION_GRACE: Duration = Duration::from_millis(250);
/// How many connections past the limit are told so at once. Any more are closed.
const MAX_REFUSALS: usize = 128;
/// How long a refused or closing connection may be silent. It is kept so that the client can read its answer.
const LINGER: Duration = Duration::from_secs(2);

#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 64 * 1024;

pub struct Server {
    pipeline: Pipeline,
    tls: Option<TlsAcceptor>,
    connection_permits: Arc<Semaphore>,
    refusal_permits: Arc<Semaphore>,
    /// Connections that have not made a whole request yet, oldest first, each with the means to end it.
    /// At the limit they give way, so slow connections cannot shut transmitters out.
    evictable: Mutex<BTreeMap<(Instant, u64), AbortHandle>>,
}

/// One accepted connection.
struct Connection {
    server: Arc<Server>,
    /// Held until the first request has come whole.
    eviction_guard: Mutex<Option<EvictionGuard>>,
    admitted: bool,
    _permit: OwnedSemaphorePermit,
}

impl Server {
    pub fn new(service: Service, config: Config, tls: Option<TlsAcceptor>) -> Result<Arc<Self>> {
        let connection_permits = Arc::new(Semaphore::new(config.max_connections));
        let pipeline = Pipeline::new(App::new(service, config)?)?;
        Ok(Arc::new(Self {
            pipeline,
            tls,
            connection_permits,
            refusal_permits: Arc::new(Semaphore::new(MAX_REFUSALS)),
            evictable: Mutex::default(),
        }))
    }

    /// Serves until the service stops, then gives the requests under way a moment to finish.
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let stopping = &self.pipeline.app.service.stopping;
        let tasks = TaskTracker::new();
        for number in 0.. {
            match stopping.run_until_cancelled(listener.accept()).await {
                Some(Ok((socket, _))) => {
                    let key = (Instant::now(), number);
                    let Some(connection) = self.admit(EvictionGuard(self.clone(), key)).await
                    else {
                        continue;
                    };
                    // Locked before the task starts, so that its probation cannot end first.
                    let admitted = connection.admitted;
                    let mut evictable = self.evictable.lock();
                    let task = tasks.spawn(connection.run(socket));
                    if admitted {
                        evictable.insert(key, task.abort_handle());
                    }
                }
                Some(Err(error)) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    self.count_refused("accept_error");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                None => break,
            }
        }
        drop(listener);
        tasks.close();
        timeout(limits::SHUTDOWN_TIME, tasks.wait()).await.ok();
    }

    fn too_many_connections(&self) -> Response {
        let detail = format!(
            "{} connections are open, which is the limit; retry in a moment",
            self.pipeline.app.config.max_connections
        );
        Problem::unavailable("too_many_connections", detail).into_response()
    }

    fn count_refused(&self, reason: &str) {
        self.pipeline
            .app
            .metrics
            .refused
            .with_label_values(&[reason])
            .inc();
    }

    /// Ends the oldest connection that has had its grace and made no request. Returns whether there was one.
    fn evict_oldest(&self) -> bool {
        let task = match self.evictable.lock().first_entry() {
            Some(oldest) if oldest.key().0.elapsed() > EVICTION_GRACE => oldest.remove(),
            _ => return false,
        };
        task.abort();
        self.count_refused("evicted");
        true
    }

    async fn admit(self: &Arc<Self>, eviction_guard: EvictionGuard) -> Option<Connection> {
        let mut permit = self.connection_permits.clone().try_acquire_owned().ok();
        if permit.is_none() && self.evict_oldest() {
            permit = self.connection_permits.clone().acquire_owned().await.ok();
        }
        let admitted = permit.is_some();
        if !admitted {
            self.count_refused("limit");
        }
        let permit = permit.or_else(|| self.refusal_permits.clone().try_acquire_owned().ok())?;
        self.pipeline.app.metrics.connections.inc();
        Some(Connection {
            server: self.clone(),
            eviction_guard: Mutex::new(Some(eviction_guard)),
            admitted,
            _permit: permit,
        })
    }
}

impl Connection {
    async fn run(self, socket: TcpStream) {
        socket.set_nodelay(true).ok();
        #[cfg(target_os = "linux")]
        {
            let socket = socket2::SockRef::from(&socket);
            // This also ends a connection whose peer is there but reads nothing.
            socket.set_tcp_user_timeout(Some(limits::SEND_TIME)).ok();
            // The kernel would otherwise hold megabytes for such a peer.
            socket.set_tcp_notsent_lowat(UNSENT_BYTES).ok();
        }
        match &self.server.tls {
            None => self.serve_http(socket).await,
            Some(tls) => match timeout(self.read_timeout(), tls.accept(socket)).await {
                Ok(Ok(stream)) => Box::pin(self.serve_http(stream)).await,
                _ => {
                    tracing::debug!("a TLS handshake failed");
                    self.server.count_refused("tls");
                }
            },
        }
    }

    fn read_timeout(&self) -> Duration {
        if self.admitted {
            limits::HEADER_TIME
        } else {
            LINGER
        }
    }

    async fn serve_http(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        // A token of its own, since every poll of a token takes its lock.
        let stopping = self.server.pipeline.app.service.stopping.child_token();
        {
            let service = hyper::service::service_fn(|request| self.handle_request(request));
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new())
                .header_read_timeout(self.read_timeout())
                .max_header_size(limits::HEADER_BYTES)
                // For reading and for writing. By default, a client that stops reading costs 400 KB.
                .max_buf_size(limits::HEADER_BYTES + WRITE_CHUNK_BYTES)
                .keep_alive(self.admitted)
                // Most answers are small, and one plain write of them is quicker than a gathering one.
                .writev(false);
            let mut http =
                std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            let outcome = tokio::select! {
                biased;
                outcome = http.as_mut() => outcome,
                () = stopping.cancelled() => {
                    http.as_mut().graceful_shutdown();
                    http.await
                }
            };
            if outcome.is_err_and(|error| !error.is_parse()) {
                return;
            }
        }
        // Closing with a refused body unread would reset the connection and lose the answer.
        let drain = async {
            let mut scrap = vec![0; 32 * 1024];
            while let Ok(Ok(1..)) = timeout(LINGER, stream.read(&mut scrap)).await {}
        };
        stopping
            .run_until_cancelled(timeout(self.read_timeout(), drain))
            .await;
    }

    fn handle_request(
        &self,
        request: hyper::Request<Incoming>,
    ) -> impl Future<Output = Result<Response, Infallible>> {
        let pipeline = &self.server.pipeline;
        let eviction_guard = self.eviction_guard.lock().take();
        let mut is_read = None;
        let request = request.map(|body| {
            if body.is_end_stream() {
                return Body::empty();
            }
            // A body may come a byte at a time, so the probation lasts until it is read.
            Body::new(TrackedBody {
                body,
                is_read: Arc::clone(is_read.insert(Arc::default())),
                _held: eviction_guard,
            })
        });
        let answering = self.admitted.then(|| pipeline.answer(request));
        async move {
            let mut response = match answering {
                Some(answering) => answering.await,
                None => self.server.too_many_connections(),
            };
            // hyper may otherwise close the connection unannounced, under the client's next request.
            if is_read.is_some_and(|is_read| !is_read.load(Ordering::Relaxed)) {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            Ok(response)
        }
    }
}

/// Dropping it takes a connection off the list of those that give way.
struct EvictionGuard(Arc<Server>, (Instant, u64));

impl Drop for EvictionGuard {
    fn drop(&mut self) {
        self.0.evictable.lock().remove(&self.1);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.server.pipeline.app.metrics.connections.dec();
    }
}
