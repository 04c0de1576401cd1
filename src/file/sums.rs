//! A file's checksums, and how they are computed.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Md5;
use sha2::{Digest, Sha256};

use crate::text::hex;

/// The checksums of a file's original, uncompressed bytes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sums {
    /// The SHA-256 in hex, which decides whether two versions have the same bytes.
    pub sha256: String,
    /// The MD5 in Base64, as FLUTE carries it.
    pub md5: String,
}

impl Sums {
    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = SumsHasher::default();
        hasher.update(bytes);
        hasher.sums()
    }
}

/// Computes the [`Sums`] of a file whose bytes arrive in parts.
#[derive(Default)]
pub struct SumsHasher {
    sha256: Sha256,
    md5: Md5,
}

impl SumsHasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.sha256.update(bytes);
        self.md5.update(bytes);
    }

    /// The checksums of the bytes so far.
    pub fn sums(&self) -> Sums {
        Sums {
            sha256: hex(&self.sha256.clone().finalize()),
            md5: BASE64_STANDARD.encode(self.md5.clone().finalize()),
        }
    }
}
