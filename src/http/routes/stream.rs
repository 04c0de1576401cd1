//! `/v1/channels/{id}/stream`: slots as server-sent events.

use std::convert::Infallible;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderName};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::sync::OwnedSemaphorePermit;

use super::slots::{named_slot, slot_body};
use super::transmitters::check_name;
use crate::api::problem::Problem;
use crate::api::slots::StreamQuery;
use crate::http::app::{App, AppState};
use crate::http::params::{self, Query, bad_parameter};
use crate::schedule::{ChannelId, Slot};
use crate::service::View;

/// A chunk of events ends with the first slot that takes it past this size, which bounds the memory
/// held for a slow client.
const CHUNK_BYTES: usize = 7 * 1024;
/// How often a stream sends a comment while no slot is due, so that proxies keep the connection
/// open.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// Stream a channel's slots
///
/// Each slot comes once, when it is final or about to start, with its number as the event id. A
/// reader that falls 10 minutes behind gets an event named `missed`, with `from` and `through`, and
/// goes on from the present. A browser's `EventSource` cannot send a token; use `fetch` for that.
#[utoipa::path(get, path = "/v1/channels/{id}/stream", tag = "slots",
    params(("id" = u32, Path, minimum = 1), StreamQuery, ("Last-Event-ID" = Option<u64>, Header, nullable = false, description = "Resume after this slot")),
    responses(
        (status = 200, description = "Events whose data is a slot", body = String, content_type = "text/event-stream"),
        (status = 404, description = "`unknown_channel`"),
        (status = 429, description = "`too_many_requests`: over `max_streams`"),
    ),
)]
pub async fn stream_slots(
    State(app): AppState,
    channel: ChannelId,
    Query(query): Query<StreamQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    query.transmitter.as_deref().map(check_name).transpose()?;
    let view = app.service.current.view();
    params::channel_pages(&view.state, channel)?;
    let next = match headers.get("last-event-id").filter(|id| !id.is_empty()) {
        None => view.next_slot(),
        Some(id) => {
            let last = id.to_str().ok().and_then(|id| id.parse().ok());
            let last = last.ok_or_else(|| {
                bad_parameter(
                    "Last-Event-ID is not a slot number; send the id of the last event".into(),
                )
            })?;
            named_slot(&app.service.current.clock, "Last-Event-ID", last, 1, 1)?
        }
    };
    let reader = SlotStream {
        _permit: app.streams.try_acquire()?,
        app,
        channel,
        query,
        next,
    };
    reader.record_activity(&view);
    let chunks = stream::unfold(reader, |mut reader| async {
        Some((reader.next_chunk().await?, reader))
    });
    let chunks = stream::iter([": slots\n\n".to_owned()])
        .chain(chunks)
        .map(Ok::<_, Infallible>);
    let headers = [
        (CONTENT_TYPE, "text/event-stream"),
        (CACHE_CONTROL, "no-store"),
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((headers, Body::from_stream(chunks)).into_response())
}

/// One client's stream of a channel's slots. It holds only a slot number and no queue, because
/// events are made when the connection can take them.
struct SlotStream {
    app: Arc<App>,
    channel: ChannelId,
    query: StreamQuery,
    /// The first slot that the client has not been sent yet.
    next: Slot,
    _permit: OwnedSemaphorePermit,
}

impl SlotStream {
    /// Records that the channel is being streamed, and to which transmitter.
    fn record_activity(&self, view: &View) {
        self.app.service.current.record_transmitter();
        if let Some(pages) = view.state.channel_pages(self.channel) {
            pages.activity.streamed.touch(view.now_us);
        }
        if let Some(name) = &self.query.transmitter {
            self.app
                .transmitters
                .record_poll(name, Some(self.channel), view.now_us);
        }
    }

    /// Waits for the next slot to be due, and returns the due slots as server-sent events, or a
    /// keep-alive comment if none came in time. Returns `None` on shutdown, which ends the stream.
    async fn next_chunk(&mut self) -> Option<String> {
        let current = &self.app.service.current;
        let stopping = &self.app.service.stopping;
        // A reader that is catching up is always ready, and must not keep its thread.
        tokio::task::yield_now().await;
        let due = stopping
            .run_until_cancelled(tokio::time::timeout(KEEP_ALIVE, current.due(self.next)))
            .await?;
        let view = due.unwrap_or_else(|_| current.view());
        self.record_activity(&view);

        let mut chunk = String::new();
        if self.next < current.clock.horizon(view.current_slot) {
            let through = view.current_slot.0;
            let missed =
                json!({"channel": self.channel.0, "from": self.next.0, "through": through});
            write!(chunk, "event: missed\nid: {through}\ndata: {missed}\n\n").ok()?;
            self.next = Slot(through + 1);
        }
        for slot in self.next.0..=current.due_through(&view).0 {
            if chunk.len() > CHUNK_BYTES {
                break;
            }
            let with_content = self.query.content == Some(true);
            let mut body = [slot_body(
                &view,
                &current.clock,
                self.channel,
                Slot(slot),
                with_content,
            )];
            if with_content {
                // Reading an earlier slot's content may have taken time.
                body[0].starts_in_us -= current
                    .clock
                    .now_us()
                    .saturating_sub(view.now_us)
                    .cast_signed();
                self.app.contents.fill(&mut body, true).await;
            }
            let data = serde_json::to_string(&body[0]).ok()?;
            write!(chunk, "id: {slot}\ndata: {data}\n\n").ok()?;
            self.next = Slot(slot + 1);
        }
        Some(if chunk.is_empty() {
            ": waiting\n\n".into()
        } else {
            chunk
        })
    }
}
