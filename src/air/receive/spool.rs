//! The spool, where symbols wait on disk until their file is whole.
//!
//! The spool is one file, allocated in pages of 4 KiB, which have nothing to do with the pages of a
//! schedule. Each block of each object has a stream of such pages, whose space goes back to the
//! disk as soon as the block has been read.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::air::flute::ObjectId;

/// The size of the units in which the spool file is allocated.
const PAGE_BYTES: usize = 4_096;
/// A stream's write buffer is flushed to the spool file once it holds this many bytes.
const TAIL_BYTES: usize = 128 << 10;
/// Once the write buffers of all streams hold this many bytes together, each new symbol flushes its
/// stream.
const ALL_TAILS_BYTES: usize = 32 << 20;
/// The size of the header before each stored symbol: a checksum, the symbol's id and its length.
const HEADER_BYTES: usize = 4 + 4 + 2;

/// The one file on disk in which the symbols of all unfinished files wait. Each [`SymbolStream`]
/// takes space from it, and gives the space back when dropped.
pub struct Spool {
    pages: Mutex<SpoolFile>,
    /// The bytes in the write buffers of all streams together.
    tails_bytes: AtomicUsize,
}

/// The spool's file, with the allocator of its pages of `PAGE_BYTES` each.
struct SpoolFile {
    file: File,
    /// How many pages the file has, free ones included.
    count: u32,
    free: BTreeSet<u32>,
    /// True once the run is ending. No page is freed after that, so that the next run finds the
    /// streams.
    is_preserved: bool,
}

/// Where a stream's bytes are in the spool file: its pages in order, and its length. It is saved
/// for the next run.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Extent {
    pages: Vec<u32>,
    bytes: usize,
}

/// Returns the offset and the length, in bytes, of each run of consecutive pages.
fn runs(pages: &[u32]) -> impl Iterator<Item = (u64, usize)> {
    let runs = pages.chunk_by(|a, b| a.checked_add(1) == Some(*b));
    runs.map(|run| {
        (
            u64::from(run[0]) * PAGE_BYTES as u64,
            run.len() * PAGE_BYTES,
        )
    })
}

impl SpoolFile {
    /// Allocates a page, growing the file if none is free, and returns its number.
    fn take(&mut self) -> io::Result<u32> {
        if let Some(page) = self.free.pop_first() {
            return Ok(page);
        }
        self.count = self
            .count
            .checked_add(1)
            .ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(self.count - 1)
    }

    /// Frees pages, and gives their space back to the file system where it can.
    fn release(&mut self, pages: &[u32]) {
        if pages.is_empty() || self.is_preserved {
            return;
        }
        self.free.extend(pages);
        #[cfg(target_os = "linux")]
        for (offset, length) in runs(pages) {
            use rustix::fs::{FallocateFlags as Flags, fallocate};
            fallocate(
                &self.file,
                Flags::PUNCH_HOLE | Flags::KEEP_SIZE,
                offset,
                length as u64,
            )
            .ok();
        }
        let before = self.count;
        while self.count > 0 && self.free.remove(&(self.count - 1)) {
            self.count -= 1;
        }
        if self.count < before {
            self.file
                .set_len(u64::from(self.count) * PAGE_BYTES as u64)
                .ok();
        }
    }
}

impl Spool {
    /// Opens a spool on a file. Whatever an earlier run has left there counts as free, so restore
    /// its streams before the first write.
    pub fn new(file: File) -> io::Result<Arc<Self>> {
        let count = file.metadata()?.len().div_ceil(PAGE_BYTES as u64);
        let count = u32::try_from(count).map_err(io::Error::other)?;
        let pages = SpoolFile {
            file,
            count,
            free: (0..count).collect(),
            is_preserved: false,
        };
        Ok(Arc::new(Self {
            pages: Mutex::new(pages),
            tails_bytes: AtomicUsize::new(0),
        }))
    }

    /// Gives the file system back the space of the pages that no restored stream has claimed.
    pub fn trim(&self) {
        let mut pages = self.pages.lock();
        let free: Vec<u32> = pages.free.iter().copied().collect();
        pages.release(&free);
    }

    /// Returns the most disk space, in bytes, that storing a symbol of this length adds. `is_first`
    /// is true for the first symbol of a stream.
    pub fn growth(length: usize, is_first: bool) -> u64 {
        (HEADER_BYTES + length + PAGE_BYTES * usize::from(is_first)) as u64
    }

    /// Returns the free space that the spool's disk will have once all write buffers are flushed.
    /// `u64::MAX` if the system does not tell.
    pub fn free_bytes(&self) -> u64 {
        #[cfg(unix)]
        if let Ok(disk) = rustix::fs::fstatvfs(&self.pages.lock().file) {
            let free = disk.f_bavail.saturating_mul(disk.f_frsize);
            return free.saturating_sub(self.tails_bytes.load(Relaxed) as u64);
        }
        u64::MAX
    }

    /// Stops freeing space when streams are dropped, so that their symbols stay on disk for the
    /// next run.
    pub fn preserve(&self) {
        self.pages.lock().is_preserved = true;
    }

    /// Returns the bytes that all streams take, on disk and in their write buffers.
    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        let pages = self.pages.lock();
        (pages.count as usize - pages.free.len()) * PAGE_BYTES + self.tails_bytes.load(Relaxed)
    }
}

/// The stored symbols of one block of an object, in the order that they came. Dropping the stream
/// frees its space in the spool.
pub struct SymbolStream {
    spool: Arc<Spool>,
    /// The initial value of each symbol's checksum. It depends on the object and the block, so that
    /// another stream's symbols in a reused page never pass for this stream's.
    seed: u32,
    stored: Extent,
    /// The write buffer: the latest symbols, which are not in the spool file yet.
    tail: Vec<u8>,
}

impl SymbolStream {
    pub fn new(spool: &Arc<Spool>, object: ObjectId, block: u32) -> Self {
        let names = [object.tsi, object.toi, block.into()].map(u64::to_be_bytes);
        Self {
            spool: spool.clone(),
            seed: crc32fast::hash(names.as_flattened()),
            stored: Extent::default(),
            tail: Vec::new(),
        }
    }

    /// Takes over the symbols that an earlier run has stored at `extent`, up to the first damaged
    /// one. Calls `found` with the id and the length of each.
    pub fn restore(&mut self, extent: &Extent, mut found: impl FnMut(u32, usize)) {
        let mut pages = self.spool.pages.lock();
        let ours = extent
            .pages
            .iter()
            .take_while(|page| pages.free.remove(page));
        self.stored.pages = ours.copied().collect();
        drop(pages);
        self.stored.bytes = extent.bytes.min(self.stored.pages.len() * PAGE_BYTES);
        let bytes = self.read().unwrap_or_default();
        let mut sound = 0;
        for (id, symbol) in self.symbols(&bytes) {
            found(id, symbol.len());
            sound += HEADER_BYTES + symbol.len();
        }
        self.stored.bytes = sound;
    }

    /// Returns a new, empty stream for the same block.
    pub fn sibling(&self) -> Self {
        Self {
            spool: self.spool.clone(),
            seed: self.seed,
            stored: Extent::default(),
            tail: Vec::new(),
        }
    }

    fn checksum(&self, record: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.seed);
        hasher.update(record);
        hasher.finalize().to_be_bytes()
    }

    /// Appends a symbol, and flushes if the write buffers are full. The symbol must be under 64
    /// KiB, as any datagram is.
    pub fn push(&mut self, id: u32, symbol: &[u8]) -> io::Result<()> {
        let start = self.tail.len();
        self.tail.reserve(HEADER_BYTES + symbol.len());
        self.tail.extend([0; 4]);
        self.tail.extend(id.to_be_bytes());
        self.tail.extend((symbol.len() as u16).to_be_bytes());
        self.tail.extend_from_slice(symbol);
        let checksum = self.checksum(&self.tail[start + 4..]);
        self.tail[start..start + 4].copy_from_slice(&checksum);
        let added = self.tail.len() - start;
        let all_tails = self.spool.tails_bytes.fetch_add(added, Relaxed);
        if self.tail.len() >= TAIL_BYTES || all_tails >= ALL_TAILS_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Writes the buffered symbols to the spool file, and returns where the whole stream is.
    pub fn flush(&mut self) -> io::Result<&Extent> {
        if self.tail.is_empty() {
            return Ok(&self.stored);
        }
        let mut pages = self.spool.pages.lock();
        let end = self.stored.bytes + self.tail.len();
        while self.stored.pages.len() * PAGE_BYTES < end {
            self.stored.pages.push(pages.take()?);
        }
        let mut rest = &self.tail[..];
        let mut taken = self.stored.bytes % PAGE_BYTES;
        for (offset, length) in runs(&self.stored.pages[self.stored.bytes / PAGE_BYTES..]) {
            let (bytes, later) = rest.split_at(rest.len().min(length - taken));
            pages.file.seek(SeekFrom::Start(offset + taken as u64))?;
            pages.file.write_all(bytes)?;
            (rest, taken) = (later, 0);
        }
        self.spool.tails_bytes.fetch_sub(self.tail.len(), Relaxed);
        (self.stored.bytes, self.tail) = (end, Vec::new());
        Ok(&self.stored)
    }

    /// Reads the whole stream, buffered symbols included. Pass the result to `symbols` to parse it.
    pub fn read(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.stored.bytes + self.tail.len());
        for (offset, length) in runs(&self.stored.pages) {
            let file = &mut self.spool.pages.lock().file;
            file.seek(SeekFrom::Start(offset))?;
            let length = length.min(self.stored.bytes - bytes.len());
            file.take(length as u64).read_to_end(&mut bytes)?;
        }
        bytes.extend_from_slice(&self.tail);
        Ok(bytes)
    }

    /// Parses the bytes from `read` into symbols with their ids, up to the first that is damaged.
    pub fn symbols<'a>(&self, mut bytes: &'a [u8]) -> impl Iterator<Item = (u32, &'a [u8])> {
        std::iter::from_fn(move || {
            let (checksum, rest) = bytes.split_first_chunk::<4>()?;
            let [a, b, c, d, high, low] = *rest.first_chunk()?;
            let length = usize::from(u16::from_be_bytes([high, low]));
            let (record, later) = rest.split_at_checked(6 + length)?;
            bytes = later;
            (self.checksum(record) == *checksum)
                .then(|| (u32::from_be_bytes([a, b, c, d]), &record[6..]))
        })
    }
}

impl Drop for SymbolStream {
    fn drop(&mut self) {
        self.spool.tails_bytes.fetch_sub(self.tail.len(), Relaxed);
        self.spool.pages.lock().release(&self.stored.pages);
    }
}
