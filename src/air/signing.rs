//! Ed25519 keys, and the signatures on air. `docs/reference/formats.md` gives the signed bytes.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, ParsedPublicKey};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer};

/// An Ed25519 signature.
pub type Signature = [u8; 64];

/// The bytes that precede the 32 bytes of an Ed25519 public key in DER, by RFC 8410.
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// The advice in an error message on how to make a private key.
const MAKE_PRIVATE: &str = "make one with `openssl genpkey -algorithm ed25519`";
/// The advice in an error message on how to derive the public key.
const MAKE_PUBLIC: &str = "get one with `openssl pkey -pubout -in PRIVATE_KEY`";
/// The error message for a key file that `ssh-keygen` wrote.
const OPENSSH: &str = "it is a key in OpenSSH's format, which lacecast does not read";

/// The kind of thing that a signature covers. Each kind's signed bytes start with a different
/// label, so that no signature passes for another kind's.
#[derive(Clone, Copy)]
pub enum Kind {
    /// The FDT that describes a file.
    File,
    /// A page with its content.
    Page,
    /// A slice of the roll (the list of files on air), or a heartbeat.
    Roll,
}

impl Kind {
    /// Returns the bytes that are actually signed: this kind's label, and then `body`.
    pub fn message(self, body: &[u8]) -> Vec<u8> {
        let label = match self {
            Self::File => b"lacecast file 1\n",
            Self::Page => b"lacecast page 1\n",
            Self::Roll => b"lacecast roll 1\n",
        };
        [label, body].concat()
    }
}

/// A transmitter's private Ed25519 key. The type has no `Debug`, so the key cannot be logged, and
/// no error quotes a key file.
pub struct Signer(Ed25519KeyPair);

impl Signer {
    /// Reads a PKCS#8 private key in PEM. The error tells the user what the file holds instead, and
    /// how to get the right key.
    pub fn from_pem(pem: &[u8]) -> Result<Self, String> {
        let pem = without_bom(pem);
        let what = match PrivateKeyDer::from_pem_slice(pem) {
            Ok(key) => match Ed25519KeyPair::from_pkcs8(key.secret_der()) {
                Ok(pair) => return Ok(Self(pair)),
                Err(_) => "its private key is not an Ed25519 key",
            },
            Err(_) if SubjectPublicKeyInfoDer::from_pem_slice(pem).is_ok() => {
                return Err("it is a public key; give the private key that belongs to it".into());
            }
            Err(_) if is_openssh(pem) => OPENSSH,
            Err(_) if contains(pem, "ENCRYPTED") => {
                return Err("its private key needs a passphrase; write a copy that needs none with `openssl pkey -in KEY -out NEW_KEY`".into());
            }
            Err(_) => "it has no private key in PEM",
        };
        Err(format!("{what}; {MAKE_PRIVATE}"))
    }

    pub fn sign(&self, kind: Kind, body: &[u8]) -> Signature {
        let mut signature = [0; 64];
        signature.copy_from_slice(self.0.sign(&kind.message(body)).as_ref());
        signature
    }
}

/// A transmitter's public Ed25519 key, with which a receiver checks signatures.
#[derive(Clone)]
pub struct PublicKey(ParsedPublicKey);

impl PublicKey {
    /// Reads every public key in a PEM file. Fails, with a message for the user, if the file has no
    /// public key, has a private key, or has a key that is not Ed25519.
    pub fn all_from_pem(pem: &[u8]) -> Result<Vec<Self>, String> {
        let pem = without_bom(pem);
        if PrivateKeyDer::from_pem_slice(pem).is_ok() {
            return Err(format!(
                "it is a private key, which belongs on the transmitter alone; a receiver needs the public key, so {MAKE_PUBLIC}"
            ));
        }
        let keys: Result<Vec<_>, _> = SubjectPublicKeyInfoDer::pem_slice_iter(pem).collect();
        let keys = keys.ok().filter(|keys| !keys.is_empty());
        let keys = keys.ok_or_else(|| match is_openssh(pem) {
            true => format!("{OPENSSH}; {MAKE_PRIVATE}, and give the public key from `openssl pkey -pubout -in PRIVATE_KEY`"),
            false => format!("it has no public key in PEM; {MAKE_PUBLIC}"),
        })?;
        let parse = |der: &SubjectPublicKeyInfoDer| {
            let bytes = der.strip_prefix(PUBLIC_KEY_PREFIX)?;
            ParsedPublicKey::new(&ED25519, bytes).ok().map(Self)
        };
        let keys: Option<Vec<Self>> = keys.iter().map(parse).collect();
        keys.ok_or_else(|| "its public key is not an Ed25519 key".into())
    }

    /// Whether `signature` is this key's valid signature of `message`, which must come from
    /// [`Kind::message`].
    pub fn has_signed(&self, message: &[u8], signature: &Signature) -> bool {
        self.0.verify_sig(message, signature).is_ok()
    }
}

/// Recognizes the private and the public keys that `ssh-keygen` writes.
fn is_openssh(file: &[u8]) -> bool {
    let markers = [
        "BEGIN OPENSSH PRIVATE KEY",
        "BEGIN SSH2 PUBLIC KEY",
        "ssh-ed25519 ",
        "ssh-rsa ",
        "ecdsa-sha2-",
    ];
    markers.iter().any(|marker| contains(file, marker))
}

fn contains(file: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(file).contains(text)
}

/// Strips the UTF-8 byte order mark that some editors put at the start of a file.
fn without_bom(pem: &[u8]) -> &[u8] {
    pem.strip_prefix(b"\xef\xbb\xbf").unwrap_or(pem)
}

#[cfg(test)]
pub mod tests {
    use aws_lc_rs::signature::KeyPair;

    use super::*;

    /// Returns a key pair that is always the same for the same seed.
    pub fn keys(seed: u8) -> (&'static Signer, PublicKey) {
        let pair = Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap();
        let public = ParsedPublicKey::new(&ED25519, pair.public_key()).unwrap();
        (Box::leak(Box::new(Signer(pair))), PublicKey(public))
    }

    #[test]
    fn a_signature_of_one_kind_passes_for_no_other() {
        let (signer, public) = keys(1);
        let kinds = [Kind::File, Kind::Page, Kind::Roll];
        for (signed, checked) in kinds.iter().flat_map(|a| kinds.map(|b| (*a, b))) {
            let passes = public.has_signed(&checked.message(b"x"), &signer.sign(signed, b"x"));
            assert_eq!(passes, signed as u8 == checked as u8);
        }
    }

    #[test]
    fn a_wrong_key_file_is_told_from_a_right_one() {
        let ours = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
        let other = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let (private, public) = (ours.serialize_pem(), ours.public_key_pem());
        let labelled =
            |label: &str| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
        for (pem, as_private, as_public) in [
            (labelled("OPENSSH PRIVATE KEY"), OPENSSH, OPENSSH),
            ("ssh-ed25519 AAAA me@host\n".into(), OPENSSH, OPENSSH),
            (
                labelled("ENCRYPTED PRIVATE KEY"),
                "its private key needs a passphrase",
                "it has no public key",
            ),
            (private.clone(), "", "it is a private key"),
            (
                format!("\u{feff}{}", private.replace('\n', "\r\n")),
                "",
                "it is a private key",
            ),
            (public.clone(), "it is a public key", ""),
            (public.repeat(2), "it is a public key", ""),
            (
                other.serialize_pem(),
                "its private key is not an Ed25519",
                "it is a private key",
            ),
            (
                other.public_key_pem(),
                "it is a public key",
                "its public key is not an Ed25519",
            ),
            (
                private[..60].into(),
                "it has no private key",
                "it has no public key",
            ),
            (
                String::new(),
                "it has no private key",
                "it has no public key",
            ),
        ] {
            let errors = [
                Signer::from_pem(pem.as_bytes()).err(),
                PublicKey::all_from_pem(pem.as_bytes()).err(),
            ];
            for (error, wanted) in errors.iter().zip([as_private, as_public]) {
                assert_eq!(error.is_none(), wanted.is_empty(), "{error:?}");
                assert!(
                    error.iter().all(|error| error.starts_with(wanted)),
                    "{error:?}"
                );
            }
        }
    }
}
