//! Pages, one at a time and in batches.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::schema::WindowInput;
use crate::schedule::Order;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = NewPage, example = json!({"name": "weather", "window": "2s"}))]
pub struct PageRequest<'a> {
    /// 1 to 200 bytes with no control characters, unique among pages that are not retired.
    #[schema(value_type = String, min_length = 1, max_length = 200)]
    #[serde(borrow)]
    pub name: &'a RawValue,
    #[schema(value_type = WindowInput)]
    #[serde(borrow)]
    pub window: &'a RawValue,
    /// Any JSON up to 4 KiB, given back unchanged.
    #[schema(value_type = Option<Value>)]
    #[serde(borrow, default, deserialize_with = "keep_null")]
    pub metadata: Option<&'a RawValue>,
    /// What the page says. It is stored in the same commit, so the page is never on air without it.
    pub content_base64: Option<String>,
    /// That of the content; `application/octet-stream` by default.
    pub media_type: Option<String>,
    /// Not on air before this time: RFC 3339, or a duration from now.
    #[schema(value_type = Option<String>, examples("2030-01-31T18:00:00Z", "10min"))]
    #[serde(borrow)]
    pub from: Option<&'a RawValue>,
    /// Off the air from this time on.
    #[schema(value_type = Option<String>)]
    #[serde(borrow)]
    pub until: Option<&'a RawValue>,
}

/// Tells a null from a field that is left out.
fn keep_null<'a, D: serde::Deserializer<'a>>(json: D) -> Result<Option<&'a RawValue>, D::Error> {
    Deserialize::deserialize(json).map(Some)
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
    /// The `from` that was asked for, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub from_at: Option<Timestamp>,
    /// The first slot in which it is no longer on air: once it is retired or replaced, or if it has an `until`.
    pub end_slot: Option<u64>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub end_at: Option<Timestamp>,
    #[schema(value_type = Option<Value>)]
    pub metadata: Option<Box<RawValue>>,
    /// 0 until the page has content.
    pub content_version: u64,
    /// The page that had this name before, and ends when this one starts.
    pub replaces: Option<u64>,
    pub replaced_by: Option<u64>,
    /// For a strand, the id of its file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct PageWithNext {
    #[serde(flatten)]
    pub page: PageBody,
    /// Null once a retired page has had its last turn.
    pub next_slot: Option<u64>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub next_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PageList {
    pub pages: Vec<PageBody>,
    pub next_cursor: Option<String>,
    /// With it, a saved list keeps its meaning on a server with other slots.
    #[serde(default)]
    pub slot_duration_us: u64,
    /// With `content=true`, those of the pages that have one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub contents: Vec<PageContent>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PageContent {
    /// The page's.
    pub id: u64,
    pub media_type: String,
    pub content_base64: String,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageFilter {
    /// Only the pages of this channel.
    pub channel: Option<u32>,
    /// Only the page with exactly this name.
    pub name: Option<String>,
    /// The strands of the file with this id, which are not listed otherwise.
    pub file: Option<u64>,
    /// Only names that hold this text, in any case.
    pub search: Option<String>,
    /// Give their `contents` too. The list then ends early, with a cursor, at about 2 MiB of content.
    pub content: Option<bool>,
    /// How many to list, at most.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the answer before.
    #[param(pattern = "^[0-9]{1,15}$")]
    pub cursor: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Batch)]
pub struct BatchRequest<'a> {
    #[schema(value_type = Vec<PageRequest>, max_items = 100000)]
    #[serde(borrow)]
    pub pages: &'a RawValue,
    pub order: Option<OrderName>,
}

/// `best` lets the service choose the order, and under `tight` search for the fewest channels.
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

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BatchResult {
    /// In the request's order.
    pub pages: Vec<PageBody>,
    /// How many of them are new.
    pub created: usize,
}
