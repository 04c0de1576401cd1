//! `If-Match` and `If-None-Match` (RFC 9110, section 13.1).

use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, HeaderName};

pub struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
}

impl Conditions {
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

    pub fn allow_change(&self, current: Option<&str>) -> bool {
        self.matches(current) && !self.already_has(current)
    }

    /// Whether `If-Match` allows the current tag, which is `None` if there is no resource yet.
    ///
    /// RFC 9110 asks for a strong comparison here. But a proxy that compresses an answer marks its
    /// tag as weak, and that tag still names exactly one version of the stored bytes.
    pub fn matches(&self, current: Option<&str>) -> bool {
        self.if_match
            .as_deref()
            .is_none_or(|list| list_has_tag(list, current))
    }

    /// Whether `If-None-Match` shows that the client has the current tag.
    pub fn already_has(&self, current: Option<&str>) -> bool {
        self.if_none_match
            .as_deref()
            .is_some_and(|list| list_has_tag(list, current))
    }
}

/// Whether a header's list has the current tag, by weak comparison.
fn list_has_tag(list: &str, current: Option<&str>) -> bool {
    current.is_some_and(|tag| {
        list.split(',').map(str::trim).any(|listed| {
            listed == "*" || listed.trim_start_matches("W/") == tag.trim_start_matches("W/")
        })
    })
}
