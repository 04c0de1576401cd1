//! The wire types for the service's status, history and health checks.

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The service's current state: its load, channels, clock and limits. `/v1/status`, `/metrics` and
/// `lacecast status` all show these figures.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The name of the algorithm that places pages, such as `dynamic`.
    pub policy: String,
    /// The number of changes made so far. It only grows.
    pub revision: u64,
    /// How many pages are not retired, without the strands of files.
    pub pages: u64,
    /// How many channels carry a page.
    pub channels: u32,
    /// The capacity that was asked for, in channels: the sum of 1/window over all pages.
    pub load: f64,
    /// The capacity that is taken, in channels: the sum of 1/period over all pages.
    pub used: f64,
    /// H, the load rounded up: no schedule has fewer channels.
    pub min_channels: u32,
    /// The most channels that the policy is proven to take; null once the proof no longer applies.
    pub channel_bound: Option<u64>,
    /// The server's limit on channels. Null if it has none.
    pub max_channels: Option<u32>,
    /// The shortest window in slots that would be accepted now, as in `/v1/capacity`. Null if none
    /// would. Only an older server leaves this out.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "present"
    )]
    #[schema(value_type = Option<u32>)]
    pub shortest_window: Option<Option<u32>>,
    /// The highest channel number. Channels 1 to this one exist, empty or not.
    pub last_channel: u32,
    pub slot_duration_us: u64,
    /// When slot 0 started.
    #[schema(value_type = String, format = DateTime)]
    pub epoch: Timestamp,
    /// The slot clock, in microseconds from the epoch.
    pub now_us: u64,
    pub current_slot: u64,
    /// The last slot that no change can touch.
    pub final_through: u64,
    /// How many slots `final_through` runs ahead of the current slot when all is well.
    pub lead_slots: u64,
    /// How many seconds the server's wall clock is ahead of the slot clock.
    pub clock_offset_s: f64,
    /// The reason why changes are being refused. Null while they are accepted.
    pub not_ready: Option<String>,
    /// The most bytes of content that a page may have.
    pub max_page_size: usize,
    /// How many files are on air.
    #[serde(default)]
    pub files: u64,
    /// How many bytes of a file one slot carries.
    #[serde(default)]
    pub part_size: u16,
    /// The rate of one channel that is full of files, in bits per second, with IP headers.
    #[serde(default)]
    pub rate_bps: u64,
    /// The most bytes that a file may have.
    #[serde(default)]
    pub max_file_size: u64,
    /// The server's version of lacecast.
    pub version: String,
    /// Whether transmitters are really sending the schedule. Only an older server leaves this out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub air: Option<Air>,
    /// The prefix of the provider whose token the request has. Absent for any other request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller_prefix: Option<String>,
}

/// Reads a field that is present as `Some`, even if it is null.
fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<u32>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// Whether the schedule is really being broadcast, judged by transmitters' requests and reports to
/// this server.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Air {
    pub state: AirState,
    /// An explanation of `state`, for people to read.
    pub detail: String,
    /// How many of the channels in use have a transmitter. Only the first 1,000 are examined.
    #[serde(default)]
    pub channels_sent: u32,
    /// How many of `channels_sent` are only known to be polled by a client that gave no name.
    #[serde(default)]
    pub channels_unnamed: u32,
    /// False until any transmitter has been heard on this database. It outlasts restarts.
    #[serde(default)]
    pub has_been_heard: bool,
    /// When a transmitter was last heard from. Null if none has been.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_read_at: Option<Timestamp>,
}

/// The health of the broadcast.
///
/// `on_air` means that every channel in use has a transmitter, and `nobody_sending` that some
/// channel has none. `late` means that too many recent packets went out after their slots, and
/// `skipping` that some were not sent at all. `nothing_to_send` means that there is no page and no
/// file.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AirState {
    OnAir,
    Late,
    Skipping,
    NobodySending,
    NothingToSend,
}

/// The query parameters for fetching the history of the schedule's size.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct HistoryQuery {
    /// How many seconds to look back. By default, back to the epoch.
    #[param(minimum = 1, maximum = 4294967295u64)]
    pub seconds: Option<u64>,
}

/// The number of pages, the channels and the load over time, as a series of samples.
#[derive(Serialize, ToSchema)]
pub struct History {
    pub samples: Vec<Sample>,
}

/// The schedule's size at one time. The figures hold until the next sample.
#[derive(Serialize, ToSchema)]
pub struct Sample {
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    pub pages: u64,
    pub channels: u32,
    /// The load rounded up: no schedule has fewer channels.
    pub min_channels: u32,
    /// The capacity that was asked for, in channels: the sum of 1/window over all pages.
    pub load: f64,
}

/// The answer to a health or readiness check that has passed.
#[derive(Serialize, ToSchema)]
pub struct Health {
    /// `ok` for the health check, and `ready` for the readiness check.
    #[schema(value_type = String)]
    pub status: &'static str,
}
