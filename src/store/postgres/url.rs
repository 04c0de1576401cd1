//! Reading a PostgreSQL URL. sqlx passes over what it does not know, which could merge two services
//! or drop their encryption, so every parameter is judged here first.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use crate::text::quoted;

/// The parameters that sqlx reads, besides `options[NAME]`.
const KNOWN: [&str; 18] = [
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

/// A parameter whose name holds one of these is about security.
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

/// Values with which such a parameter demands nothing.
const NO_DEMAND: [&str; 9] = [
    "", "0", "false", "no", "off", "disable", "allow", "prefer", "postgres",
];

/// libpq's variables that demand security and that sqlx does not read, with the parameter that each stands for.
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

#[derive(Clone)]
pub struct PostgresUrl {
    pub options: PgConnectOptions,
    /// Set if the server must be vouched for by given authorities alone.
    pub tls: Option<TlsFiles>,
    /// The names of the parameters that have no effect.
    pub ignored: Vec<String>,
}

/// Each is a path, or PEM text itself.
#[derive(Clone)]
pub struct TlsFiles {
    pub authorities: String,
    pub certificate: Option<String>,
    pub key: Option<String>,
    /// Where to connect, if not to the host's name.
    pub address: Option<String>,
}

impl PostgresUrl {
    /// No error shows a value from the URL: any of them may be a password in the wrong place.
    pub fn parse(text: &str) -> Result<Self> {
        let invalid = || {
            anyhow!(
                "the database URL is not valid; write postgres://USER:PASSWORD@HOST:PORT/NAME?sslmode=MODE, \
                 with any special character in the password percent-encoded"
            )
        };
        let url = Url::parse(text).map_err(|_| invalid())?;
        if has_split_password(&url) {
            return Err(invalid());
        }
        let mut options = PgConnectOptions::from_url(&url).map_err(|_| invalid())?;
        let setting = |names: &[&str], variable: &str| {
            let given = url
                .query_pairs()
                .filter(|(name, _)| names.contains(&&**name))
                .last();
            let value = given
                .map(|(_, value)| value.into_owned())
                .or_else(|| std::env::var(variable).ok());
            value.filter(|value| !value.is_empty())
        };
        if setting(&["sslmode", "ssl-mode"], "PGSSLMODE")
            .is_some_and(|mode| mode.parse::<PgSslMode>().is_err())
        {
            bail!(
                "PGSSLMODE is not valid; choose disable, prefer, require, verify-ca or verify-full"
            );
        }
        let encrypts = matches!(
            options.get_ssl_mode(),
            PgSslMode::Require | PgSslMode::VerifyCa | PgSslMode::VerifyFull
        );

        let mut ignored = Vec::new();
        for (name, value) in url.query_pairs() {
            let is_known =
                KNOWN.contains(&&*name) || name.starts_with("options[") && name.ends_with(']');
            if !is_known {
                judge(&name, &value, encrypts).map_err(|why| {
                    anyhow!("the database URL's parameter {} {why}", quoted(&name))
                })?;
                ignored.push(name.into_owned());
            }
        }
        for (variable, name) in SECURITY_VARIABLES {
            let overridden = ignored.iter().any(|given| given == name);
            if !overridden && let Ok(value) = std::env::var(variable) {
                judge(name, &value, encrypts).map_err(|why| anyhow!("{variable} {why}"))?;
            }
        }

        // As in psql, `require` checks the certificate as soon as there is an authority to check it by.
        let authorities = setting(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT")
            .or_else(default_authorities);
        let mut tls = None;
        if authorities.as_deref() == Some("system") {
            options = options
                .ssl_mode(PgSslMode::VerifyFull)
                .ssl_root_cert_from_pem(Vec::new());
        } else if encrypts && let Some(authorities) = authorities {
            if matches!(options.get_ssl_mode(), PgSslMode::Require) {
                options = options
                    .ssl_mode(PgSslMode::VerifyCa)
                    .ssl_root_cert(&authorities);
            }
            tls = Some(TlsFiles {
                authorities,
                certificate: setting(&["sslcert", "ssl-cert"], "PGSSLCERT"),
                key: setting(&["sslkey", "ssl-key"], "PGSSLKEY"),
                address: setting(&["hostaddr"], "PGHOSTADDR"),
            });
        } else if matches!(options.get_ssl_mode(), PgSslMode::VerifyCa) {
            bail!(
                "sslmode=verify-ca with no sslrootcert would accept any public certificate; \
                 name your authority in sslrootcert, or use verify-full"
            );
        }
        Ok(Self {
            options,
            tls,
            ignored,
        })
    }
}

/// Whether a `/`, `?` or `#` in a password has ended the host early, and left the rest where it would be logged.
fn has_split_password(url: &Url) -> bool {
    let in_path = url.username().is_empty() && url.path().contains('@');
    let in_query = url.query_pairs().any(|(name, _)| name.contains('@'));
    in_path || in_query || url.fragment().is_some_and(|rest| rest.contains('@'))
}

/// Says why a parameter that has no effect cannot be passed over.
fn judge(name: &str, value: &str, encrypts: bool) -> Result<(), &'static str> {
    let name = name.to_lowercase().replace(['-', '_', ' '], "");
    let value = value.to_lowercase();
    if name.contains("schema") || name.contains("searchpath") || name == "options" {
        return Err(
            "does not choose a schema; write options=-csearch_path%3DNAME, or give the service a database of its own",
        );
    }
    if !SECURITY_WORDS.iter().any(|word| name.contains(word)) || NO_DEMAND.contains(&value.as_str())
    {
        return Ok(());
    }
    match name.as_str() {
        "sslsni" | "sslcompression" | "krbsrvname" | "sslmaxprotocolversion" => Ok(()),
        "sslminprotocolversion" if value != "tlsv1.3" => Ok(()),
        "ssl" | "tls" | "usessl" | "requiressl" if encrypts && !value.starts_with("verify") => {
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

/// The file that libpq reads when none is named.
fn default_authorities() -> Option<String> {
    let path: PathBuf = std::env::home_dir()?.join(".postgresql/root.crt");
    if !path.exists() {
        return None;
    }
    path.into_os_string().into_string().ok()
}
