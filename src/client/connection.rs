//! The connection to a server, and the requests about pages and slots.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::body::Bytes;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::time::timeout;
use url::Host;

use crate::api::apply::{ApplyResult, CompactRequest, CompactResult};
use crate::api::audit::{AuditFilter, AuditList};
use crate::api::changes::{ChangeList, ChangesQuery};
use crate::api::channels::{ChannelBody, ChannelList, ScheduleBody};
use crate::api::pages::{BatchResult, OrderName, PageBody, PageFilter, PageList, PageWithNext};
use crate::api::problem::Problem;
use crate::api::providers::ProviderList;
use crate::api::slots::{NextQuery, NextSlots, SlotBody};
use crate::api::status::Status;
use crate::certificates::{self, Authorities};
use crate::limits;
use crate::page::NewPage;
use crate::units::SlotDuration;

/// Why a request to the server failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The connection failed, broke or timed out.
    #[error("cannot reach {server}: {cause}; is lacecast serve running there, with that scheme?")]
    Unreachable { server: String, cause: String },
    /// The server answered with an error, or a proxy refused the request as too large.
    #[error(transparent)]
    Refused(Box<Problem>),
    /// The answer is not one that a lacecast server gives, as from a proxy or another service.
    #[error("{server} does not answer like a lacecast server: {cause}")]
    UnexpectedAnswer { server: String, cause: String },
    /// An upload got no answer from lacecast, although other requests do.
    #[error(
        "the upload failed ({cause}), although {server} answers other requests; if a proxy is in front of it, check the proxy's log and its limits, such as client_max_body_size in nginx"
    )]
    UploadFailed { server: String, cause: String },
}

impl Error {
    /// Returns the problem's stable code, such as `name_taken`, or `None` if the error is not a
    /// refusal.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Refused(problem) => Some(&problem.code),
            _ => None,
        }
    }

    /// Whether the failure may be temporary, so that the same request may succeed later. It is
    /// false only for a refusal with a status below 429.
    pub fn is_transient(&self) -> bool {
        self.status().is_none_or(|status| status >= 429)
    }

    /// Returns the HTTP status of a refusal, or `None` for any other error.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused(problem) => Some(problem.status),
            _ => None,
        }
    }
}

/// The result of a request to the server.
pub type Result<T> = std::result::Result<T, Error>;

/// One page as it is sent to the server to be registered or applied. The window, `min_period` and
/// the times are text, which the server parses.
#[derive(Clone, Default, Serialize)]
pub struct PageRequest {
    pub name: String,
    /// The page's window: a number of slots, or a duration such as `2s`.
    pub window: String,
    /// The shortest allowed period. Like `on_channel`, it is left out if there is none, because a
    /// server that has no placement rules refuses the field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_period: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_channel: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media_type: Option<String>,
    /// The time before which the page is not on air: RFC 3339, or a duration from now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The time from which the page is off the air: RFC 3339, or a duration from now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
}

impl From<&NewPage> for PageRequest {
    fn from(page: &NewPage) -> Self {
        Self {
            name: page.name.as_str().into(),
            window: page.window.to_string(),
            min_period: page.rules.min_period.map(|period| period.to_string()),
            on_channel: page.rules.on_channel.map(|channel| channel.0),
            metadata: page
                .metadata
                .as_ref()
                .map(|metadata| metadata.json().to_owned()),
            ..Self::default()
        }
    }
}

impl PageRequest {
    /// Sets the page's content. With no `media_type`, valid UTF-8 is sent as plain text, and
    /// anything else as `application/octet-stream`.
    pub fn set_content(&mut self, bytes: &[u8], media_type: Option<&str>) {
        let guess = match str::from_utf8(bytes) {
            Ok(_) => "text/plain; charset=utf-8",
            Err(_) => "application/octet-stream",
        };
        self.content_base64 = Some(BASE64_STANDARD.encode(bytes));
        self.media_type = Some(media_type.unwrap_or(guess).into());
    }
}

/// The body of `POST /v1/pages/apply`: a list of pages that the schedule is to match.
#[derive(Default, Serialize)]
pub struct ApplyRequest {
    pub pages: Vec<PageRequest>,
    /// Whether to retire the pages that are not listed.
    pub prune: bool,
    /// If set, unlisted pages whose names do not start with this text are left alone.
    pub prefix: Option<String>,
    /// Whether to report the changes without making them.
    pub dry_run: bool,
    /// The order in which new pages are placed.
    pub order: OrderName,
}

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
    timeout: Duration,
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

    /// Succeeds if the server is alive, or with `ready` if it also accepts changes.
    pub async fn health(&self, ready: bool) -> Result<()> {
        self.send(self.request(Method::GET, if ready { "/readyz" } else { "/healthz" }))
            .await
            .map(drop)
    }

    pub async fn status(&self) -> Result<Status> {
        self.get("/v1/status", &()).await
    }

    /// Asks the server how long one slot lasts.
    pub async fn slot_duration(&self) -> Result<SlotDuration> {
        SlotDuration::from_micros(self.status().await?.slot_duration_us)
            .map_err(|why| self.unexpected_answer(why))
    }

    /// Fetches the page that has this id, with the next slot in which it is sent.
    pub async fn page(&self, id: u64) -> Result<PageWithNext> {
        // serde cannot flatten a page, whose metadata is kept as it was written.
        /// The fields that the answer for one page has beside the page's own.
        #[derive(Deserialize)]
        struct Next {
            next_slot: Option<u64>,
            next_at: Option<jiff::Timestamp>,
        }
        let json: Box<RawValue> = self.get(&format!("/v1/pages/{id}"), &()).await?;
        let Next { next_slot, next_at } =
            serde_json::from_str(json.get()).map_err(|error| self.unexpected_answer(error))?;
        let page =
            serde_json::from_str(json.get()).map_err(|error| self.unexpected_answer(error))?;
        Ok(PageWithNext {
            page,
            next_slot,
            next_at,
        })
    }

    /// Fetches the page that has this name, or `None` if the server lists no such page.
    pub async fn page_named(&self, name: &str) -> Result<Option<PageBody>> {
        let filter = PageFilter {
            name: Some(name.into()),
            ..PageFilter::default()
        };
        Ok(self.pages(&filter).await?.pages.pop())
    }

    /// Fetches the content of the page that has this id.
    pub async fn content(&self, id: u64) -> Result<Vec<u8>> {
        let response = self
            .send(self.request(Method::GET, &format!("/v1/pages/{id}/content")))
            .await?;
        Ok(response
            .bytes()
            .await
            .map_err(|error| self.unreachable(&error))?
            .into())
    }

    /// Fetches all channels, in as many requests as that takes.
    pub async fn channels(&self) -> Result<Vec<ChannelBody>> {
        let mut channels = Vec::new();
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let list: ChannelList = self
                .get(
                    "/v1/channels",
                    &[("limit", limits::LIST.to_string()), ("cursor", after)],
                )
                .await?;
            channels.extend(list.channels);
            cursor = list.next_cursor;
        }
        Ok(channels)
    }

    /// Registers one page and returns its record. Repeating the same request is safe.
    pub async fn register(&self, page: &PageRequest) -> Result<PageBody> {
        self.send_for_json(self.request(Method::POST, "/v1/pages").json(page))
            .await
    }

    /// Registers several pages in one request, all or none, placing them in the given order.
    pub async fn register_batch(
        &self,
        pages: &[PageRequest],
        order: OrderName,
    ) -> Result<BatchResult> {
        /// The body of `POST /v1/pages/batch`.
        #[derive(Serialize)]
        struct Batch<'a> {
            pages: &'a [PageRequest],
            order: OrderName,
        }
        self.send_for_json(
            self.request(Method::POST, "/v1/pages/batch")
                .json(&Batch { pages, order }),
        )
        .await
    }

    /// Makes the schedule match a list of pages, all or nothing, and returns the changes.
    pub async fn apply(&self, list: &ApplyRequest) -> Result<ApplyResult> {
        self.send_for_json(self.request(Method::POST, "/v1/pages/apply").json(list))
            .await
    }

    /// Starts one round of compaction, which frees channels by moving their pages to others.
    pub async fn compact(&self) -> Result<CompactResult> {
        self.send_for_json(
            self.request(Method::POST, "/v1/compact")
                .json(&CompactRequest::default()),
        )
        .await
    }

    /// Returns what a round of compaction would do, and changes nothing.
    pub async fn preview_compaction(&self) -> Result<CompactResult> {
        self.get("/v1/compact", &()).await
    }

    /// Fetches one batch of the pages that match the filter. The answer's `next_cursor` leads to
    /// the next batch.
    pub async fn pages(&self, filter: &PageFilter) -> Result<PageList> {
        self.get("/v1/pages", filter).await
    }

    /// Fetches one part of the audit log, the newest entry first. The answer's `next_cursor` leads
    /// to older entries.
    pub async fn audit(&self, filter: &AuditFilter) -> Result<AuditList> {
        self.get("/v1/audit", filter).await
    }

    /// Fetches every provider, with its limits and what it uses of them.
    pub async fn providers(&self) -> Result<ProviderList> {
        self.get("/v1/providers", &()).await
    }

    /// Takes the page that has this id off the air for good, and returns its record with its end.
    pub async fn retire(&self, id: u64) -> Result<PageBody> {
        self.send_for_json(self.request(Method::DELETE, &format!("/v1/pages/{id}")))
            .await
    }

    /// Replaces the content of the page that has this id, and returns the page's record.
    pub async fn put_content(&self, id: u64, media_type: &str, bytes: Vec<u8>) -> Result<PageBody> {
        self.send_for_json(
            self.request(Method::PUT, &format!("/v1/pages/{id}/content"))
                .header(CONTENT_TYPE, media_type)
                .body(bytes),
        )
        .await
    }

    /// Fetches a channel's schedule with all its entries, in as many requests as that takes. The
    /// result's `revision` is that of the first answer.
    pub async fn schedule(&self, channel: u32) -> Result<ScheduleBody> {
        let path = format!("/v1/channels/{channel}/schedule");
        let limit = limits::LIST.to_string();
        let mut schedule: ScheduleBody = self.get(&path, &[("limit", &limit)]).await?;
        while let Some(cursor) = schedule.next_cursor.take() {
            let mut more: ScheduleBody = self
                .get(&path, &[("limit", &limit), ("cursor", &cursor)])
                .await?;
            schedule.entries.append(&mut more.entries);
            schedule.next_cursor = more.next_cursor;
        }
        Ok(schedule)
    }

    /// Fetches a channel's next slot, or the one after `query.after`.
    pub async fn next(&self, channel: u32, query: &NextQuery) -> Result<SlotBody> {
        self.get(&format!("/v1/channels/{channel}/next"), query)
            .await
    }

    /// Fetches the next slot of every channel, without counting as a transmitter's poll.
    pub async fn peek_next_of_all(&self) -> Result<NextSlots> {
        self.get("/v1/next", &[("peek", true)]).await
    }

    /// Fetches the changes to the schedule that the query asks for, with the client's timeout as
    /// the idle timeout.
    pub async fn changes(&self, query: &ChangesQuery) -> Result<ChangeList> {
        self.changes_within(query, self.timeout).await
    }

    /// Fetches the changes to the schedule that the query asks for, and fails if the server sends
    /// nothing for `idle_timeout`. So a long answer on a slow link is waited for, and a frozen
    /// server is not.
    pub async fn changes_within(
        &self,
        query: &ChangesQuery,
        idle_timeout: Duration,
    ) -> Result<ChangeList> {
        let request = self.request(Method::GET, "/v1/changes").query(query);
        let mut download = self.start_download(request, idle_timeout).await?;
        let mut json = Vec::new();
        while let Some(chunk) = download.next().await? {
            json.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&json).map_err(|error| self.unexpected_answer(error))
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
        let bytes = self
            .send(request)
            .await?
            .bytes()
            .await
            .map_err(|error| self.unreachable(&error))?;
        serde_json::from_slice(&bytes).map_err(|error| self.unexpected_answer(error))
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
    pub(super) fn unreachable(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        let root = std::iter::successors(Some(error), |error| error.source())
            .last()
            .unwrap_or(error);
        Error::Unreachable {
            server: self.server.clone(),
            cause: certificates::explain(root),
        }
    }

    /// Builds the error for an answer that no lacecast server would give.
    fn unexpected_answer(&self, cause: impl ToString) -> Error {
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
