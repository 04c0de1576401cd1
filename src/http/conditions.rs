//! `If-Match` and `If-None-Match` (RFC 9110, section 13.1).

use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, HeaderName};

/// A request's `If-Match` and `If-None-Match` headers, to be compared with a resource's ETag.
pub struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
}

impl Conditions {
    /// Reads both conditional headers from a request, joining repeated lines into one list.
    pub fn of(headers: &HeaderMap) -> Self {
        let joined = |name: HeaderName| {
            let lines = headers
                .get_all(name)
                .iter()
                .map(|line| String::from_utf8_lossy(line.as_bytes()).into_owned());
            lines.reduce(|all, line| all + "," + &line)
        };
        Self {
            if_match: joined(IF_MATCH),
            if_none_match: joined(IF_NONE_MATCH),
        }
    }

    /// Returns whether both headers allow a change to a resource whose ETag is `current`, which is
    /// `None` if the resource does not exist yet.
    pub fn allow_change(&self, current: Option<&str>) -> bool {
        self.matches(current) && !self.already_has(current)
    }

    /// Returns whether `If-Match` is absent or lists the ETag `current`, which is `None` if the
    /// resource does not exist yet.
    ///
    /// RFC 9110 asks for a strong comparison here. But a proxy that compresses a response marks its
    /// tag as weak, and that tag still names exactly one version of the stored bytes.
    pub fn matches(&self, current: Option<&str>) -> bool {
        self.if_match
            .as_deref()
            .is_none_or(|list| list_has_tag(list, current))
    }

    /// Returns whether `If-None-Match` lists the ETag `current`, so that the client has this
    /// version.
    pub fn already_has(&self, current: Option<&str>) -> bool {
        self.if_none_match
            .as_deref()
            .is_some_and(|list| list_has_tag(list, current))
    }
}

/// Returns whether a header's comma-separated list has `*` or the ETag `current`, by weak
/// comparison. Always false if `current` is `None`.
fn list_has_tag(list: &str, current: Option<&str>) -> bool {
    current.is_some_and(|tag| {
        list.split(',').map(str::trim).any(|listed| {
            listed == "*" || listed.trim_start_matches("W/") == tag.trim_start_matches("W/")
        })
    })
}
