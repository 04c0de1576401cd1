//! The audit log has an entry for every change that survived, and for no other.

use super::disk::Image;
use crate::page::Page;
use crate::schedule::PageId;
use crate::store::AuditEntry;

fn names_older_page(entry: &AuditEntry, id: PageId) -> bool {
    let mask = entry.summary.older_pages.get(&(id.0 / 64));
    mask.is_some_and(|mask| mask >> (id.0 % 64) & 1 == 1)
}

/// Checks the entries that came between two durable images against what their rows show.
pub fn check(before: &Image, after: &Image) {
    let [old_head, head] = [before, after].map(|image| image.head.as_ref().unwrap());
    assert!(
        before.audit.is_submap(&after.audit),
        "audit: an entry was lost or changed"
    );
    let entries: Vec<&AuditEntry> = after.audit.values().skip(before.audit.len()).collect();
    let mut last_page = old_head.last_page;
    for entry in &entries {
        assert!((old_head.revision + 1..=head.revision).contains(&entry.revision));
        assert_eq!(entry.first_page.0, last_page.0 + 1, "audit: {entry:?}");
        last_page = entry.last_page;
        let has_changed = |(id, row): (&PageId, _)| {
            names_older_page(entry, *id) && before.rows.get(id) != Some(row)
        };
        assert!(
            entry.first_page <= entry.last_page || after.rows.iter().any(has_changed),
            "audit: {entry:?} stands for no change"
        );
    }
    assert_eq!(last_page, head.last_page, "audit: a new page has no entry");

    for old in before
        .rows
        .values()
        .map(|row| &row.page)
        .filter(|page| page.is_live())
    {
        let new = &after.rows[&old.id].page;
        // A page that reaches its `until` ends with no request.
        let terms = |page: &Page| (page.life.from, page.life.end_slot, page.life.replaced_by);
        assert!(
            terms(old) == terms(new) || entries.iter().any(|entry| names_older_page(entry, old.id)),
            "audit: {old:?} became {new:?} with no entry"
        );
    }
}
