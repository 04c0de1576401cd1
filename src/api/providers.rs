//! The providers that share the service, and what each uses.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A provider's settings and usage. The usage is that of all names and paths under the prefix,
/// whoever made them, so a page under nested prefixes counts for each of their providers.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Provider)]
pub struct ProviderBody {
    pub name: String,
    /// The text that the provider's names and paths start with.
    pub prefix: String,
    /// The provider's permissions: some of `content`, `pages`, `files` and `rules`.
    pub allow: Vec<String>,
    /// How many pages are not retired, without the strands of files.
    pub pages: u64,
    pub files: u64,
    /// The bytes of the pages' contents, and of the files before compression.
    pub bytes: u64,
    /// The further bytes that uploads under way have reserved. They count only under a `max_bytes`.
    pub uploading_bytes: u64,
    /// The capacity that was asked for, in channels: the sum of 1/window, files included.
    pub load: f64,
    /// The capacity that is taken, in channels: the sum of 1/period, files included.
    pub used: f64,
    /// The limit on `load`. Null if there is none, as for the other limits.
    pub max_load: Option<f64>,
    /// The limit on `pages` plus `files`.
    pub max_pages: Option<u64>,
    /// The limit on `bytes` plus `uploading_bytes`.
    pub max_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ProviderList {
    /// Every provider, sorted by name.
    pub providers: Vec<ProviderBody>,
}
