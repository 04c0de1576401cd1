//! Builds a file's bytes from its symbols, and verifies its size and checksum.

use std::collections::BTreeMap;
use std::io::{self, Cursor, Read, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use raptorq::{EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder};
use sha2::Sha256;

use super::spool::SymbolStream;
use crate::air::flute::{Compression, Description};
use crate::file::Scheme;
use crate::text::hex;

/// The stored symbols of one object: a stream for each source block, by block number.
pub type BlockStreams = BTreeMap<u32, SymbolStream>;

const COPY_BUFFER_BYTES: usize = 256 << 10;

/// Returns the symbols of a block that fit the file's description, by symbol id. `bytes` is the
/// stream's content. If an id repeats, the last symbol wins.
fn valid_symbols<'a>(
    file: &Description,
    block: u32,
    stream: &SymbolStream,
    bytes: &'a [u8],
) -> BTreeMap<u32, &'a [u8]> {
    let symbols = stream.symbols(bytes);
    symbols
        .filter(|(id, symbol)| file.admits(block, *id, symbol.len()))
        .collect()
}

/// Decodes each RaptorQ block that lacks source symbols, and replaces its stream with the source
/// symbols. Returns false if some block needs another symbol first. Other schemes need no decoding.
pub fn decode(file: &Description, streams: &mut BlockStreams) -> io::Result<bool> {
    if file.scheme == Scheme::NoCode || file.sent_size == 0 {
        return Ok(true);
    }
    let size = usize::from(file.symbol_size);
    for (&block, stream) in streams.range_mut(..file.blocks.count) {
        let needed = file.blocks.len(block);
        let bytes = stream.read()?;
        let symbols = valid_symbols(file, block, stream, &bytes);
        if symbols.range(..needed).count() == needed as usize {
            continue;
        }
        let packet = |(id, symbol): (u32, &[u8])| {
            let mut padded = symbol.to_vec();
            padded.resize(size, 0);
            EncodingPacket::new(PayloadId::new(0, id), padded)
        };
        let length = u64::from(needed) * size as u64;
        let config = ObjectTransmissionInformation::new(length, file.symbol_size, 1, 1, 1);
        let mut decoder = SourceBlockDecoder::new(0, &config, length);
        let Some(source) = decoder.decode(symbols.into_iter().map(packet)) else {
            return Ok(false);
        };
        *stream = stream.sibling();
        for (symbol, id) in source.chunks(size).zip(0..) {
            stream.push(id, symbol)?;
        }
    }
    Ok(true)
}

/// Reads an object's source symbols in order, as one run of bytes. Each block's space in the spool
/// is freed as the block is read.
struct SourceReader<'a> {
    file: &'a Description,
    streams: BlockStreams,
    /// The bytes of the block that is being read.
    block: Cursor<Vec<u8>>,
    /// The MD5 of the bytes as they were sent. Only a compressed file with no SHA-256 has one.
    md5: Option<Md5>,
}

impl Read for SourceReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let is_read = self.block.position() == self.block.get_ref().len() as u64;
        if is_read && let Some((block, stream)) = self.streams.pop_first() {
            let bytes = stream.read()?;
            let file = self.file;
            let mut ordered = Vec::with_capacity(bytes.len());
            for (id, symbol) in valid_symbols(file, block, &stream, &bytes) {
                let before = u64::from(file.blocks.start(block) + id) * u64::from(file.symbol_size);
                if id < file.blocks.len(block) {
                    let unpadded = (symbol.len() as u64).min(file.sent_size - before);
                    ordered.extend_from_slice(&symbol[..unpadded as usize]);
                }
            }
            if let Some(md5) = &mut self.md5 {
                md5.update(&ordered);
            }
            self.block = Cursor::new(ordered);
        }
        self.block.read(out)
    }
}

/// Writes a file to `out` from its decoded symbols, inflating it if need be, and returns its
/// checksum. `None` if the bytes do not inflate, or do not have the announced size or checksum.
pub fn write(
    file: &Description,
    streams: BlockStreams,
    out: &mut impl Write,
) -> io::Result<Option<String>> {
    let mut source = SourceReader {
        file,
        streams,
        block: Cursor::default(),
        md5: (file.compression != Compression::None && file.sha256.is_none()).then(Md5::new),
    };
    // One extra byte is enough to show that the file is too long, however far it would inflate.
    let inflated = file.compression.inflate(&mut source).take(file.size + 1);
    let (size, sum) = match copy(inflated, out, file) {
        Err(error) if error.raw_os_error().is_none() => return Ok(None),
        copied => copied?,
    };
    // Senders differ on whether the sum is taken before or after compression.
    let sent_md5 = source.md5.map(|md5| BASE64_STANDARD.encode(md5.finalize()));
    let has_sum = file
        .sum()
        .is_none_or(|announced| *announced == sum || Some(announced) == sent_md5.as_ref());
    Ok((size == file.size && has_sum).then_some(sum))
}

/// Copies all bytes, and returns their count and their checksum: SHA-256 in hex if `file` has a
/// SHA-256, and otherwise MD5 in Base64.
pub fn copy(from: impl Read, to: &mut impl Write, file: &Description) -> io::Result<(u64, String)> {
    if file.sha256.is_some() {
        let (size, sum) = copy_with_digest(Sha256::new(), from, to, file.size)?;
        return Ok((size, hex(&sum)));
    }
    let (size, sum) = copy_with_digest(Md5::new(), from, to, file.size)?;
    Ok((size, BASE64_STANDARD.encode(sum)))
}

/// Copies all bytes, and returns their count and their digest. `expected` is the likely count, and
/// only sizes the buffer.
fn copy_with_digest(
    mut sum: impl Digest,
    mut from: impl Read,
    to: &mut impl Write,
    expected: u64,
) -> io::Result<(u64, Vec<u8>)> {
    let mut buffer = vec![0; COPY_BUFFER_BYTES.min(expected as usize + 1)];
    let mut size = 0;
    while let length @ 1.. = from.read(&mut buffer)? {
        sum.update(&buffer[..length]);
        to.write_all(&buffer[..length])?;
        size += length as u64;
    }
    Ok((size, sum.finalize().to_vec()))
}
