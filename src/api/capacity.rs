//! The wire types for what still fits in the schedule.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The query parameters for asking what still fits.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CapacityQuery {
    /// The window to count pages of: slots, or a duration such as `2s`.
    pub window: Option<String>,
}

/// The room that is left for new pages that have no placement rule.
#[derive(Serialize, ToSchema)]
pub struct Capacity {
    /// Every window from this many slots up would be accepted. Null if none would.
    pub shortest_window: Option<u32>,
    /// The request's `window` in slots. Null if it gave none.
    pub window: Option<u32>,
    /// How many more pages of `window` would be accepted, counted up to 10,000. Null if the request
    /// gave no window.
    pub fits: Option<u32>,
}
