//! Every bound on what the outside can ask for. `docs/limits.md` lists them for users.

use std::time::Duration;

pub const NAME_BYTES: usize = 200;
pub const METADATA_BYTES: usize = 4 * 1024;
pub const METADATA_DEPTH: usize = 64;
pub const MEDIA_TYPE_BYTES: usize = 200;
/// With the longest name and the header, this fits an Ethernet frame over IPv4 or IPv6.
pub const DEFAULT_PAGE_SIZE: usize = 1_200;
/// With the longest name and the header, this fits the largest UDP datagram.
pub const PAGE_SIZE: usize = 65_000;

/// With its headers, a part of a file fits an Ethernet frame over IPv4 or IPv6.
pub const DEFAULT_PART_SIZE: u16 = 1_400;
pub const PART_SIZES: std::ops::RangeInclusive<u16> = 128..=65_000;
/// The most that `max_file_size` can be, and that a receiver takes.
pub const FILE_SIZE: u64 = 1 << 30;
pub const FILES: usize = 100_000;
/// A film's playlist, and one of its segments.
pub const PLAYLIST_BYTES: u64 = 32 << 20;
pub const SEGMENT_TIME: Duration = Duration::from_secs(24 * 3600);
/// Strands of one file.
pub const STRANDS: usize = 256;
/// What a receiver keeps track of: symbols of unfinished files, paths, their versions, rolls, and names of pages.
pub const RECEIVED_SYMBOLS: usize = 3_000_000;
pub const RECEIVED_PATHS: usize = 2 * FILES;
pub const RECEIVED_OBJECTS: usize = 3 * FILES;
pub const RECEIVED_ROLLS: usize = 8;
pub const RECEIVED_PAGES: usize = 1_000_000;
/// What a receiver that has `--trust` keeps on disk of symbols that no signed description has claimed.
pub const UNTRUSTED_BYTES: u64 = 2 * FILE_SIZE;
/// One FDT that a receiver takes, and all those that are partly there.
pub const FDT_BYTES: u64 = 8 << 20;
pub const PARTIAL_FDT_BYTES: usize = 64 << 20;
pub const CONCURRENT_UPLOADS: usize = 16;
pub const CONCURRENT_DOWNLOADS: usize = 256;
/// An upload that has stored nothing for this long may be cleared away.
pub const UPLOAD_TIME: Duration = Duration::from_secs(300);

pub const DEFAULT_PAGES: u64 = 20_000_000;
/// Retired pages in memory, beyond the room that live pages leave.
pub const RETIRED_PAGES: u64 = 1_000_000;
pub const CHANNELS: u32 = 1_000_000;
pub const BATCH_PAGES: usize = 100_000;
/// Pages that one round of compaction replaces.
pub const COMPACTED_PAGES: usize = 100_000;
/// Pages in a file or a plan on the command line, after `count` is applied.
pub const PAGE_FILE_PAGES: u64 = 10_000_000;
pub const PAGE_FILE_BYTES: u64 = 512 * 1024 * 1024;
/// The most columns that a spreadsheet has. It bounds the memory that one row can take.
pub const COLUMNS: usize = 16_384;
/// Likewise, the keys of one page in JSON.
pub const KEYS: usize = 1_000;
/// How many lines that are not blank may stand above a header.
pub const TITLE_LINES: usize = 100;
/// A file of settings, tokens or certificates.
pub const SMALL_FILE_BYTES: u64 = 1024 * 1024;
/// A workbook, unpacked.
pub const WORKBOOK_BYTES: u64 = 64 * 1024 * 1024;
/// Pages in a plan that the server computes, and in all that it computes at once.
pub const PLAN_PAGES: u64 = 2_000_000;
pub const PLAN_ALGORITHMS: usize = 16;

pub const BODY_BYTES: usize = 64 * 1024;
/// The body of a batch or a plan.
pub const BULK_BODY_BYTES: usize = 64 * 1024 * 1024;
pub const HEADER_BYTES: usize = 32 * 1024;
/// Also how long a connection may stay idle.
pub const HEADER_TIME: Duration = Duration::from_secs(15);
pub const BODY_TIME: Duration = Duration::from_secs(30);
/// How long a client may leave an answer unread.
pub const SEND_TIME: Duration = Duration::from_secs(30);

/// Long answers that wait to be read, all together.
pub const UNREAD_BYTES: usize = 128 * 1024 * 1024;

pub const DEFAULT_CONNECTIONS: usize = 10_000;
/// Streams and `wait=true` requests together.
pub const DEFAULT_STREAMS: usize = 4_000;
/// The most that can be asked for to answer requests.
pub const THREADS: usize = 1_024;
pub const QUEUED_WRITES: usize = 4_096;
pub const CONCURRENT_BATCHES: usize = 4;
pub const CONCURRENT_PLANS: usize = 2;
/// Answers that are long enough to be built off the request threads.
pub const CONCURRENT_LONG_READS: usize = 2;

pub const DEFAULT_LIST: usize = 100;
pub const LIST: usize = 10_000;
/// A list of pages ends early, with a cursor, once it holds this much metadata.
pub const LIST_METADATA_BYTES: usize = 4 * 1024 * 1024;
/// Pages that one request of a search looks at before it hands back a cursor.
pub const SEARCH_PAGES: usize = 100_000;
pub const CYCLE_SLOTS: u64 = 4_096;
/// The largest integer that every JSON reader keeps exact.
pub const JSON_INTEGER: u64 = 1 << 53;
pub const TREE_DEPTH: u32 = 32;
pub const TREE_NODES: usize = 1_000;
pub const TREE_CHILDREN: usize = 64;
pub const METRIC_CHANNELS: u32 = 1_000;
pub const HISTORY_POINTS: u64 = 500;

/// How many updates the change feed remembers, and how many revisions that added pages.
pub const JOURNAL_MARKS: usize = 200_000;
/// A part of the change feed ends early once it holds this much content.
pub const FEED_CONTENT_BYTES: usize = 2 * 1024 * 1024;
/// A file of up to this size can come with its strand in the change feed.
pub const FEED_FILE_BYTES: u64 = 16 * 1024;
pub const CONCURRENT_FEED_PARTS: usize = 4;
/// Ranges in a list of channels.
pub const CHANNEL_RANGES: usize = 1_000;
pub const TRANSMITTERS: usize = 1_000;
/// How long a transmitter that has fallen silent stays listed.
pub const TRANSMITTER_TIME: Duration = Duration::from_secs(3_600);

pub const LEAD: Duration = Duration::from_secs(24 * 3600);
pub const SLOT_WAIT: Duration = Duration::from_secs(30);
/// A wait for changes that is no longer does not count among the streams.
pub const SHORT_WAIT: Duration = Duration::from_secs(1);
pub const REVISION_WAIT: Duration = Duration::from_secs(3);
/// How long a slot stays answerable.
pub const PAST: Duration = Duration::from_secs(600);
/// On shutdown, how long accepted writes get to commit.
pub const LAST_WRITES_TIME: Duration = Duration::from_secs(20);
/// And how long other requests get.
pub const SHUTDOWN_TIME: Duration = Duration::from_secs(3);
