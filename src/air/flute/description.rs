//! What an FDT says of each object, whoever has sent it.

use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};
use serde::{Deserialize, Serialize};

use super::compression::Compression;
use super::packet::{Fec, ObjectId, Transfer};
use crate::file::{Blocks, FilePath, Scheme};
use crate::limits;

/// RaptorQ's own limit on a block, and ours on what is decoded in memory.
const CODED_BLOCK_SYMBOLS: u32 = 56_403;
const CODED_BLOCK_BYTES: u64 = 32 << 20;
/// A plain block is put in order in memory.
const PLAIN_BLOCK_BYTES: u64 = 128 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub object: ObjectId,
    pub path: FilePath,
    pub size: u64,
    /// The size on air, which differs if the file is compressed.
    pub sent_size: u64,
    pub compression: Compression,
    pub md5_base64: Option<String>,
    /// In hex. A receiver keeps it only if it has checked the signature.
    pub sha256: Option<String>,
    pub scheme: Scheme,
    pub symbol_size: u16,
    pub blocks: Blocks,
    /// Only our own transmitter gives these four.
    pub modified_s: Option<u64>,
    pub is_executable: bool,
    pub window: Option<Duration>,
    pub version: Option<Version>,
}

/// What tells which of two versions is newer, whatever order they come in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub broadcast: u32,
    /// The Unix time of its first slot.
    pub start_us: u64,
}

/// A file that cannot be received.
#[derive(Debug)]
pub struct Refusal {
    pub name: String,
    /// It does not name the file, so that one warning serves for all that share it.
    pub cause: String,
    /// The file, if all that it lacks is FEC parameters. See [`Description::with_fec`].
    pub without_fec: Option<Box<Description>>,
}

/// An element's attributes, by their local names and as they are written.
type Attributes<'a> = Vec<(&'a str, std::borrow::Cow<'a, str>)>;

/// A `File`, which inherits from its `FDT-Instance`.
struct FileElement<'a> {
    own: Attributes<'a>,
    inherited: &'a [(String, String)],
}

fn attributes<'a>(element: &'a BytesStart) -> Option<Attributes<'a>> {
    let mut all = element.attributes();
    all.with_checks(false);
    all.map(|attribute| {
        let attribute = attribute.ok()?;
        Some((attribute.key.local_name().into_inner(), attribute.value))
    })
    .collect()
}

impl FileElement<'_> {
    fn text(&self, name: &str) -> Option<String> {
        let own = self.own.iter().map(|(key, value)| (*key, &**value));
        let inherited = self.inherited.iter().map(|(key, value)| (&**key, &**value));
        let (_, value) = own.chain(inherited).find(|(key, _)| *key == name)?;
        Some(unescape(value).ok()?.into())
    }

    fn number<T: FromStr>(&self, name: &str) -> Result<T, String> {
        let number = self.text(name).and_then(|text| text.trim().parse().ok());
        number.ok_or_else(|| format!("its FDT gives no valid {name}"))
    }

    fn blocks(&self, scheme: Scheme, symbols: u32) -> Result<Blocks, String> {
        if scheme == Scheme::NoCode {
            let longest: u32 = self.number("FEC-OTI-Maximum-Source-Block-Length")?;
            return Ok(Blocks::up_to(longest.max(1), symbols));
        }
        let info = self
            .text("FEC-OTI-Scheme-Specific-Info")
            .unwrap_or_default();
        match BASE64_STANDARD.decode(info).unwrap_or_default()[..] {
            [count, 0, 1, _] => Ok(Blocks {
                symbols,
                count: count.max(1).into(),
            }),
            _ => Err("its RaptorQ has sub-blocks, or no valid parameters".into()),
        }
    }

    /// The FEC parameters. `sent_size` is the file's size, unless the file is compressed.
    fn fec(&self, sent_size: Result<u64, String>) -> Result<Fec, String> {
        let scheme = self.number("FEC-OTI-FEC-Encoding-ID")?;
        let scheme = Scheme::from_id(scheme).ok_or_else(|| Description::unknown_scheme(scheme))?;
        let length = sent_size.or_else(|_| self.number("Transfer-Length"))?;
        let symbol_size: u16 = self.number("FEC-OTI-Encoding-Symbol-Length")?;
        let symbols = length
            .min(limits::FILE_SIZE)
            .div_ceil(symbol_size.max(1).into()) as u32;
        let blocks = self.blocks(scheme, symbols)?;
        Ok((
            scheme,
            Transfer {
                length,
                symbol_size,
                blocks,
            },
        ))
    }

    /// All that the FDT says of the file, but for its FEC parameters.
    fn without_fec(&self, tsi: u64, path: &str) -> Result<Description, String> {
        let path = FilePath::new(path)
            .map_err(|_| "its path is over 200 bytes long, or could lead out of the folder")?;
        if let Ok(scheme) = self.number("FEC-OTI-FEC-Encoding-ID") {
            Scheme::from_id(scheme).ok_or_else(|| Description::unknown_scheme(scheme))?;
        }
        let compression =
            Compression::from_name(&self.text("Content-Encoding").unwrap_or_default())
                .ok_or("its Content-Encoding is none of gzip, deflate and zlib")?;
        let size = match compression {
            Compression::None => self.number("Content-Length").unwrap_or(0),
            _ => self.number("Content-Length")?,
        };
        if size.max(self.number("Transfer-Length").unwrap_or(0)) > limits::FILE_SIZE {
            return Err("it is over 1GiB".into());
        }
        let toi: u128 = self.number("TOI")?;
        let version = self
            .number("Broadcast")
            .ok()
            .zip(self.number("Start-us").ok());
        Ok(Description {
            object: ObjectId {
                tsi,
                toi: toi as u64 ^ (toi >> 64) as u64,
            },
            path,
            size,
            sent_size: 0,
            compression,
            md5_base64: self.text("Content-MD5"),
            sha256: self.text("SHA-256"),
            scheme: Scheme::NoCode,
            symbol_size: 1,
            blocks: Blocks::up_to(1, 0),
            modified_s: self.number("Modified-s").ok(),
            is_executable: self.number("Executable") == Ok(1),
            window: self.number("Window-us").ok().map(Duration::from_micros),
            version: version.map(|(broadcast, start_us)| Version {
                broadcast,
                start_us,
            }),
        })
    }

    fn describe(&self, tsi: u64, name: String) -> Result<Description, Refusal> {
        let refusal = |cause, without_fec| Refusal {
            name: name.clone(),
            cause,
            without_fec,
        };
        let file = self
            .without_fec(tsi, &name)
            .map_err(|cause| refusal(cause, None))?;
        let sent_size = match file.compression {
            Compression::None => self.number("Content-Length"),
            _ => self.number("Transfer-Length"),
        };
        let invalid = "its blocks are too large, or its FEC parameters are not valid";
        match self.fec(sent_size) {
            Ok(fec) => file
                .with_fec(fec)
                .ok_or_else(|| refusal(invalid.into(), None)),
            // A file with no bytes has no symbol that could bring the parameters, and needs none.
            Err(_) if self.number("Content-Length") == Ok(0) && file.is_sound() => Ok(file),
            Err(cause) => Err(refusal(
                cause,
                Some(Box::new(Description {
                    sha256: None,
                    ..file
                })),
            )),
        }
    }
}

/// Of a URL, only the path counts.
fn path_of(location: &str) -> String {
    let Some((_, rest)) = location.split_once("://") else {
        return location.into();
    };
    let path = rest.split_once('/').map_or(rest, |(_, path)| path);
    let path = path.split(['?', '#']).next().unwrap_or_default();
    percent_decode_str(path).decode_utf8_lossy().into()
}

impl Description {
    /// Each object of an FDT, or why it cannot be received. `None` if this is not a whole FDT.
    pub fn read_all(tsi: u64, xml: &[u8]) -> Option<Vec<Result<Self, Refusal>>> {
        let mut reader = Reader::from_str(str::from_utf8(xml).ok()?);
        reader.config_mut().expand_empty_elements = true;
        let mut inherited = Vec::new();
        let mut files = Vec::new();
        loop {
            let element = match reader.read_event().ok()? {
                Event::Start(element) => element,
                Event::End(end) if end.local_name().into_inner() == "FDT-Instance" => {
                    return Some(files);
                }
                Event::Eof => return None,
                _ => continue,
            };
            let own = attributes(&element)?;
            match element.local_name().into_inner() {
                "FDT-Instance" => {
                    let shared = own.into_iter().filter(|(key, _)| {
                        key.starts_with("FEC-OTI-") || *key == "Content-Encoding"
                    });
                    let owned = shared.map(|(key, value)| (key.into(), value.into()));
                    inherited = owned.take(16).collect();
                }
                "File" if files.len() < limits::FILES => {
                    let file = FileElement {
                        own,
                        inherited: &inherited,
                    };
                    let name = path_of(&file.text("Content-Location")?);
                    files.push(file.describe(tsi, name));
                }
                _ => {}
            }
        }
    }

    /// The file with these FEC parameters, if they are sound. FLUTE allows them in the FDT or in the
    /// EXT_FTI of the file's symbols.
    pub fn with_fec(&self, (scheme, transfer): Fec) -> Option<Self> {
        let is_compressed = self.compression != Compression::None;
        // The size is 0 if the FDT gives none. Otherwise a symbol must not contradict it.
        if !is_compressed && self.size != 0 && self.size != transfer.length {
            return None;
        }
        let file = Self {
            size: if is_compressed {
                self.size
            } else {
                transfer.length
            },
            sent_size: transfer.length,
            scheme,
            symbol_size: transfer.symbol_size,
            blocks: transfer.blocks,
            ..self.clone()
        };
        file.is_sound().then_some(file)
    }

    pub fn unknown_scheme(id: u8) -> String {
        format!(
            "FEC encoding {id} is not supported; have the sender use Compact No-Code (0) or RaptorQ (6)"
        )
    }

    /// The strongest checksum that it has.
    pub fn sum(&self) -> Option<&String> {
        self.sha256.as_ref().or(self.md5_base64.as_ref())
    }

    pub fn start_us(&self) -> u64 {
        self.version.map_or(0, |version| version.start_us)
    }

    /// For one that was read from outside.
    pub fn is_sound(&self) -> bool {
        let (blocks, symbol_size) = (self.blocks, u64::from(self.symbol_size));
        if self.object.toi == 0 || symbol_size == 0 || blocks.count == 0 {
            return false;
        }
        let (most_symbols, most_bytes) = match self.scheme {
            Scheme::NoCode => (1 << 16, PLAIN_BLOCK_BYTES),
            Scheme::RaptorQ => (CODED_BLOCK_SYMBOLS, CODED_BLOCK_BYTES),
        };
        self.size.max(self.sent_size) <= limits::FILE_SIZE
            && self.sent_size.div_ceil(symbol_size) == u64::from(blocks.symbols)
            && blocks.count <= blocks.symbols.clamp(1, 1 << 16)
            && blocks.len(0) <= most_symbols
            && u64::from(blocks.len(0)) * symbol_size <= most_bytes
    }

    /// Whether the symbols of one serve the other.
    pub fn has_same_symbols(&self, other: &Self) -> bool {
        let alike = Self {
            modified_s: self.modified_s,
            is_executable: self.is_executable,
            window: self.window,
            version: self.version,
            ..other.clone()
        };
        *self == alike
    }

    /// Whether the object can have a symbol of this place and length.
    pub fn admits(&self, block: u32, symbol: u32, length: usize) -> bool {
        if block >= self.blocks.count {
            return false;
        }
        let full = u64::from(self.symbol_size);
        if symbol >= self.blocks.len(block) {
            return self.scheme == Scheme::RaptorQ && length as u64 == full;
        }
        // Some senders pad the last symbol, and some do not.
        let before = u64::from(self.blocks.start(block) + symbol) * full;
        (full.min(self.sent_size - before)..=full).contains(&(length as u64))
    }
}
