//! Compressing a file for the air. Fed a piece at a time, it gives a publisher the size that the server will get.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::record::PIECE_BYTES;

pub type Packer = GzEncoder<Vec<u8>>;

pub fn packer() -> Packer {
    GzEncoder::new(Vec::new(), Compression::default())
}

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
