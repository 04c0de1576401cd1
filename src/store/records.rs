//! What goes into a store and comes out of it.

use compact_str::{CompactString, ToCompactString};

use crate::limits;
use crate::page::{Content, Page};
use crate::schedule::{PageId, Placement, Slot, Zone};
use crate::units::SlotDuration;

/// What a stored page takes beside its name and metadata, roughly.
const ROW_BYTES: usize = 64;

/// The state of the service as a whole. Every commit replaces it.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    /// When slot 0 starts, in microseconds of Unix time.
    pub epoch_us: i64,
    pub slot_duration: SlotDuration,
    pub policy: String,
    /// The bytes of a file in one slot.
    pub part_size: u16,
    /// Counts the changes.
    pub revision: u64,
    pub last_page: PageId,
    pub channels: u32,
    pub any_retired: bool,
    /// The digests of the seated pages, combined. It shows a server that the database's past is not its own.
    pub digest: u64,
    /// No later slot has been called final.
    pub final_mark: Slot,
    /// The slot clock at the last commit, from the epoch.
    pub clock_us: u64,
    /// The limit of the server that committed last.
    pub max_channels: Option<u32>,
    pub forgotten: Forgotten,
    /// Tells the files of this service from those of another on air. It is chosen with the first file.
    pub broadcast: Option<u32>,
}

/// The retired pages that have been deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Forgotten {
    pub pages: u64,
    /// The latest end among them.
    pub slot: Slot,
}

/// A page with the way to its leaf.
#[derive(Clone, Debug, PartialEq)]
pub struct PageRow {
    pub page: Page,
    pub zone: Zone,
    pub splits: CompactString,
    /// The revision that last updated the page, if any has.
    pub changed: Option<u64>,
}

impl PageRow {
    pub fn new(page: Page, placement: &Placement) -> Self {
        Self {
            page,
            zone: placement.zone,
            splits: placement.splits.to_compact_string(),
            changed: None,
        }
    }

    pub fn placement(&self) -> Result<Placement, String> {
        let leaf = self.page.leaf;
        let placement = Placement {
            channel: leaf.channel,
            zone: self.zone,
            splits: self.splits.parse()?,
            offset: leaf.offset,
        };
        if placement.leaf() != leaf {
            return Err(format!(
                "its splits {} do not multiply to its period {}",
                self.splits, leaf.period
            ));
        }
        Ok(placement)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub at_s: i64,
    pub pages: u64,
    pub channels: u32,
    pub min_channels: u32,
    pub load: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Changes {
    pub added: Vec<PageRow>,
    /// Pages as they are after a change, each with the revision that made it. The last of a page holds.
    pub updated: Vec<(Page, u64)>,
    /// New pages, each with the page whose content it gets as that was stored before these changes.
    pub inherited_contents: Vec<(PageId, PageId)>,
    /// The last of a page holds, also over an inherited one.
    pub contents: Vec<(PageId, Content)>,
    pub uploads: UploadChanges,
    /// Retired pages to delete, with their contents and their files' records.
    pub forgotten: Vec<PageId>,
    pub branches: Vec<HistoryBranch>,
    pub anchor: Option<ClockAnchor>,
    pub samples: Vec<Sample>,
    /// Keep one sample an hour of those before this time.
    pub thin_samples_before_s: Option<i64>,
}

/// A point that [`Changes`] can be rolled back to. It holds the lengths of the lists and not copies,
/// because the changes of a whole group of requests are too many to copy.
pub struct Savepoint {
    lengths: [usize; 10],
    anchor: Option<ClockAnchor>,
    thin_samples_before_s: Option<i64>,
}

impl Changes {
    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint {
            lengths: self.truncate([usize::MAX; 10]),
            anchor: self.anchor.clone(),
            thin_samples_before_s: self.thin_samples_before_s,
        }
    }

    /// Drops all that has been added since the savepoint.
    pub fn roll_back(&mut self, savepoint: Savepoint) {
        self.truncate(savepoint.lengths);
        self.anchor = savepoint.anchor;
        self.thin_samples_before_s = savepoint.thin_samples_before_s;
    }

    /// Cuts each list to at most its given length, and returns the lengths. Every field is named,
    /// so that a new list does not compile until it can be rolled back.
    fn truncate(&mut self, most: [usize; 10]) -> [usize; 10] {
        fn cut<T>(list: &mut Vec<T>, most: usize) -> usize {
            list.truncate(most);
            list.len()
        }
        let Self {
            added,
            updated,
            inherited_contents,
            contents,
            uploads:
                UploadChanges {
                    pieces,
                    kept_until_us,
                    swept,
                },
            forgotten,
            branches,
            samples,
            anchor: _,
            thin_samples_before_s: _,
        } = self;
        [
            cut(added, most[0]),
            cut(updated, most[1]),
            cut(inherited_contents, most[2]),
            cut(contents, most[3]),
            cut(pieces, most[4]),
            cut(kept_until_us, most[5]),
            cut(swept, most[6]),
            cut(forgotten, most[7]),
            cut(branches, most[8]),
            cut(samples, most[9]),
        ]
    }

    /// About how much a database grows by them. The size of an inherited content is not known here.
    pub fn bytes(&self) -> u64 {
        let row = |row: &PageRow| {
            let metadata = row.page.metadata.as_ref();
            ROW_BYTES
                + row.page.name.as_str().len()
                + metadata.map_or(0, |it| it.json().get().len())
        };
        let rows = self.added.iter().map(row);
        let contents = self.contents.iter().map(|(_, content)| content.bytes.len());
        let pieces = self.uploads.pieces.iter().map(|piece| piece.bytes.len());
        let inherited = self.inherited_contents.len() * limits::DEFAULT_PAGE_SIZE;
        (rows.chain(contents).chain(pieces).sum::<usize>() + inherited) as u64
    }

    /// How many rows of pages and contents the changes write or delete.
    pub(super) fn row_count(&self) -> u64 {
        let pages = self.added.len() + self.updated.len() + self.forgotten.len();
        (pages + self.inherited_contents.len() + self.contents.len()) as u64
    }

    /// Whether they leave free space behind.
    pub(super) fn frees_space(&self) -> bool {
        !self.uploads.swept.is_empty() || !self.forgotten.is_empty()
    }

    /// Every field is named, so that a new one cannot be forgotten here.
    pub(super) fn only_adds(&self) -> bool {
        let Self {
            added: _,
            updated,
            inherited_contents,
            contents,
            uploads,
            forgotten,
            branches,
            anchor,
            samples,
            thin_samples_before_s,
        } = self;
        updated.is_empty()
            && inherited_contents.is_empty()
            && contents.is_empty()
            && uploads.is_empty()
            && forgotten.is_empty()
            && branches.is_empty()
            && anchor.is_none()
            && samples.is_empty()
            && thin_samples_before_s.is_none()
    }
}

/// What happens to the bytes of files, in this order.
#[derive(Clone, Debug, Default)]
pub struct UploadChanges {
    pub pieces: Vec<Piece>,
    /// Each upload with the time until which it is kept, or with none if a file has it now.
    pub kept_until_us: Vec<(u64, Option<u64>)>,
    /// Those to delete some pieces of, if no file has them.
    pub swept: Vec<u64>,
}

impl UploadChanges {
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty() && self.kept_until_us.is_empty() && self.swept.is_empty()
    }
}

#[derive(Clone, Debug)]
pub struct Piece {
    pub upload: u64,
    pub number: u32,
    pub bytes: Vec<u8>,
}

/// Bytes that no file on air has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LooseUpload {
    pub upload: u64,
    pub kept_until_us: u64,
    pub bytes: u64,
    /// It is an old version of a file, and not an upload that is under way or broken.
    pub is_version: bool,
}

/// What a reader knows already.
#[derive(Clone, Copy, Debug, Default)]
pub struct Since {
    pub revision: u64,
    pub last_page: PageId,
    /// New pages that ended at or before this slot are of no interest.
    pub horizon: Slot,
}

/// Names the revisions from `first_revision` until the next such record. A restored database reaches
/// its lost revisions again, but under another name. The change feed calls that name `past`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HistoryBranch {
    pub first_revision: u64,
    pub name: u64,
}

/// The slot clock minus the machine's uptime, which holds until the machine boots again.
#[derive(Clone, Debug, PartialEq)]
pub struct ClockAnchor {
    pub boot: String,
    pub offset_us: i64,
}

/// What a read of the store gives besides pages.
#[derive(Debug)]
pub struct Loaded {
    pub head: Head,
    /// Those that the reader does not know yet.
    pub branches: Vec<HistoryBranch>,
}
