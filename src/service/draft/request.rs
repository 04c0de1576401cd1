//! The arguments of the requests that the writer decides.

use std::collections::HashMap;
use std::sync::Arc;

use crate::file::{Coding, File, FilePath, Packed, Risk, Sums, Traits};
use crate::page::{NewPage, Page};
use crate::schedule::{Order, PageId, Window};
use crate::service::rejection::Rejection;
use crate::store::Piece;
use crate::units::Loss;

/// Says whether a change may go ahead, given the content's version (0 for none).
pub type ContentCondition = Box<dyn Fn(u64) -> bool + Send>;

/// Likewise, given the file that has the path now.
pub type FileCondition = Box<dyn Fn(Option<&File>) -> bool + Send + Sync>;

/// The next pieces of an upload.
pub struct UploadChunk {
    pub upload: u64,
    pub pieces: Vec<Piece>,
    /// When the pieces before were sent to be stored, if there are any.
    pub last_stored_us: Option<u64>,
}

/// A file that a client asks for.
pub struct NewFile {
    pub path: FilePath,
    pub media_type: String,
    pub window: Window,
    pub loss: Loss,
    pub risk: Risk,
    pub traits: Traits,
    pub condition: FileCondition,
}

pub struct FinishedUpload {
    pub asked: NewFile,
    pub coding: Coding,
    pub sums: Sums,
    pub packed: Option<Packed>,
    pub last_chunk: UploadChunk,
}

/// Pages that a client asks for.
pub struct RequestedPages {
    pub pages: Arc<Vec<NewPage>>,
    pub order: Order,
    /// By index. Contents are in the store alone, and are compared before the writer's turn so as not to hold it up.
    pub comparisons: HashMap<usize, ContentComparison>,
    /// A comparison that is out of date counts as a difference, and does not send the list back.
    pub is_last_try: bool,
}

/// An asked content against a stored one.
pub struct ContentComparison {
    pub page: PageId,
    pub version: u64,
    pub is_same: bool,
}

impl RequestedPages {
    /// Whether the page has the content that is asked for at this index, if any is.
    pub(super) fn content_matches(&self, index: usize, page: &Page) -> Result<bool, Rejection> {
        if self.pages[index].content.is_none() {
            return Ok(true);
        }
        match self.comparisons.get(&index) {
            Some(compared)
                if (compared.page, compared.version) == (page.id, page.content_version) =>
            {
                Ok(compared.is_same)
            }
            _ if page.content_version == 0 || self.is_last_try => Ok(false),
            _ => Err(Rejection::CompareAgain),
        }
    }
}

#[derive(Clone, Default)]
pub struct Applying {
    /// Retire the pages that are not listed, among those whose names start with `prefix`.
    pub prune: bool,
    pub prefix: String,
}
