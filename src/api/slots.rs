//! Slots, as transmitters ask for them.

use std::sync::Arc;

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::channels::ScheduleEntry;
use super::files::FilePart;
use crate::page::Page;

/// One slot of one channel: when it starts, and which page it carries.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Slot)]
pub struct SlotBody {
    pub channel: u32,
    pub slot: u64,
    #[schema(value_type = String, format = DateTime)]
    pub starts_at: Timestamp,
    /// Microseconds until the slot starts; negative if it has started. With this, a transmitter
    /// needs no synchronised clock.
    pub starts_in_us: i64,
    /// Whether the slot is final: no change can alter what it carries.
    #[serde(rename = "final")]
    pub is_final: bool,
    /// The page in the slot. Null if the slot is idle.
    pub page: Option<PageRef>,
    /// The part of a file that the slot carries. Given only if the page is a strand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<Box<FilePart>>,
    /// Given with `wait=true`. If it is false, the wait ran out first: do not send the slot, and
    /// ask again with the same `after`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due: Option<bool>,
}

/// A page's id and name and, with `content=true`, its latest content.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct PageRef {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    /// The version number of the page's content; 0 until it has content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_version: Option<u64>,
    /// The content's media type. Null if `content_base64` is.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub media_type: Option<Option<Arc<str>>>,
    /// The content in Base64. Null if the page has none, or if it is unavailable.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    // The Base64 is kept as JSON, so that no answer has to search it for characters to escape.
    pub content_base64: Option<Option<Arc<RawValue>>>,
    /// True if the page has content that could not be read from the database in time, or that the
    /// answer has no room for. It is left out otherwise.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub content_unavailable: bool,
    /// The id of the page whose content goes with this one.
    #[serde(skip)]
    pub content_of: u64,
}

impl PageRef {
    pub fn new(id: u64, name: &str) -> Self {
        Self {
            id,
            name: name.into(),
            ..Self::default()
        }
    }

    /// The form of a page for `content=true`. It gets the content of `latest`, which is the page
    /// itself or its last successor. Any content counts as unavailable until it is added.
    pub fn awaiting_content(page: &Page, latest: &Page) -> Self {
        Self {
            content_version: Some(latest.content.version()),
            media_type: Some(None),
            content_base64: Some(None),
            content_unavailable: latest.content.version() > 0,
            content_of: latest.id.0,
            ..page.into()
        }
    }
}

impl From<&Page> for PageRef {
    fn from(page: &Page) -> Self {
        Self::new(page.id.0, page.name.as_str())
    }
}

/// The query parameters for fetching the next slot of one channel, or of all.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct NextQuery {
    /// Give the slot that follows this slot number, in place of the next slot to start.
    pub after: Option<u64>,
    /// Hold the answer until the slot is final or about to start, for 30 s at most.
    pub wait: Option<bool>,
    /// With `wait=true`, hold the answer for longer: until this long before the slot starts, as in
    /// `50ms`. By default it comes as soon as the slot is final, which is the lead.
    pub ahead: Option<String>,
    /// Give each page's latest content with it.
    pub content: Option<bool>,
    /// The name under which `/v1/transmitters` lists you.
    pub transmitter: Option<String>,
    /// Only look: do not count this request as a sign that a transmitter is sending the channel.
    pub peek: Option<bool>,
}

/// The query parameters for listing a run of one channel's slots.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SlotsQuery {
    /// The first slot to give. By default, the next to start.
    pub from: Option<u64>,
    /// How many slots to give.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub count: Option<u64>,
    /// Give each page's latest content with it. The list then ends early at about 16 MiB of
    /// content.
    pub content: Option<bool>,
    /// The name under which `/v1/transmitters` lists you.
    pub transmitter: Option<String>,
    /// Only look: do not count this request as a sign that a transmitter is sending the channel.
    pub peek: Option<bool>,
}

/// A run of consecutive slots of one channel, with the pages that they carry.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SlotList {
    pub channel: u32,
    /// The revision of the schedule that the answer was read from.
    pub revision: u64,
    /// The last slot that no change can affect.
    pub final_through: u64,
    pub slots: Vec<SlotBody>,
    /// The schedule entries of the pages that appear in `slots`.
    pub entries: Vec<ScheduleEntry>,
    /// The `ETag` of the channel's schedule. When it changes, fetch the schedule again.
    pub schedule_etag: String,
}

/// The query parameters for streaming one channel's slots. Others are ignored, since some clients
/// of server-sent events add their own.
#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StreamQuery {
    /// Give each page's latest content with it.
    pub content: Option<bool>,
    /// The name under which `/v1/transmitters` lists you.
    pub transmitter: Option<String>,
}

/// One slot, on each channel.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NextSlots {
    /// The revision of the schedule that the answer was read from.
    pub revision: u64,
    /// The slot's number. Send it as `after` to get the slot that follows.
    // Only an older server leaves it out.
    #[serde(default)]
    #[schema(required)]
    pub slot: u64,
    /// The slot on each channel. It is empty while there is no channel.
    pub slots: Vec<SlotBody>,
    /// Given with `wait=true`. If it is false, the wait ran out first: do not send the slots, and
    /// ask again with the same `after`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due: Option<bool>,
}
