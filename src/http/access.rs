//! Who may do what: tokens, and the guards against foreign web pages.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use parking_lot::RwLock;
use subtle::{Choice, ConstantTimeEq};

use crate::api::problem::Problem;
use crate::providers::{Provider, Providers};
use crate::text::quoted;

/// A set of bearer tokens, any one of which is accepted. The type has no `Debug`, so that a token
/// cannot reach a log.
#[derive(Clone, Default)]
pub struct Tokens(Vec<String>);

impl Tokens {
    /// Reads tokens separated by commas, spaces or line breaks. The error never shows one.
    ///
    /// A word that starts with `#` starts a comment, whose words must not become valid tokens. The
    /// exception is a word alone on its line, such as `#x7Kq`, since a token may start with `#`.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let before_comments = text.lines().flat_map(|line| {
            let is_one_token =
                line.split_whitespace().count() == 1 && !line.trim().trim_matches('#').is_empty();
            line.split_whitespace()
                .take_while(move |word| is_one_token || !word.starts_with('#'))
        });
        let words = before_comments.flat_map(|word| word.split(','));
        let tokens: Vec<String> = words
            .filter(|word| !word.is_empty())
            .map(String::from)
            .collect();
        if tokens.is_empty() {
            Err("it holds no token; put one there, or leave the setting out")
        } else if tokens
            .iter()
            .any(|token| !token.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            Err("a token must be printable ASCII")
        } else {
            Ok(Self(tokens))
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the first token, which is the one that a client sends, or `None` if there are none.
    pub fn first(&self) -> Option<&str> {
        self.0.first().map(String::as_str)
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    /// Returns whether `given` is one of the tokens. The comparison takes constant time, so it
    /// reveals nothing about a token but its length.
    fn accepts(&self, given: &[u8]) -> bool {
        let mut accepted = Choice::from(0);
        for token in &self.0 {
            accepted |= token.as_bytes().ct_eq(given);
        }
        accepted.into()
    }
}

/// All the tokens that a server accepts.
#[derive(Default)]
pub struct AccessTokens {
    /// Tokens that allow both reads and changes.
    pub write: Tokens,
    /// Tokens that allow only reads. If there are none, reads need no token.
    pub read: Tokens,
    /// The providers, whose tokens allow reads and some changes.
    pub providers: Arc<Providers>,
}

/// The access that a route requires of its caller, from least to most. Every route declares one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Anyone may call the route. For health checks and static files.
    Nothing,
    /// The caller needs a token of any kind, if the server has read tokens.
    Read,
    /// The caller needs a write token or a provider's, unless the server accepts anonymous changes.
    /// The service decides what a provider may change.
    Write,
}

/// The server's access settings: its tokens, and the host names and web origins that it accepts
/// from requests without a token.
#[derive(Default)]
pub struct Access {
    /// The tokens, which a reload replaces.
    pub tokens: RwLock<AccessTokens>,
    /// Allows changes without a token on a server that has read tokens but no write tokens.
    pub allow_anonymous: bool,
    /// True if the server listens on loopback, so that only this machine can reach it.
    pub loopback: bool,
    /// Host names from `--allow-host`, which a request without a token may have in its `Host`
    /// header.
    pub allowed_hosts: Vec<String>,
    /// Origins from `--cors-origin`, whose web pages may call the API.
    pub cors_origins: Vec<String>,
}

impl Access {
    /// Checks that a request with these headers has the access in `need`, and fails with a 401 or a
    /// 403 if not. A request that needs no token must also pass the checks of its host and origin.
    /// Returns the provider whose token the request has, if any.
    pub(super) fn check(
        &self,
        need: Need,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Provider>>, Problem> {
        if need == Need::Nothing {
            return Ok(None);
        }
        let (token, accepted) = (bearer_token(headers), self.tokens.read());
        let holds = |tokens: &Tokens| token.is_some_and(|token| tokens.accepts(token));
        // A browser adds no token by itself, so a request that has one is not a cross-site forgery.
        if need == Need::Read && holds(&accepted.read) || holds(&accepted.write) {
            return Ok(None);
        }
        if let Some(provider) = token.and_then(|token| accepted.providers.with_token(token)) {
            return Ok(Some(provider.clone()));
        }
        let open = match need {
            Need::Write => {
                accepted.write.is_empty() && (accepted.read.is_empty() || self.allow_anonymous)
            }
            _ => accepted.read.is_empty(),
        };
        if open {
            self.check_host(headers, &accepted)?;
            return self.check_origin(headers).map(|()| None);
        }
        if holds(&accepted.read) {
            return Err(forbidden(
                "read_only",
                "this token only reads; changes need a write token".into(),
            ));
        }
        let wanted = if need == Need::Write {
            "a write token"
        } else {
            "a token"
        };
        let cause = if token.is_some() {
            "the token is not valid"
        } else {
            "no token was given"
        };
        Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            format!("{cause}; send {wanted} as Authorization: Bearer TOKEN"),
        ))
    }

    /// The name that the audit log gives a caller who has passed the check for `Need::Write`, and
    /// is no provider. If the server has write tokens, such a caller has one of them.
    pub(super) fn writer_name(&self) -> &'static str {
        if self.tokens.read().write.is_empty() {
            "anonymous"
        } else {
            "operator"
        }
    }

    /// Refuses a `Host` name that is not listed, to stop DNS rebinding: a foreign site can point
    /// its own name at this server, and is then of the same origin. A site cannot do that with an
    /// IP address or with a name that has no dot, so those are always accepted.
    fn check_host(&self, headers: &HeaderMap, accepted: &AccessTokens) -> Result<(), Problem> {
        let reads_are_public =
            !self.loopback && !accepted.write.is_empty() && self.allowed_hosts.is_empty();
        let Some(authority) = header_text(headers, HOST).filter(|_| !reads_are_public) else {
            return Ok(());
        };
        let host = authority
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(authority, |(host, _)| host);
        let is_local = !host.contains('.')
            || host.ends_with(".localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        if is_local
            || self
                .allowed_hosts
                .iter()
                .any(|allowed| allowed.eq_ignore_ascii_case(host))
        {
            return Ok(());
        }
        Err(forbidden(
            "foreign_host",
            format!(
                "this server does not answer to the name {}; list it with --allow-host, or send a token",
                quoted(host)
            ),
        ))
    }

    /// Refuses a request that a browser sends for a web page of another origin, unless
    /// `--cors-origin` lists that origin.
    fn check_origin(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let site = header_text(headers, HeaderName::from_static("sec-fetch-site"));
        let allowed = match header_text(headers, ORIGIN) {
            Some(origin) if self.cors_origins.iter().any(|listed| listed == origin) => true,
            Some(origin) => {
                site == Some("same-origin")
                    || origin
                        .split_once("://")
                        .is_some_and(|(_, host)| Some(host) == header_text(headers, HOST))
            }
            // Images and scripts are fetched with no origin. A link that is followed shows its page
            // nothing.
            None => {
                matches!(site, None | Some("same-origin" | "none"))
                    || header_text(headers, HeaderName::from_static("sec-fetch-dest"))
                        == Some("document")
            }
        };
        if allowed {
            return Ok(());
        }
        let detail = "the request comes from a web page of another origin; list that with --cors-origin. If the page is this server's own, behind a proxy, have the proxy pass on the Host header with its port";
        Err(forbidden("foreign_origin", detail.into()))
    }
}

/// Returns the token in `Authorization: Bearer TOKEN`, or `None` if there is no such header.
fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    if !scheme.eq_ignore_ascii_case(b"bearer ") {
        return None;
    }
    Some(token.trim_ascii())
}

/// Returns a header's value as text, or `None` if the header is absent. A value that is not ASCII
/// gives a placeholder that matches no host or origin.
fn header_text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers
        .get(name)
        .map(|value| value.to_str().unwrap_or("?.?"))
}

fn forbidden(code: &str, detail: String) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, code, detail)
}
