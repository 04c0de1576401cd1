//! Splits a PostgreSQL URL into parameters as libpq does. Unlike in a web URL, a user needs no host
//! after it, and `+` and `#` stand for themselves.

use percent_encoding::percent_decode_str;

/// The decoded names and values in a PostgreSQL URL, its user, host and database included, under
/// libpq's names and in the URL's order. Any value may be a password, so none may be logged.
#[derive(Default)]
pub struct UrlParameters(Vec<(String, String)>);

impl UrlParameters {
    /// Splits a PostgreSQL URL into its parameters. `None` if the URL is not valid.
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
                // A `?` in a password ends the host early too.
                (name, _) if name.contains('@') => return None,
                // Encoders write `-c+name`, which can only mean a space.
                ("options", value) => parameters.push("options", &value.replace('+', " "))?,
                (name, value) => parameters.push(name, value)?,
            }
        }
        Some(parameters)
    }

    /// Percent-decodes a name and its value, and appends them. `None` if either is not UTF-8.
    fn push(&mut self, name: &str, value: &str) -> Option<()> {
        let name = percent_decode_str(name).decode_utf8().ok()?;
        let value = percent_decode_str(value).decode_utf8().ok()?;
        self.0.push((name.into(), value.into()));
        Some(())
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Returns the URL's last value under any of `names`, or else the value of the environment
    /// variable `variable`. `None` if that value is empty or missing.
    pub fn setting(&self, names: &[&str], variable: &str) -> Option<String> {
        let value = match self.iter().rfind(|(name, _)| names.contains(name)) {
            Some((_, value)) => value.to_owned(),
            None => std::env::var(variable).ok()?,
        };
        (!value.is_empty()).then_some(value)
    }
}

/// Splits `host:port` or `[address]:port`, with an empty port if none is given. A comma-separated
/// list of servers is returned whole, as the host. `None` if the text is malformed.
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
