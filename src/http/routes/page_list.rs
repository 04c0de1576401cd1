//! `GET /v1/pages`: listing and searching pages.

use axum::extract::State;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use compact_str::CompactString;

use super::page_order::PageOrder;
use super::pages::page_body;
use crate::api::pages::{PageContent, PageFilter, PageList};
use crate::api::problem::Problem;
use crate::http::app::{App, AppState};
use crate::http::json::Json;
use crate::http::params::{self, Query, bad_parameter};
use crate::limits;
use crate::page::Page;
use crate::schedule::{ChannelId, PageId};
use crate::service::{self, Clock, Rejection, background};
use crate::store::MAX_IDS_PER_QUERY;

/// List the pages that are not retired
///
/// Without `sort`, pages are sorted by id, and one request looks at 100,000 pages at most. An
/// answer can then be short or empty and still have a `next_cursor`.
#[utoipa::path(get, path = "/v1/pages", tag = "pages", params(PageFilter), responses(
    (status = 200, description = "Some pages", body = PageList),
    (status = 404, description = "`unknown_channel`"),
))]
pub(super) async fn list_pages(
    State(app): AppState,
    Query(filter): Query<PageFilter>,
) -> Result<Response, Problem> {
    let after = params::read_cursor(filter.cursor.as_deref())?;
    let limit = params::list_limit(filter.limit)?;
    let view = app.service.current.view();
    let order = filter.sort.as_deref().map(str::parse).transpose();
    let position = match order.map_err(bad_parameter)? {
        None => ListPosition::ById(PageId(after)),
        Some(order) if after == 0 => ListPosition::Sorted(order, None),
        Some(order) => match app.service.page(&view, PageId(after)).await {
            Err(Rejection::UnknownPage(_) | Rejection::ForgottenPage(_)) => {
                let detail = "the cursor's page is not known; start again without a cursor";
                return Err(bad_parameter(detail.into()));
            }
            last => ListPosition::Sorted(order, Some(last?)),
        },
    };
    let (state, clock) = (view.state, app.service.current.clock);
    let work = if filter.sort.is_some() {
        state.pages_in_memory() as usize
    } else if filter.search.is_some() {
        limit.max(state.live_pages() as usize / 10)
    } else if filter.file.is_some() {
        state.files.len() / 10
    } else {
        limit
    };
    let has_contents = filter.content == Some(true);
    let find = move || find_pages(&state, &clock, &filter, &position, limit);
    if has_contents {
        // Only a few lists with contents are built at once, since they take much memory.
        let _permit = app.feed_parts.acquire().await;
        let list = with_contents(&app, background(find).await?).await?;
        return Ok(app.build_response(usize::MAX, move || Json(list)).await);
    }
    Ok(app.build_response(work, move || find().map(Json)).await)
}

/// The order of a list of pages, and the page that the previous part of it ended with.
enum ListPosition {
    ById(PageId),
    Sorted(PageOrder, Option<Page>),
}

/// Adds the pages' contents from the store to `list`. If they exceed `FEED_CONTENT_BYTES`, cuts the
/// list short and sets its cursor.
async fn with_contents(app: &App, mut list: PageList) -> Result<PageList, Problem> {
    let holders = list.pages.iter().filter(|page| page.content_version > 0);
    let ids: Vec<PageId> = holders.map(|page| PageId(page.id)).collect();
    let mut bytes = 0;
    for some in ids.chunks(MAX_IDS_PER_QUERY) {
        if bytes > limits::FEED_CONTENT_BYTES {
            let first_left_out = list.pages.iter().position(|page| page.id == some[0].0);
            list.pages.truncate(first_left_out.unwrap_or(0));
            list.next_cursor = list.pages.last().map(|page| page.id.to_string());
            break;
        }
        for (id, content) in app.service.contents(some).await? {
            bytes += content.bytes.len();
            list.contents.push(PageContent {
                id: id.0,
                media_type: content.media_type,
                content_base64: BASE64_STANDARD.encode(content.bytes),
            });
        }
    }
    Ok(list)
}

/// Lists up to `limit` pages that match `filter` and come after `position`. Stops early, with a
/// cursor, after too much metadata, or in order of id after looking at `SEARCH_PAGES` pages.
fn find_pages(
    state: &service::State,
    clock: &Clock,
    filter: &PageFilter,
    position: &ListPosition,
    limit: usize,
) -> Result<PageList, Problem> {
    let after = match position {
        ListPosition::ById(after) => *after,
        ListPosition::Sorted(..) => PageId(0),
    };
    let channel_pages = filter
        .channel
        .map(|channel| params::channel_pages(state, ChannelId(channel)))
        .transpose()?;
    let name = filter.name.as_deref().filter(|name| !name.is_empty());
    let mut candidates: Box<dyn Iterator<Item = &Page>> = match (name, channel_pages) {
        _ if let Some(id) = filter.file => {
            let strands = state
                .files
                .values()
                .filter(move |file| file.id == id)
                .flat_map(|file| file.pages());
            Box::new(
                strands
                    .filter(|id| *id > after)
                    .filter_map(|id| state.page(id)),
            )
        }
        (Some(name), _) => Box::new(
            state
                .page_named(name)
                .filter(|page| page.id > after)
                .into_iter(),
        ),
        (None, Some(channel_pages)) => {
            Box::new(channel_pages.after(after).filter_map(|id| state.page(id)))
        }
        (None, None) => Box::new(state.pages_after(after)),
    };
    let search = filter.search.as_deref().map(str::to_lowercase);
    let is_wanted = |page: &Page| {
        let stands_for_file = || {
            let file = page.life.file.as_ref();
            page.is_live() && file.is_some_and(|file| file.first_page == page.id)
        };
        (page.is_listed()
            || filter.file.is_some()
            || filter.with_files == Some(true) && stands_for_file())
            && name.is_none_or(|name| page.name.as_str() == name)
            && filter
                .channel
                .is_none_or(|channel| page.leaf.channel.0 == channel)
            && search.as_ref().is_none_or(|text| {
                CompactString::from_str_to_lowercase(page.name.as_str()).contains(text)
            })
    };
    if let ListPosition::Sorted(order, last) = position {
        let wanted = candidates.filter(|page| is_wanted(page));
        // One more than the limit shows whether the list goes on.
        candidates = Box::new(
            order
                .first_after(wanted, last.as_ref(), limit + 1)
                .into_iter(),
        );
    }
    let mut pages = Vec::new();
    let mut metadata_bytes = 0;
    let mut last = after;
    let mut next_cursor = None;
    for (looked_at, page) in candidates.enumerate() {
        let wanted = is_wanted(page);
        let full = pages.len() == limit || metadata_bytes > limits::LIST_METADATA_BYTES;
        if wanted && full || looked_at == limits::SEARCH_PAGES {
            next_cursor = Some(last.to_string());
            break;
        }
        if wanted {
            metadata_bytes += page
                .metadata
                .as_ref()
                .map_or(0, |metadata| metadata.json().get().len());
            pages.push(page_body(page, clock));
        }
        last = page.id;
    }
    Ok(PageList {
        pages,
        next_cursor,
        slot_duration_us: clock.slot_duration.micros(),
        contents: Vec::new(),
    })
}
