//! `/v1/pages`: registering, finding and retiring.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::openapi::WindowInput;
use super::params::{self, Paging, Query};
use super::problem::Problem;
use super::{AppState, REVISION, body};
use crate::limits;
use crate::page::{Metadata, Name, NewPage, Page};
use crate::plan::file::scalar;
use crate::schedule::units::{SlotDuration, Unit, quoted};
use crate::schedule::{ChannelId, Order, PageId};
use crate::service::{self, Clock, Done};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = NewPage, example = json!({"name": "weather", "window": "2s"}))]
pub(super) struct PageRequest<'a> {
    /// 1 to 200 bytes with no control characters, unique among pages that are not retired.
    #[schema(value_type = String, min_length = 1, max_length = 200)]
    #[serde(borrow)]
    name: &'a RawValue,
    #[schema(value_type = WindowInput)]
    #[serde(borrow)]
    window: &'a RawValue,
    /// Any JSON up to 4 KiB, given back unchanged.
    #[schema(value_type = Option<Value>)]
    #[serde(borrow)]
    metadata: Option<&'a RawValue>,
}

impl PageRequest<'_> {
    pub fn check(self, slot: SlotDuration) -> Result<NewPage, Problem> {
        let name = serde_json::from_str::<CompactString>(self.name.get());
        let name = name
            .map_err(|_| format!("name {} is not a string of Unicode text; put it in quotes", quoted(self.name.get())));
        let metadata = self.metadata.map(|json| Metadata::new(json.to_owned())).transpose();
        Ok(NewPage {
            name: name.and_then(|name| Name::new(&name)).map_err(|why| Problem::invalid("invalid_name", why))?,
            window: slot
                .window(&scalar(self.window), Unit::Slots)
                .map_err(|why| Problem::invalid("invalid_window", why))?,
            metadata: metadata.map_err(|why| Problem::invalid("invalid_metadata", why))?,
        })
    }
}

/// A page is on air in the slots from `first_slot` on that equal `offset` modulo `period`.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Page)]
pub struct PageBody {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    /// The longest wait that was asked for, in slots.
    pub window: u32,
    pub channel: u32,
    pub period: u32,
    pub offset: u32,
    pub first_slot: u64,
    /// Null if that is past the year 9999.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub first_at: Option<Timestamp>,
    /// The first slot in which a retired page is no longer on air.
    pub end_slot: Option<u64>,
    #[schema(value_type = Option<Value>)]
    pub metadata: Option<Box<RawValue>>,
    /// 0 until the page has content.
    pub content_version: u64,
}

impl PageBody {
    pub(super) fn new(page: &Page, clock: &Clock) -> Self {
        Self {
            id: page.id.0,
            name: page.name.as_str().into(),
            window: page.window.get(),
            channel: page.leaf.channel.0,
            period: page.leaf.period.get(),
            offset: page.leaf.offset,
            first_slot: page.first_slot.0,
            first_at: clock.starts_at(page.first_slot),
            end_slot: page.end_slot.map(|slot| slot.0),
            metadata: page.metadata.as_ref().map(|metadata| metadata.json().to_owned()),
            content_version: page.content_version,
        }
    }
}

#[derive(Serialize, ToSchema)]
struct PageWithNext {
    #[serde(flatten)]
    page: PageBody,
    /// Null once a retired page has had its last turn.
    next_slot: Option<u64>,
    #[schema(value_type = Option<String>, format = DateTime)]
    next_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PageList {
    pub pages: Vec<PageBody>,
    pub next_cursor: Option<String>,
}

/// The status and headers of the answer to a change.
pub(super) fn changed(done: &Done, rest: impl IntoResponse) -> Response {
    let status = if done.created > 0 { StatusCode::CREATED } else { StatusCode::OK };
    (status, [(REVISION, done.revision)], rest).into_response()
}

/// Register a page
///
/// The page gets its channel and slots for good. The same request again gives the same page, so a retry is safe.
#[utoipa::path(post, path = "/v1/pages", tag = "pages", request_body = PageRequest, responses(
    (status = 201, description = "The new page", body = PageBody, headers(("Location" = String), ("Lacecast-Revision" = u64))),
    (status = 200, description = "The page was registered already", body = PageBody),
    (status = 409, description = "`name_taken` or `no_capacity`"),
    (status = 422, description = "`invalid_name`, `invalid_window`, `invalid_metadata`, `invalid_body` or `too_many_pages`"),
))]
pub(super) async fn register_page(State(app): AppState, headers: HeaderMap, body: Body) -> Result<Response, Problem> {
    body::require_json(&headers)?;
    let bytes = body::read(body, limits::BODY_BYTES, "use /v1/pages/batch for many pages").await?;
    let clock = &app.service.board.clock;
    let page = body::object::<PageRequest>(&bytes).and_then(|page| page.check(clock.slot_duration));
    let page = page.inspect_err(|_| app.service.metrics.count_invalid())?;
    let done = app.service.register(vec![page], Order::Given).await?;
    let page = PageBody::new(&done.pages[0], clock);
    Ok(changed(&done, ([(LOCATION, format!("/v1/pages/{}", page.id))], Json(page))))
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageFilter {
    /// Only the pages of this channel.
    pub channel: Option<u32>,
    /// Only the page with exactly this name.
    pub name: Option<String>,
    /// Only names that hold this text, in any case.
    pub search: Option<String>,
    /// How many to list, at most.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the answer before.
    #[param(pattern = "^[0-9]{1,15}$")]
    pub cursor: Option<String>,
}

/// List the pages that are not retired
///
/// By id. One request looks at 100,000 pages at most, so an answer can be short or empty and still have a `next_cursor`.
#[utoipa::path(get, path = "/v1/pages", tag = "pages", params(PageFilter), responses(
    (status = 200, description = "Some pages", body = PageList),
    (status = 404, description = "`unknown_channel`"),
))]
pub(super) async fn list_pages(State(app): AppState, Query(filter): Query<PageFilter>) -> Result<Response, Problem> {
    let (after, limit) = Paging { limit: filter.limit, cursor: filter.cursor.clone() }.read()?;
    let (state, clock) = (app.service.board.view().state, app.service.board.clock);
    let work = if filter.search.is_some() { limit.max(state.live_pages() as usize / 10) } else { limit };
    Ok(app.build(work, move || find_pages(&state, &clock, &filter, PageId(after), limit).map(Json)).await)
}

fn find_pages(
    state: &service::State,
    clock: &Clock,
    filter: &PageFilter,
    after: PageId,
    limit: usize,
) -> Result<PageList, Problem> {
    let roster = filter.channel.map(|channel| params::roster(state, ChannelId(channel))).transpose()?;
    let name = filter.name.as_deref().filter(|name| !name.is_empty());
    let candidates: Box<dyn Iterator<Item = &Page>> = match (name, roster) {
        (Some(name), _) => Box::new(state.page_named(name).filter(|page| page.id > after).into_iter()),
        (None, Some(roster)) => Box::new(roster.after(after).filter_map(|id| state.page(id))),
        (None, None) => Box::new(state.pages_after(after)),
    };
    let search = filter.search.as_deref().map(str::to_lowercase);
    let (mut pages, mut metadata_bytes, mut last) = (Vec::new(), 0, after);
    for (looked_at, page) in candidates.enumerate() {
        let wanted = page.is_live()
            && filter.channel.is_none_or(|channel| page.leaf.channel.0 == channel)
            && search
                .as_ref()
                .is_none_or(|text| CompactString::from_str_to_lowercase(page.name.as_str()).contains(text));
        let full = pages.len() == limit || metadata_bytes > limits::LIST_METADATA_BYTES;
        if wanted && full || looked_at == limits::SEARCH_PAGES {
            return Ok(PageList { pages, next_cursor: Some(last.to_string()) });
        }
        if wanted {
            metadata_bytes += page.metadata.as_ref().map_or(0, |metadata| metadata.json().get().len());
            pages.push(PageBody::new(page, clock));
        }
        last = page.id;
    }
    Ok(PageList { pages, next_cursor: None })
}

/// Get a page and its next broadcast
#[utoipa::path(get, path = "/v1/pages/{id}", tag = "pages", params(("id" = u64, Path, minimum = 1)), responses(
    (status = 200, description = "The page, retired or not", body = PageWithNext),
    (status = 404, description = "`unknown_page`"),
))]
pub(super) async fn get_page(State(app): AppState, id: PageId) -> Result<Response, Problem> {
    let (view, clock) = (app.service.board.view(), &app.service.board.clock);
    let page = app.service.page(&view, id).await?;
    let next = page.next_from(view.next_slot());
    let next_at = next.and_then(|slot| clock.starts_at(slot));
    Ok(Json(PageWithNext { page: PageBody::new(&page, clock), next_slot: next.map(|slot| slot.0), next_at })
        .into_response())
}

/// Retire a page
///
/// It stays on air through the slots that are final, and its name is free at once. Safe to repeat.
#[utoipa::path(delete, path = "/v1/pages/{id}", tag = "pages", params(("id" = u64, Path, minimum = 1)), responses(
    (status = 200, description = "The page, with its `end_slot`", body = PageBody, headers(("Lacecast-Revision" = u64))),
    (status = 404, description = "`unknown_page`"),
))]
pub(super) async fn retire_page(State(app): AppState, id: PageId) -> Result<Response, Problem> {
    let done = app.service.retire(id).await?;
    Ok(changed(&done, Json(PageBody::new(&done.pages[0], &app.service.board.clock))))
}
