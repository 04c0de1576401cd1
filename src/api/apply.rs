//! Changing a running schedule: applying a list, and compaction.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::pages::{OrderName, PageBody, PageRequest};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Apply)]
pub struct ApplyRequest<'a> {
    /// Content and metadata that are left out are kept. A `from` or `until` that is left out is removed.
    #[schema(value_type = Vec<PageRequest>, max_items = 100000)]
    #[serde(borrow)]
    pub pages: &'a RawValue,
    /// Retire the pages that are not listed, among those whose names start with `prefix`.
    pub prune: Option<bool>,
    pub prefix: Option<String>,
    /// Answer as usual, and change nothing.
    pub dry_run: Option<bool>,
    /// That of the new pages.
    pub order: Option<OrderName>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ApplyResult {
    pub revision: u64,
    pub channels_before: u32,
    /// In use once every replaced page has ended.
    pub channels: u32,
    /// Listed pages that needed no change.
    pub unchanged: usize,
    /// How many of those are off the air, because their `until` has passed.
    pub expired: usize,
    /// Pages that stay on air and are not listed, among those whose names start with `prefix`.
    pub unlisted: u64,
    /// In the list's order, and then those that are retired.
    pub changes: Vec<AppliedChange>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AppliedChange {
    #[schema(value_type = String)]
    pub name: CompactString,
    pub action: ActionName,
    /// Only for a successor that its old channel could not serve: the old channel. Receivers must
    /// now hear `page.channel`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_from: Option<u32>,
    /// For `replaced`, the successor.
    pub page: PageBody,
}

/// `replaced` is for a new window, and `updated` for anything else.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Action)]
pub enum ActionName {
    Added,
    Replaced,
    Updated,
    Retired,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Compact)]
pub struct CompactRequest {
    /// Answer as usual, and change nothing.
    pub dry_run: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CompactResult {
    pub channels_before: u32,
    pub channels_after: u32,
    /// How many pages get a successor on another channel.
    pub replaced: usize,
    /// When the last old page has ended, and the channels are free. Now, if none is replaced.
    #[schema(value_type = String, format = DateTime)]
    pub done_at: Timestamp,
    pub done_slot: u64,
}
