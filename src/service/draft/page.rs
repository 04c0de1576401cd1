//! Changes to single pages, by id.

use std::time::Duration;

use super::audit;
use super::edits::Draft;
use super::request::ContentCondition;
use crate::page::{Content, Page};
use crate::providers::Permission;
use crate::schedule::{PageId, Slot};
use crate::service::provider_check::authorize;
use crate::service::rejection::Rejection;
use crate::service::usage::Usage;
use crate::store::Forgotten;

/// Takes a page off the air from the first slot that is not final. Returns the page with its end.
pub fn retire(draft: &mut Draft, id: PageId) -> Result<Page, Rejection> {
    authorize_by_id(draft, Permission::Pages, id)?;
    draft.live_page(id)?;
    let effect = draft.reserve_effect_slot(Duration::ZERO);
    // The page's own end may have come by the effect slot.
    let page = draft.live_page(id)?;
    draft.state.revision += 1;
    let (page, last_page) = (draft.retire(page, effect), draft.state.last_page);
    let summary = audit::summarize([&page], last_page);
    audit::record(draft, "retire", last_page, summary);
    Ok(page)
}

/// Gives a page its next content, if the condition accepts the current version.
pub fn put_content(
    draft: &mut Draft,
    id: PageId,
    content: &Content,
    condition: &ContentCondition,
) -> Result<Page, Rejection> {
    authorize_by_id(draft, Permission::Content, id)?;
    let mut page = draft.live_page(id)?;
    if !condition(page.content.version()) {
        return Err(Rejection::Stale(page.content.version()));
    }
    draft.check_provider_limits(|check| {
        let after = Usage::of_live_page(page.window, content.bytes.len());
        check.change(page.name.as_str(), Usage::of_page(&page), after);
    })?;
    draft.state.revision += 1;
    draft.set_content(&mut page, content);
    draft.update(page.clone());
    Ok(page)
}

/// Refuses a provider that may not change the page with this id. A page that is not in memory
/// cannot be changed by anyone.
fn authorize_by_id(draft: &Draft, permission: Permission, id: PageId) -> Result<(), Rejection> {
    match draft.state.page(id) {
        Some(page) => authorize(&draft.caller, permission, page.name.as_str()),
        None => Ok(()),
    }
}

/// Deletes the records of retired pages from the store; each is given with its end slot. `before`
/// is the state's `forgotten` from when the pages were chosen. If that has changed, nothing is
/// done, because another server may have deleted these very pages.
pub fn forget(draft: &mut Draft, pages: Vec<(PageId, Slot)>, before: Forgotten) {
    if draft.state.forgotten != before {
        return;
    }
    draft.state.revision += 1;
    for (id, end) in pages {
        draft.state.forgotten.pages += 1;
        draft.state.forgotten.slot = draft.state.forgotten.slot.max(end);
        draft.changes.forgotten.push(id);
    }
}
