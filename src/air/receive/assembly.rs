//! From enough symbols to a file that is checked and in place.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use raptorq::{EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder};

use super::folder::Folder;
use super::spool::{Cell, Spool};
use crate::air::flute::{Description, ObjectId};
use crate::file::Scheme;

/// With this many symbols to spare RaptorQ does not fail, and takes its faster way.
const SPARE_SYMBOLS: u32 = 32;

/// A block, and a symbol's id in it.
pub type Place = (u32, u32);

pub struct Job {
    pub object: ObjectId,
    pub description: Description,
    pub first_heard: Duration,
    pub symbols: Vec<(Place, Cell)>,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    InPlace,
    /// RaptorQ needs another symbol, as it does about once in 200 times.
    NeedsMore,
    WrongSum,
}

impl Job {
    pub fn assemble(&self, spool: &Spool, folder: &Folder) -> io::Result<Outcome> {
        let file = &self.description;
        let mut symbols = self.symbols.clone();
        symbols.sort_unstable_by_key(|(place, _)| *place);
        let mut draft = folder.draft()?;
        let mut out = BufWriter::with_capacity(1 << 18, draft.as_file_mut());
        let mut md5 = Md5::new();
        let mut left = file.size as usize;
        let mut write = |bytes: &[u8]| {
            let unpadded = &bytes[..bytes.len().min(left)];
            left -= unpadded.len();
            md5.update(unpadded);
            out.write_all(unpadded)
        };
        for block in symbols.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            if file.scheme == Scheme::NoCode {
                block
                    .iter()
                    .try_for_each(|(_, cell)| write(&spool.get(*cell)?))?;
            } else if let Some(bytes) = self.decode(block, spool)? {
                write(&bytes)?;
            } else {
                return Ok(Outcome::NeedsMore);
            }
        }
        out.flush()?;
        drop(out);
        let sum = BASE64_STANDARD.encode(md5.finalize());
        if file
            .md5_base64
            .as_ref()
            .is_some_and(|announced| *announced != sum)
        {
            return Ok(Outcome::WrongSum);
        }
        folder.put(draft, &file.path)?;
        Ok(Outcome::InPlace)
    }

    fn decode(&self, symbols: &[(Place, Cell)], spool: &Spool) -> io::Result<Option<Vec<u8>>> {
        let Description {
            blocks,
            symbol_size,
            ..
        } = self.description;
        let ((block, _), _) = symbols[0];
        let mut packets = Vec::new();
        for ((_, id), cell) in symbols
            .iter()
            .take((blocks.len(block) + SPARE_SYMBOLS) as usize)
        {
            packets.push(EncodingPacket::new(
                PayloadId::new(block as u8, *id),
                spool.get(*cell)?,
            ));
        }
        let bytes = u64::from(blocks.len(block)) * u64::from(symbol_size);
        let config = ObjectTransmissionInformation::new(bytes, symbol_size, 1, 1, 1);
        Ok(SourceBlockDecoder::new(block as u8, &config, bytes).decode(packets))
    }
}
