use std::fmt::Display;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::DecimalBytes;

use crate::api::providers::ProviderBody;
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, or_dash};

/// List the providers that share the server, and what each uses of its limits
///
/// The load is the sum of 1/window, and "used" is the sum of 1/period. Both are in channels.
#[derive(Args)]
pub struct ProvidersCommand {
    #[command(flatten)]
    remote: ServerFlags,
}

impl ProvidersCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let list = match client.providers().await {
            Err(error) if error.code() == Some("unknown_route") => bail!(
                "{} does not know providers; upgrade the server, or check the address in --server",
                client.server()
            ),
            answer => answer?,
        };
        if self.remote.json {
            return terminal::print_json(&list);
        }
        if list.providers.is_empty() {
            return terminal::print_line(
                "There are no providers. To give each team or device a token, a prefix and limits of its own, start the server with --providers FILE.",
            );
        }
        terminal::print_table(
            [
                "provider",
                "prefix",
                "allow",
                "load",
                "used",
                "pages + files",
                "bytes",
            ],
            list.providers.iter().map(row),
        )
    }
}

/// Formats a provider as a row of the table. The prefix is quoted, so that an empty one shows.
fn row(provider: &ProviderBody) -> [String; 7] {
    let rounded = |channels: f64| (channels * 1e6).round() / 1e6;
    let mut bytes = DecimalBytes(provider.bytes).to_string();
    if provider.uploading_bytes > 0 {
        bytes += &format!(" + {} uploading", DecimalBytes(provider.uploading_bytes));
    }
    let counts = format!("{} + {}", provider.pages, provider.files);
    [
        provider.name.escape_debug().to_string(),
        format!("{:?}", provider.prefix),
        or_dash((!provider.allow.is_empty()).then(|| provider.allow.join(","))),
        with_limit(rounded(provider.load), provider.max_load),
        rounded(provider.used).to_string(),
        with_limit(counts, provider.max_pages),
        with_limit(bytes, provider.max_bytes.map(DecimalBytes)),
    ]
}

/// Formats an amount with its limit, if it has one, as in `0.1 of 0.25`.
fn with_limit(amount: impl Display, limit: Option<impl Display>) -> String {
    match limit {
        Some(limit) => format!("{amount} of {limit}"),
        None => amount.to_string(),
    }
}
