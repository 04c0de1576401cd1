//! The change feed, and what transmitters report through it.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::files::FileLayout;

#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ChangesQuery {
    /// The `revision` that your copy has. Left out or 0, the answer starts a snapshot.
    pub since: Option<u64>,
    /// The `past` that came with that revision. With it, a restored database never goes unnoticed.
    pub past: Option<String>,
    /// The `next_cursor` of the answer before. It takes the place of `since` and `past`.
    pub cursor: Option<String>,
    /// If nothing has changed, hold the answer until something does: for a duration such as `250ms`, or with `true` for 30 s.
    pub wait: Option<String>,
    /// Give each page's content too.
    pub content: Option<bool>,
    /// With `content`, leave out a content that your copy should have: under the page's id, or under `replaces`, in the
    /// same `content_version`. If it turns out not to, ask again without this.
    pub skip_known: Option<bool>,
    /// Give the bytes of each new file of up to 16 KiB too, which spares a round trip.
    pub small_files: Option<bool>,
    /// Only the pages of these channels, as in `1,3-5`.
    pub channels: Option<String>,
    /// How many changes to list, at most.
    #[param(minimum = 1, maximum = 10000, default = 10000)]
    pub limit: Option<u64>,
    /// A name to be listed by in `/v1/transmitters`, with the counts that follow.
    pub transmitter: Option<String>,
    pub sent: Option<u64>,
    pub extras: Option<u64>,
    pub sent_bytes: Option<u64>,
    pub extra_bytes: Option<u64>,
    pub late_slots: Option<u64>,
    pub skipped_slots: Option<u64>,
    pub not_final: Option<u64>,
    pub clock_steps: Option<u64>,
    /// This is the transmitter's last report.
    pub stopping: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChangeList {
    /// Apply them in order: each takes the place of what you have under its id.
    pub changes: Vec<PageChange>,
    /// If it is set, there is more: ask again with it.
    pub next_cursor: Option<String>,
    /// The revision that your copy now has. Null until the last part.
    pub revision: Option<u64>,
    /// Send it back with `since`.
    pub past: String,
    /// Your copy is final up to this slot. Null until the last part.
    pub final_through: Option<u64>,
    /// When slot 0 started.
    #[schema(value_type = String, format = DateTime)]
    pub epoch: Timestamp,
    /// The id that the roll and the FDTs carry. Null until the service has had a file.
    pub broadcast: Option<u32>,
    pub slot_duration_us: u64,
    pub lead_slots: u64,
    /// Channels 1 to this exist.
    pub last_channel: u32,
    /// The slot clock, in microseconds from the epoch.
    pub now_us: u64,
    /// How long the server had the request before it read `now_us`.
    pub held_us: u64,
}

impl ChangesQuery {
    /// Whether it asks for the first part of a snapshot.
    pub fn is_start(&self) -> bool {
        self.since.is_none() && self.cursor.is_none()
    }
}

impl ChangeList {
    /// What to ask next, to go on from here.
    pub fn next_query(&self) -> ChangesQuery {
        match self.next_cursor.clone() {
            None => ChangesQuery {
                since: self.revision,
                past: Some(self.past.clone()),
                ..ChangesQuery::default()
            },
            cursor => ChangesQuery {
                cursor,
                ..ChangesQuery::default()
            },
        }
    }
}

/// A page as it is now. It has the slots from `first_slot`, and before `end_slot`, that equal `offset` modulo `period`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Change)]
pub struct PageChange {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    pub window: u32,
    pub channel: u32,
    pub period: u32,
    pub offset: u32,
    pub first_slot: u64,
    pub end_slot: Option<u64>,
    /// The page whose name it takes over.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<u64>,
    /// The page that takes over its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<u64>,
    /// 0 until the page has content.
    pub content_version: u64,
    /// With `content=true`, if the page has content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_base64: Option<String>,
    /// For a strand, the file that it carries.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<Box<FileLayout>>,
    /// With `small_files=true`, the file's bytes. Only the first of its strands in an answer has them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_base64: Option<String>,
}

/// Since the transmitter started. A slot counts once for each channel that has a page in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct TransmitterCounts {
    pub sent: u64,
    /// Packets that it added in idle slots. They are in no other count of packets.
    pub extras: u64,
    /// The size of those two kinds, as IP packets.
    pub sent_bytes: u64,
    pub extra_bytes: u64,
    /// Sent, but after the slot was over.
    pub late_slots: u64,
    /// Due, and not sent.
    pub skipped_slots: u64,
    /// Sent before the transmitter knew that the slot was final.
    pub not_final: u64,
    /// How often the server's clock jumped.
    pub clock_steps: u64,
}

#[derive(Serialize, ToSchema)]
pub struct Transmitter {
    pub name: String,
    /// The first 1,000 that it sends.
    pub channels: Vec<u32>,
    /// Whether it sends every channel, new ones included.
    pub all_channels: bool,
    #[schema(value_type = String, format = DateTime)]
    pub last_heard_at: Timestamp,
    #[serde(flatten)]
    pub counts: TransmitterCounts,
}

#[derive(Serialize, ToSchema)]
pub struct TransmitterList {
    pub transmitters: Vec<Transmitter>,
}

#[derive(Serialize, ToSchema)]
pub struct TrafficHistory {
    /// How long each sample lasts.
    pub step_s: u64,
    pub samples: Vec<TrafficSample>,
}

/// What all transmitters together have reported.
#[derive(Serialize, ToSchema)]
pub struct TrafficSample {
    /// Its start.
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// Each figure is for one second, on average.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct Traffic {
    pub sent_bits: f64,
    pub extra_bits: f64,
    pub sent: f64,
    pub late_slots: f64,
    pub skipped_slots: f64,
}
