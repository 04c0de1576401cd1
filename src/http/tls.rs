//! HTTPS, from a certificate and a key.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{Error, ServerConfig};

use crate::certificates;

/// Builds the TLS acceptor from PEM files with a certificate chain and its private key. Fails if
/// either cannot be read, or if they do not belong together.
pub fn tls_acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let chain =
        CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.with_context(|| {
        format!(
            "cannot read a PEM certificate from {}",
            certificate.display()
        )
    })?;
    let key = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("cannot read a PEM private key from {}", key.display()))?;
    let builder = ServerConfig::builder_with_provider(certificates::provider())
        .with_safe_default_protocol_versions()?;
    match builder.with_no_client_auth().with_single_cert(chain, key) {
        Ok(config) => Ok(Arc::new(config).into()),
        Err(Error::InconsistentKeys(_)) => bail!("the TLS certificate and key do not go together"),
        Err(Error::NoCertificatesPresented) => {
            bail!("{} holds no PEM certificate", certificate.display())
        }
        Err(error) => bail!(
            "cannot serve TLS with {}: {}",
            certificate.display(),
            certificates::explain(&error)
        ),
    }
}
