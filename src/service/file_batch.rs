//! Changing many small files in one commit. Their bytes are all in memory, unlike an `Upload`'s.

use sha2::{Digest, Sha256};

use super::background::background;
use super::draft::{self, FileChange, FinishedUpload, NewFile, UploadChunk};
use super::handle::Service;
use super::queue::{Committed, Weight};
use super::rejection::Rejection;
use super::{journal, list_checks};
use crate::file::{Coding, FIRST_PACKED_PIECE, FilePath, Packed, Sums, gzip};
use crate::store::Piece;
use crate::text::hex;

/// A request to put a file on air, with all the file's bytes and their checksums.
pub struct WholeFile {
    pub asked: NewFile,
    pub bytes: Vec<u8>,
    pub sums: Sums,
}

/// Removes the files at the paths in `removals`, and then puts `files` on air: all of them, or
/// none. Returns each removed file and then each of `files`.
pub async fn change_files(
    service: &Service,
    removals: Vec<FilePath>,
    files: Vec<WholeFile>,
) -> Result<Committed<Vec<FileChange>>, Rejection> {
    let asked: Vec<_> = files.iter().map(|file| &file.asked).collect();
    list_checks::check_path_encoding(&*service.store, &asked).await?;
    let part_size = service.part_size;
    let finish_all = move || {
        // With neighbouring ids, the batch changes few pages of the database's indexes.
        let ids = journal::random_id() / 2..;
        let uploads = files.into_iter().zip(ids);
        uploads
            .map(|(file, id)| finish(id, file, part_size))
            .collect()
    };
    let uploads = background(finish_all).await;
    service
        .submit(Weight::Heavy, |draft| {
            draft::change_files(draft, removals, uploads)
        })
        .await
}

/// Works out a file's gzip form, coding and pieces, as an `Upload` with this id would.
fn finish(upload: u64, file: WholeFile, part_size: u16) -> FinishedUpload {
    let WholeFile { asked, bytes, sums } = file;
    let packed = asked.traits.wants_gzip.then(|| gzip::pack(&bytes));
    let packed = packed.filter(|packed| packed.len() < bytes.len());
    let mut pieces: Vec<_> = Piece::cut(upload, 0, &bytes).collect();
    if let Some(packed) = &packed {
        pieces.extend(Piece::cut(upload, FIRST_PACKED_PIECE, packed));
    }
    let sent_size = packed.as_ref().map_or(bytes.len(), Vec::len) as u64;
    FinishedUpload {
        last_chunk: UploadChunk {
            upload,
            pieces,
            last_stored_us: None,
        },
        coding: Coding::new(&asked.path, sent_size, part_size, asked.loss, asked.risk),
        sums,
        packed: packed.map(|packed| Packed {
            original_size: bytes.len() as u64,
            sha256: hex(&Sha256::digest(packed)),
        }),
        asked,
    }
}
