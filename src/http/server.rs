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

use super::access::AccessTokens;
use super::app::{App, Config};
use super::caller::ClientAddress;
use super::incoming::TrackedBody;
use super::pipeline::Pipeline;
use super::response_budget::WRITE_CHUNK_BYTES;
use crate::api::problem::Problem;
use crate::limits;
use crate::service::Service;

/// How long a new connection has to send its first request before it may be evicted to make room
/// for another.
const EVICTION_GRACE: Duration = Duration::from_millis(250);
/// The most connections over the limit that are kept open at once to be sent a 503. Any more are
/// closed without an answer.
const MAX_REFUSALS: usize = 128;
/// How long a refused or closing connection may be silent before it is closed. It is kept open that
/// long so that the client can read its response.
const LINGER: Duration = Duration::from_secs(2);

/// The most unsent bytes that the kernel buffers for one connection (`TCP_NOTSENT_LOWAT`).
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 64 * 1024;

/// Accepts connections, and serves HTTP/1 on each in a task of its own. Build it with `new`, then
/// call `run` with a listener.
///
/// At most `max_connections` are served at once. At the limit, a new connection evicts the oldest
/// one that has not yet sent a whole request, or else gets a 503.
pub struct Server {
    pipeline: Pipeline,
    /// The acceptor for new connections, which a reload replaces. `None` for plain HTTP.
    tls: Mutex<Option<TlsAcceptor>>,
    /// Has one permit for each connection that may be served.
    connection_permits: Arc<Semaphore>,
    /// Has one permit for each connection over the limit that may be kept open to be sent a 503.
    refusal_permits: Arc<Semaphore>,
    /// The connections that have not sent a whole request yet, oldest first, each with the handle
    /// that aborts its task. At the limit they are evicted, so slow clients cannot shut
    /// transmitters out.
    evictable: Mutex<BTreeMap<(Instant, u64), AbortHandle>>,
}

/// One accepted connection.
struct Connection {
    server: Arc<Server>,
    /// Keeps the connection evictable until its first request has arrived whole.
    eviction_guard: Mutex<Option<EvictionGuard>>,
    /// False if the connection is over the limit, and is kept only to be sent a 503.
    admitted: bool,
    client: ClientAddress,
    _permit: OwnedSemaphorePermit,
}

impl Server {
    pub fn new(service: Service, config: Config, tls: Option<TlsAcceptor>) -> Result<Arc<Self>> {
        let connection_permits = Arc::new(Semaphore::new(config.max_connections));
        let pipeline = Pipeline::new(App::new(service, config)?)?;
        Ok(Arc::new(Self {
            pipeline,
            tls: Mutex::new(tls),
            connection_permits,
            refusal_permits: Arc::new(Semaphore::new(MAX_REFUSALS)),
            evictable: Mutex::default(),
        }))
    }

    /// Checks later requests against these tokens, and uses this certificate for later connections.
    /// Connections and requests that are open go on as they are.
    pub async fn reload(&self, tokens: AccessTokens, tls: Option<TlsAcceptor>) {
        let app = &self.pipeline.app;
        // The service comes first, so that no token is accepted before its limits are in force.
        let counted = app.service.set_providers(tokens.providers.clone());
        *app.config.access.tokens.write() = tokens;
        *self.tls.lock() = tls;
        counted.await;
    }

    /// Serves until the service stops, then gives the requests under way a moment to finish.
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let stopping = &self.pipeline.app.service.stopping;
        let tasks = TaskTracker::new();
        for number in 0.. {
            match stopping.run_until_cancelled(listener.accept()).await {
                Some(Ok((socket, peer))) => {
                    let client = ClientAddress(peer.ip().to_canonical());
                    let key = (Instant::now(), number);
                    let Some(connection) =
                        self.admit(EvictionGuard(self.clone(), key), client).await
                    else {
                        continue;
                    };
                    // Locked before the task starts, so that it cannot leave the list before it is
                    // added.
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

    /// Builds the 503 for a connection that is over the limit.
    fn too_many_connections(&self) -> Response {
        let detail = format!(
            "{} connections are open, which is the limit; retry in a moment",
            self.pipeline.app.config.max_connections
        );
        Problem::unavailable("too_many_connections", detail).into_response()
    }

    /// Adds one to the metric of refused connections, under the label `reason`.
    fn count_refused(&self, reason: &str) {
        self.pipeline
            .app
            .metrics
            .refused
            .with_label_values(&[reason])
            .inc();
    }

    /// Closes the oldest connection that has sent no whole request within `EVICTION_GRACE`. Returns
    /// whether there was one.
    fn evict_oldest(&self) -> bool {
        let task = match self.evictable.lock().first_entry() {
            Some(oldest) if oldest.key().0.elapsed() > EVICTION_GRACE => oldest.remove(),
            _ => return false,
        };
        task.abort();
        self.count_refused("evicted");
        true
    }

    /// Finds a permit for a new connection, evicting another if need be. Over the limit, returns a
    /// connection that will only be sent a 503, or `None` if the socket should just be closed.
    async fn admit(
        self: &Arc<Self>,
        eviction_guard: EvictionGuard,
        client: ClientAddress,
    ) -> Option<Connection> {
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
            client,
            _permit: permit,
        })
    }
}

impl Connection {
    /// Sets the socket's options, does any TLS handshake, and serves the connection until it
    /// closes.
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
        let tls = self.server.tls.lock().clone();
        match tls {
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

    /// Returns how long the client may take over a TLS handshake or a request's headers. A
    /// connection over the limit gets less time.
    fn read_timeout(&self) -> Duration {
        if self.admitted {
            limits::HEADER_TIME
        } else {
            LINGER
        }
    }

    /// Serves HTTP/1 requests on `stream` until either side closes it or the service stops. Then
    /// discards unread input for a while, so that the client gets the last response.
    async fn serve_http(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        // A cancellation token of its own, since every poll of a token takes its lock.
        let stopping = self.server.pipeline.app.service.stopping.child_token();
        {
            let service = hyper::service::service_fn(|request| self.handle_request(request));
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new())
                .header_read_timeout(self.read_timeout())
                .max_header_size(limits::HEADER_BYTES)
                // For reading and for writing. By default, a client that stops reading costs 400
                // KB.
                .max_buf_size(limits::HEADER_BYTES + WRITE_CHUNK_BYTES)
                .keep_alive(self.admitted)
                // Most answers are small, and one plain write of them is quicker than a gathering
                // one.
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

    /// Passes one request to the pipeline, or gives a 503 if the connection is over the limit. Adds
    /// `Connection: close` if the request's body was left unread.
    fn handle_request(
        &self,
        request: hyper::Request<Incoming>,
    ) -> impl Future<Output = Result<Response, Infallible>> {
        let pipeline = &self.server.pipeline;
        let eviction_guard = self.eviction_guard.lock().take();
        let mut is_read = None;
        let mut request = request.map(|body| {
            if body.is_end_stream() {
                return Body::empty();
            }
            // A body may come a byte at a time, so the connection stays evictable until it is read.
            Body::new(TrackedBody {
                body,
                is_read: Arc::clone(is_read.insert(Arc::default())),
                _held: eviction_guard,
            })
        });
        // An extension costs an allocation, which polls are spared.
        if !request.method().is_safe() {
            request.extensions_mut().insert(self.client);
        }
        let answering = self.admitted.then(|| pipeline.answer(request));
        async move {
            let mut response = match answering {
                Some(answering) => answering.await,
                None => self.server.too_many_connections(),
            };
            // hyper may otherwise close the connection unannounced, under the client's next
            // request.
            if is_read.is_some_and(|is_read| !is_read.load(Ordering::Relaxed)) {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            Ok(response)
        }
    }
}

/// A connection's key in `Server::evictable`. Dropping the guard removes the connection from that
/// list, so that it can no longer be evicted.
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
