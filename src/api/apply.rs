//! Changing a running schedule: applying a list, and compaction.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::pages::{OrderName, PageBody, PageRequest};

/// A request to make the schedule match a list of pages, which are matched by name.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Apply)]
pub struct ApplyRequest<'a> {
    /// The pages as they should be. A page keeps any content and metadata that you leave out, but
    /// loses a `from`, an `until` or a rule that you leave out.
    #[schema(value_type = Vec<PageRequest>, max_items = 100000)]
    #[serde(borrow)]
    pub pages: &'a RawValue,
    /// Retire the pages that are not listed, among those whose names start with `prefix`.
    pub prune: Option<bool>,
    /// Limits `prune`, and the answer's `unlisted`, to the pages whose names start with this text.
    pub prefix: Option<String>,
    /// Answer as usual, and change nothing.
    pub dry_run: Option<bool>,
    /// The order in which to place the new pages.
    pub order: Option<OrderName>,
}

/// The result of applying a list of pages: the changes, and the number of channels before and
/// after.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ApplyResult {
    pub revision: u64,
    pub channels_before: u32,
    /// How many channels are in use once every replaced page has ended.
    pub channels: u32,
    /// How many listed pages needed no change.
    pub unchanged: usize,
    /// How many of the `unchanged` pages are off the air, because their `until` has passed.
    pub expired: usize,
    /// How many pages stay on air and are not listed, among those whose names start with `prefix`.
    pub unlisted: u64,
    /// The changes to listed pages, in the list's order, followed by the pages that were retired.
    pub changes: Vec<AppliedChange>,
}

/// The change that applying a list made to one page.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AppliedChange {
    #[schema(value_type = String)]
    pub name: CompactString,
    pub action: ActionName,
    /// The replaced page's channel, given only if its successor had to go on another channel.
    /// Receivers must now listen to `page.channel`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_from: Option<u32>,
    /// The page after the change. For the action `replaced`, this is the successor.
    pub page: PageBody,
}

/// The kind of change that applying a list made to a page. `replaced` means that a successor with a
/// new window or new rules takes over its name, and `updated` is any other change to an existing
/// page.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Action)]
pub enum ActionName {
    Added,
    Replaced,
    Updated,
    Retired,
}

/// A request to free channels, by replacing their pages with successors on other channels.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Compact)]
pub struct CompactRequest {
    /// Answer as usual, and change nothing.
    pub dry_run: Option<bool>,
}

/// The result of a compaction: how many channels it frees, and when.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CompactResult {
    pub channels_before: u32,
    pub channels_after: u32,
    /// How many pages get a successor on another channel.
    pub replaced: usize,
    /// When the last old page has ended, and the channels are free. The current time, if there is
    /// nothing to wait for.
    #[schema(value_type = String, format = DateTime)]
    pub done_at: Timestamp,
    /// The slot that starts at `done_at`.
    pub done_slot: u64,
}
