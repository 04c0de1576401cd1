//! Answers `GET /v1/channels/{id}/next` ahead of axum's router.
//!
//! A transmitter may poll once for every slot of every channel, and a poll takes only about 14 µs
//! of CPU. The router copies the path's parameters and boxes several services and futures for each
//! request, which is a noticeable share of that. This shortcut runs the same guard and the same
//! handler without them. The ordinary route stays in the table: it describes the operation, and
//! serves HEAD and any id that is not plain digits.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::Method;
use axum::response::Response;

use super::slots::next_slot;
use crate::http::access::Need;
use crate::http::app::App;
use crate::http::guard;
use crate::http::params::Query;
use crate::schedule::ChannelId;

/// The access that a poll needs, both here and in the table of routes.
pub(super) const NEED: Need = Need::Read;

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
    guard::run(app, "/v1/channels/{id}/next", NEED, request, handler).await
}
