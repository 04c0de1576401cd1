//! What the writer is asked, and what it answers.

use std::collections::HashMap;
use std::sync::Arc;

use crate::file::{Coding, File, FilePath, Packed, Risk, Sums, Traits};
use crate::page::{Content, NewPage, Page};
use crate::schedule::{ChannelId, Order, PageId, Slot, Window};
use crate::service::rejection::Rejection;
use crate::store::{Forgotten, Piece};
use crate::units::Loss;

/// A request for more pages is decided in the background, and commits alone.
const SMALL_LIST: usize = 32;

pub enum Request {
    Register(List),
    Apply(List, Applying),
    Compact,
    Retire(PageId),
    PutContent(PageId, Content, Condition),
    /// Stores bytes that no file has yet.
    Upload(Chunk),
    Publish(Box<Publication>),
    RemoveFile(FilePath, FileCondition),
    /// Deletes some of the bytes of each upload, unless a file has them.
    Sweep(Vec<u64>),
    /// Deletes retired pages, each given with its end, unless another server has deleted any since `before`.
    Forget {
        pages: Vec<(PageId, Slot)>,
        before: Forgotten,
    },
}

impl Request {
    pub fn is_long(&self) -> bool {
        match self {
            Self::Apply(_, applying) if applying.prune || !applying.prefix.is_empty() => true,
            Self::Register(list) | Self::Apply(list, _) => {
                list.pages.len() > SMALL_LIST || list.order != Order::Given
            }
            Self::Compact | Self::Publish(_) => true,
            Self::Retire(_)
            | Self::PutContent(..)
            | Self::Upload(_)
            | Self::RemoveFile(..)
            | Self::Sweep(_)
            | Self::Forget { .. } => false,
        }
    }

    /// Whether it can store so much that the disk's room is worth asking for.
    pub fn is_bulky(&self) -> bool {
        self.is_long() || matches!(self, Self::Upload(_))
    }
}

/// Says whether a change may go ahead, given the content's version (0 for none).
pub type Condition = Box<dyn Fn(u64) -> bool + Send>;

/// Likewise, given the file that has the path now.
pub type FileCondition = Box<dyn Fn(Option<&File>) -> bool + Send + Sync>;

/// The next pieces of an upload.
pub struct Chunk {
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

pub struct Publication {
    pub asked: NewFile,
    pub coding: Coding,
    pub sums: Sums,
    pub packed: Option<Packed>,
    pub last_chunk: Chunk,
}

/// Pages that a client asks for.
pub struct List {
    pub pages: Arc<Vec<NewPage>>,
    pub order: Order,
    /// By index. Contents are in the store alone, and are compared before the writer's turn so as not to hold it up.
    pub comparisons: HashMap<usize, Comparison>,
    /// A comparison that is out of date counts as a difference, and does not send the list back.
    pub is_last_try: bool,
}

/// An asked content against a stored one.
pub struct Comparison {
    pub page: PageId,
    pub version: u64,
    pub is_same: bool,
}

impl List {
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Added,
    Replaced {
        /// The old page's channel, if the successor is on another.
        moved_from: Option<ChannelId>,
    },
    Updated,
    Retired,
}

#[derive(Debug, Default)]
pub struct Done {
    /// Those that a request named or, for a list that was applied and for compaction, changed; as they are now.
    pub pages: Vec<Page>,
    /// How many pages, or first contents, are new.
    pub created: usize,
    pub revision: u64,
    /// For a list that was applied: what happened to each of `pages`.
    pub actions: Vec<Action>,
    /// Listed pages that needed no change, and how many of them are off the air because their time is over.
    pub unchanged: usize,
    pub expired: usize,
    /// Pages that stay on air and are not listed.
    pub unlisted: u64,
    /// The channels in use once every handover is over, without the change and with it.
    pub channels_before: u32,
    pub channels_after: u32,
    /// For compaction: when the last old page has ended.
    pub done_slot: Option<Slot>,
}

impl Done {
    pub fn of(pages: Vec<Page>, created: usize) -> Self {
        Self {
            pages,
            created,
            ..Self::default()
        }
    }
}
