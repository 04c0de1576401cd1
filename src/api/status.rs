//! How the service is doing.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The one value behind `/v1/status`, `/metrics` and `lacecast status`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub policy: String,
    /// Counts the changes, and only grows.
    pub revision: u64,
    /// Pages that are not retired, without the strands of files.
    pub pages: u64,
    /// Channels that carry a page.
    pub channels: u32,
    /// The sum of 1/window: the channels' worth of slots that was asked for.
    pub load: f64,
    /// The sum of 1/period: the channels' worth of slots that is taken.
    pub used: f64,
    /// H, the load rounded up: no schedule has fewer channels.
    pub min_channels: u32,
    /// The most channels that the policy is proven to take; null once the proof no longer applies.
    pub channel_bound: Option<u64>,
    pub max_channels: Option<u32>,
    /// Channels 1 to this exist, empty or not.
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
    /// How far `final_through` runs ahead when all is well.
    pub lead_slots: u64,
    /// How far the server's wall clock is ahead of the slot clock.
    pub clock_offset_s: f64,
    /// Why changes are refused now, if they are.
    pub not_ready: Option<String>,
    pub max_page_size: usize,
    #[serde(default)]
    pub files: u64,
    /// The bytes of a file in one slot.
    #[serde(default)]
    pub part_size: u16,
    /// That of a channel which is full of files, in bits of IP packets a second.
    #[serde(default)]
    pub rate_bps: u64,
    #[serde(default)]
    pub max_file_size: u64,
    pub version: String,
    /// Only an older server leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub air: Option<Air>,
}

/// Whether the schedule is really going out, by what transmitters have asked and told this server.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Air {
    pub state: AirState,
    /// For people.
    pub detail: String,
    /// When a transmitter was last heard, if one was.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_read_at: Option<Timestamp>,
}

/// `nobody_sending` means that some channel in use has no transmitter.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AirState {
    OnAir,
    Late,
    Skipping,
    NobodySending,
    NothingToSend,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct HistoryQuery {
    /// How far to look back. By default, to the epoch.
    #[param(minimum = 1, maximum = 4294967295u64)]
    pub seconds: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct History {
    pub samples: Vec<Sample>,
}

/// The figures hold until the next sample.
#[derive(Serialize, ToSchema)]
pub struct Sample {
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    pub pages: u64,
    pub channels: u32,
    pub min_channels: u32,
    pub load: f64,
}

#[derive(Serialize, ToSchema)]
pub struct Health {
    #[schema(value_type = String)]
    pub status: &'static str,
}
