//! Storing the bytes of a file as they arrive, a few pieces at a time.

use std::io::Write;
use std::mem;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sha2::{Digest, Sha256};

use super::background::background;
use super::draft::{self, Draft, FileChange, FinishedUpload, NewFile, UploadChunk};
use super::file_trial::{TrialFile, try_files};
use super::handle::Service;
use super::provider_check::authorize;
use super::queue::{Committed, Weight};
use super::rejection::Rejection;
use super::{journal, list_checks};
use crate::file::fit::UnplacedFile;
use crate::file::gzip::{self, Packer};
use crate::file::{Coding, FIRST_PACKED_PIECE, FilePath, PIECE_BYTES, Packed, Sums, SumsHasher};
use crate::providers::Permission;
use crate::store::Piece;
use crate::text::hex;

/// How many pieces of an upload go into one commit. Other writes wait for no more than that.
const PIECES_PER_COMMIT: usize = 4;
/// Once gzip has saved this many bytes of an upload, it is sure to make the whole file smaller. The
/// rest of the largest file grows by under 400 kB at worst, and under 500 kB of output is not yet
/// cut into pieces.
const SURE_SAVING_BYTES: u64 = 1 << 20;

/// A file whose bytes are arriving from a client.
///
/// Call [`Upload::start`], then [`Upload::write`] as bytes arrive, and then [`Upload::finish`] to
/// put the file on air. If the upload is dropped before that, the sweeper deletes what it has
/// stored.
pub struct Upload {
    service: Service,
    /// The random id under which the upload's pieces are stored.
    id: u64,
    /// How many bytes have been reserved: the declared size, or else the size at some earlier time.
    reserved_bytes: u64,
    /// The file's path, for as long as the upload's bytes must be reserved against the `max_bytes`
    /// of a provider.
    reserved_path: Option<FilePath>,
    /// How many bytes have arrived so far.
    size: u64,
    hasher: SumsHasher,
    /// The pieces that have arrived and are not stored yet. The last may not be full.
    pieces: Vec<Piece>,
    /// When pieces were last sent to be stored, on the slot clock. `None` if none have been.
    last_stored_us: Option<u64>,
    /// The commit of the pieces that were last sent to be stored, unless it has been awaited. The
    /// next pieces arrive and are hashed meanwhile.
    storing: Option<BoxFuture<'static, Result<(), Rejection>>>,
    /// The gzip form of the file, if the client asked for compression.
    packing: Option<CompressedUpload>,
}

/// The gzip form of an upload so far. Its pieces are stored only once gzip is sure to make the file
/// smaller.
struct CompressedUpload {
    packer: Packer,
    /// Whether gzip is now sure to make the file smaller.
    gains: bool,
    /// Whether compressed pieces were thrown away before gzip was sure to make the file smaller.
    has_discarded: bool,
    /// The compressed pieces that have been cut and are not stored yet.
    pieces: Vec<Piece>,
    /// The size in bytes of all compressed pieces that have been cut so far.
    size: u64,
    /// The running hash of all compressed pieces that have been cut so far.
    sha256: Sha256,
}

impl CompressedUpload {
    fn new() -> Self {
        Self {
            packer: gzip::packer(),
            gains: false,
            has_discarded: false,
            pieces: Vec::new(),
            size: 0,
            sha256: Sha256::new(),
        }
    }

    /// Compresses the next piece of the original file, and cuts the output so far into pieces.
    fn pack(mut self, upload: u64, original: &[u8], is_last: bool) -> Self {
        let mut packed = self.packer.write_all(original);
        if is_last {
            packed = packed.and_then(|()| self.packer.try_finish());
        }
        packed.expect("memory can always be written to");
        let output = self.packer.get_mut();
        let unfinished = if is_last {
            0
        } else {
            output.len() % PIECE_BYTES
        };
        let ready = &output[..output.len() - unfinished];
        let first = FIRST_PACKED_PIECE + (self.size / PIECE_BYTES as u64) as u32;
        self.pieces.extend(Piece::cut(upload, first, ready));
        self.sha256.update(ready);
        self.size += ready.len() as u64;
        output.drain(..ready.len());
        self
    }
}

impl Upload {
    /// Starts an upload. Rejects it at once if it is sure to fail whatever its bytes: its condition
    /// is false, the caller may not make it, or the disk or the schedule has no room. `size` is the
    /// file's length in bytes, if the client declared it.
    pub async fn start(
        service: &Service,
        asked: &NewFile,
        size: Option<u64>,
    ) -> Result<Self, Rejection> {
        authorize(&service.caller, Permission::Files, asked.path.as_str())?;
        service.readiness()?;
        list_checks::check_path_encoding(&*service.store, &[asked]).await?;
        let old = service.file(&asked.path).ok();
        if !(asked.condition)(old.as_deref()) {
            return Err(Rejection::StaleFile);
        }
        if size.is_none_or(|size| size > PIECE_BYTES as u64) {
            drop(service.sweeping.read().await);
            let room = service.store.room().await?;
            if room.is_some_and(|room| size > Some(room)) {
                return Err(Rejection::DiskFull);
            }
        }
        if let Some(size) = size.filter(|_| !asked.traits.wants_gzip) {
            let (service, path) = (service.clone(), asked.path.clone());
            let (window, loss, risk) = (asked.window, asked.loss, asked.risk);
            let fit = move || {
                let unplaced = UnplacedFile {
                    coding: Coding::new(&path, size, service.part_size, loss, risk),
                    window,
                    old,
                };
                let file = TrialFile {
                    path,
                    size,
                    unplaced,
                };
                try_files(&service, &[], &[file]).map(drop)
            };
            background(fit).await?;
        }
        let is_limited = service
            .current
            .view()
            .state
            .usage
            .has_byte_limit(asked.path.as_str());
        let mut upload = Self {
            service: service.clone(),
            id: journal::random_id(),
            reserved_bytes: size.unwrap_or(0),
            reserved_path: is_limited.then(|| asked.path.clone()),
            size: 0,
            hasher: SumsHasher::default(),
            pieces: Vec::new(),
            last_stored_us: None,
            storing: None,
            packing: asked.traits.wants_gzip.then(CompressedUpload::new),
        };
        if upload.reserved_path.is_some() {
            let reserve = upload.reservation();
            service.submit(Weight::Light, reserve).await?;
        }
        Ok(upload)
    }

    /// Returns the request that makes or renews the upload's reservation, if it needs one.
    fn reservation(&mut self) -> impl FnOnce(&mut Draft) -> Result<(), Rejection> + use<> {
        let (upload, path) = (self.id, self.reserved_path.clone());
        self.reserved_bytes = self.reserved_bytes.max(self.size);
        let bytes = self.reserved_bytes;
        move |draft| path.map_or(Ok(()), |path| draft::reserve(draft, upload, path, bytes))
    }

    /// Appends bytes to the upload, and commits pieces to the store as they fill up.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Rejection> {
        self.hasher.update(bytes);
        while !bytes.is_empty() {
            if self.size.is_multiple_of(PIECE_BYTES as u64) {
                self.start_piece().await?;
            }
            let last = self.pieces.len() - 1;
            let piece = &mut self.pieces[last].bytes;
            let (taken, rest) = bytes.split_at(bytes.len().min(PIECE_BYTES - piece.len()));
            piece.extend_from_slice(taken);
            self.size += taken.len() as u64;
            bytes = rest;
        }
        // An upload of unknown length reserves as it grows, in steps that take few commits.
        if self.reserved_path.is_some() && self.size > self.reserved_bytes + self.reserved_bytes / 8
        {
            let reserve = self.reservation();
            self.service.submit(Weight::Light, reserve).await?;
        }
        Ok(())
    }

    /// Compresses the latest piece, if the client asked for gzip. `is_last` says that the file ends
    /// with it.
    async fn pack(&mut self, is_last: bool) -> Result<(), Rejection> {
        if let Some(piece) = self.pieces.last()
            && let Some(packing) = self.packing.take()
        {
            let (upload, bytes) = (self.id, piece.bytes.clone());
            let mut packing = background(move || packing.pack(upload, &bytes, is_last)).await;
            let margin = if is_last { 0 } else { SURE_SAVING_BYTES };
            if packing.size + margin < self.size {
                if packing.has_discarded {
                    packing = self.pack_from_start(is_last).await?;
                }
                packing.gains = true;
            }
            self.packing = Some(packing);
        }
        Ok(())
    }

    /// Compresses all pieces so far again, to make up for compressed pieces that were discarded.
    async fn pack_from_start(&mut self, is_last: bool) -> Result<CompressedUpload, Rejection> {
        self.wait_until_stored().await?;
        let (upload, mut packing) = (self.id, CompressedUpload::new());
        let count = self.size.div_ceil(PIECE_BYTES as u64) as u32;
        for number in 0..count {
            let bytes = match self.pieces.iter().find(|piece| piece.number == number) {
                Some(piece) => piece.bytes.clone(),
                None => {
                    let stored = self.service.store.piece(upload, number).await?;
                    stored.ok_or(Rejection::UploadTimedOut)?
                }
            };
            let is_last = is_last && number + 1 == count;
            packing = background(move || packing.pack(upload, &bytes, is_last)).await;
            if packing.pieces.len() >= PIECES_PER_COMMIT {
                self.store(mem::take(&mut packing.pieces)).await?;
            }
        }
        Ok(packing)
    }

    /// Starts the next, empty piece. First compresses the full one, and stores the waiting pieces
    /// if there are enough for a commit.
    async fn start_piece(&mut self) -> Result<(), Rejection> {
        self.pack(false).await?;
        if self.pieces.len() == PIECES_PER_COMMIT {
            let pieces = self.take_pieces();
            self.store(pieces).await?;
        }
        self.pieces.push(Piece {
            upload: self.id,
            number: (self.size / PIECE_BYTES as u64) as u32,
            bytes: Vec::with_capacity(PIECE_BYTES),
        });
        Ok(())
    }

    /// Takes the pieces that are waiting to be stored. Compressed ones are included if gzip is sure
    /// to make the file smaller, and are otherwise thrown away.
    fn take_pieces(&mut self) -> Vec<Piece> {
        match &mut self.packing {
            Some(packing) if packing.gains => self.pieces.append(&mut packing.pieces),
            Some(packing) => packing.has_discarded |= !mem::take(&mut packing.pieces).is_empty(),
            None => {}
        }
        mem::take(&mut self.pieces)
    }

    /// Waits until the pieces that were last sent to be stored are committed.
    async fn wait_until_stored(&mut self) -> Result<(), Rejection> {
        match self.storing.take() {
            Some(storing) => storing.await,
            None => Ok(()),
        }
    }

    /// Waits for the previous commit, and then queues these pieces for the writer.
    async fn store(&mut self, pieces: Vec<Piece>) -> Result<(), Rejection> {
        self.wait_until_stored().await?;
        let is_first = self.last_stored_us.is_none();
        let now_us = self.service.current.clock.now_us();
        let chunk = UploadChunk {
            upload: self.id,
            pieces,
            last_stored_us: self.last_stored_us.replace(now_us),
        };
        let reserve = self.reservation();
        let store =
            |draft: &mut Draft| reserve(draft).and_then(|()| draft::store_chunk(draft, chunk));
        let service = self.service.clone();
        let mut storing =
            async move { service.submit(Weight::Bulky, store).await.map(drop) }.boxed();
        // The sweeper can delete a broken upload at once only if it finds it in the store.
        if is_first {
            return storing.await;
        }
        // The first poll queues the request.
        (&mut storing).now_or_never().unwrap_or_else(|| {
            self.storing = Some(storing);
            Ok(())
        })
    }

    /// The SHA-256 and MD5 checksums of the bytes that have arrived so far.
    pub fn sums(&self) -> Sums {
        self.hasher.sums()
    }

    /// Puts the uploaded file on air. The last bytes, the file's record and its strands are
    /// committed together.
    pub async fn finish(mut self, asked: NewFile) -> Result<Committed<FileChange>, Rejection> {
        self.pack(true).await?;
        self.wait_until_stored().await?;
        self.packing.take_if(|packing| packing.size >= self.size);
        let size = self
            .packing
            .as_ref()
            .map_or(self.size, |packing| packing.size);
        let (part_size, loss, risk) = (self.service.part_size, asked.loss, asked.risk);
        let path = asked.path.clone();
        let finished = FinishedUpload {
            asked,
            coding: background(move || Coding::new(&path, size, part_size, loss, risk)).await,
            sums: self.sums(),
            packed: self.packing.as_ref().map(|packing| Packed {
                original_size: self.size,
                sha256: hex(&packing.sha256.clone().finalize()),
            }),
            last_chunk: UploadChunk {
                upload: self.id,
                pieces: self.take_pieces(),
                last_stored_us: self.last_stored_us,
            },
        };
        let put = |draft: &mut Draft| draft::put_file(draft, finished);
        let committed = self.service.submit(Weight::Heavy, put).await?;
        self.reserved_path = None;
        Ok(committed)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if self.last_stored_us.is_some() || self.reserved_path.is_some() {
            self.service.finished_uploads.lock().insert(self.id);
        }
        if self.reserved_path.is_some() {
            let upload = self.id;
            let release = move |draft: &mut Draft| {
                draft::release(draft, upload);
                Ok(())
            };
            // The first poll queues the request, so it comes before the client's next try. If the
            // writer cannot take it, the sweeper ends the reservation.
            self.service.submit(Weight::Light, release).now_or_never();
        }
    }
}
