//! Every limit on what clients, input files and received packets can ask for.
//! `docs/reference/limits.md` lists those that a user is likely to meet.

use std::time::Duration;

/// The longest name of a page, in bytes.
pub const NAME_BYTES: usize = 200;
/// The largest JSON metadata of one page, in bytes.
pub const METADATA_BYTES: usize = 4 * 1024;
/// The deepest nesting of arrays and objects in a page's JSON metadata.
pub const METADATA_DEPTH: usize = 64;
/// The longest media type, such as `text/plain`, in bytes.
pub const MEDIA_TYPE_BYTES: usize = 200;
/// The default of `max_page_size`, the largest content of a page, in bytes. With the longest name
/// and the header, such a page fits an Ethernet frame over IPv4 or IPv6.
pub const DEFAULT_PAGE_SIZE: usize = 1_200;
/// The highest value of `max_page_size`, the largest content of a page, in bytes. With the longest
/// name and the header, such a page fits the largest UDP datagram.
pub const PAGE_SIZE: usize = 65_000;

/// The default of `part_size`, the bytes of a file that go out in one slot. With its headers, such
/// a part fits an Ethernet frame over IPv4 or IPv6.
pub const DEFAULT_PART_SIZE: u16 = 1_400;
/// The allowed values of `part_size`, the bytes of a file that go out in one slot.
pub const PART_SIZES: std::ops::RangeInclusive<u16> = 128..=65_000;
/// The largest file in bytes: the highest value of `max_file_size`, and the most that a receiver
/// accepts.
pub const FILE_SIZE: u64 = 1 << 30;
/// The most files that a service can have on air, and that one plan or one FDT can list.
pub const FILES: usize = 100_000;
/// The largest HLS playlist of a film, in bytes.
pub const PLAYLIST_BYTES: u64 = 32 << 20;
/// The longest playing time of one segment in a film's playlist.
pub const SEGMENT_TIME: Duration = Duration::from_secs(24 * 3600);
/// The most strands (pages that carry a file's parts) that one file can have.
pub const STRANDS: usize = 256;
/// The most symbols of unfinished files that a receiver keeps track of.
pub const RECEIVED_SYMBOLS: usize = 3_000_000;
/// The most file paths that a receiver keeps track of.
pub const RECEIVED_PATHS: usize = 2 * FILES;
/// The most FLUTE objects (versions of files) that a receiver keeps track of.
pub const RECEIVED_OBJECTS: usize = 3 * FILES;
/// The most broadcasts that a receiver keeps track of. Each has its own roll, the list of its
/// files.
pub const RECEIVED_ROLLS: usize = 8;
/// The most page names that a receiver remembers.
pub const RECEIVED_PAGES: usize = 1_000_000;
/// The most bytes that a receiver with `--trust` keeps on disk of symbols that belong to no signed
/// file description yet.
pub const UNTRUSTED_BYTES: u64 = 2 * FILE_SIZE;
/// The largest FDT (FLUTE's file delivery table) that a receiver accepts, in bytes.
pub const FDT_BYTES: u64 = 8 << 20;
/// The most bytes that a receiver holds for all partly received FDTs together.
pub const PARTIAL_FDT_BYTES: usize = 64 << 20;
/// The most file uploads that a server handles at once.
pub const CONCURRENT_UPLOADS: usize = 16;
/// The most files that one batch request can put and remove.
pub const BATCH_FILES: usize = 1_000;
/// The largest request body of a batch of files, in bytes.
pub const FILE_BATCH_BODY_BYTES: usize = 8 * 1024 * 1024;
/// How many small files a transmitter downloads at once, so that their round trips overlap.
pub const SMALL_DOWNLOADS: usize = 128;
/// The most file downloads that a server handles at once.
pub const CONCURRENT_DOWNLOADS: usize = 256;
/// How long an upload may go without storing anything before the server may discard it.
pub const UPLOAD_TIME: Duration = Duration::from_secs(300);

/// The default of `max_pages`, the most live pages that a service holds.
pub const DEFAULT_PAGES: u64 = 20_000_000;
/// The most retired pages that a server keeps in memory, on top of the part of `max_pages` that
/// live pages leave unused.
pub const RETIRED_PAGES: u64 = 1_000_000;
/// The most channels that a schedule can have: the default and the highest value of `max_channels`.
pub const CHANNELS: u32 = 1_000_000;
/// The most pages in one batch request, or in one list to apply.
pub const BATCH_PAGES: usize = 100_000;
/// The most pages that `/v1/capacity` counts as fitting.
pub const COUNTED_FITS: u32 = 10_000;
/// The most lines of a server's log that may wait to be written.
pub const QUEUED_LOG_LINES: usize = 16_384;
/// How many names an entry of the audit log keeps.
pub const AUDIT_NAMES: usize = 20;
/// The most entries of the audit log that one request looks at.
pub const AUDIT_SEARCH_ENTRIES: u64 = 100_000;
/// The most entries in one answer from the audit log.
pub const AUDIT_LIST: usize = 1_000;
/// The most pages that one round of compaction replaces.
pub const COMPACTED_PAGES: usize = 100_000;
/// The most pages in a page file or a plan on the command line, after each row's `count` is
/// expanded.
pub const PAGE_FILE_PAGES: u64 = 10_000_000;
/// The largest page file (a list of pages) that the command line reads, in bytes.
pub const PAGE_FILE_BYTES: u64 = 512 * 1024 * 1024;
/// The most columns in a row of a page file, which is also the most that a spreadsheet has. The
/// limit bounds the memory that one row can take.
pub const COLUMNS: usize = 16_384;
/// The most keys in one page's object in a JSON page file. The limit bounds the memory that one
/// page can take.
pub const KEYS: usize = 1_000;
/// How many non-blank lines at the top of a page file are searched for the table's header.
pub const TITLE_LINES: usize = 100;
/// The largest file of settings, tokens or certificates, in bytes.
pub const SMALL_FILE_BYTES: u64 = 1024 * 1024;
/// The largest size of an `.xlsx` or `.ods` workbook once it is unpacked, in bytes.
pub const WORKBOOK_BYTES: u64 = 64 * 1024 * 1024;
/// The most pages in one plan that the server computes, and also in all the plans that it computes
/// at once.
pub const PLAN_PAGES: u64 = 2_000_000;
/// The most algorithms that one plan request can compare.
pub const PLAN_ALGORITHMS: usize = 16;

/// The largest body of an ordinary JSON request, in bytes.
pub const BODY_BYTES: usize = 64 * 1024;
/// The largest request body of a batch, a list or a plan, in bytes.
pub const BULK_BODY_BYTES: usize = 64 * 1024 * 1024;
/// The largest size of all the headers of one HTTP request, in bytes.
pub const HEADER_BYTES: usize = 32 * 1024;
/// How long a client may take to send a request's headers, and also how long a connection may stay
/// idle between requests.
pub const HEADER_TIME: Duration = Duration::from_secs(15);
/// How long a client may take to send a request's body, or the next piece of an upload.
pub const BODY_TIME: Duration = Duration::from_secs(30);
/// How long a client may leave a response unread before its connection is closed.
pub const SEND_TIME: Duration = Duration::from_secs(30);

/// The most bytes of long responses that may wait for clients to read them, over all connections
/// together.
pub const UNREAD_BYTES: usize = 128 * 1024 * 1024;

/// The default of `max_connections`, the most connections that a server keeps open.
pub const DEFAULT_CONNECTIONS: usize = 10_000;
/// The default of `max_streams`, the most streams and `wait=true` requests, counted together, that
/// a server keeps open.
pub const DEFAULT_STREAMS: usize = 4_000;
/// The highest value of `threads`, the number of threads that answer requests.
pub const THREADS: usize = 1_024;
/// The most write requests that may wait in the writer's queue.
pub const QUEUED_WRITES: usize = 4_096;
/// The most batches, lists to apply and compactions that a server handles at once.
pub const CONCURRENT_BATCHES: usize = 4;
/// The most plan requests that a server handles at once.
pub const CONCURRENT_PLANS: usize = 2;
/// The most long responses that a server builds at once. They are built off the request threads.
pub const CONCURRENT_LONG_READS: usize = 2;

/// How many items a listing route returns if the request gives no `limit` or `count`.
pub const DEFAULT_LIST: usize = 100;
/// The most items that one response of a listing route returns: the highest `limit` or `count`.
pub const LIST: usize = 10_000;
/// A response that lists pages ends early, with a cursor, once it holds this many bytes of
/// metadata.
pub const LIST_METADATA_BYTES: usize = 4 * 1024 * 1024;
/// The most pages that one request to list pages or changes examines before it returns a cursor.
pub const SEARCH_PAGES: usize = 100_000;
/// The longest repeating cycle of a channel, in slots, that the server lays out slot by slot.
pub const CYCLE_SLOTS: u64 = 4_096;
/// The largest integer that every JSON reader keeps exact. Slot numbers do not go beyond it.
pub const JSON_INTEGER: u64 = 1 << 53;
/// The highest `depth` that a request for a channel's tree can give.
pub const TREE_DEPTH: u32 = 32;
/// The most nodes in one response that shows a channel's tree.
pub const TREE_NODES: usize = 1_000;
/// The most children listed under one node in a response that shows a channel's tree.
pub const TREE_CHILDREN: usize = 64;
/// The most channels that are reported one by one, in the metrics and in the list of transmitters.
pub const METRIC_CHANNELS: u32 = 1_000;
/// The most time steps into which a response divides the service's history.
pub const HISTORY_POINTS: u64 = 500;

/// How many page updates the change feed remembers, and separately how many revisions that added
/// pages.
pub const JOURNAL_MARKS: usize = 200_000;
/// A response of the change feed, or a list of pages with their contents, ends early once it holds
/// this many bytes of content.
pub const FEED_CONTENT_BYTES: usize = 2 * 1024 * 1024;
/// An answer with slots gets no more contents once it holds this many bytes of them, in Base64.
pub const SLOTS_CONTENT_BYTES: usize = 16 * 1024 * 1024;
/// The most memory that the cache of contents for polling transmitters takes.
pub const CONTENT_CACHE_BYTES: u64 = 64 * 1024 * 1024;
/// The largest file, in bytes, whose content the change feed can include with the file's strand.
pub const FEED_FILE_BYTES: u64 = 16 * 1024;
/// The most responses with contents that a server builds at once: those of the change feed, and
/// lists of pages with their contents.
pub const CONCURRENT_FEED_PARTS: usize = 4;
/// The most ranges in a list of channels such as `1-4,7`.
pub const CHANNEL_RANGES: usize = 1_000;
/// The most transmitters that a server lists. Past this, the one that has been silent longest is
/// dropped.
pub const TRANSMITTERS: usize = 1_000;
/// How long a server keeps listing a transmitter that has fallen silent.
pub const TRANSMITTER_TIME: Duration = Duration::from_secs(3_600);

/// The highest value of `lead`, the setting for how far ahead of the clock slots are final.
pub const LEAD: Duration = Duration::from_secs(24 * 3600);
/// The longest that a server holds a request that waits for a slot or for changes.
pub const SLOT_WAIT: Duration = Duration::from_secs(30);
/// A request that waits for changes no longer than this does not count against `max_streams`.
pub const SHORT_WAIT: Duration = Duration::from_secs(1);
/// How long a request waits for this server to catch up with the revision in its
/// `Lacecast-Revision` header.
pub const REVISION_WAIT: Duration = Duration::from_secs(3);
/// How long after a slot has passed a client can still ask what was in it.
pub const PAST: Duration = Duration::from_secs(600);
/// On shutdown, how long the server waits for accepted writes to commit.
pub const LAST_WRITES_TIME: Duration = Duration::from_secs(20);
/// On shutdown, how long the server waits for requests other than writes to finish, and for the
/// store to close.
pub const SHUTDOWN_TIME: Duration = Duration::from_secs(3);
