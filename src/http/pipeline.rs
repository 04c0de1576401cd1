//! What every request passes through: CORS, access, read-your-writes and metrics.
//!
//! It is one function and not a stack of layers, each of which would box a future for every slot
//! that is served.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::http::header::{
    AUTHORIZATION, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE, LOCATION,
    RANGE, RETRY_AFTER,
};
use axum::http::{HeaderName, HeaderValue, Method};
use axum::response::{IntoResponse, Response};
use futures_util::future::Either;
use tower::{Layer, Service};
use tower_http::cors::CorsLayer;

use super::app::{App, REVISION};
use super::outbox::Outbox;
use super::params::bad_parameter;
use super::router::{Answering, Route, Router, at_once};
use super::routes;
use crate::api::problem::Problem;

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
    cors: Option<CorsLayer>,
    outbox: Outbox,
}

impl Pipeline {
    pub fn new(app: App) -> anyhow::Result<Self> {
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
        Ok(Self {
            app: Arc::new(app),
            router: routes::router()?,
            cors,
            outbox: Outbox::new(),
        })
    }

    /// These are not `async fn`, so that the future does not carry the request along.
    pub fn answer(&self, request: Request) -> impl Future<Output = Response> {
        match &self.cors {
            None => Either::Left(self.measured(request)),
            Some(cors) => Either::Right(Box::pin(self.with_cors(cors, request))),
        }
    }

    async fn with_cors(&self, cors: &CorsLayer, request: Request) -> Response {
        let mut service = cors.layer(tower::service_fn(async |request| {
            Ok::<_, Infallible>(self.measured(request).await)
        }));
        service.call(request).await.into_response()
    }

    fn measured(&self, request: Request) -> impl Future<Output = Response> {
        let started = Instant::now();
        let route = self.router.find(request.uri().path());
        let method = METHODS
            .iter()
            .find(|known| *known == request.method())
            .map_or("other", Method::as_str);
        // A request that waits on purpose would drown the latency of those that do not.
        let waits = route.label.ends_with("/next")
            && request
                .uri()
                .query()
                .is_some_and(|query| query.contains("wait=true"));
        let label = if waits {
            "/v1/channels/{id}/next?wait"
        } else {
            &route.label
        };

        let answering = self.guarded(route, request);
        async move {
            let response = self.outbox.admit(answering.await);
            let status = response.status();
            let seconds = started.elapsed().as_secs_f64();
            self.app
                .metrics
                .requests
                .with_label_values(&[method, label, status.as_str()])
                .observe(seconds);
            tracing::debug!(
                method,
                route = label,
                status = status.as_u16(),
                seconds,
                "answered"
            );
            response
        }
    }

    fn guarded<'a>(&'a self, route: &'a Route, request: Request) -> Answering<'a> {
        let need = route.need.for_method(request.method());
        if let Err(problem) = self.app.config.access.check(need, request.headers()) {
            return at_once(problem);
        }
        let Some(revision) = request.headers().get(REVISION).cloned() else {
            return route.answer(request, &self.app);
        };
        Box::pin(async move {
            match self.reach(revision).await {
                Ok(()) => route.answer(request, &self.app).await,
                Err(problem) => problem.into_response(),
            }
        })
    }

    async fn reach(&self, revision: HeaderValue) -> Result<(), Problem> {
        let revision = revision.to_str().ok().and_then(|text| text.parse().ok());
        let revision = revision.ok_or_else(|| {
            bad_parameter("Lacecast-Revision is not a number; send it as it came".into())
        })?;
        Ok(self.app.service.reach(revision).await?)
    }
}
