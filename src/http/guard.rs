//! The steps around every handler: the access check, read-your-writes, the limit on unread
//! responses, and the request's metric and log line.

use std::time::Instant;

use axum::extract::Request;
use axum::http::{HeaderValue, Method, Uri};
use axum::response::{IntoResponse, Response};

use super::access::Need;
use super::app::{App, REVISION};
use super::caller::ClientAddress;
use super::params::bad_parameter;
use crate::api::problem::Problem;

/// The methods that the API uses. Metrics count any other method as `other`.
pub const METHODS: [Method; 5] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::DELETE,
];

/// Runs `handler` once the request has shown the access in `need` and this server has reached the
/// revision in its `Lacecast-Revision` header, if any. The response, or the refusal, is counted
/// and logged under the route label `label`.
pub async fn run<F: Future<Output: IntoResponse>>(
    app: &App,
    label: &str,
    need: Need,
    mut request: Request,
    handler: impl FnOnce(Request) -> F,
) -> Response {
    let started = Instant::now();
    let method = METHODS
        .iter()
        .find(|known| *known == request.method())
        .map_or("other", Method::as_str);
    let route = label_with_wait(label, request.uri());

    let client = request
        .extensions()
        .get()
        .map(|ClientAddress(address)| *address);
    let access = app.config.access.check(need, request.headers());
    let provider = access.as_ref().ok().and_then(Clone::clone);
    let mut checked = access.map(|provider| {
        if let Some(provider) = provider {
            request.extensions_mut().insert(provider);
        }
    });
    if checked.is_ok()
        && let Some(revision) = request.headers().get(REVISION).cloned()
    {
        // Boxed, so that requests without the header do not carry the timers of the wait.
        checked = Box::pin(wait_for_revision(app, revision)).await;
    }
    let response = match checked {
        Ok(()) => handler(request).await.into_response(),
        Err(problem) => problem.into_response(),
    };
    let response = app.response_budget.admit(response);

    let status = response.status();
    if need == Need::Write && !status.is_success() {
        let by = provider.as_ref().map(|provider| provider.name.as_str());
        app.refusal_log.record(method, route, status, by, client);
    }
    let seconds = started.elapsed().as_secs_f64();
    let labels = [method, route, status.as_str()];
    app.metrics
        .requests
        .with_label_values(&labels)
        .observe(seconds);
    tracing::debug!(method, route, status = status.as_u16(), seconds, "answered");
    response
}

/// Gives a poll that waits on purpose a route label of its own, so that its long duration does not
/// hide the latency of ordinary polls. Any other request keeps `label`.
fn label_with_wait<'a>(label: &'a str, uri: &Uri) -> &'a str {
    let waits = || uri.query().is_some_and(|query| query.contains("wait=true"));
    match label {
        "/v1/channels/{id}/next" if waits() => "/v1/channels/{id}/next?wait",
        "/v1/next" if waits() => "/v1/next?wait",
        _ => label,
    }
}

/// Waits until this server has the revision in a `Lacecast-Revision` header. Fails if the value is
/// not a number, or if the revision does not arrive in time.
async fn wait_for_revision(app: &App, revision: HeaderValue) -> Result<(), Problem> {
    let revision = revision.to_str().ok().and_then(|text| text.parse().ok());
    let revision = revision.ok_or_else(|| {
        bad_parameter("Lacecast-Revision is not a number; send it as it came".into())
    })?;
    Ok(app.service.reach(revision).await?)
}
