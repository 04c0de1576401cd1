//! Taking a PostgreSQL URL apart as libpq does, which is not as a browser would: a user needs no host
//! after it, and `+` and `#` stand for themselves.

use percent_encoding::percent_decode_str;

/// All that a URL says, under libpq's names and in the URL's order. Any value may be a password.
#[derive(Default)]
pub struct UrlParameters(Vec<(String, String)>);

impl UrlParameters {
    /// `None` if the URL is not valid.
    pub fn parse(url: &str) -> Option<Self> {
        let (_scheme, rest) = url.trim().split_once("://")?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (credentials, server) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (host, port) = host_and_port(server)?;
        // A `/` in a password ends the host early, and leaves the rest where it would be logged.
        if user.is_empty() && path.contains('@') {
            return None;
        }

        let mut parameters = Self::default();
        for (name, value) in [
            ("user", user),
            ("password", password),
            ("host", host),
            ("port", port),
            ("dbname", path.trim_start_matches('/')),
        ] {
            if !value.is_empty() {
                parameters.push(name, value)?;
            }
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=').unwrap_or((pair, "")) {
                // So does a `?`.
                (name, _) if name.contains('@') => return None,
                // Encoders write `-c+name`, which can only mean a space.
                ("options", value) => parameters.push("options", &value.replace('+', " "))?,
                (name, value) => parameters.push(name, value)?,
            }
        }
        Some(parameters)
    }

    fn push(&mut self, name: &str, value: &str) -> Option<()> {
        let name = percent_decode_str(name).decode_utf8().ok()?;
        let value = percent_decode_str(value).decode_utf8().ok()?;
        self.0.push((name.into(), value.into()));
        Some(())
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The last value under any of the names, or else that of the environment's variable. An empty one is `None`.
    pub fn setting(&self, names: &[&str], variable: &str) -> Option<String> {
        let value = match self.iter().rfind(|(name, _)| names.contains(name)) {
            Some((_, value)) => value.to_owned(),
            None => std::env::var(variable).ok()?,
        };
        (!value.is_empty()).then_some(value)
    }
}

/// A list of servers is given whole, as the host.
fn host_and_port(server: &str) -> Option<(&str, &str)> {
    if server.contains([' ', '#']) {
        return None;
    }
    if server.contains(',') {
        return Some((server, ""));
    }
    let Some(bracketed) = server.strip_prefix('[') else {
        return Some(server.split_once(':').unwrap_or((server, "")));
    };
    match bracketed.split_once(']')? {
        (address, "") => Some((address, "")),
        (address, rest) => Some((address, rest.strip_prefix(':')?)),
    }
}
