//! The table of routes, and their handlers in a file for each resource.
//!
//! To add a route, write an axum handler with a `#[utoipa::path]` attribute, and give it a row in
//! `router` with the access that it needs. The row both serves the route and adds it to the OpenAPI
//! document. A handler's doc comment is its text in that document. A handler that changes anything
//! must do so through the `CallerService` extractor, so that a provider's prefix and limits apply,
//! and the audit log names the caller.

mod apply;
mod audit;
mod batch;
mod bulk;
mod capacity;
mod changes;
mod channels;
mod compact;
mod content;
mod document;
mod download;
mod file_batch;
mod file_plan;
mod files;
mod metrics;
mod names;
mod page_input;
mod page_list;
mod page_order;
mod pages;
mod plan;
mod plan_list;
mod poll;
mod providers;
pub mod shortcuts;
mod slots;
mod status;
mod stream;
mod transmitters;
mod tree;

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::body::Bytes;
use axum::http::header::CONTENT_TYPE;
use utoipa::OpenApi;
use utoipa_axum::routes;

use super::access::Need::{Nothing, Read, Write};
use super::app::App;
use super::route_table::RouteTable;
use crate::api::problem::Problem;
use crate::dashboard;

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
/// The parts of the OpenAPI document that belong to no route: its title, tags and security.
struct Api;

/// Builds the router from the table of all routes. Each row gives the access that a route needs,
/// and its handler, whose `#[utoipa::path]` gives the method and the path.
pub fn router(app: Arc<App>) -> Result<Router> {
    let mut table = RouteTable::new(app, Api::openapi())
        // Pages.
        .route(Read, routes!(page_list::list_pages))
        .route(shortcuts::REGISTER_NEED, routes!(pages::register_page))
        .route(Write, routes!(batch::register_batch))
        .route(Write, routes!(apply::apply_list))
        .route(Read, routes!(pages::get_page))
        .route(Write, routes!(pages::retire_page))
        .route(Read, routes!(content::get_content))
        .route(Write, routes!(content::put_content))
        // Pages by name.
        .route(Write, routes!(names::put_page_by_name))
        .route(Read, routes!(names::get_page_by_name))
        .route(Write, routes!(names::retire_page_by_name))
        .route(Write, routes!(names::put_content_by_name))
        .route(Read, routes!(names::get_content_by_name))
        // Files.
        .route(Read, routes!(files::list_files))
        .route(Read, routes!(download::get_file))
        .route(Write, routes!(files::put_file))
        .route(Write, routes!(files::remove_file))
        .route(Write, routes!(file_batch::change_files))
        // Channels.
        .route(Read, routes!(channels::list_channels))
        .route(Read, routes!(channels::get_channel))
        .route(Read, routes!(channels::get_schedule))
        .route(Read, routes!(channels::list_activity))
        .route(Read, routes!(tree::get_tree))
        .route(Read, routes!(compact::preview_compaction))
        .route(Write, routes!(compact::compact))
        // Slots, for transmitters.
        .route(shortcuts::POLL_NEED, routes!(poll::next_slot))
        .route(Read, routes!(slots::list_slots))
        .route(Read, routes!(poll::next_slots))
        .route(Read, routes!(stream::stream_slots))
        .route(Read, routes!(changes::list_changes))
        // Plans are posted, but change nothing.
        .route(Read, routes!(plan::make_plan))
        .route(Read, routes!(plan_list::read_list))
        .route(Read, routes!(file_plan::plan_files))
        // Monitoring.
        .route(Read, routes!(transmitters::list_transmitters))
        .route(Read, routes!(transmitters::get_traffic))
        .route(Read, routes!(status::get_status))
        .route(Read, routes!(capacity::get_capacity))
        .route(Read, routes!(status::get_history))
        .route(Read, routes!(providers::list_providers))
        .route(Read, routes!(audit::list_audit))
        .route(Read, routes!(metrics::get_metrics))
        .route(Nothing, routes!(status::check_health))
        .route(Nothing, routes!(status::check_readiness));

    let document = Bytes::from(document::to_json(&table)?);
    let serve_document = async move || ([(CONTENT_TYPE, "application/json")], document);
    table = table.undocumented_get(Read, "/openapi.json", "/openapi.json", serve_document);
    for (path, name) in dashboard::files() {
        table = table.undocumented_get(Nothing, &path, "static", move || dashboard::serve(name));
    }
    Ok(table.into_router())
}
