//! An entry of the audit log, and a query for such entries.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use compact_str::CompactString;

use crate::limits;
use crate::providers::Provider;
use crate::schedule::PageId;

/// Who made a request.
#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    /// The name that the audit log gives, such as `operator`.
    pub name: CompactString,
    /// The address that the request came from. It goes in the server's log, and is not stored.
    pub address: Option<IpAddr>,
    /// The provider whose token the request had. Any other caller may change anything.
    pub provider: Option<Arc<Provider>>,
}

impl Caller {
    /// The server itself, as when it registers the pages of `--pages`.
    pub const SERVER: Self = Self {
        name: CompactString::const_new("server"),
        address: None,
        provider: None,
    };
}

/// The record of one request that changed the schedule, however many pages it had.
#[derive(Clone, Debug, PartialEq)]
pub struct AuditEntry {
    /// The revision that the request made.
    pub revision: u64,
    /// When the request was decided, in microseconds of Unix time.
    pub at_us: i64,
    pub by: Caller,
    /// The kind of request, such as `register`.
    pub action: CompactString,
    pub summary: AuditSummary,
    /// The request made the pages from this id through `last_page`; none if this one is higher.
    pub first_page: PageId,
    /// The highest page id that had been given out after the request.
    pub last_page: PageId,
}

/// The counts and names of the pages or files that one request changed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AuditSummary {
    pub added: u64,
    pub replaced: u64,
    pub updated: u64,
    pub retired: u64,
    /// The first `limits::AUDIT_NAMES` names or paths.
    pub names: Vec<CompactString>,
    /// The pages from before the request that it changed, as a mask for each block of ids; see
    /// [`block_and_bit`]. A query leaves this empty.
    pub older_pages: BTreeMap<u64, u64>,
}

impl AuditSummary {
    /// Keeps the name of a changed page or file, unless there are enough already.
    pub fn add_name(&mut self, name: &str) {
        if self.names.len() < limits::AUDIT_NAMES {
            self.names.push(name.into());
        }
    }

    /// Notes that the request changed a page that existed before it.
    pub fn add_older_page(&mut self, page: PageId) {
        let (block, bit) = block_and_bit(page);
        *self.older_pages.entry(block).or_default() |= bit;
    }
}

/// The block of 64 ids that a page is in, and its bit in that block's mask. A list of 100,000
/// neighbouring pages thus takes 1,563 rows, and one page's entries are found by an index.
pub fn block_and_bit(page: PageId) -> (u64, u64) {
    (page.0 / 64, 1 << (page.0 % 64))
}

/// Which entries of the audit log to read.
#[derive(Clone, Debug, Default)]
pub struct AuditQuery {
    /// Only the entries that made or changed this page.
    pub page: Option<PageId>,
    /// Only the entries of the caller with this name.
    pub by: Option<String>,
    /// Only the entries from this Unix time on, in microseconds.
    pub since_us: Option<i64>,
    /// Only the entries below this revision.
    pub before: Option<u64>,
    pub limit: usize,
}

/// Some entries of the audit log, the newest first.
pub struct AuditPart {
    pub entries: Vec<AuditEntry>,
    /// The `before` of the query that continues this one. `None` if no older entry can match.
    pub next_before: Option<u64>,
}
