//! Slots, as transmitters ask for them.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::channels::ScheduleEntry;
use super::files::FilePart;
use crate::page::Page;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Slot)]
pub struct SlotBody {
    pub channel: u32,
    pub slot: u64,
    #[schema(value_type = String, format = DateTime)]
    pub starts_at: Timestamp,
    /// Negative for the past. With it, a transmitter needs no synchronised clock.
    pub starts_in_us: i64,
    /// A slot that is final never gets another answer.
    #[serde(rename = "final")]
    pub is_final: bool,
    /// Null when the slot is idle.
    pub page: Option<PageRef>,
    /// Given when the page is a strand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<Box<FilePart>>,
}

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

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct NextQuery {
    /// Give the slot after this one, and not the next to start.
    pub after: Option<u64>,
    /// Hold the answer until the slot is final or about to start, for 30 s at most.
    pub wait: Option<bool>,
    /// Do not count this request as a transmitter's.
    pub peek: Option<bool>,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SlotsQuery {
    /// The first slot to give. By default, the next to start.
    pub from: Option<u64>,
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub count: Option<u64>,
    /// Do not count this request as a transmitter's.
    pub peek: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SlotList {
    pub channel: u32,
    pub revision: u64,
    pub final_through: u64,
    pub slots: Vec<SlotBody>,
    /// The pages in those slots.
    pub entries: Vec<ScheduleEntry>,
    /// The `ETag` of the channel's schedule, which tells when to fetch that again.
    pub schedule_etag: String,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Peek {
    /// Do not count this request as a transmitter's.
    pub peek: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NextSlots {
    pub revision: u64,
    pub slots: Vec<SlotBody>,
}
