//! Changing many small files in one commit. Their bytes are all in memory, unlike an `Upload`'s.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Md5;
use sha2::{Digest, Sha256};

use super::background::background;
use super::draft::{self, FileChange, FinishedUpload, NewFile, UploadChunk};
use super::handle::Service;
use super::queue::{Committed, Weight};
use super::rejection::Rejection;
use super::{journal, list_checks};
use crate::file::{Coding, FIRST_PACKED_PIECE, FilePath, PIECE_BYTES, Packed, Sums, gzip};
use crate::page::{Name, NewPage};
use crate::store::Piece;
use crate::text::hex;

/// Removes the files at the paths in `removals`, and then puts `files` on air with their bytes: all
/// of them, or none. Returns each removed file and then each of `files`.
pub async fn change_files(
    service: &Service,
    removals: Vec<FilePath>,
    files: Vec<(NewFile, Vec<u8>)>,
) -> Result<Committed<Vec<FileChange>>, Rejection> {
    let named = |(file, _): &(NewFile, _)| NewPage::new(Name::from(&file.path), file.window);
    let names: Vec<_> = files.iter().map(named).collect();
    list_checks::check_encoding(&*service.store, &names).await?;
    let part_size = service.part_size;
    let finish_all = move || {
        // With neighbouring ids, the batch changes few pages of the database's indexes.
        let ids = journal::random_id() / 2..;
        let uploads = files.into_iter().zip(ids);
        uploads
            .map(|((asked, bytes), id)| finish(id, asked, &bytes, part_size))
            .collect()
    };
    let uploads = background(finish_all).await;
    service
        .submit(Weight::Heavy, |draft| {
            draft::change_files(draft, removals, uploads)
        })
        .await
}

/// Works out a file's checksums, gzip form, coding and pieces, as an `Upload` with this id would.
fn finish(upload: u64, asked: NewFile, bytes: &[u8], part_size: u16) -> FinishedUpload {
    let packed = asked.traits.wants_gzip.then(|| gzip::pack(bytes));
    let packed = packed.filter(|packed| packed.len() < bytes.len());
    let forms = [
        (0, bytes),
        (FIRST_PACKED_PIECE, packed.as_deref().unwrap_or_default()),
    ];
    let pieces = forms
        .into_iter()
        .flat_map(|(first, bytes)| (first..).zip(bytes.chunks(PIECE_BYTES)));
    let pieces = pieces.map(|(number, bytes)| Piece {
        upload,
        number,
        bytes: bytes.into(),
    });
    let sent_size = packed.as_ref().map_or(bytes.len(), Vec::len) as u64;
    FinishedUpload {
        last_chunk: UploadChunk {
            upload,
            pieces: pieces.collect(),
            last_stored_us: None,
        },
        coding: Coding::new(&asked.path, sent_size, part_size, asked.loss, asked.risk),
        sums: Sums {
            sha256: hex(&Sha256::digest(bytes)),
            md5: BASE64_STANDARD.encode(Md5::digest(bytes)),
        },
        packed: packed.map(|packed| Packed {
            original_size: bytes.len() as u64,
            sha256: hex(&Sha256::digest(packed)),
        }),
        asked,
    }
}
