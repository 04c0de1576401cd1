//! The flags with which a subcommand reaches a server.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::environment::{READ_TOKEN, WRITE_TOKEN};
use super::hints;
use super::input::{self, BadInput};
use crate::certificates::Authorities;
use crate::client::Client;

pub const DEFAULT_SERVER: &str = "http://127.0.0.1:8080";

/// The `--token-file` and `--ca-cert` flags: the token to send to a server, and the certificates to
/// trust.
#[derive(Args)]
pub struct CredentialFlags {
    /// A file with the token. Without it, LACECAST_WRITE_TOKEN or LACECAST_READ_TOKEN is used
    #[arg(long, env = "LACECAST_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust the PEM certificates in this file, and not the system's
    #[arg(long, env = "LACECAST_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
}

impl CredentialFlags {
    /// Builds a client for the URL `server`. Its token is the first in `--token-file`, or else in
    /// LACECAST_WRITE_TOKEN, or else in LACECAST_READ_TOKEN. No request is made yet.
    pub fn client(&self, server: &str) -> Result<Client> {
        let variable = [WRITE_TOKEN, READ_TOKEN]
            .into_iter()
            .find(|variable| std::env::var_os(variable).is_some());
        let tokens = input::read_tokens(
            variable.filter(|_| self.token_file.is_none()),
            self.token_file.as_deref(),
        )?;
        let mut authorities = None;
        if let Some(path) = &self.ca_cert {
            let read = Authorities::from_pem(input::read_text(path)?.as_bytes());
            authorities = Some(read.map_err(|error| input::bad_file(path, error))?);
        }
        Client::new(server, tokens.first(), authorities)
            .map_err(|error| BadInput(format!("{error:#}")).into())
    }
}

/// The flags of every subcommand that makes requests to one server: its address, the credentials
/// and `--json`.
#[derive(Args)]
pub struct ServerFlags {
    /// The server's address
    #[arg(long, env = "LACECAST_SERVER", default_value = DEFAULT_SERVER, value_name = "URL")]
    server: String,
    #[command(flatten)]
    credentials: CredentialFlags,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl ServerFlags {
    /// Builds a client for `--server`, whose refusals are worded for the command line. No request
    /// is made yet.
    pub fn client(&self) -> Result<Client> {
        let client = self.credentials.client(&self.server)?;
        Ok(client.with_problem_message(hints::problem_message))
    }
}
