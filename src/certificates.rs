//! TLS trust in the certificates that a user names, and advice for when a certificate is refused.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{
    WantsClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name,
};
use tokio_rustls::rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
};

/// Advice for the errors that home-made certificates cause. Each pair is a phrase in rustls's error
/// message and what the user can do about that error.
const ADVICE: [(&str, &str); 4] = [
    (
        "UnsupportedCertVersion",
        "the certificate is X.509 version 1, and TLS here needs version 3; issue it again with an extension, \
         such as subjectAltName=DNS:HOST (openssl req -addext, or openssl x509 -extfile)",
    ),
    (
        CA_USED_AS_END_ENTITY,
        "the server's certificate is self-signed, and is not among those trusted; name that very file in \
         --ca-cert, or for PostgreSQL in sslrootcert",
    ),
    (
        "UnknownIssuer",
        "no trusted authority has signed the server's certificate; name the right one in --ca-cert, or for \
         PostgreSQL in sslrootcert",
    ),
    (
        "not valid for name",
        "connect by a name that the certificate lists, or issue it again with subjectAltName=DNS:HOST or IP:ADDRESS",
    ),
];
/// The phrase in rustls's error when a server presents an authority's certificate as its own, as
/// with a self-signed one.
const CA_USED_AS_END_ENTITY: &str = "CaUsedAsEndEntity";

/// Returns the error's message, followed by advice if it is a known certificate error.
pub fn explain(error: &dyn std::error::Error) -> String {
    let text = error.to_string();
    match ADVICE.iter().find(|(sign, _)| text.contains(sign)) {
        Some((_, cure)) => format!("{text}: {cure}"),
        None => text,
    }
}

/// Returns the cryptography that TLS clients and servers here use: aws-lc-rs with its defaults.
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::aws_lc_rs::default_provider())
}

/// Parses every certificate in PEM text. Fails if the text is malformed or has no certificate.
pub fn from_pem(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    Ok(certificates)
}

/// The certificates that a user named as trusted. A TLS client built from them trusts no others.
#[derive(Debug)]
pub struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    /// The trust anchor of each of `certificates`, in the same order.
    roots: RootCertStore,
}

impl Authorities {
    /// Trusts every certificate in PEM text. Fails if there is none, or if one is not valid.
    pub fn from_pem(pem: &[u8]) -> Result<Self> {
        let certificates = from_pem(pem)?;
        let mut roots = RootCertStore::empty();
        for certificate in &certificates {
            roots
                .add(certificate.clone())
                .context("it holds a certificate that is not valid")?;
        }
        Ok(Self {
            certificates,
            roots,
        })
    }

    /// Starts a TLS client configuration that trusts only these certificates. With `check_name`,
    /// the server's certificate must also name the host that the client connects to.
    pub fn client_config(
        self,
        check_name: bool,
    ) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
        let verifier = SelfSignedVerifier {
            authorities: self,
            check_name,
            algorithms: provider().signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier)))
    }
}

/// Verifies a server's certificate as rustls does, but also accepts the kind that `openssl req
/// -x509` makes, provided that this very certificate is trusted. Such a certificate is its own
/// authority, and names its host only in its subject.
#[derive(Debug)]
struct SelfSignedVerifier {
    authorities: Authorities,
    /// Whether the certificate must name the host that the client connects to.
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SelfSignedVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Authorities {
            certificates,
            roots,
        } = &self.authorities;
        let trusted_at = certificates
            .iter()
            .position(|trusted| trusted == certificate);
        let parsed = ParsedCertificate::try_from(certificate)?;
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // rustls checks the dates before it gives this error, so an expired one still fails.
            Err(error)
                if trusted_at.is_some() && error.to_string().contains(CA_USED_AS_END_ENTITY) => {}
            signed => signed?,
        }
        if self.check_name {
            let is_subject = trusted_at
                .is_some_and(|at| has_common_name(&roots.roots[at].subject, &name.to_str()));
            match verify_server_name(&parsed, name) {
                Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                    presented,
                    ..
                })) if presented.is_empty() && is_subject => {}
                named => named?,
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Whether the DER-encoded `subject` has `name` as a common name (CN), ignoring ASCII case.
///
/// In DER, a common name is its object identifier, a byte for the kind of string, a length and the
/// text.
fn has_common_name(subject: &[u8], name: &str) -> bool {
    subject.windows(7 + name.len()).any(|field| match field {
        [0x06, 0x03, 0x55, 0x04, 0x03, _, length, text @ ..] => {
            usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name.as_bytes())
        }
        _ => false,
    })
}
