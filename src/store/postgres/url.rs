//! Parses and validates a PostgreSQL URL. sqlx ignores parameters that it does not know, which
//! could put two services in one schema or drop their encryption, so every parameter is checked
//! here first.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail, ensure};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::parameters::UrlParameters;
use crate::text::quoted;

/// The URL parameters that sqlx reads, besides `options[NAME]`.
const KNOWN_PARAMETERS: [&str; 18] = [
    "sslmode",
    "ssl-mode",
    "sslrootcert",
    "ssl-root-cert",
    "ssl-ca",
    "sslcert",
    "ssl-cert",
    "sslkey",
    "ssl-key",
    "statement-cache-capacity",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// The substrings that mark an unknown parameter's name as a security setting, which must not be
/// silently ignored.
const SECURITY_WORDS: [&str; 11] = [
    "ssl",
    "tls",
    "gss",
    "krb",
    "cert",
    "crypt",
    "secur",
    "binding",
    "auth",
    "scram",
    "requirepeer",
];

/// The values with which a security parameter demands nothing, so that ignoring it is safe.
const PERMISSIVE_VALUES: [&str; 9] = [
    "", "0", "false", "no", "off", "disable", "allow", "prefer", "postgres",
];

/// libpq's environment variables that demand security and that sqlx does not read, each with the
/// URL parameter that it stands for.
const SECURITY_VARIABLES: [(&str, &str); 9] = [
    ("PGREQUIRESSL", "requiressl"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
];

/// The error message for a URL that cannot be parsed.
const INVALID_URL: &str = "the database URL is not valid; write postgres://USER:PASSWORD@HOST:PORT/NAME?sslmode=MODE, \
    with any special character in the password percent-encoded";

/// The validated settings for connecting to PostgreSQL, from a URL, the `PG*` environment variables
/// and libpq's default files.
#[derive(Clone)]
pub struct PostgresUrl {
    pub options: PgConnectOptions,
    /// The files for the TLS tunnel, if the server's certificate must come from the given
    /// authorities alone. `None` leaves TLS to sqlx.
    pub tls: Option<TlsFiles>,
    /// The host, address or socket folder that connections go to, for use in messages.
    pub server: String,
    /// A warning for each setting that was given and has no effect.
    pub warnings: Vec<String>,
}

/// The certificates and the key for TLS to PostgreSQL. Each is either a file's path or PEM text.
#[derive(Clone)]
pub struct TlsFiles {
    /// The only certificate authorities to trust, from `sslrootcert`.
    pub authorities: String,
    /// The client's certificate, from `sslcert`.
    pub certificate: Option<String>,
    /// The client's private key, from `sslkey`.
    pub key: Option<String>,
    /// The IP address to connect to, from `hostaddr`. `None` connects to the host's name.
    pub address: Option<String>,
}

impl PostgresUrl {
    /// Parses and validates a PostgreSQL URL, with defaults from the environment. No error shows a
    /// value from the URL, because any of them may be a misplaced password.
    pub fn parse(text: &str) -> Result<Self> {
        let parameters = UrlParameters::parse(text).ok_or_else(|| anyhow!(INVALID_URL))?;
        require_one_server(&parameters)?;
        let options = connect_options(&parameters)?;
        check_variables(&parameters)?;
        let warnings = check_unknown_parameters(&parameters, requires_tls(&options))?;
        let address = parameters.setting(&["hostaddr"], "PGHOSTADDR");
        let socket = options.get_socket().map(|path| path.display().to_string());
        let mut url = Self {
            server: address
                .or(socket)
                .unwrap_or_else(|| options.get_host().into()),
            options,
            tls: None,
            warnings,
        };
        if url.server.starts_with('/') {
            // PostgreSQL has no TLS on a Unix socket, and psql asks for none there.
            url.options = url.options.ssl_mode(PgSslMode::Disable);
            return Ok(url);
        }
        url.with_authorities(&parameters)?.check_revocation_list()
    }

    /// Chooses the certificate authorities to trust, from `sslrootcert` or libpq's default file. As
    /// in psql, `sslmode=require` verifies the certificate whenever an authority is given. Fails on
    /// `verify-ca` with none.
    fn with_authorities(mut self, parameters: &UrlParameters) -> Result<Self> {
        let authorities = parameters
            .setting(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT")
            .or_else(|| default_file("root.crt"));
        if authorities.as_deref() == Some("system") {
            self.options = self
                .options
                .ssl_mode(PgSslMode::VerifyFull)
                .ssl_root_cert_from_pem(Vec::new());
        } else if requires_tls(&self.options)
            && let Some(authorities) = authorities
        {
            if matches!(self.options.get_ssl_mode(), PgSslMode::Require) {
                self.options = self
                    .options
                    .ssl_mode(PgSslMode::VerifyCa)
                    .ssl_root_cert(&authorities);
            }
            self.tls = Some(TlsFiles {
                authorities,
                certificate: parameters.setting(&["sslcert", "ssl-cert"], "PGSSLCERT"),
                key: parameters.setting(&["sslkey", "ssl-key"], "PGSSLKEY"),
                address: parameters.setting(&["hostaddr"], "PGHOSTADDR"),
            });
        } else if matches!(self.options.get_ssl_mode(), PgSslMode::VerifyCa) {
            bail!(
                "sslmode=verify-ca with no sslrootcert would accept any public certificate; \
                 name your authority in sslrootcert, or use verify-full"
            );
        }
        Ok(self)
    }

    /// Fails if libpq's default revocation list, `root.crl`, exists and certificates are to be
    /// verified; only warns if they are not. psql applies that list unasked and lacecast cannot, so
    /// a revoked certificate would pass as verified.
    fn check_revocation_list(mut self) -> Result<Self> {
        let Some(list) = default_file("root.crl") else {
            return Ok(self);
        };
        match self.options.get_ssl_mode() {
            PgSslMode::VerifyCa | PgSslMode::VerifyFull => bail!(
                "{list} lists revoked certificates, and lacecast cannot check such a list; to connect \
                 without that check, move the file or give lacecast another HOME"
            ),
            PgSslMode::Disable => {}
            _ => self.warnings.push(format!(
                "{list} has no effect, since the database's certificate is not checked"
            )),
        }
        Ok(self)
    }
}

/// Returns `true` if sqlx reads the URL parameter `name`.
fn is_known(name: &str) -> bool {
    KNOWN_PARAMETERS.contains(&name) || name.starts_with("options[") && name.ends_with(']')
}

/// Returns `true` if the `sslmode` never allows an unencrypted connection.
fn requires_tls(options: &PgConnectOptions) -> bool {
    matches!(
        options.get_ssl_mode(),
        PgSslMode::Require | PgSslMode::VerifyCa | PgSslMode::VerifyFull
    )
}

/// Refuses the ways of choosing a server that psql has and sqlx lacks.
fn require_one_server(parameters: &UrlParameters) -> Result<()> {
    ensure!(
        parameters.setting(&["service"], "PGSERVICE").is_none(),
        "PGSERVICE or the database URL's parameter \"service\" is set, and lacecast reads no pg_service.conf; \
         remove that setting, and write the service's parameters in the URL"
    );
    for (name, variable) in [
        ("host", "PGHOST"),
        ("hostaddr", "PGHOSTADDR"),
        ("port", "PGPORT"),
    ] {
        let value = parameters.setting(&[name], variable).unwrap_or_default();
        ensure!(
            !value.contains(','),
            "the database URL's {name}, or else {variable}, is a list, and lacecast does not take several hosts; \
             give one name or address that always leads to the primary"
        );
    }
    Ok(())
}

/// Builds sqlx's connection options from the parameters that it knows. Only one host is passed on,
/// because sqlx would prefer a socket to any host or address after it.
fn connect_options(parameters: &UrlParameters) -> Result<PgConnectOptions> {
    let mut host = parameters.setting(&["host"], "PGHOST");
    if let Some(address) = parameters.setting(&["hostaddr"], "PGHOSTADDR") {
        host = host.filter(|name| !name.starts_with('/')).or(Some(address));
    }
    let others = parameters
        .iter()
        .filter(|(name, _)| is_known(name) && *name != "host");
    let query = others.chain(host.as_deref().map(|host| ("host", host)));
    let url = Url::parse_with_params("postgres:///", query)?;
    PgConnectOptions::from_url(&url).map_err(|_| anyhow!(INVALID_URL))
}

/// Fails if `PGSSLMODE`, `PGPORT` or `PGHOSTADDR` applies and is not valid, because sqlx would
/// silently use its default instead. The URL's own values have already been checked.
fn check_variables(parameters: &UrlParameters) -> Result<()> {
    if let Some(mode) = parameters.setting(&["sslmode", "ssl-mode"], "PGSSLMODE") {
        ensure!(
            mode.parse::<PgSslMode>().is_ok(),
            "PGSSLMODE is not valid; choose disable, allow, prefer, require, verify-ca or verify-full"
        );
    }
    if let Some(port) = parameters.setting(&["port"], "PGPORT") {
        ensure!(
            port.parse::<u16>().is_ok(),
            "PGPORT is not valid; give a port's number"
        );
    }
    if let Some(address) = parameters.setting(&["hostaddr"], "PGHOSTADDR") {
        ensure!(
            address.parse::<IpAddr>().is_ok(),
            "PGHOSTADDR is not valid; give an IP address, or put a name in PGHOST"
        );
    }
    Ok(())
}

/// Fails on any URL parameter or environment variable that sqlx would ignore and that is unsafe to
/// ignore. Returns a warning for each other unknown parameter.
fn check_unknown_parameters(parameters: &UrlParameters, requires_tls: bool) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (name, value) in parameters.iter().filter(|(name, _)| !is_known(name)) {
        let parameter = format!("the database URL's parameter {}", quoted(name));
        check_ignorable(name, value, requires_tls).map_err(|why| anyhow!("{parameter} {why}"))?;
        warnings.push(format!("{parameter} has no effect"));
    }
    for (variable, name) in SECURITY_VARIABLES {
        let overridden = parameters.iter().any(|(given, _)| given == name);
        if !overridden && let Ok(value) = std::env::var(variable) {
            check_ignorable(name, &value, requires_tls)
                .map_err(|why| anyhow!("{variable} {why}"))?;
        }
    }
    Ok(warnings)
}

/// Returns `Ok` if it is safe to ignore a parameter that sqlx does not read. Otherwise the error is
/// the reason, worded to follow the parameter's name.
fn check_ignorable(name: &str, value: &str, requires_tls: bool) -> Result<(), &'static str> {
    let name = name.to_lowercase().replace(['-', '_', ' '], "");
    let value = value.to_lowercase();
    if name.contains("schema") || name.contains("searchpath") || name == "options" {
        return Err(
            "does not choose a schema; write options=-csearch_path%3DNAME, or give the service a database of its own",
        );
    }
    if !SECURITY_WORDS.iter().any(|word| name.contains(word))
        || PERMISSIVE_VALUES.contains(&value.as_str())
    {
        return Ok(());
    }
    match name.as_str() {
        "sslsni" | "sslcompression" | "krbsrvname" | "sslmaxprotocolversion" => Ok(()),
        "sslminprotocolversion" if value != "tlsv1.3" => Ok(()),
        "ssl" | "tls" | "usessl" | "requiressl" if requires_tls && !value.starts_with("verify") => {
            Ok(())
        }
        "ssl" | "tls" | "usessl" | "requiressl" | "sslmode" => Err(
            "is not read, so it secures nothing; write sslmode=require or sslmode=verify-full, in lower case",
        ),
        _ => Err(
            "asks for security that lacecast does not give; remove it, and use sslmode=verify-full with \
             sslrootcert, sslcert and sslkey",
        ),
    }
}

/// Returns the path of `~/.postgresql/{name}`, which libpq reads by default, or `None` if there is
/// no such file.
fn default_file(name: &str) -> Option<String> {
    let path: PathBuf = std::env::home_dir()?.join(".postgresql").join(name);
    if !path.exists() {
        return None;
    }
    path.into_os_string().into_string().ok()
}
