//! The routes, a file for each resource, and the OpenAPI document that is generated from them.

mod apply;
mod batch;
mod bulk;
mod changes;
mod channels;
mod compact;
mod content;
mod document;
mod download;
mod file_plan;
mod files;
mod list;
mod metrics;
mod page_input;
mod pages;
mod plan;
pub mod slots;
mod status;
mod stream;
mod transmitters;
mod tree;

use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::app::App;
use crate::api::problem::Problem;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "lacecast",
        description = "Register pages, each with a window: the longest a receiver may wait for it. Each gets a channel and \
            slots that never change.\n\nEvery error is `application/problem+json` with a stable `code`. The answer to a change has a \
            `Lacecast-Revision` header; send it with a request to any server of the service to read your own write.",
    ),
    components(schemas(Problem)),
    security((), ("token" = [])),
    tags(
        (name = "pages", description = "For those who publish"),
        (name = "files", description = "Whole files, each within its window"),
        (name = "slots", description = "For transmitters"),
        (name = "channels", description = "Usage and schedules"),
        (name = "service", description = "For operators"),
    ),
)]
struct Api;

/// The API's router, and the templates of its paths.
pub fn router() -> serde_json::Result<(axum::Router<Arc<App>>, Vec<String>)> {
    let (router, api) = OpenApiRouter::with_openapi(Api::openapi())
        .routes(routes!(pages::register_page, pages::list_pages))
        .routes(routes!(batch::register_batch))
        .routes(routes!(apply::apply_list))
        .routes(routes!(compact::compact, compact::preview_compaction))
        .routes(routes!(pages::get_page, pages::retire_page))
        .routes(routes!(content::put_content, content::get_content))
        .routes(routes!(files::list_files))
        .routes(routes!(
            files::put_file,
            files::remove_file,
            download::get_file
        ))
        .routes(routes!(file_plan::plan_files))
        .routes(routes!(channels::list_channels))
        .routes(routes!(channels::get_channel))
        .routes(routes!(channels::get_schedule))
        .routes(routes!(channels::list_activity))
        .routes(routes!(tree::get_tree))
        .routes(routes!(slots::next_slot))
        .routes(routes!(slots::list_slots))
        .routes(routes!(slots::next_slots))
        .routes(routes!(stream::stream_slots))
        .routes(routes!(changes::list_changes))
        .routes(routes!(transmitters::list_transmitters))
        .routes(routes!(status::get_status))
        .routes(routes!(status::get_history))
        .routes(routes!(status::check_health))
        .routes(routes!(status::check_readiness))
        .routes(routes!(plan::make_plan))
        .routes(routes!(list::read_list))
        .routes(routes!(metrics::get_metrics))
        .split_for_parts();
    let templates = api
        .paths
        .paths
        .keys()
        .cloned()
        .chain(["/openapi.json".into()])
        .collect();
    let document = axum::body::Bytes::from(document::finish(&api)?);
    let serve_document =
        async move || ([(CONTENT_TYPE, "application/json")], document).into_response();
    Ok((
        router.route("/openapi.json", axum::routing::get(serve_document)),
        templates,
    ))
}
