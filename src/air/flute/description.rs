//! Parsing an FDT (file delivery table) from any FLUTE sender into descriptions of its files.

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

/// The most source symbols that RaptorQ allows in one block.
const CODED_BLOCK_SYMBOLS: u32 = 56_403;
/// The largest RaptorQ block that is accepted, since a block is decoded in memory.
const CODED_BLOCK_BYTES: u64 = 32 << 20;
/// The largest uncoded block that is accepted, since a block is put in order in memory.
const PLAIN_BLOCK_BYTES: u64 = 128 << 20;

/// One version of a file as an FDT describes it: its path, size and checksums, and how it is cut
/// into symbols. A receiver needs this to turn the symbols back into the file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub object: ObjectId,
    pub path: FilePath,
    /// The file's size in bytes, after any decompression.
    pub size: u64,
    /// The file's size in bytes on air, which differs from `size` if the file is compressed.
    pub sent_size: u64,
    pub compression: Compression,
    pub md5_base64: Option<String>,
    /// The file's SHA-256, in hex. A receiver keeps it only if it has checked the FDT's signature.
    pub sha256: Option<String>,
    pub scheme: Scheme,
    pub symbol_size: u16,
    pub blocks: Blocks,
    /// The file's modification time, in Unix seconds. Only lacecast's transmitter gives it.
    pub modified_s: Option<u64>,
    /// True if the file is to be executable. Only lacecast's transmitter says so.
    pub is_executable: bool,
    /// The time within which the whole file is promised to come round. Only lacecast's transmitter
    /// gives it.
    pub window: Option<Duration>,
    /// The stamp that orders the versions of a path. Only lacecast's transmitter gives it.
    pub version: Option<Version>,
}

/// The stamp that tells which of two versions of a file is newer, whatever order they arrive in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// The random id of the service that published the version.
    pub broadcast: u32,
    /// The Unix time, in microseconds, of the version's first slot.
    pub start_us: u64,
}

/// A file that an FDT lists but that cannot be received, with the reason.
#[derive(Debug)]
pub struct RefusedFile {
    /// The file's path as the FDT gives it, which may not be a valid path.
    pub name: String,
    /// Why the file cannot be received. The text does not name the file, so that one warning serves
    /// for all files with the same cause.
    pub cause: String,
    /// The file's description, if all that it lacks is FEC parameters. A symbol may still bring
    /// them; see [`Description::with_fec`].
    pub without_fec: Option<Box<Description>>,
}

/// An XML element's attributes: each name without its namespace prefix, and its value, still
/// escaped.
type Attributes<'a> = Vec<(&'a str, std::borrow::Cow<'a, str>)>;

/// The attributes of one `File` element of an FDT, and those that it inherits from the enclosing
/// `FDT-Instance`.
struct FileElement<'a> {
    own: Attributes<'a>,
    inherited: &'a [(String, String)],
}

/// Collects an XML element's attributes. `None` if one is malformed.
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
    /// Returns the unescaped value of an attribute, own or else inherited. `None` if it is missing
    /// or malformed.
    fn text(&self, name: &str) -> Option<String> {
        let own = self.own.iter().map(|(key, value)| (*key, &**value));
        let inherited = self.inherited.iter().map(|(key, value)| (&**key, &**value));
        let (_, value) = own.chain(inherited).find(|(key, _)| *key == name)?;
        Some(unescape(value).ok()?.into())
    }

    /// Parses an attribute as a number. The error, a message for the user, names the attribute.
    fn number<T: FromStr>(&self, name: &str) -> Result<T, String> {
        let number = self.text(name).and_then(|text| text.trim().parse().ok());
        number.ok_or_else(|| format!("its FDT gives no valid {name}"))
    }

    /// Works out from the FEC attributes how the file's `symbols` are divided into blocks.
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

    /// Reads the file's FEC parameters. `sent_size` is its size on air, and `Transfer-Length` is
    /// used if that is an error.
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

    /// Reads all that the FDT says of the file except its FEC parameters, which get placeholders.
    /// The error says why the file cannot be received.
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

    /// Returns the full description of the file at the path `name`, or why it cannot be received.
    fn describe(&self, tsi: u64, name: String) -> Result<Description, RefusedFile> {
        let refusal = |cause, without_fec| RefusedFile {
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

/// Turns a `Content-Location` into a file's path. A URL gives its decoded path, and anything else
/// is used as it is.
fn path_of(location: &str) -> String {
    let Some((_, rest)) = location.split_once("://") else {
        return location.into();
    };
    let path = rest.split_once('/').map_or(rest, |(_, path)| path);
    let path = path.split(['?', '#']).next().unwrap_or_default();
    percent_decode_str(path).decode_utf8_lossy().into()
}

impl Description {
    /// Parses an FDT of the session `tsi`. Returns each file's description, or why that file cannot
    /// be received. `None` if the XML is malformed or incomplete.
    pub fn read_all(tsi: u64, xml: &[u8]) -> Option<Vec<Result<Self, RefusedFile>>> {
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

    /// Returns a copy of the description with these FEC parameters, or `None` if they are not valid
    /// for the file. FLUTE allows them in the FDT or in the EXT_FTI of the file's symbols.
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

    /// Returns the message for the user about an FEC encoding id that is not supported.
    pub fn unknown_scheme(id: u8) -> String {
        format!(
            "FEC encoding {id} is not supported; have the sender use Compact No-Code (0) or RaptorQ (6)"
        )
    }

    /// Returns the file's strongest checksum: its SHA-256 in hex, or else its MD5 in Base64.
    pub fn sum(&self) -> Option<&String> {
        self.sha256.as_ref().or(self.md5_base64.as_ref())
    }

    /// Returns the Unix time, in microseconds, at which this version went on air, or 0 if the
    /// sender gives none.
    pub fn start_us(&self) -> u64 {
        self.version.map_or(0, |version| version.start_us)
    }

    /// Whether the description's sizes and blocks agree with each other and are within the
    /// receiver's limits. Check this for any description that was read from outside.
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

    /// Whether both descriptions are of the same object with the same bytes and coding, so that
    /// symbols received for one serve the other. Only the modification time, the executable flag,
    /// the window and the version stamp may differ.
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

    /// Whether the file can have a symbol with this block number, symbol id and length in bytes.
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
