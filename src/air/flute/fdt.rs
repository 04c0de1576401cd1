//! The file delivery table: the XML that tells a receiver what an object is.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use quick_xml::escape::escape;
use serde::Deserialize;

use crate::file::{Blocks, File, FilePath, ROLL_BYTES, Scheme};
use crate::limits;
use crate::text::quoted;

/// Version 2's namespace stops some receivers. The last second that NTP's first era has is the latest that all accept.
const OPENING: &str = r#"<?xml version="1.0" encoding="UTF-8"?><FDT-Instance xmlns="urn:IETF:metadata:2005:FLUTE:FDT" xmlns:lace="urn:lacecast" Expires="4294967295">"#;
const CLOSING: &str = "/></FDT-Instance>";
const URL_START: &str = "file:///";

/// RaptorQ's own limit on a block, and ours on what is decoded in memory.
const BLOCK_SYMBOLS: u32 = 56_403;
const BLOCK_BYTES: u64 = 32 << 20;

/// One object, as an FDT describes it.
#[derive(Clone, Debug, PartialEq)]
pub struct Description {
    pub toi: u64,
    pub path: FilePath,
    pub size: u64,
    pub md5_base64: Option<String>,
    pub scheme: Scheme,
    pub symbol_size: u16,
    pub blocks: Blocks,
    /// Only our own transmitter gives it.
    pub window: Option<Duration>,
}

/// An FDT of this file alone, padded to reach into the last of its symbols. The media type is left out where it has no room.
pub fn write(file: &File, toi: u64, window: Duration) -> String {
    let coding = &file.coding;
    let blocks = coding.blocks();
    let mut attributes = format!(
        r#"Content-Location="{}" TOI="{toi}" Content-Length="{size}" Transfer-Length="{size}" Content-MD5="{}" FEC-OTI-FEC-Encoding-ID="{}" FEC-OTI-Maximum-Source-Block-Length="{}" FEC-OTI-Encoding-Symbol-Length="{}" lace:Window-us="{}""#,
        file.path.location(),
        escape(file.sums.md5.as_str()),
        coding.scheme() as u8,
        blocks.len(0).max(1),
        coding.part_size,
        window.as_micros(),
        size = coding.size,
    );
    if coding.scheme() == Scheme::RaptorQ {
        // The number of blocks, one sub-block, and an alignment of one byte.
        let info = BASE64_STANDARD.encode([blocks.count as u8, 0, 1, 1]);
        attributes += &format!(r#" FEC-OTI-Scheme-Specific-Info="{info}""#);
    }
    let opening = format!("{OPENING}<File {attributes}");
    let mut media_type = format!(r#" Content-Type="{}""#, escape(file.media_type.as_str()));
    let symbol_size = coding.fdt_symbol_size();
    let before_last = (coding.fdt_symbols as usize - 1) * symbol_size;
    if opening.len() + media_type.len() + CLOSING.len() + ROLL_BYTES > before_last + symbol_size {
        media_type.clear();
    }
    let length = opening.len() + media_type.len() + CLOSING.len();
    let padding = " ".repeat((before_last + 1).saturating_sub(length));
    [&opening, &media_type, &padding, CLOSING].concat()
}

#[derive(Deserialize)]
struct Instance {
    #[serde(rename = "File", default)]
    files: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    #[serde(rename = "@Content-Location")]
    location: String,
    #[serde(rename = "@TOI")]
    toi: u64,
    #[serde(rename = "@Content-Length")]
    size: Option<u64>,
    #[serde(rename = "@Content-Encoding")]
    encoding: Option<String>,
    #[serde(rename = "@Content-MD5")]
    md5_base64: Option<String>,
    #[serde(rename = "@FEC-OTI-FEC-Encoding-ID")]
    scheme: Option<u8>,
    #[serde(rename = "@FEC-OTI-Maximum-Source-Block-Length")]
    longest_block: Option<u32>,
    #[serde(rename = "@FEC-OTI-Encoding-Symbol-Length")]
    symbol_size: Option<u16>,
    #[serde(rename = "@FEC-OTI-Scheme-Specific-Info")]
    scheme_info: Option<String>,
    #[serde(rename = "@lace:Window-us", alias = "@Window-us")]
    window_us: Option<u64>,
}

impl Description {
    /// Each object of an FDT, or why it cannot be received. `None` if this is not a whole FDT.
    pub fn read_all(xml: &[u8]) -> Option<Vec<Result<Self, String>>> {
        let instance: Instance = quick_xml::de::from_str(str::from_utf8(xml).ok()?).ok()?;
        Some(instance.files.iter().map(Self::read).collect())
    }

    fn read(entry: &Entry) -> Result<Self, String> {
        let path = match entry.location.strip_prefix(URL_START) {
            Some(encoded) => FilePath::new(&percent_decode_str(encoded).decode_utf8_lossy())?,
            None => FilePath::new(&entry.location)?,
        };
        let refuse = |why: &str| format!("file {} {why}", quoted(path.as_str()));
        if entry.size > Some(limits::FILE_SIZE) {
            return Err(refuse("is over 1GiB"));
        }
        Self::with_coding(entry, path.clone())
            .ok_or_else(|| refuse("is coded in a way that is not supported"))
    }

    fn with_coding(entry: &Entry, path: FilePath) -> Option<Self> {
        let size = entry
            .size
            .filter(|_| entry.encoding.is_none() && entry.toi > 0)?;
        let scheme = Scheme::from_id(entry.scheme?)?;
        let symbol_size = entry.symbol_size.filter(|bytes| *bytes > 0)?;
        let symbols = size.div_ceil(symbol_size.into()) as u32;
        let blocks = match scheme {
            Scheme::NoCode => {
                Blocks::up_to(entry.longest_block.filter(|symbols| *symbols > 0)?, symbols)
            }
            Scheme::RaptorQ => {
                let [count @ 1..=255, 0, 1, _] =
                    BASE64_STANDARD.decode(entry.scheme_info.as_ref()?).ok()?[..]
                else {
                    return None;
                };
                let blocks = Blocks {
                    symbols,
                    count: count.into(),
                };
                let longest = blocks.len(0);
                let is_small = longest <= BLOCK_SYMBOLS
                    && u64::from(longest) * u64::from(symbol_size) <= BLOCK_BYTES;
                Some(blocks).filter(|_| is_small && symbols >= blocks.count)?
            }
        };
        Some(Self {
            toi: entry.toi,
            path,
            size,
            md5_base64: entry.md5_base64.clone(),
            scheme,
            symbol_size,
            blocks,
            window: entry.window_us.map(Duration::from_micros),
        })
    }

    /// Whether the object can have a symbol of this place and length.
    pub fn admits(&self, block: u32, symbol: u32, length: usize) -> bool {
        if block >= self.blocks.count {
            return false;
        }
        let full = u64::from(self.symbol_size);
        match self.scheme {
            Scheme::RaptorQ => length as u64 == full,
            Scheme::NoCode => {
                let before = u64::from(self.blocks.start(block) + symbol) * full;
                symbol < self.blocks.len(block) && length as u64 == full.min(self.size - before)
            }
        }
    }
}
