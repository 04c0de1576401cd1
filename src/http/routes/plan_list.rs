//! `/v1/plan/list`: converts a page file to JSON, for clients that cannot parse one themselves.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::plan::reading_options;
use crate::api::plan::{ListedPage, PlanQuery, ReadList};
use crate::api::problem::Problem;
use crate::api::schema::Bytes;
use crate::http::app::AppState;
use crate::http::body;
use crate::http::json::Json;
use crate::http::params::Query;
use crate::limits;
use crate::page_file::{Options, PageFile, WantedDetails};
use crate::service::background;

/// Read a page file
///
/// This changes nothing. Send the answer's `pages` to `/v1/pages/apply`. `live` has no effect here.
#[utoipa::path(post, path = "/v1/plan/list", tag = "pages", params(PlanQuery),
    request_body(content = Bytes, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The pages, and how they were read", body = ReadList),
        (status = 422, description = "`invalid_page_file`"),
    ),
)]
pub(super) async fn read_list(
    State(app): AppState,
    Query(query): Query<PlanQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let options = Options {
        most_pages: limits::BATCH_PAGES as u64,
        details: WantedDetails::All,
        ..reading_options(&query, app.service.current.clock.slot_duration)?
    };
    let permit = app.plans.try_acquire()?;
    let bytes = body::read(&headers, body, limits::BULK_BODY_BYTES, "split the list").await?;
    // The permit moves into the work, which goes on even if the client hangs up.
    let work = move || {
        (
            read(&bytes, &options).map(|list| Json(list).into_response()),
            permit,
        )
    };
    background(work)
        .await
        .0
        .map_err(|why| Problem::invalid("invalid_page_file", why))
}

/// Parses a page file into the pages that `/v1/pages/apply` takes, each with its line number. The
/// error is a message for the user.
fn read(bytes: &[u8], options: &Options) -> Result<ReadList, String> {
    let file = PageFile::parse(bytes, options).map_err(|error| error.to_string())?;
    let mut list = ReadList {
        pages: Vec::new(),
        lines: Vec::new(),
        reading: file.reading.clone(),
    };
    let mut bytes = 0;
    for ((line, page), details) in file.pages().zip(file.details()) {
        let details = details.cloned().unwrap_or_default();
        if details.file.is_some() {
            return Err(format!(
                "line {line}: the server cannot read the column file; use lacecast apply, or a column content"
            ));
        }
        let media_type = match (&details.content, &details.content_base64) {
            (Some(_), _) => details
                .media_type
                .or(Some("text/plain; charset=utf-8".into())),
            (None, encoded) => details.media_type.filter(|_| encoded.is_some()),
        };
        let listed = ListedPage {
            name: page.name.as_str().into(),
            window: page.window.get(),
            min_period: page.rules.min_period.map(|period| period.get()),
            on_channel: page.rules.on_channel.map(|channel| channel.0),
            metadata: page.metadata.map(|metadata| metadata.json().to_owned()),
            content_base64: details
                .content
                .map(|text| BASE64_STANDARD.encode(text))
                .or(details.content_base64),
            media_type,
            from: details.from,
            until: details.until,
        };
        // A row's `count` repeats its texts, so the answer can be far larger than the file.
        let texts = [
            listed.metadata.as_deref().map(|json| json.get()),
            listed.content_base64.as_deref(),
            listed.media_type.as_deref(),
        ];
        bytes += texts.into_iter().flatten().map(str::len).sum::<usize>();
        if bytes > limits::BULK_BODY_BYTES {
            return Err(format!(
                "line {line}: the pages are too large to apply together; split the list"
            ));
        }
        list.pages.push(listed);
        list.lines.push(line);
    }
    Ok(list)
}
