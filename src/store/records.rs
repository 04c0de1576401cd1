//! The data that a store is given to write, and that its reads return.

use compact_str::{CompactString, ToCompactString};

use super::audit_entry::AuditEntry;
use crate::file::{FilePath, PIECE_BYTES};
use crate::limits;
use crate::page::{Content, Page};
use crate::schedule::{PageId, Placement, Slot, Zone};
use crate::units::SlotDuration;

/// The rough size of a stored page, not counting its name and metadata.
const ROW_BYTES: usize = 64;

/// The one stored row of service-wide state: the settings, the counters and the finality mark.
/// Every commit replaces it.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    /// When slot 0 starts, in microseconds of Unix time.
    pub epoch_us: i64,
    pub slot_duration: SlotDuration,
    /// The name of the policy that places new pages.
    pub policy: String,
    /// How many bytes of a file one slot carries.
    pub part_size: u16,
    /// The number of changes committed so far.
    pub revision: u64,
    /// The highest page id given out so far, or 0 if there is none.
    pub last_page: PageId,
    /// How many channels exist, empty or not. They are numbered from 1.
    pub channels: u32,
    /// `true` once any page has been retired.
    pub any_retired: bool,
    /// `true` once a page has had a rule, or a leaf that its policy would not have chosen.
    pub is_off_policy: bool,
    /// `true` once a transmitter has been heard. A database that was migrated to schema 4 is
    /// assumed to have had one.
    pub any_transmitter: bool,
    /// The XOR of the digests of all pages that hold a leaf. A server compares it with its own to
    /// detect that the database's history has diverged, as after a restore.
    pub digest: u64,
    /// The upper bound of finality: no server has called a later slot final. After a crash, changes
    /// take effect beyond it.
    pub final_mark: Slot,
    /// The slot clock at the last commit, in microseconds since the epoch.
    pub clock_us: u64,
    /// The channel limit of the server that committed last. `None` if it had no limit.
    pub max_channels: Option<u32>,
    pub forgotten: Forgotten,
    /// The random id that tells this service's files on air from another service's. `None` until
    /// the first file.
    pub broadcast: Option<u32>,
}

/// A summary of the retired pages whose rows have been deleted from the database.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Forgotten {
    /// How many retired pages have been deleted.
    pub pages: u64,
    /// The latest end slot among the deleted pages.
    pub slot: Slot,
}

/// A page as it is stored: its record, and the path from the root of its channel's tree to its
/// leaf. The paths let a server rebuild the forest without asking a policy.
#[derive(Clone, Debug, PartialEq)]
pub struct PageRow {
    pub page: Page,
    /// The kind of tree that the page's leaf is in.
    pub zone: Zone,
    /// The number of children of each node from the root to the page's leaf, as text such as
    /// `3*2^4`.
    pub splits: CompactString,
    /// The revision that last updated the page. `None` if the page is as it was added.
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

    /// Rebuilds the page's placement from the stored splits. Fails if they cannot be parsed, or do
    /// not multiply to the page's period.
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

/// The schedule's usage at one moment, stored for the history chart.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct UsageSample {
    /// When the sample was taken, in seconds of Unix time.
    pub at_s: i64,
    pub pages: u64,
    /// How many channels were in use.
    pub channels: u32,
    /// The fewest channels that any schedule could have used: the load, rounded up.
    pub min_channels: u32,
    /// The sum of 1/window over all pages.
    pub load: f64,
}

/// A batch of inserts, updates and deletions to write in one transaction. The [`Head`] is passed
/// separately.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// The new pages. A file's record is stored along with its first strand.
    pub added: Vec<PageRow>,
    /// The new state of each changed page, with the revision that changed it. If a page is listed
    /// twice, its last entry wins.
    pub updated: Vec<(Page, u64)>,
    /// Pairs of a new page and the page whose content it gets a copy of. The copy is of the content
    /// as stored before these changes.
    pub inherited_contents: Vec<(PageId, PageId)>,
    /// New contents for pages. A page's last entry wins, also over an inherited content.
    pub contents: Vec<(PageId, Content)>,
    pub uploads: UploadChanges,
    /// Retired pages to delete, with their contents and their files' records.
    pub forgotten: Vec<PageId>,
    /// An entry for each request that changed the schedule.
    pub audit: Vec<AuditEntry>,
    /// If set, the audit log's entries through this revision are deleted.
    pub prune_audit_through: Option<u64>,
    /// The history branches that start with these changes.
    pub branches: Vec<HistoryBranch>,
    /// A clock anchor to replace the stored one. `None` leaves that as it is.
    pub anchor: Option<ClockAnchor>,
    /// New usage samples. One for a second that already has a sample is ignored.
    pub samples: Vec<UsageSample>,
    /// If set, the samples before this Unix time, in seconds, are thinned to one per hour.
    pub thin_samples_before_s: Option<i64>,
}

/// A point that [`Changes`] can be rolled back to. It holds the lengths of the lists and not
/// copies, because the changes of a whole group of requests are too many to copy.
pub struct Savepoint {
    lengths: [usize; 12],
    prune_audit_through: Option<u64>,
    anchor: Option<ClockAnchor>,
    thin_samples_before_s: Option<i64>,
}

impl Changes {
    /// Marks the current state of the changes, so that `roll_back` can return to it. Changes
    /// nothing.
    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint {
            lengths: self.truncate([usize::MAX; 12]),
            prune_audit_through: self.prune_audit_through,
            anchor: self.anchor.clone(),
            thin_samples_before_s: self.thin_samples_before_s,
        }
    }

    /// Drops all that has been added since the savepoint.
    pub fn roll_back(&mut self, savepoint: Savepoint) {
        self.truncate(savepoint.lengths);
        self.prune_audit_through = savepoint.prune_audit_through;
        self.anchor = savepoint.anchor;
        self.thin_samples_before_s = savepoint.thin_samples_before_s;
    }

    /// Cuts each list to at most its given length, and returns the lengths. Every field is named,
    /// so that a new list does not compile until it can be rolled back.
    fn truncate(&mut self, most: [usize; 12]) -> [usize; 12] {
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
                    reservations,
                },
            forgotten,
            branches,
            samples,
            audit,
            prune_audit_through: _,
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
            cut(audit, most[10]),
            cut(reservations, most[11]),
        ]
    }

    /// Estimates how many bytes these changes add to a database. An inherited content counts as the
    /// default page size, because its size is not known here. The audit log does not count, so that
    /// a retirement is never refused for lack of room.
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

    /// How many rows of pages, contents and the audit log the changes write or delete.
    pub(super) fn row_count(&self) -> u64 {
        let pages = self.added.len() + self.updated.len() + self.forgotten.len();
        (pages + self.inherited_contents.len() + self.contents.len() + self.audit.len()) as u64
    }

    /// Returns `true` if the changes delete pages, pieces of uploads or audit entries, and so leave
    /// free space in the database.
    pub(super) fn frees_space(&self) -> bool {
        !self.uploads.swept.is_empty()
            || !self.forgotten.is_empty()
            || self.prune_audit_through.is_some()
    }

    /// Returns `true` if the changes do nothing except add pages and audit entries. Every field is
    /// named, so that a new one cannot be overlooked here.
    pub(super) fn only_adds(&self) -> bool {
        let Self {
            added: _,
            audit: _,
            prune_audit_through,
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
            && prune_audit_through.is_none()
            && branches.is_empty()
            && anchor.is_none()
            && samples.is_empty()
            && thin_samples_before_s.is_none()
    }
}

/// Changes to the stored bytes of files. The fields are applied in the order in which they are
/// declared.
#[derive(Clone, Debug, Default)]
pub struct UploadChanges {
    /// The new pieces to store.
    pub pieces: Vec<Piece>,
    /// Pairs of an upload and the time on the slot clock, in microseconds, after which it may be
    /// deleted. `None` means that a file on air now uses the upload, so it does not expire.
    pub kept_until_us: Vec<(u64, Option<u64>)>,
    /// Uploads to delete pieces of: each entry deletes up to `PIECES_PER_SWEEP` of them. An upload
    /// that a file on air uses is left alone.
    pub swept: Vec<u64>,
    /// Pairs of an upload and its new reservation. `None` ends the reservation.
    pub reservations: Vec<(u64, Option<Reservation>)>,
}

/// The bytes that an upload under way holds against the limits of its path's providers.
#[derive(Clone, Debug)]
pub struct Reservation {
    pub path: FilePath,
    pub bytes: u64,
    /// When the reservation lapses unless it is renewed, in microseconds on the slot clock.
    pub until_us: u64,
}

impl UploadChanges {
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
            && self.kept_until_us.is_empty()
            && self.swept.is_empty()
            && self.reservations.is_empty()
    }
}

/// One stored chunk, of up to 256 KiB, of an uploaded file's bytes.
#[derive(Clone, Debug)]
pub struct Piece {
    /// The id of the upload that the piece belongs to.
    pub upload: u64,
    /// The piece's position in its upload. The original bytes count from 0, and a gzip copy from
    /// `FIRST_PACKED_PIECE`.
    pub number: u32,
    pub bytes: Vec<u8>,
}

impl Piece {
    /// Cuts `bytes` into pieces of an upload, which are numbered from `first`.
    pub fn cut(upload: u64, first: u32, bytes: &[u8]) -> impl Iterator<Item = Self> {
        let numbered = (first..).zip(bytes.chunks(PIECE_BYTES));
        numbered.map(move |(number, bytes)| Self {
            upload,
            number,
            bytes: bytes.into(),
        })
    }
}

/// An upload whose stored bytes no file on air uses: it is in progress, abandoned, or an old
/// version. The sweeper deletes it once it expires.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LooseUpload {
    /// The upload's id.
    pub upload: u64,
    /// When the upload may be deleted, in microseconds on the slot clock.
    pub kept_until_us: u64,
    /// The total size of the upload's remaining pieces.
    pub bytes: u64,
    /// `true` for an old version of a file, and `false` for an upload that is in progress or
    /// abandoned.
    pub is_version: bool,
}

/// How much of the database a caller of `Store::read` already has, so that only newer data is read.
/// The default reads everything.
#[derive(Clone, Copy, Debug, Default)]
pub struct Since {
    /// The last revision that the caller has.
    pub revision: u64,
    /// The highest page id that the caller has. Pages with higher ids are new to it.
    pub last_page: PageId,
    /// New pages that ended at or before this slot are skipped, unless they still hold their leaf.
    pub horizon: Slot,
}

/// A random name for the revisions from `first_revision` until the next branch. A restored database
/// reaches its lost revision numbers again, but under another name, so clients can detect the
/// restore. The change feed calls that name `past`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HistoryBranch {
    pub first_revision: u64,
    pub name: u64,
}

/// Ties the slot clock to the machine's uptime, so that a restarted server need not trust the wall
/// clock. It is valid until the machine boots again.
#[derive(Clone, Debug, PartialEq)]
pub struct ClockAnchor {
    /// The kernel's id of the boot in which the offset was measured.
    pub boot: String,
    /// The slot clock minus the machine's uptime, in microseconds.
    pub offset_us: i64,
}

/// The result of `Store::read`, apart from the pages, which go to its callback.
#[derive(Debug)]
pub struct ReadSummary {
    /// The head of the snapshot that was read.
    pub head: Head,
    /// The history branches that start after the revision that the caller already had.
    pub branches: Vec<HistoryBranch>,
    /// Every reservation, with the id of its upload.
    pub reservations: Vec<(u64, Reservation)>,
}
