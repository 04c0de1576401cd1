//! Pages, one at a time and in batches.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::schema::{MinPeriodInput, WindowInput};
use crate::schedule::Order;

/// A page to register: its name, its window, and optionally its rules, content and time on air.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = NewPage, example = json!({"name": "weather", "window": "2s"}))]
pub struct PageRequest<'a> {
    /// The page's name: 1 to 200 bytes with no control characters, unique among pages that are not
    /// retired.
    #[schema(value_type = String, min_length = 1, max_length = 200, required = true)]
    // Only a request whose path has the name may leave it out.
    #[serde(borrow, default, deserialize_with = "keep_null")]
    pub name: Option<&'a RawValue>,
    #[schema(value_type = WindowInput)]
    #[serde(borrow)]
    pub window: &'a RawValue,
    /// The shortest allowed period: slots, a duration that is rounded up, or a share of the window
    /// as it is written. `"100%"` makes the period exact.
    #[schema(value_type = Option<MinPeriodInput>)]
    #[serde(borrow)]
    pub min_period: Option<&'a RawValue>,
    /// The channel that the page must be on: at most 1,000, and at most the server's
    /// `max_channels`.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 1000)]
    #[serde(borrow)]
    pub on_channel: Option<&'a RawValue>,
    /// Any JSON up to 4 KiB, given back unchanged.
    #[schema(value_type = Option<Value>)]
    #[serde(borrow, default, deserialize_with = "keep_null")]
    pub metadata: Option<&'a RawValue>,
    /// The page's content, in Base64. It is stored in the same commit, so the page is never on air
    /// without it.
    pub content_base64: Option<String>,
    /// The media type of the content; `application/octet-stream` by default.
    pub media_type: Option<String>,
    /// The time before which the page is not on air: RFC 3339, or a duration from now.
    #[schema(value_type = Option<String>, examples("2030-01-31T18:00:00Z", "10min"))]
    #[serde(borrow)]
    pub from: Option<&'a RawValue>,
    /// The time from which the page is off the air: RFC 3339, or a duration from now.
    #[schema(value_type = Option<String>)]
    #[serde(borrow)]
    pub until: Option<&'a RawValue>,
}

/// Deserializes a field so that an explicit JSON `null` gives `Some`, and can be told from a field
/// that is left out.
fn keep_null<'a, D: serde::Deserializer<'a>>(json: D) -> Result<Option<&'a RawValue>, D::Error> {
    Deserialize::deserialize(json).map(Some)
}

/// A registered page. It is on air in the slots of its channel, from `first_slot` on, that equal
/// `offset` modulo `period`.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Page)]
pub struct PageBody {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    /// The longest wait that was asked for, in slots.
    pub window: u32,
    /// The shortest period that was asked for, in slots. Null if the page has no such rule.
    pub min_period: Option<u32>,
    /// The channel that was asked for. Null if the page has no such rule.
    pub on_channel: Option<u32>,
    pub channel: u32,
    pub period: u32,
    pub offset: u32,
    pub first_slot: u64,
    /// When `first_slot` starts. Null if that is past the year 9999.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub first_at: Option<Timestamp>,
    /// The `from` that was asked for, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub from_at: Option<Timestamp>,
    /// The first slot in which the page is no longer on air. Null unless the page is retired or
    /// replaced, or has an `until`.
    pub end_slot: Option<u64>,
    /// When `end_slot` starts. Null if the page has no end.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub end_at: Option<Timestamp>,
    /// The JSON that was given with the page, unchanged.
    #[schema(value_type = Option<Value>)]
    pub metadata: Option<Box<RawValue>>,
    /// The version number of the page's content; 0 until it has content.
    pub content_version: u64,
    /// The id of the page that had this name before, and ends when this one starts.
    pub replaces: Option<u64>,
    /// The id of the page that takes over this page's name, if there is one.
    pub replaced_by: Option<u64>,
    /// The id of the file that the page carries, if the page is a strand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
}

impl PageBody {
    /// Whether the page has a `min_period` or an `on_channel`.
    pub fn has_rules(&self) -> bool {
        self.min_period.is_some() || self.on_channel.is_some()
    }
}

/// A page, with the slot and the time of its next broadcast.
#[derive(Serialize, ToSchema)]
pub struct PageWithNext {
    #[serde(flatten)]
    pub page: PageBody,
    /// The next slot that carries the page. Null once a retired page has had its last slot.
    pub next_slot: Option<u64>,
    /// When `next_slot` starts.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub next_at: Option<Timestamp>,
}

/// A page that was put by name, as it is now.
#[derive(Serialize, ToSchema)]
pub struct PageWithMove {
    #[serde(flatten)]
    pub page: PageBody,
    /// The replaced page's channel, given only if this request put its successor on another
    /// channel. Receivers must now listen to `channel`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_from: Option<u32>,
}

/// One part of the list of pages.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct PageList {
    pub pages: Vec<PageBody>,
    /// If this is set, more pages follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
    /// The length of this server's slots, in microseconds. With it, the windows of a saved list
    /// keep their meaning on a server with other slots.
    #[serde(default)]
    pub slot_duration_us: u64,
    /// The contents of the listed pages that have any. Given only with `content=true`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub contents: Vec<PageContent>,
}

/// The content of one page in a list of pages.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct PageContent {
    /// The page's id.
    pub id: u64,
    pub media_type: String,
    pub content_base64: String,
}

/// The query parameters for listing pages.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageFilter {
    /// Only the pages of this channel.
    pub channel: Option<u32>,
    /// Only the page with exactly this name.
    pub name: Option<String>,
    /// List the strands of the file with this id. Strands are not listed otherwise.
    pub file: Option<u64>,
    /// Only the pages whose names contain this text, ignoring case.
    pub search: Option<String>,
    /// Include each file, as its first strand, whose `name` is the file's path.
    pub with_files: Option<bool>,
    /// Sort the whole list by `id`, `name`, `channel`, `window`, `period`, `share` (1/period) or
    /// `rounding` (1/period - 1/window). The last two are summed over a file's strands. A `-` in
    /// front reverses the order, so `-share` starts with what takes the most.
    pub sort: Option<String>,
    /// Include the pages' `contents`. The list then ends early, with a cursor, at about 2 MiB of
    /// content.
    pub content: Option<bool>,
    /// The most pages to list in one answer.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the previous answer.
    #[param(pattern = "^[0-9]{1,15}$")]
    pub cursor: Option<String>,
}

/// A request to register several pages at once: all of them, or none.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Batch)]
pub struct BatchRequest<'a> {
    #[schema(value_type = Vec<PageRequest>, max_items = 100000)]
    #[serde(borrow)]
    pub pages: &'a RawValue,
    pub order: Option<OrderName>,
}

/// The order in which new pages are placed. `given` keeps the request's order. `best` lets the
/// service choose the order and, under the policy `tight`, search for the fewest channels.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Order)]
pub enum OrderName {
    #[default]
    Given,
    Best,
}

impl From<OrderName> for Order {
    fn from(name: OrderName) -> Self {
        match name {
            OrderName::Given => Self::Given,
            OrderName::Best => Self::Best,
        }
    }
}

/// The result of registering a batch of pages.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct BatchResult {
    /// The registered pages, in the request's order.
    pub pages: Vec<PageBody>,
    /// How many of the pages are new, and were not registered already.
    pub created: usize,
}
