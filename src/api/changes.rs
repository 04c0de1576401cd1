//! The change feed, and what transmitters report through it.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::files::FileLayout;

/// The query parameters of the change feed, `GET /v1/changes`. A transmitter also reports its
/// counters in them.
#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ChangesQuery {
    /// The `revision` that your copy of the schedule has. If it is left out or 0, the answer starts
    /// a full snapshot.
    pub since: Option<u64>,
    /// The `past` that came with the revision in `since`. It lets the server notice that its
    /// database has been restored from a backup.
    pub past: Option<String>,
    /// The `next_cursor` of the previous answer. It takes the place of `since` and `past`.
    pub cursor: Option<String>,
    /// If nothing has changed, hold the answer until something does: for a duration such as
    /// `250ms`, or with `true` for 30 s.
    pub wait: Option<String>,
    /// Include each page's content.
    pub content: Option<bool>,
    /// With `content`, leave out any content that your copy should already have in the same
    /// `content_version`, under the page's id or under `replaces`. If your copy lacks it after all,
    /// ask again without this parameter.
    pub skip_known: Option<bool>,
    /// Include the bytes of each new file of up to 16 KiB, which saves a round trip.
    pub small_files: Option<bool>,
    /// Only the pages of these channels, as in `1,3-5`.
    pub channels: Option<String>,
    /// The most changes to list in one answer.
    #[param(minimum = 1, maximum = 10000, default = 10000)]
    pub limit: Option<u64>,
    /// The name under which `/v1/transmitters` lists you, with the counters that you report in this
    /// request.
    pub transmitter: Option<String>,
    /// With `transmitter`: how many scheduled packets it has sent since it started.
    pub sent: Option<u64>,
    /// With `transmitter`: how many extra packets it has sent in idle slots.
    pub extras: Option<u64>,
    /// With `transmitter`: the bytes of its scheduled packets, with their IP headers.
    pub sent_bytes: Option<u64>,
    /// With `transmitter`: the bytes of its extra packets, with their IP headers.
    pub extra_bytes: Option<u64>,
    /// With `transmitter`: how many packets it sent after their slots were over.
    pub late_slots: Option<u64>,
    /// With `transmitter`: how many packets were due and were not sent.
    pub skipped_slots: Option<u64>,
    /// With `transmitter`: how many packets it sent before it knew that their slots were final.
    pub not_final: Option<u64>,
    /// With `transmitter`: how often it saw the server's clock jump.
    pub clock_steps: Option<u64>,
    /// With `transmitter`: the transmitter is shutting down, and this is its last report.
    pub stopping: Option<bool>,
}

/// One answer of the change feed: the pages that have changed since your revision, and the server's
/// clock.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ChangeList {
    /// The changed pages. Apply them in order: each replaces the page with the same id in your
    /// copy.
    pub changes: Vec<PageChange>,
    /// If this is set, more changes follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
    /// The revision that your copy has once these changes are applied. Null while `next_cursor` is
    /// set.
    pub revision: Option<u64>,
    /// An opaque name for the history that this revision belongs to. Send it back as `past`, with
    /// `since`.
    pub past: String,
    /// The last slot that no later change can affect in your copy. Null while `next_cursor` is set.
    pub final_through: Option<u64>,
    /// When slot 0 started.
    #[schema(value_type = String, format = DateTime)]
    pub epoch: Timestamp,
    /// The id of this service's broadcast, which its FDTs and its roll (the list of files on air)
    /// carry. Null until the service has had a file.
    pub broadcast: Option<u32>,
    pub slot_duration_us: u64,
    /// How many slots ahead of the clock are final, when all is well.
    pub lead_slots: u64,
    /// The highest channel number. Channels 1 to this one exist.
    pub last_channel: u32,
    /// The slot clock, in microseconds from the epoch.
    pub now_us: u64,
    /// How long the server had held the request when it read `now_us`, in microseconds. Subtract it
    /// from the round trip to get the network's delay.
    pub held_us: u64,
}

impl ChangesQuery {
    /// Whether this query asks for the start of a snapshot, by giving neither `since` nor `cursor`.
    pub fn is_start(&self) -> bool {
        self.since.is_none() && self.cursor.is_none()
    }
}

impl ChangeList {
    /// Returns the query that continues the feed after this answer. Only its position is filled in.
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

/// The whole current record of a page that has changed. The page is on air in the slots from
/// `first_slot`, and before `end_slot`, that equal `offset` modulo `period`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Change)]
pub struct PageChange {
    pub id: u64,
    #[schema(value_type = String)]
    pub name: CompactString,
    /// The longest wait that was asked for, in slots.
    pub window: u32,
    /// The shortest period that was asked for, in slots, if the page has that rule.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_period: Option<u32>,
    /// The channel that was asked for, if the page has that rule.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_channel: Option<u32>,
    pub channel: u32,
    pub period: u32,
    pub offset: u32,
    pub first_slot: u64,
    /// The first slot in which the page is no longer on air. Null if it has no end.
    pub end_slot: Option<u64>,
    /// The id of the page that had this name before, if this page is its successor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<u64>,
    /// The id of the page that takes over this page's name, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<u64>,
    /// The version number of the page's content; 0 until it has content.
    pub content_version: u64,
    /// The page's content in Base64. Given with `content=true`, if the page has content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_base64: Option<String>,
    /// The file that the page carries, if the page is a strand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<Box<FileLayout>>,
    /// The file's bytes in Base64, with `small_files=true`. Only the first of the file's strands in
    /// an answer has them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_base64: Option<String>,
}

/// A transmitter's counters since it started. A slot counts once for each channel that has a page
/// in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct TransmitterCounts {
    /// How many scheduled packets were sent.
    pub sent: u64,
    /// How many extra packets were sent in idle slots. They are in no other count of packets.
    pub extras: u64,
    /// The bytes of the scheduled packets, with their IP headers.
    pub sent_bytes: u64,
    /// The bytes of the extra packets, with their IP headers.
    pub extra_bytes: u64,
    /// How many packets were sent after their slots were over.
    pub late_slots: u64,
    /// How many packets were due and were not sent.
    pub skipped_slots: u64,
    /// How many packets were sent before the transmitter knew that their slots were final.
    pub not_final: u64,
    /// How often the server's clock jumped.
    pub clock_steps: u64,
}

/// A transmitter that has reported to this server, with its latest counters.
#[derive(Serialize, ToSchema)]
pub struct Transmitter {
    pub name: String,
    /// The channels that the transmitter sends; only the first 1,000 are listed.
    pub channels: Vec<u32>,
    /// Whether the transmitter sends every channel, new ones included.
    pub all_channels: bool,
    /// When the transmitter last reported.
    #[schema(value_type = String, format = DateTime)]
    pub last_heard_at: Timestamp,
    #[serde(flatten)]
    pub counts: TransmitterCounts,
}

/// The transmitters that have reported to this server in the last hour.
#[derive(Serialize, ToSchema)]
pub struct TransmitterList {
    pub transmitters: Vec<Transmitter>,
}

/// The recent traffic of all transmitters together, as a series of samples.
#[derive(Serialize, ToSchema)]
pub struct TrafficHistory {
    /// How many seconds each sample covers.
    pub step_s: u64,
    pub samples: Vec<TrafficSample>,
}

/// The traffic that all transmitters together reported for one interval.
#[derive(Serialize, ToSchema)]
pub struct TrafficSample {
    /// When the interval started.
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// The rates at which transmitters sent, each as an average per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, ToSchema)]
pub struct Traffic {
    /// Bits per second of scheduled packets, with their IP headers.
    pub sent_bits: f64,
    /// Bits per second of the extra packets that fill idle slots, with their IP headers.
    pub extra_bits: f64,
    /// Scheduled packets sent per second.
    pub sent: f64,
    /// Packets per second that were sent after their slots were over.
    pub late_slots: f64,
    /// Packets per second that were due and were not sent.
    pub skipped_slots: f64,
}
