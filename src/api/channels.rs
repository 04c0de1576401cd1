//! Channels, their schedules and their activity.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::page::Page;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Channel)]
pub struct ChannelBody {
    pub id: u32,
    /// With the strands of files.
    pub pages: usize,
    /// How many of the pages are strands, and how many files those belong to.
    #[serde(default)]
    pub strands: usize,
    #[serde(default)]
    pub files: usize,
    /// The share of the slots that pages take.
    pub utilization: f64,
    /// The share that their windows asked for.
    pub load: f64,
    /// Null past 2^53.
    pub cycle_length: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChannelList {
    pub channels: Vec<ChannelBody>,
    pub next_cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Activity {
    pub id: u32,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_polled_at: Option<Timestamp>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_streamed_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
pub struct ActivityList {
    pub channels: Vec<Activity>,
    pub next_cursor: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Entry)]
pub struct ScheduleEntry {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    pub period: u32,
    pub offset: u32,
    pub first_slot: u64,
    /// Only if the page has an end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_slot: Option<u64>,
    pub window: u32,
    pub content_version: u64,
    /// For a strand, the id of its file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<u64>,
}

impl From<&Page> for ScheduleEntry {
    fn from(page: &Page) -> Self {
        Self {
            id: page.id.0,
            name: page.name.as_str().into(),
            period: page.leaf.period.get(),
            offset: page.leaf.offset,
            first_slot: page.first_slot.0,
            end_slot: page.life.end_slot.map(|slot| slot.0),
            window: page.window.get(),
            content_version: page.content_version,
            file: page.life.file.as_ref().map(|file| file.id),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Schedule)]
pub struct ScheduleBody {
    pub channel: u32,
    pub revision: u64,
    /// Null past 2^53.
    pub cycle_length: Option<u64>,
    /// For each slot s from `cycle_from` and before `cycle_until`, `cycle[s mod cycle_length]` is the
    /// name of the page in that slot, or null. The whole is null if it is longer than 4096 slots.
    #[schema(value_type = Option<Vec<Option<String>>>)]
    pub cycle: Option<Vec<Option<CompactString>>>,
    /// The first slot for which `cycle` holds: the next slot, or a later one just after a change.
    pub cycle_from: Option<u64>,
    /// The first slot for which `cycle` no longer holds, because a page starts or ends. Null if it
    /// holds until the next change.
    pub cycle_until: Option<u64>,
    pub entries: Vec<ScheduleEntry>,
    pub next_cursor: Option<String>,
}
