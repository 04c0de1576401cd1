//! Deciding requests, one at a time, on a state that no reader sees yet.

mod apply;
mod compact;
mod edits;
mod files;
mod register;
mod request;

pub use edits::{Draft, PageLimits};
pub use files::OLD_BYTES_US;
pub use request::{
    Action, Applying, Chunk, Comparison, Condition, Done, FileCondition, List, NewFile,
    Publication, Request,
};

use super::rejection::Rejection;
use crate::page::{Content, Page};
use crate::schedule::{PageId, Slot};

impl Draft {
    /// A rejected request changes no slot.
    pub fn decide(&mut self, request: Request) -> Result<Done, Rejection> {
        self.end_due_pages(usize::MAX);
        let mut done = match self.room {
            None => self.carry_out_request(request)?,
            Some(room) => self.all_or_none(|draft| {
                let before = draft.changes.bytes();
                let done = draft.carry_out_request(request)?;
                // New bytes are in the log and in the file for a while.
                match draft.changes.bytes() {
                    bytes if bytes > before && 2 * bytes > room => Err(Rejection::DiskFull),
                    _ => Ok(done),
                }
            })?,
        };
        done.revision = self.state.revision;
        Ok(done)
    }

    fn carry_out_request(&mut self, request: Request) -> Result<Done, Rejection> {
        Ok(match request {
            Request::Register(list) => self.register(&list)?,
            Request::Apply(list, applying) => self.apply(&list, &applying)?,
            Request::Compact => self.compact()?,
            Request::Upload(chunk) => self.upload(chunk)?,
            Request::Publish(publication) => self.publish(*publication)?,
            Request::RemoveFile(path, condition) => self.remove_file(path, &condition)?,
            Request::Sweep(uploads) => {
                self.changes.uploads.swept.extend(uploads);
                Done::default()
            }
            Request::Forget { pages, before } => {
                if self.state.forgotten == before {
                    self.forget(pages);
                }
                Done::default()
            }
            Request::Retire(id) => {
                self.live_page(id)?;
                let effect = self.take_effect(std::time::Duration::ZERO);
                let page = self.live_page(id)?;
                self.state.revision += 1;
                Done::of(vec![self.retire(page, effect)], 0)
            }
            Request::PutContent(id, content, condition) => {
                let page = self.put_content(id, content, &condition)?;
                let is_first = page.content_version == 1;
                Done::of(vec![page], usize::from(is_first))
            }
        })
    }

    fn forget(&mut self, pages: Vec<(PageId, Slot)>) {
        self.state.revision += 1;
        for (id, end) in pages {
            self.state.forgotten.pages += 1;
            self.state.forgotten.slot = self.state.forgotten.slot.max(end);
            self.changes.forgotten.push(id);
        }
    }

    fn put_content(
        &mut self,
        id: PageId,
        content: Content,
        condition: &Condition,
    ) -> Result<Page, Rejection> {
        let mut page = self.live_page(id)?;
        if !condition(page.content_version) {
            return Err(Rejection::Stale(page.content_version));
        }
        self.state.revision += 1;
        self.set_content(&mut page, &content);
        self.update(page.clone());
        Ok(page)
    }
}
