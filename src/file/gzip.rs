//! Compressing a file for the air. The publisher and the server both feed the encoder one piece at
//! a time, so they get the same compressed size.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::record::PIECE_BYTES;

/// A gzip encoder that writes to a buffer in memory.
pub type Packer = GzEncoder<Vec<u8>>;

/// Returns a gzip encoder with the settings that the server and the publisher share.
pub fn packer() -> Packer {
    GzEncoder::new(Vec::new(), Compression::default())
}

/// Returns `bytes` in gzip.
pub fn pack(bytes: &[u8]) -> Vec<u8> {
    let mut packer = packer();
    let written = bytes
        .chunks(PIECE_BYTES)
        .try_for_each(|piece| packer.write_all(piece));
    let packed = written.and_then(|()| packer.finish());
    packed.expect("memory can always be written to")
}

/// Returns the size in bytes of `source` in gzip, without keeping the compressed bytes.
pub fn packed_size(mut source: impl Read) -> io::Result<u64> {
    let (mut packer, mut piece, mut size) = (packer(), Vec::new(), 0);
    while source
        .by_ref()
        .take(PIECE_BYTES as u64)
        .read_to_end(&mut piece)?
        > 0
    {
        packer.write_all(&piece)?;
        piece.clear();
        size += packer.get_mut().drain(..).len();
    }
    Ok((size + packer.finish()?.len()) as u64)
}
