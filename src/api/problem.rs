//! The body of every error response: a problem document, as in RFC 9457.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The body of every error response (RFC 9457).
#[derive(Debug, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    /// The response's HTTP status code.
    pub status: u16,
    /// The standard phrase for the HTTP status, such as `Not Found`.
    pub title: String,
    /// What went wrong and what to do about it, for people to read.
    pub detail: String,
    /// The kind of error, as a stable name for programs to match on.
    #[schema(example = "invalid_window")]
    pub code: String,
    /// The position of the page at fault in the request's list of pages, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<usize>,
    /// With `no_capacity`, the shortest window in slots that would be accepted now, if any. For a
    /// page with `on_channel`, it is the shortest on that channel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shortest_window: Option<u32>,
    /// With `no_capacity`, always false: at the limit, every policy takes any place that `tight`
    /// would.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tight_has_room: Option<bool>,
    /// The `detail` in parts, for a client that words errors in its own terms. Given when `detail`
    /// starts with a position in a list, and with some cures that name a route or a setting.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail_parts: Option<Box<DetailParts>>,
}

/// The parts of a problem's `detail`, which reads `pages[index]: cause; cure`.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct DetailParts {
    /// What went wrong: all of `detail` but the position in a list and `cure`.
    pub cause: String,
    /// What to do about it, in terms of this API. If it is absent, any advice is part of `cause`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cure: Option<String>,
    /// The server's setting that `cure` suggests raising, such as `max_pages`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setting: Option<String>,
}

/// Every value that a server can give as a problem's `code`.
pub const CODES: [&str; 58] = [
    "another_past",
    "bad_range",
    "body_timeout",
    "changes_forgotten",
    "disk_full",
    "empty_list",
    "foreign_host",
    "foreign_origin",
    "incomplete_body",
    "invalid_algorithm",
    "invalid_body",
    "invalid_channel",
    "invalid_content",
    "invalid_json",
    "invalid_loss",
    "invalid_media_type",
    "invalid_metadata",
    "invalid_name",
    "invalid_page",
    "invalid_page_file",
    "invalid_parameter",
    "invalid_path",
    "invalid_time",
    "invalid_window",
    "method_not_allowed",
    "metrics_unavailable",
    "name_taken",
    "no_capacity",
    "no_content",
    "not_allowed",
    "over_limit",
    "page_is_strand",
    "page_retired",
    "page_started",
    "partial_body",
    "precondition_failed",
    "queue_full",
    "read_only",
    "revision_not_reached",
    "shutting_down",
    "slot_forgotten",
    "store_unavailable",
    "too_large",
    "too_many_connections",
    "too_many_files",
    "too_many_pages",
    "too_many_requests",
    "too_many_retired",
    "unauthorized",
    "unknown_channel",
    "unknown_file",
    "unknown_node",
    "unknown_page",
    "unknown_route",
    "unsupported_encoding",
    "unsupported_media_type",
    "version_gone",
    "wrong_sum",
];
