//! The arguments that the client commands share.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use reqwest::Certificate;

use super::input::{self, BadInput};
use crate::client::Client;

pub const DEFAULT_SERVER: &str = "http://127.0.0.1:8080";

#[derive(Args)]
pub struct Credentials {
    /// A file with the token. Without it, LACECAST_WRITE_TOKEN or LACECAST_READ_TOKEN is used
    #[arg(long, env = "LACECAST_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust the PEM certificates in this file, and not the system's
    #[arg(long, env = "LACECAST_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
}

impl Credentials {
    pub fn client(&self, server: &str) -> Result<Client> {
        let variable = ["LACECAST_WRITE_TOKEN", "LACECAST_READ_TOKEN"]
            .into_iter()
            .find(|variable| std::env::var_os(variable).is_some());
        let tokens = input::read_tokens(
            variable.filter(|_| self.token_file.is_none()),
            self.token_file.as_deref(),
        )?;
        let authorities = self.ca_cert.as_deref().map(|path| {
            let found = Certificate::from_pem_bundle(input::read_text(path)?.as_bytes())
                .ok()
                .filter(|found| !found.is_empty());
            found.ok_or_else(|| input::bad_file(path, "it holds no PEM certificate"))
        });
        Ok(Client::new(
            server,
            tokens.first(),
            authorities.transpose()?.unwrap_or_default(),
        )
        .map_err(|error| BadInput(format!("{error:#}")))?)
    }
}

#[derive(Args)]
pub struct Remote {
    /// The server's address
    #[arg(long, env = "LACECAST_SERVER", default_value = DEFAULT_SERVER, value_name = "URL")]
    server: String,
    #[command(flatten)]
    credentials: Credentials,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub fn client(&self) -> Result<Client> {
        self.credentials.client(&self.server)
    }
}
