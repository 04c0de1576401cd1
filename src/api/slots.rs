//! Slots, as transmitters ask for them.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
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
}

/// A page's id and name.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct PageRef {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
}

impl From<&Page> for PageRef {
    fn from(page: &Page) -> Self {
        Self {
            id: page.id.0,
            name: page.name.as_str().into(),
        }
    }
}

/// The query parameters for fetching one channel's next slot.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct NextQuery {
    /// Give the slot that follows this slot number, in place of the next slot to start.
    pub after: Option<u64>,
    /// Hold the answer until the slot is final or about to start, for 30 s at most.
    pub wait: Option<bool>,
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

/// The query parameters of `GET /v1/next`, which gives the next slot of every channel.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Peek {
    /// Only look: do not count this request as a sign that a transmitter is sending the channels.
    pub peek: Option<bool>,
}

/// The next slot to start, on each channel.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NextSlots {
    /// The revision of the schedule that the answer was read from.
    pub revision: u64,
    pub slots: Vec<SlotBody>,
}
