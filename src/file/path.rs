//! A file's path on air, and how it is written in an FDT and in a URL.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quick_xml::escape::escape;
use serde::{Deserialize, Serialize};
use url::{ParseError, Url};

use crate::limits;
use crate::text::quoted;

/// A file's validated path on air, such as `maps/coast.png`. No segment is empty, `.` or `..`, so
/// the path cannot lead out of a receiver's folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct FilePath(Arc<str>);

impl FilePath {
    /// Validates a path. The error tells the user what is wrong with it, and how to correct that.
    pub fn new(path: &str) -> Result<Self, String> {
        let refuse = |why: &str| Err(format!("path {} {why}", quoted(path)));
        if path.len() > limits::NAME_BYTES {
            refuse(&format!(
                "is {} bytes long; shorten it to {}",
                path.len(),
                limits::NAME_BYTES
            ))
        } else if path.contains(char::is_control) {
            refuse("holds a control character; remove it")
        } else if path
            .split('/')
            .any(|segment| matches!(segment, "" | "." | ".."))
        {
            refuse("has a segment that is empty, . or ..; write it like maps/coast.png")
        } else {
            Ok(Self(path.into()))
        }
    }

    /// Finds a path in a sorted set that conflicts with this one, as `a` does with `a/b`: no
    /// receiver could hold a file and a folder of one name. `first_from` must return the set's
    /// first path at or after a given text.
    pub fn clash<'a>(&self, first_from: impl Fn(&str) -> Option<&'a Self>) -> Option<&'a Self> {
        let inside = format!("{self}/");
        let mut folders = self.0.match_indices('/').map(|(end, _)| &self.0[..end]);
        folders
            .find_map(|folder| first_from(folder).filter(|found| found.as_str() == folder))
            .or_else(|| first_from(&inside).filter(|found| found.0.starts_with(&inside)))
    }

    /// Returns the path as an FDT's `Content-Location`, escaped for XML.
    ///
    /// Receivers use a location as the file's name without decoding it, so the path normally goes
    /// as it is. A path that could pass for a URL, or that XML cannot hold in a packet, becomes a
    /// `file:///` URL.
    pub fn location(&self) -> Cow<'_, str> {
        let escaped = escape(self.as_str());
        let is_too_long = escaped.len() > 3 * limits::NAME_BYTES;
        let is_url = Url::parse(&self.0) != Err(ParseError::RelativeUrlWithoutBase);
        if is_too_long || is_url || self.0.contains(['\u{fffe}', '\u{ffff}']) {
            format!("file:///{}", in_url(&self.0)).into()
        } else {
            escaped
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for FilePath {
    type Error = String;

    fn try_from(path: String) -> Result<Self, String> {
        Self::new(&path)
    }
}

impl Borrow<str> for FilePath {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Percent-encodes a file's path for use in a URL, keeping its slashes.
pub fn in_url(path: &str) -> impl fmt::Display {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'/')
        .remove(b'.')
        .remove(b'-')
        .remove(b'_')
        .remove(b':')
        .remove(b'+')
        .remove(b',')
        .remove(b'=')
        .remove(b'@');
    utf8_percent_encode(path, ESCAPED)
}
