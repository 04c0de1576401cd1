//! The audit log: who changed the schedule, when and how.

use compact_str::CompactString;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The query parameters for reading the audit log.
#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AuditFilter {
    /// Only the entries that made or changed the page with this id.
    pub page: Option<u64>,
    /// Only the entries whose `by` is this name.
    pub by: Option<String>,
    /// Only the entries from this time on: RFC 3339, or a duration before now, such as `24h`.
    pub since: Option<String>,
    /// The most entries to list in one answer.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the previous answer.
    #[param(pattern = "^[0-9]{1,15}$")]
    pub cursor: Option<String>,
}

/// One request that changed the schedule. The counts are of pages, or of files for the actions
/// `put_file`, `remove_file` and `change_files`.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = AuditEntry)]
pub struct AuditEntryBody {
    /// The revision that the request made.
    pub revision: u64,
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    /// Who made the request: a provider's name, `operator` for a write token, `anonymous` for no
    /// token, or `server`.
    #[schema(value_type = String)]
    pub by: CompactString,
    /// The kind of request: `register`, `apply`, `retire`, `compact`, `put_file`, `remove_file` or
    /// `change_files`.
    #[schema(value_type = String)]
    pub action: CompactString,
    pub added: u64,
    pub replaced: u64,
    pub updated: u64,
    pub retired: u64,
    /// The first 20 names or paths that the request changed.
    #[schema(value_type = Vec<String>)]
    pub names: Vec<CompactString>,
}

/// One part of the audit log.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditList {
    /// The entries, the newest first.
    pub entries: Vec<AuditEntryBody>,
    /// If this is set, more entries may follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
}
