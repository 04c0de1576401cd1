//! The tower stack that every request passes through: tower-http's layers, and then the router.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::header::{
    AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
    IF_RANGE, LOCATION, RANGE, RETRY_AFTER,
};
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::Response;
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceBuilder};
use tower_http::cors::CorsLayer;
use tower_http::request_id::{MakeRequestId, RequestId, SetRequestIdLayer};
use tower_http::sensitive_headers::SetSensitiveRequestHeadersLayer;
use tower_http::trace::TraceLayer;
use tracing::{Level, Span};

use super::app::{App, REVISION};
use super::guard::METHODS;
use super::routes::{self, shortcuts};

/// The whole HTTP service apart from its connections: turns a request into a response.
///
/// From the outside in, the layers hide the token from logs, open a log span with the request's
/// id, and apply CORS. Then `dispatch` finds the route. No layer may depend on `poll_ready`, which
/// is never called.
pub struct Pipeline {
    pub app: Arc<App>,
    service: BoxCloneSyncService<Request, Response, Infallible>,
}

impl Pipeline {
    /// Builds the router and its layers. Call this after logging has been set up, because requests
    /// get spans only if the log level is `debug` or finer. Fails on a CORS origin that is not
    /// valid.
    pub fn new(app: App) -> anyhow::Result<Self> {
        let app = Arc::new(app);
        // `guard::run` writes the request's log line, so this layer only supplies the span.
        let trace = TraceLayer::new_for_http()
            .make_span_with(request_span)
            .on_request(())
            .on_response(())
            .on_eos(())
            .on_failure(());
        let request_spans = ServiceBuilder::new()
            .map_response(|response: Response<_>| response.map(Body::new))
            .layer(SetRequestIdLayer::x_request_id(RequestCounter::default()))
            .layer(trace);
        let routing = Arc::new((app.clone(), routes::router(app.clone())?));
        let service = ServiceBuilder::new()
            .layer(SetSensitiveRequestHeadersLayer::new([AUTHORIZATION]))
            .option_layer(tracing::enabled!(Level::DEBUG).then_some(request_spans))
            .option_layer(cors(&app.config.access.cors_origins)?)
            .service_fn(move |request| dispatch(routing.clone(), request));
        let service = BoxCloneSyncService::new(service);
        Ok(Self { app, service })
    }

    /// Returns the response to one request. This is not an `async fn`, so that the future, which is
    /// part of every connection's task, does not hold a copy of the request.
    pub fn answer(&self, request: Request) -> impl Future<Output = Response> + use<> {
        let response = self.service.clone().call(request);
        async move {
            let Ok(response) = response.await;
            response
        }
    }
}

/// Sends a request to its shortcut if it has one, and otherwise to the router. `routing` holds
/// the app and the router in one `Arc`, which is cloned for each request.
async fn dispatch(
    routing: Arc<(Arc<App>, Router)>,
    request: Request,
) -> Result<Response, Infallible> {
    let (app, router) = &*routing;
    if let Some(channel) = shortcuts::polled_channel(&request) {
        return Ok(shortcuts::handle_poll(app, channel, request).await);
    }
    if shortcuts::is_registration(&request) {
        // Boxed, so that a poll's future stays small.
        return Ok(Box::pin(shortcuts::handle_registration(app, request)).await);
    }
    let mut response = router.clone().call(request).await?;
    // axum gives an empty body the length 0, which a 304 must not claim (RFC 9110, section 8.6).
    if response.status() == StatusCode::NOT_MODIFIED {
        response.headers_mut().remove(CONTENT_LENGTH);
    }
    Ok(response)
}

/// Returns the layer that lets web pages of `origins` call the API, or `None` if there are none.
fn cors(origins: &[String]) -> anyhow::Result<Option<CorsLayer>> {
    if origins.is_empty() {
        return Ok(None);
    }
    let origins = origins.iter().map(|origin| origin.parse());
    let layer = CorsLayer::new()
        .allow_origin(origins.collect::<Result<Vec<HeaderValue>, _>>()?)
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
        .max_age(Duration::from_secs(600));
    Ok(Some(layer))
}

/// Opens the span that puts a request's id on every line that is logged while it is handled.
fn request_span(request: &Request) -> Span {
    let id = request.extensions().get::<RequestId>();
    let id = id.and_then(|id| id.header_value().to_str().ok());
    tracing::debug_span!("request", id)
}

/// Numbers, from 1, the requests that arrive without an `X-Request-Id` header.
#[derive(Clone, Default)]
struct RequestCounter(Arc<AtomicU64>);

impl MakeRequestId for RequestCounter {
    fn make_request_id<B>(&mut self, _: &Request<B>) -> Option<RequestId> {
        let number = self.0.fetch_add(1, Ordering::Relaxed) + 1;
        Some(RequestId::new(number.into()))
    }
}
