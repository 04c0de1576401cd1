//! A provider's settings, and finding providers by token or by name.

use std::collections::HashMap;
use std::iter::successors;
use std::sync::Arc;

use compact_str::CompactString;
use sha2::{Digest, Sha256};

/// A kind of change that a provider can be allowed to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Permission {
    /// Setting the contents of pages.
    Content,
    /// Registering, changing and retiring pages.
    Pages,
    /// Putting and removing files.
    Files,
    /// Giving pages placement rules, with which one page can take a whole channel.
    Rules,
}

impl Permission {
    pub(super) const ALL: [Self; 4] = [Self::Content, Self::Pages, Self::Files, Self::Rules];

    /// The permission as it is written in a provider's `allow` list.
    pub fn name(self) -> &'static str {
        match self {
            Self::Content => "content",
            Self::Pages => "pages",
            Self::Files => "files",
            Self::Rules => "rules",
        }
    }
}

/// One provider's settings, apart from its tokens.
#[derive(Debug, Default, PartialEq)]
pub struct Provider {
    pub name: CompactString,
    /// The text that the provider's names and paths start with.
    pub prefix: String,
    pub allow: Vec<Permission>,
    /// The limit on the sum of 1/window over pages and files' strands.
    pub max_load: Option<f64>,
    /// The limit on pages and files together.
    pub max_pages: Option<u64>,
    /// The limit on the bytes of contents, files and uploads under way.
    pub max_bytes: Option<u64>,
}

/// The SHA-256 of a token.
pub(super) type TokenSum = [u8; 32];

pub(super) fn sum_of(token: &[u8]) -> TokenSum {
    Sha256::digest(token).into()
}

/// All the providers of a server. Each has a number, which is its position in [`Providers::all`].
#[derive(Default)]
pub struct Providers {
    /// The providers, sorted by prefix.
    sorted: Vec<Arc<Provider>>,
    /// The prefixes of `sorted`, side by side, which spares a search two cache misses at each step.
    prefixes: Vec<CompactString>,
    /// For each provider, the number of the nearest earlier one whose prefix its own starts with.
    parents: Vec<Option<usize>>,
    by_token: HashMap<TokenSum, Arc<Provider>>,
}

impl Providers {
    pub(super) fn new(
        mut providers: Vec<Arc<Provider>>,
        by_token: HashMap<TokenSum, Arc<Provider>>,
    ) -> Self {
        providers.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        let mut set = Self {
            by_token,
            ..Self::default()
        };
        for provider in providers {
            let parent = set.covering(&provider.prefix).next();
            set.parents.push(parent);
            set.prefixes.push(provider.prefix.as_str().into());
            set.sorted.push(provider);
        }
        set
    }

    pub fn all(&self) -> &[Arc<Provider>] {
        &self.sorted
    }

    /// The provider that has this token. Only the token's hash is compared, so the time that the
    /// search takes reveals nothing about any token.
    pub fn with_token(&self, token: &[u8]) -> Option<&Arc<Provider>> {
        if self.by_token.is_empty() {
            return None;
        }
        self.by_token.get(&sum_of(token))
    }

    /// The numbers of the providers whose prefix `name` starts with, the longest prefix first.
    pub fn covering(&self, name: &str) -> impl Iterator<Item = usize> {
        // Every prefix of the name is also a prefix of whatever sorts between it and the name.
        let up_to_name = self
            .prefixes
            .partition_point(|prefix| prefix.as_str() <= name);
        successors(up_to_name.checked_sub(1), |number| self.parents[*number])
            .skip_while(move |number| !name.starts_with(&*self.prefixes[*number]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_covered_by_exactly_the_prefixes_that_it_starts_with() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text = |longest| -> String {
            let letters = 0..rng.usize(..=longest);
            letters.map(|_| ['a', 'b', '/'][rng.usize(..3)]).collect()
        };
        for _ in 0..200 {
            let provider = |_| Provider {
                prefix: text(3),
                ..Provider::default()
            };
            let providers = (0..8).map(provider).map(Arc::new).collect();
            let providers = Providers::new(providers, HashMap::new());
            for name in (0..20).map(|_| text(5)) {
                let covers = |number: &usize| name.starts_with(&providers.all()[*number].prefix);
                let expected: Vec<_> = (0..8).rev().filter(covers).collect();
                assert_eq!(providers.covering(&name).collect::<Vec<_>>(), expected);
            }
        }
    }
}
