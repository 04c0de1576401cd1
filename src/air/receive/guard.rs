//! With `--trust`: checking each signature once, and counting what is rejected.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

use super::warnings::Warnings;
use crate::air::signing::{Kind, PublicKey, Signature};
use crate::limits;

pub struct Guard {
    keys: Vec<PublicKey>,
    /// For each kind, the hashes of the messages that have passed, with their signatures.
    passed: [HashSet<[u8; 32]>; 3],
    pub rejected: u64,
    warnings: Warnings,
}

impl Guard {
    /// With no keys there is none.
    pub fn new(keys: Vec<PublicKey>) -> Option<Self> {
        (!keys.is_empty()).then(|| Self {
            keys,
            passed: Default::default(),
            rejected: 0,
            warnings: Warnings::default(),
        })
    }

    /// `signed` is `None` for what has no signature.
    pub fn admits(&mut self, kind: Kind, signed: Option<(impl AsRef<[u8]>, Signature)>) -> bool {
        let Some((body, signature)) = signed else {
            self.reject(kind, "it is not signed; start the transmitter with --key");
            return false;
        };
        let hash = Sha256::new().chain_update(&body).chain_update(signature);
        let (hash, passed) = (hash.finalize().into(), &mut self.passed[kind as usize]);
        if passed.contains(&hash) {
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
        if passed.len() >= limits::RECEIVED_PAGES.max(limits::RECEIVED_PATHS) {
            passed.clear();
        }
        passed.insert(hash)
    }

    /// Empties the cache of checked signatures of a kind, once they are too old to come again.
    pub fn forget_passed(&mut self, kind: Kind) {
        self.passed[kind as usize].clear();
    }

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
        self.warnings.give_for(subject, cause);
    }
}
