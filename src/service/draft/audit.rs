//! The entry that a request adds to the audit log, in the same commit as its change.

use super::edits::Draft;
use crate::page::Page;
use crate::schedule::PageId;
use crate::store::{AuditEntry, AuditSummary};

/// Adds the entry of a request that has changed the schedule. Call this last, once nothing can
/// refuse the request. The request has made the pages with ids above `last_before`.
pub fn record(draft: &mut Draft, action: &str, last_before: PageId, summary: AuditSummary) {
    let clock = &draft.current.clock;
    let at = clock.timestamp(clock.now_us()).unwrap_or_default();
    draft.changes.audit.push(AuditEntry {
        revision: draft.state.revision,
        at_us: at.as_microsecond(),
        by: draft.caller.clone(),
        action: action.into(),
        summary,
        first_page: PageId(last_before.0 + 1),
        last_page: draft.state.last_page,
    });
}

/// Summarizes the pages that a request has made or changed, as they are now. Those with ids above
/// `last_before` are new.
pub fn summarize<'a>(
    pages: impl IntoIterator<Item = &'a Page>,
    last_before: PageId,
) -> AuditSummary {
    let mut summary = AuditSummary::default();
    for page in pages {
        summary.add_name(page.name.as_str());
        let (count, older_page) = match page.life.replaces {
            _ if page.id <= last_before && page.is_live() => (&mut summary.updated, Some(page.id)),
            _ if page.id <= last_before => (&mut summary.retired, Some(page.id)),
            Some(predecessor) => (&mut summary.replaced, Some(predecessor)),
            None => (&mut summary.added, None),
        };
        *count += 1;
        if let Some(id) = older_page {
            summary.add_older_page(id);
        }
    }
    summary
}
