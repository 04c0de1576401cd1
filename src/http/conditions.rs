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
    pub fn matches(&self, current: Option<&str>) -> bool {
        self.if_match
            .as_deref()
            .is_none_or(|list| current.is_some_and(|tag| any(list, |listed| listed == tag)))
    }

    /// Whether `If-None-Match` shows that the client has the current tag.
    pub fn already_has(&self, current: Option<&str>) -> bool {
        let same = |list, tag: &str| {
            any(list, |listed| {
                listed.trim_start_matches("W/") == tag.trim_start_matches("W/")
            })
        };
        self.if_none_match
            .as_deref()
            .zip(current)
            .is_some_and(|(list, tag)| same(list, tag))
    }
}

fn any(list: &str, wanted: impl Fn(&str) -> bool) -> bool {
    list.split(',')
        .map(str::trim)
        .any(|listed| listed == "*" || wanted(listed))
}
