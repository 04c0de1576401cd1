//! Channels, their schedules and their activity.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::page::Page;

/// A summary of one channel: how many pages it carries, and how full it is.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Channel)]
pub struct ChannelBody {
    pub id: u32,
    /// How many pages the channel carries, including the strands of files.
    pub pages: usize,
    /// How many of the channel's pages are strands, which carry files.
    #[serde(default)]
    pub strands: usize,
    /// How many files have a strand on the channel.
    #[serde(default)]
    pub files: usize,
    /// The share of the channel's slots that its pages take, from 0 to 1: the sum of 1/period.
    pub utilization: f64,
    /// The share of the channel's slots that its pages asked for: the sum of 1/window.
    pub load: f64,
    /// The number of slots after which the channel's schedule repeats. Null if that is over 2^53.
    pub cycle_length: Option<u64>,
}

/// One part of the list of channels.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChannelList {
    pub channels: Vec<ChannelBody>,
    /// If this is set, more channels follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
}

/// When transmitters last read one channel from this server.
#[derive(Serialize, ToSchema)]
pub struct Activity {
    /// The channel's number.
    pub id: u32,
    /// When a transmitter last polled the channel's slots or reported that it sends the channel.
    /// Null if none has.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_polled_at: Option<Timestamp>,
    /// When the channel's slots were last streamed to a client. Null if they have not been.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_streamed_at: Option<Timestamp>,
}

/// One part of the list of when each channel was last read by a transmitter.
#[derive(Serialize, ToSchema)]
pub struct ActivityList {
    pub channels: Vec<Activity>,
    /// If this is set, more channels follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
}

/// A page's place in its channel's schedule. The page is on air in the slots from `first_slot`, and
/// before `end_slot`, that equal `offset` modulo `period`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Entry)]
pub struct ScheduleEntry {
    /// The page's id.
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    pub period: u32,
    pub offset: u32,
    pub first_slot: u64,
    /// The first slot in which the page is no longer on air. Left out if the page has no end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_slot: Option<u64>,
    /// The longest wait that was asked for, in slots.
    pub window: u32,
    /// The version number of the page's content; 0 until it has content.
    pub content_version: u64,
    /// The id of the file that the page carries, if the page is a strand.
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
            content_version: page.content.version(),
            file: page.life.file.as_ref().map(|file| file.id),
        }
    }
}

/// One channel's schedule: the place of each page, and the repeating cycle if that is short.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Schedule)]
pub struct ScheduleBody {
    pub channel: u32,
    /// The revision of the schedule that the answer was read from.
    pub revision: u64,
    /// The number of slots after which the channel's schedule repeats. Null if that is over 2^53.
    pub cycle_length: Option<u64>,
    /// One cycle of page names. For each slot s from `cycle_from` and before `cycle_until`,
    /// `cycle[s mod cycle_length]` is the name of the page in that slot, or null if the slot is
    /// idle. `cycle` itself is null if it would be longer than 4096 slots.
    #[schema(value_type = Option<Vec<Option<String>>>)]
    pub cycle: Option<Vec<Option<CompactString>>>,
    /// The first slot for which `cycle` holds: the next slot, or a later one just after a change.
    pub cycle_from: Option<u64>,
    /// The first slot for which `cycle` no longer holds, because a page starts or ends. Null if it
    /// holds until the next change.
    pub cycle_until: Option<u64>,
    pub entries: Vec<ScheduleEntry>,
    /// If this is set, more entries follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
}
