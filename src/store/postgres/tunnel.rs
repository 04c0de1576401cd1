//! TLS to PostgreSQL that trusts the authorities in `sslrootcert` and no others.
//!
//! sqlx always adds the system's authorities, and accepts no custom verifier. So sqlx connects in
//! plain text to a Unix socket inside this process, and this module forwards each connection over
//! TLS.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{PrivateKeyDer, ServerName};
use tokio_util::task::AbortOnDropHandle;

use super::url::TlsFiles;
use crate::certificates::{self, Authorities};

/// The message with which a client asks PostgreSQL for TLS.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

/// The PostgreSQL server that the tunnel forwards to, and the TLS settings for reaching it.
struct Upstream {
    host: String,
    port: u16,
    /// The server's name for TLS, which `verify-full` checks the certificate against.
    name: ServerName<'static>,
    connector: TlsConnector,
}

/// Starts the TLS tunnel. Returns connection options that point sqlx at its local socket, and the
/// task that accepts connections there until it is dropped.
pub fn start(
    options: PgConnectOptions,
    files: &TlsFiles,
) -> Result<(PgConnectOptions, AbortOnDropHandle<()>)> {
    let check_name = matches!(options.get_ssl_mode(), PgSslMode::VerifyFull);
    let authorities = pem(&files.authorities).and_then(|pem| Authorities::from_pem(&pem));
    let config = authorities
        .context("sslrootcert")?
        .client_config(check_name)?;
    let config = match (&files.certificate, &files.key) {
        (None, None) => config.with_no_client_auth(),
        (Some(certificate), Some(key)) => {
            let chain = pem(certificate)
                .and_then(|pem| certificates::from_pem(&pem))
                .context("sslcert")?;
            let key =
                PrivateKeyDer::from_pem_slice(&pem(key).context("sslkey")?).context("sslkey")?;
            config
                .with_client_auth_cert(chain, key)
                .map_err(|error| anyhow!("sslcert: {}", certificates::explain(&error)))?
        }
        _ => bail!("sslcert and sslkey go together; give both or neither"),
    };
    let name = options.get_host().trim_matches(['[', ']']).to_owned();
    let upstream = Upstream {
        host: files.address.clone().unwrap_or_else(|| name.clone()),
        port: options.get_port(),
        name: ServerName::try_from(name)?,
        connector: Arc::new(config).into(),
    };

    // A name that starts with a zero byte is an abstract socket and not a file, so no folder needs
    // to be writable.
    let folder = format!(
        "\0lacecast-{:x}",
        RandomState::new().hash_one(std::process::id())
    );
    let listener = UnixListener::bind(format!("{folder}/.s.PGSQL.{}", upstream.port))?;
    let task = AbortOnDropHandle::new(tokio::spawn(accept(listener, Arc::new(upstream))));
    Ok((options.socket(folder).ssl_mode(PgSslMode::Disable), task))
}

/// Returns the argument itself if it is PEM text, or else the contents of the file that it names.
fn pem(path_or_text: &str) -> Result<Vec<u8>> {
    if path_or_text.trim_start().starts_with("-----BEGIN") {
        return Ok(path_or_text.into());
    }
    std::fs::read(path_or_text).with_context(|| format!("cannot read {path_or_text}"))
}

/// Accepts connections on the tunnel's socket for ever, and forwards those that come from this
/// process.
async fn accept(listener: UnixListener, upstream: Arc<Upstream>) {
    let own_pid = Some(std::process::id().cast_signed());
    loop {
        match listener.accept().await {
            // Only this process may connect: any other could use our client certificate.
            Ok((local, _)) if local.peer_cred().is_ok_and(|peer| peer.pid() == own_pid) => {
                tokio::spawn(forward(local, upstream.clone()));
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
        }
    }
}

/// Relays one local connection to PostgreSQL over TLS. Ends as soon as either side closes, so an
/// abandoned connection leaves nothing behind.
async fn forward(mut local: UnixStream, upstream: Arc<Upstream>) {
    let (mut from_local, mut to_local) = local.split();
    let connecting = tokio::time::timeout(std::time::Duration::from_secs(10), upstream.connect());
    match connecting.await {
        Ok(Ok(remote)) => {
            let (mut from_remote, mut to_remote) = tokio::io::split(remote);
            tokio::select! {
                _ = tokio::io::copy(&mut from_local, &mut to_remote) => {}
                _ = tokio::io::copy(&mut from_remote, &mut to_local) => {}
            }
        }
        Ok(Err(error)) => {
            to_local
                .write_all(&error_response(&certificates::explain(&*error)))
                .await
                .ok();
            // sqlx reads the error only once it has sent its first message.
            tokio::io::copy(&mut from_local, &mut tokio::io::sink())
                .await
                .ok();
        }
        Err(_) => {}
    }
}

impl Upstream {
    async fn connect(&self) -> Result<TlsStream<TcpStream>> {
        let mut socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket.set_nodelay(true)?;
        socket.write_all(&SSL_REQUEST).await?;
        ensure!(
            socket.read_u8().await? == b'S',
            "the server does not support TLS"
        );
        Ok(self.connector.connect(self.name.clone(), socket).await?)
    }
}

/// Encodes `message` as PostgreSQL's ErrorResponse, so that sqlx reports it. Code 08001 is "unable
/// to establish a connection".
fn error_response(message: &str) -> Vec<u8> {
    let fields = format!("SFATAL\0C08001\0M{message}\0\0");
    let length = 4 + fields.len() as u32;
    [b"E", &length.to_be_bytes()[..], fields.as_bytes()].concat()
}
