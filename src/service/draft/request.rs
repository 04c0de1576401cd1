//! The arguments of the requests that the writer decides.

use std::collections::HashMap;
use std::sync::Arc;

use crate::file::{Coding, File, FileAttributes, FilePath, Packed, Risk, Sums};
use crate::page::{NewPage, Page};
use crate::schedule::{Order, PageId, Window};
use crate::service::rejection::Rejection;
use crate::store::Piece;
use crate::units::Loss;

/// A precondition for changing a page's content. It is given the current content's version (0 for
/// none), and returns true if the change may go ahead.
pub type ContentCondition = Box<dyn Fn(u64) -> bool + Send>;

/// A precondition for changing a file. It is given the file that has the path now, if any, and
/// returns true if the change may go ahead.
pub type FileCondition = Box<dyn Fn(Option<&File>) -> bool + Send + Sync>;

/// The next few pieces of an upload, to be stored in one commit.
pub struct UploadChunk {
    /// The id of the upload that the pieces belong to.
    pub upload: u64,
    pub pieces: Vec<Piece>,
    /// When the upload's previous pieces were sent to be stored, on the slot clock. `None` for the
    /// first chunk.
    pub last_stored_us: Option<u64>,
}

/// A client's request to put a file on air: everything but the file's bytes.
pub struct NewFile {
    pub path: FilePath,
    pub media_type: String,
    pub window: Window,
    pub loss: Loss,
    pub risk: Risk,
    pub traits: FileAttributes,
    pub condition: FileCondition,
}

/// An upload whose bytes have all arrived, with all that the writer needs to put the file on air.
pub struct FinishedUpload {
    pub asked: NewFile,
    /// How the file is cut into parts for the air.
    pub coding: Coding,
    /// The checksums of the file as it was uploaded.
    pub sums: Sums,
    /// The details of the gzip form, if the file goes out compressed.
    pub packed: Option<Packed>,
    /// The pieces that are not stored yet, which are committed with the file's record.
    pub last_chunk: UploadChunk,
}

/// A list of pages that a client asks to register or apply, ready for the writer.
pub struct RequestedPages {
    pub pages: Arc<Vec<NewPage>>,
    pub order: Order,
    /// How each requested content compares with the stored one, by index in `pages`. Contents are
    /// in the store alone, and are compared before the writer's turn so as not to hold it up.
    pub comparisons: HashMap<usize, ContentComparison>,
    /// Whether the contents will not be compared again. A comparison that is out of date then
    /// counts as a difference, instead of causing `ContentChanged`.
    pub is_last_try: bool,
}

/// The result of comparing a requested content with one version of a page's stored content.
pub struct ContentComparison {
    pub page: PageId,
    /// The version of the stored content that was compared.
    pub version: u64,
    /// Whether both the bytes and the media type are equal.
    pub is_same: bool,
}

impl RequestedPages {
    /// Whether `page` already has the content that the list asks for at `index`; true if it asks
    /// for none. Fails with `ContentChanged` if the page's content has changed since it was
    /// compared.
    pub(super) fn content_matches(&self, index: usize, page: &Page) -> Result<bool, Rejection> {
        if self.pages[index].content.is_none() {
            return Ok(true);
        }
        match self.comparisons.get(&index) {
            Some(compared)
                if (compared.page, compared.version) == (page.id, page.content.version()) =>
            {
                Ok(compared.is_same)
            }
            _ if page.content.version() == 0 || self.is_last_try => Ok(false),
            _ => Err(Rejection::ContentChanged),
        }
    }
}

/// The options for applying a list, which say what happens to pages that the list does not name.
#[derive(Clone, Default)]
pub struct ApplyOptions {
    /// Whether to retire the pages that are not in the list, among those whose names start with
    /// `prefix`.
    pub prune: bool,
    /// Only pages whose names start with this text are pruned, or counted as unlisted. Empty means
    /// all.
    pub prefix: String,
}
