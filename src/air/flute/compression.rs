//! The content encodings that FLUTE has.

use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use serde::{Deserialize, Serialize};

/// The content encoding with which a file or an FDT was compressed for sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    None,
    Zlib,
    Deflate,
    Gzip,
}

impl Compression {
    /// Converts the number in a packet's EXT_CENC header extension. `None` if it is unknown.
    pub fn from_id(id: u8) -> Option<Self> {
        let all = [Self::None, Self::Zlib, Self::Deflate, Self::Gzip];
        all.get(usize::from(id)).copied()
    }

    /// Converts the value of an FDT's `Content-Encoding` attribute. `None` if it is unknown.
    pub fn from_name(name: &str) -> Option<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "" | "null" | "identity" => Some(Self::None),
            "zlib" => Some(Self::Zlib),
            "deflate" => Some(Self::Deflate),
            "gzip" | "x-gzip" => Some(Self::Gzip),
            _ => None,
        }
    }

    /// Returns a reader that decompresses `sent`. The output can be of any size, so the caller must
    /// limit it.
    pub fn inflate<'a>(self, sent: impl Read + 'a) -> Box<dyn Read + 'a> {
        match self {
            Self::None => Box::new(sent),
            Self::Zlib => Box::new(ZlibDecoder::new(sent)),
            Self::Deflate => Box::new(DeflateDecoder::new(sent)),
            Self::Gzip => Box::new(MultiGzDecoder::new(sent)),
        }
    }
}
