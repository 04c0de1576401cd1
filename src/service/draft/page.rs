//! Changes to single pages, by id.

use std::time::Duration;

use super::audit;
use super::edits::Draft;
use super::request::ContentCondition;
use crate::page::{Content, Page};
use crate::schedule::{PageId, Slot};
use crate::service::rejection::Rejection;
use crate::store::Forgotten;

/// Takes a page off the air from the first slot that is not final. Returns the page with its end.
pub fn retire(draft: &mut Draft, id: PageId) -> Result<Page, Rejection> {
    draft.live_page(id)?;
    let effect = draft.reserve_effect_slot(Duration::ZERO);
    // The page's own end may have come by the effect slot.
    let page = draft.live_page(id)?;
    draft.state.revision += 1;
    let (page, last_page) = (draft.retire(page, effect), draft.state.last_page);
    audit::record(
        draft,
        "retire",
        last_page,
        audit::summarize([&page], last_page),
    );
    Ok(page)
}

/// Gives a page its next content, if the condition accepts the current version.
pub fn put_content(
    draft: &mut Draft,
    id: PageId,
    content: &Content,
    condition: &ContentCondition,
) -> Result<Page, Rejection> {
    let mut page = draft.live_page(id)?;
    if !condition(page.content_version) {
        return Err(Rejection::Stale(page.content_version));
    }
    draft.state.revision += 1;
    draft.set_content(&mut page, content);
    draft.update(page.clone());
    Ok(page)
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
