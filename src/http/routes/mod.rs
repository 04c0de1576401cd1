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
mod metrics;
mod page_input;
mod pages;
mod plan;
mod plan_list;
mod slots;
mod status;
mod stream;
mod transmitters;
mod tree;

use std::collections::HashMap;

use anyhow::{Context, Result};
use axum::body::Bytes;
use axum::http::Method;
use axum::http::header::CONTENT_TYPE;
use utoipa::OpenApi;

use super::access::Need;
use super::router::{Handler, Route, Router, handler};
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
struct Api;

/// Defines `Operations`, which describes the handlers, and `handlers`, which has them by operation id.
macro_rules! operations {
    ($($resource:ident::$function:ident,)*) => {
        #[derive(OpenApi)]
        #[openapi(paths($($resource::$function),*))]
        struct Operations;

        fn handlers() -> HashMap<&'static str, Handler> {
            HashMap::from([$((stringify!($function), handler($resource::$function))),*])
        }
    };
}

operations! {
    pages::register_page,
    pages::list_pages,
    batch::register_batch,
    apply::apply_list,
    compact::compact,
    compact::preview_compaction,
    pages::get_page,
    pages::retire_page,
    content::put_content,
    content::get_content,
    files::list_files,
    files::put_file,
    files::remove_file,
    download::get_file,
    file_plan::plan_files,
    channels::list_channels,
    channels::get_channel,
    channels::get_schedule,
    channels::list_activity,
    tree::get_tree,
    slots::next_slot,
    slots::list_slots,
    slots::next_slots,
    stream::stream_slots,
    changes::list_changes,
    transmitters::list_transmitters,
    transmitters::get_traffic,
    status::get_status,
    status::get_history,
    status::check_health,
    status::check_readiness,
    plan::make_plan,
    plan_list::read_list,
    metrics::get_metrics,
}

/// Each handler is served at the path and method that its own description gives.
pub fn router() -> Result<Router> {
    let document = serde_json::to_value(Api::openapi().merge_from(Operations::openapi()))?;
    let mut unrouted = handlers();
    let mut routes = Vec::new();
    for (template, operations) in document["paths"].as_object().into_iter().flatten() {
        let mut handlers = Vec::new();
        for (method, operation) in operations.as_object().into_iter().flatten() {
            let id = operation["operationId"].as_str().unwrap_or_default();
            let handler = unrouted.remove(id).context("an operation has no handler")?;
            handlers.push((document::method_named(method)?, handler));
        }
        let route = Route {
            label: template.clone(),
            need: Need::of_route(template),
            handlers,
        };
        routes.push((template.clone(), route));
    }

    let document = Bytes::from(document::finish(document)?);
    let serve_document = async move || ([(CONTENT_TYPE, "application/json")], document);
    let route = Route {
        label: "/openapi.json".into(),
        need: Need::Write,
        handlers: vec![(Method::GET, handler(serve_document))],
    };
    routes.push((route.label.clone(), route));

    for (path, name) in dashboard::files() {
        let route = Route {
            label: "static".into(),
            need: Need::Nothing,
            handlers: vec![(Method::GET, handler(move || dashboard::serve(name)))],
        };
        routes.push((path, route));
    }
    Ok(Router::new(routes)?)
}
