//! What every request passes through: CORS, access, read-your-writes and metrics.
//!
//! It is one function and not a stack of layers, each of which would box a future for every slot
//! that is served.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
    IF_RANGE, LOCATION, RANGE, RETRY_AFTER,
};
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use tower::{Layer, Service};
use tower_http::cors::CorsLayer;

use super::access::Need;
use super::app::{App, REVISION};
use super::outbox::Outbox;
use super::params::bad_parameter;
use super::routes::{self, slots};
use crate::api::problem::Problem;
use crate::dashboard;
use crate::schedule::ChannelId;
use crate::text::quoted;

const METHODS: [Method; 5] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::DELETE,
];

pub struct Pipeline {
    pub app: Arc<App>,
    router: Router,
    /// Each path's template, and whether it is open to all.
    routes: matchit::Router<(String, bool)>,
    cors: Option<CorsLayer>,
    outbox: Outbox,
    plain_next_seconds: prometheus::Histogram,
}

impl Pipeline {
    pub fn new(app: App) -> anyhow::Result<Self> {
        let app = Arc::new(app);
        let (api, templates) = routes::router()?;
        let mut routes = matchit::Router::new();
        for template in templates {
            let public = matches!(template.as_str(), "/healthz" | "/readyz");
            routes.insert(template.clone(), (template, public))?;
        }
        for path in dashboard::paths() {
            routes.insert(path, ("static".into(), true))?;
        }
        let router = api
            .merge(dashboard::router())
            .fallback(unknown_route)
            .method_not_allowed_fallback(wrong_method);

        let mut origins: Vec<HeaderValue> = Vec::new();
        for origin in &app.config.access.cors_origins {
            origins.push(origin.parse()?);
        }
        let cors = (!origins.is_empty()).then(|| {
            CorsLayer::new()
                .allow_origin(origins)
                .allow_methods(METHODS)
                .allow_headers([
                    AUTHORIZATION,
                    CONTENT_TYPE,
                    IF_MATCH,
                    IF_NONE_MATCH,
                    IF_RANGE,
                    RANGE,
                    REVISION,
                    HeaderName::from_static("last-event-id"),
                ])
                .expose_headers([CONTENT_RANGE, ETAG, LOCATION, RETRY_AFTER, REVISION])
                .max_age(Duration::from_secs(600))
        });
        let plain_next_seconds =
            app.metrics
                .requests
                .with_label_values(&["GET", "/v1/channels/{id}/next", "200"]);
        Ok(Self {
            router: router.with_state(app.clone()),
            app,
            routes,
            cors,
            outbox: Outbox::new(),
            plain_next_seconds,
        })
    }

    pub async fn answer(&self, request: Request) -> Response {
        match self.plain_next(&request) {
            Some(response) => response,
            None => Box::pin(self.with_cors(request)).await,
        }
    }

    /// A transmitter's poll with no parameters, answered without the router, which would cost more
    /// than the answer does. Anything else, and any error, takes the usual way.
    fn plain_next(&self, request: &Request) -> Option<Response> {
        let target = request.uri().path_and_query()?.as_str();
        let channel = target
            .strip_prefix("/v1/channels/")?
            .strip_suffix("/next")?;
        let channel = channel.parse().ok()?;
        let is_plain = request.method() == Method::GET && !request.headers().contains_key(REVISION);
        if !is_plain || self.cors.is_some() || tracing::enabled!(tracing::Level::DEBUG) {
            return None;
        }
        let started = Instant::now();
        self.app
            .config
            .access
            .check(Need::Read, request.headers())
            .ok()?;
        let response = Json(slots::upcoming(
            &self.app.service.board,
            ChannelId(channel),
        )?)
        .into_response();
        self.plain_next_seconds
            .observe(started.elapsed().as_secs_f64());
        Some(response)
    }

    async fn with_cors(&self, request: Request) -> Response {
        let Some(cors) = &self.cors else {
            return self.measured(request).await;
        };
        let mut service = cors.layer(tower::service_fn(async |request| {
            Ok::<_, Infallible>(self.measured(request).await)
        }));
        service.call(request).await.into_response()
    }

    async fn measured(&self, request: Request) -> Response {
        let started = Instant::now();
        let (route, public) = self
            .routes
            .at(request.uri().path())
            .map_or(("unknown", false), |found| (&found.value.0, found.value.1));
        let need = match *request.method() {
            _ if public => Need::Nothing,
            Method::POST | Method::PUT | Method::DELETE if !route.starts_with("/v1/plan") => {
                Need::Write
            }
            _ => Need::Read,
        };
        let method = METHODS
            .iter()
            .find(|known| *known == request.method())
            .map_or("other", Method::as_str);
        // A request that waits on purpose would drown the latency of those that do not.
        let waits = route.ends_with("/next")
            && request
                .uri()
                .query()
                .is_some_and(|query| query.contains("wait=true"));
        let route = if waits {
            "/v1/channels/{id}/next?wait"
        } else {
            route
        };

        let response = self.guarded(need, request).await.into_response();
        let mut response = self.outbox.admit(response);
        let status = response.status();
        // An upload can be refused before its body is read. hyper may then close the connection
        // unannounced, under the client's next request.
        if method == "PUT" && !status.is_success() {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let seconds = started.elapsed().as_secs_f64();
        self.app
            .metrics
            .requests
            .with_label_values(&[method, route, status.as_str()])
            .observe(seconds);
        tracing::debug!(method, route, status = status.as_u16(), seconds, "answered");
        response
    }

    async fn guarded(&self, need: Need, request: Request) -> Result<Response, Problem> {
        self.app.config.access.check(need, request.headers())?;
        if let Some(revision) = request.headers().get(REVISION).cloned() {
            self.reach(revision).await?;
        }
        Ok(self.router.clone().call(request).await.into_response())
    }

    async fn reach(&self, revision: HeaderValue) -> Result<(), Problem> {
        let revision = revision.to_str().ok().and_then(|text| text.parse().ok());
        let revision = revision.ok_or_else(|| {
            bad_parameter("Lacecast-Revision is not a number; send it as it came".into())
        })?;
        Ok(self.app.service.reach(revision).await?)
    }
}

async fn unknown_route(uri: Uri) -> Problem {
    Problem::not_found(
        "unknown_route",
        format!(
            "there is nothing at {}; /docs lists the routes",
            quoted(uri.path())
        ),
    )
}

async fn wrong_method(method: Method, uri: Uri) -> Problem {
    let detail = format!(
        "{} does not take {}; the Allow header lists what it takes",
        quoted(uri.path()),
        quoted(method.as_str())
    );
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail)
}
