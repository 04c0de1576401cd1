//! The connection to a server: its address, TLS, the token and timeouts, and the errors that its
//! answers become.

use std::time::Duration;

use hyper::body::Bytes;
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use url::Host;

use super::error::{Error, Result};
use crate::api::problem::Problem;
use crate::certificates::{self, Authorities};
use crate::limits;

/// An HTTP client for one lacecast server, with a method for each route that it uses.
///
/// Build it with [`Client::new`], and adjust it with the `with_*` methods. Clones share one pool of
/// connections. Every request carries the token, if there is one, and has a timeout. Any answer but
/// a success becomes an [`Error`].
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    /// The server's base URL, with no trailing slash.
    server: String,
    token: Option<String>,
    /// The longest that a whole request may take, other than an upload or a download.
    pub(super) timeout: Duration,
    /// The function that gives the text of each refusal, in place of the server's `detail`.
    problem_message: fn(&Problem) -> String,
}

/// The overall timeout of an upload or a download. It is a week, so that in practice a transfer may
/// take as long as it keeps moving.
pub(super) const TRANSFER_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3_600);

/// The body of a response, which is read a chunk at a time with [`Download::next`].
pub struct Download<'a> {
    client: &'a Client,
    response: Response,
    /// The longest wait for the next chunk, after which the download fails.
    idle_timeout: Duration,
}

impl Download<'_> {
    /// Returns the next chunk of the body, or `None` at its end. Fails if the server sends nothing
    /// for the idle timeout.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let chunk = timeout(self.idle_timeout, self.response.chunk()).await;
        let chunk = chunk.map_err(|error| self.client.unreachable(&error))?;
        chunk.map_err(|error| self.client.unreachable(&error))
    }
}

/// Whether the text is several server addresses separated by commas. A comma within a URL's path,
/// such as a proxy's prefix, does not count.
fn is_server_list(server: &str) -> bool {
    server.split_once(',').is_some_and(|(first, rest)| {
        let is_in_path = first.replace("://", "").contains('/');
        !is_in_path || rest.contains("://")
    })
}

impl Client {
    /// Builds a client for the address `server`, which is taken as `http://` if it has no scheme.
    /// No request is made yet. HTTPS trusts only `authorities` if they are given, and otherwise the
    /// system's certificates.
    pub fn new(
        server: &str,
        token: Option<&str>,
        authorities: Option<Authorities>,
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(
            !is_server_list(server),
            "only transmit takes several servers; name one with --server"
        );
        let server = if server.contains("://") {
            server.to_owned()
        } else {
            format!("http://{server}")
        };
        let url = Url::parse(&server)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https") && url.password().is_none());
        let url = url.ok_or_else(|| {
            anyhow::anyhow!(
                "the server's address is not valid; write it like http://127.0.0.1:8080"
            )
        })?;
        // The server closes a connection that is idle for long, so the client drops it sooner.
        let mut builder = reqwest::Client::builder()
            .connect_timeout(Duration::from_secs(5))
            .pool_idle_timeout(limits::HEADER_TIME / 2);
        if let Some(authorities) = authorities {
            builder = builder
                .tls_backend_preconfigured(authorities.client_config(true)?.with_no_client_auth());
        } else if url.scheme() == "http" {
            // Plain HTTP must work on a machine with no certificates at all.
            builder = builder.tls_certs_only([]);
        }
        // A proxy would get the token, and could not reach this machine's loopback anyway.
        if is_this_machine(&url) {
            builder = builder.no_proxy();
        }
        let server = url.as_str().trim_end_matches('/').to_owned();
        Ok(Self {
            http: builder.build()?,
            server,
            token: token.map(String::from),
            timeout: Duration::from_secs(120),
            problem_message: Problem::to_string,
        })
    }

    /// Sets the longest that a request may take, in place of the default of two minutes.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets the function that words the server's refusals. Its text becomes the `detail` of each
    /// [`Error::Refused`], so it shows wherever the error is printed.
    #[must_use]
    pub fn with_problem_message(self, problem_message: fn(&Problem) -> String) -> Self {
        Self {
            problem_message,
            ..self
        }
    }

    /// Returns the server's base URL, with no trailing slash.
    pub fn server(&self) -> &str {
        &self.server
    }

    /// Sends a request and returns its body, to be read in chunks. `idle_timeout` limits the wait
    /// for the headers, and then for each chunk.
    pub(super) async fn start_download(
        &self,
        request: RequestBuilder,
        idle_timeout: Duration,
    ) -> Result<Download<'_>> {
        let response = timeout(idle_timeout, self.send(request.timeout(TRANSFER_TIMEOUT))).await;
        Ok(Download {
            client: self,
            response: response.map_err(|error| self.unreachable(&error))??,
            idle_timeout,
        })
    }

    /// Starts building a request for a path on the server, with the token and the timeout set.
    pub(super) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self
            .http
            .request(method, format!("{}{path}", self.server))
            .timeout(self.timeout);
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// Sends a GET request with a query string, and parses the answer as JSON.
    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T> {
        self.send_for_json(self.request(Method::GET, path).query(query))
            .await
    }

    /// Sends a request, and parses the answer as JSON.
    pub(super) async fn send_for_json<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<T> {
        self.parse(&self.send_for_bytes(request).await?)
    }

    /// Sends a request, and returns the whole body of the answer.
    pub(super) async fn send_for_bytes(&self, request: RequestBuilder) -> Result<Bytes> {
        let bytes = self.send(request).await?.bytes().await;
        bytes.map_err(|error| self.unreachable(&error))
    }

    /// Parses the body of an answer as JSON.
    pub(super) fn parse<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T> {
        serde_json::from_slice(json).map_err(|error| self.unexpected_answer(error))
    }

    /// Sends a request, and returns the response if its status is a success. Any other status
    /// becomes an error.
    pub(super) async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request
            .send()
            .await
            .map_err(|error| self.unreachable(&error))?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(match response.json::<Box<Problem>>().await {
                Ok(mut problem) => {
                    problem.detail = (self.problem_message)(&problem);
                    Error::Refused(problem)
                }
                Err(_) if status == StatusCode::PAYLOAD_TOO_LARGE => self.too_large_for_proxy(),
                Err(_) => self.unexpected_answer(status),
            }),
        }
    }

    /// Builds the error for a 413 that is not a problem document, and so comes from a proxy and not
    /// from lacecast.
    fn too_large_for_proxy(&self) -> Error {
        Error::Refused(Box::new(Problem {
            status: StatusCode::PAYLOAD_TOO_LARGE.as_u16(),
            title: "Content Too Large".into(),
            detail: format!(
                "a proxy in front of {} refused the request as too large (413); raise the proxy's limit, which in nginx is client_max_body_size",
                self.server
            ),
            code: "too_large".into(),
            index: None,
            shortest_window: None,
            tight_has_room: None,
            detail_parts: None,
        }))
    }

    /// Builds an [`Error::Unreachable`] that explains the innermost cause of a network error.
    fn unreachable(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        let root = std::iter::successors(Some(error), |error| error.source())
            .last()
            .unwrap_or(error);
        Error::Unreachable {
            server: self.server.clone(),
            cause: certificates::explain(root),
        }
    }

    /// Builds the error for an answer that no lacecast server would give.
    pub(super) fn unexpected_answer(&self, cause: impl ToString) -> Error {
        Error::UnexpectedAnswer {
            server: self.server.clone(),
            cause: cause.to_string(),
        }
    }
}

/// Whether a URL's host is this machine: a loopback or unspecified address, `localhost`, or a name
/// under `localhost`.
fn is_this_machine(url: &Url) -> bool {
    let address = match url.host() {
        Some(Host::Ipv4(address)) => address.into(),
        Some(Host::Ipv6(address)) => address.to_canonical(),
        Some(Host::Domain(name)) => {
            return name.trim_end_matches('.').rsplit('.').next() == Some("localhost");
        }
        None => return false,
    };
    address.is_loopback() || address.is_unspecified()
}
