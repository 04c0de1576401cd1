//! With `--trust`: checking each signature once, and counting what is rejected.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

use super::warnings::Warnings;
use crate::air::signing::{Kind, PublicKey, Signature};
use crate::limits;

/// Checks signatures against the keys of `--trust`, caches those that pass, and counts what it
/// rejects.
pub struct SignatureVerifier {
    keys: Vec<PublicKey>,
    /// For each kind of message, a cache of the hashes of message and signature that have passed.
    verified: [HashSet<[u8; 32]>; 3],
    /// How many messages were unsigned, forged or replayed.
    pub rejected: u64,
    warnings: Warnings,
}

impl SignatureVerifier {
    /// Creates a verifier that trusts these keys. `None` if there are no keys.
    pub fn new(keys: Vec<PublicKey>) -> Option<Self> {
        (!keys.is_empty()).then(|| Self {
            keys,
            verified: Default::default(),
            rejected: 0,
            warnings: Warnings::default(),
        })
    }

    /// Returns true if a trusted key has signed the message. Otherwise counts a rejection and
    /// warns. `signed` is the body and its signature, or `None` for an unsigned message.
    pub fn admits(&mut self, kind: Kind, signed: Option<(impl AsRef<[u8]>, Signature)>) -> bool {
        let Some((body, signature)) = signed else {
            self.reject(kind, "it is not signed; start the transmitter with --key");
            return false;
        };
        let hash = Sha256::new().chain_update(&body).chain_update(signature);
        let (hash, verified) = (hash.finalize().into(), &mut self.verified[kind as usize]);
        if verified.contains(&hash) {
            return true;
        }
        let message = kind.message(body.as_ref());
        if !self
            .keys
            .iter()
            .any(|key| key.has_signed(&message, &signature))
        {
            self.reject(
                kind,
                "it has been altered, or its key is not one of --trust",
            );
            return false;
        }
        if verified.len() >= limits::RECEIVED_PAGES.max(limits::RECEIVED_PATHS) {
            verified.clear();
        }
        verified.insert(hash)
    }

    /// Empties the cache of checked signatures of one kind. Call it once they are too old to come
    /// again.
    pub fn clear_cache(&mut self, kind: Kind) {
        self.verified[kind as usize].clear();
    }

    /// Counts a validly signed message as rejected because newer data is known, and warns once.
    pub fn reject_replay(&mut self, kind: Kind) {
        let cause = "it is older than what is known already, so it is a replay, or its sender's clock is behind";
        self.reject(kind, cause);
    }

    fn reject(&mut self, kind: Kind, cause: &str) {
        self.rejected += 1;
        let subject = match kind {
            Kind::File => "rejected a file: ",
            Kind::Page => "rejected a page: ",
            Kind::Roll => "rejected a slice of the roll: ",
        };
        self.warnings.warn_once_per_cause(subject, cause);
    }
}
