//! Answers the two most frequent requests ahead of axum's router: a poll of one channel, and the
//! registration of one page.
//!
//! The router copies the path's parameters and the headers, and boxes several services and futures
//! for each request. That is about a fifth of the CPU time of these requests. A shortcut runs the
//! same guard and the same handler without it. The ordinary routes stay in the table: they describe
//! the operations, and serve HEAD and any id that is not plain digits.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::Method;
use axum::response::Response;

use super::pages::register_page;
use super::poll::next_slot;
use crate::http::access::Need;
use crate::http::app::App;
use crate::http::caller::CallerService;
use crate::http::params::Query;
use crate::http::{body, guard};
use crate::schedule::ChannelId;

/// The access that a poll needs, both here and in the table of routes.
pub(super) const POLL_NEED: Need = Need::Read;
/// The access that a registration needs, both here and in the table of routes.
pub(super) const REGISTER_NEED: Need = Need::Write;

/// Returns the channel that a request polls, or `None` if the request must go to the router.
pub fn polled_channel(request: &Request) -> Option<ChannelId> {
    let path = request.uri().path();
    let id = path.strip_prefix("/v1/channels/")?.strip_suffix("/next")?;
    if request.method() != Method::GET || !id.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    id.parse().ok().map(ChannelId)
}

/// Answers a poll of `channel` exactly as the router would.
pub async fn handle_poll(app: &Arc<App>, channel: ChannelId, request: Request) -> Response {
    let handler = |request: Request| {
        let query = Query::from_uri(request.uri());
        async move { next_slot(State(app.clone()), channel, query?).await }
    };
    guard::run(app, "/v1/channels/{id}/next", POLL_NEED, request, handler).await
}

pub fn is_registration(request: &Request) -> bool {
    request.method() == Method::POST && request.uri().path() == "/v1/pages"
}

/// Answers a registration exactly as the router would.
pub async fn handle_registration(app: &Arc<App>, request: Request) -> Response {
    let handler = async |request: Request| {
        body::require_length(&request)?;
        let (parts, body) = request.into_parts();
        let service = CallerService::of(&parts, app);
        register_page(State(app.clone()), service, parts.headers, body).await
    };
    guard::run(app, "/v1/pages", REGISTER_NEED, request, handler).await
}
