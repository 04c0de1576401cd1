//! The one shape of every error (RFC 9457).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    pub status: u16,
    pub title: String,
    /// The cause and the cure, for people.
    pub detail: String,
    /// Stable, for programs.
    #[schema(example = "invalid_window")]
    pub code: String,
    /// In a batch or a plan, the page at fault, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<usize>,
    /// With `no_capacity`, the shortest window that would be accepted now, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shortest_window: Option<u32>,
    /// With `no_capacity`, whether the policy is `dynamic` and `tight` would have found room.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tight_has_room: Option<bool>,
}
