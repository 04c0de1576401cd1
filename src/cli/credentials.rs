//! The server's tokens, providers and TLS certificate, which are read at its start and on each
//! SIGHUP.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use tokio_rustls::TlsAcceptor;

use super::environment::{READ_TOKEN, WRITE_TOKEN};
use super::input::{self, BadInput};
use crate::http::{self, AccessTokens, Server};
use crate::providers::{self, Providers};

/// The flags of `serve` that name the files of its tokens, its providers and its certificate.
#[derive(Args)]
#[command(next_help_heading = "Access")]
pub struct ServerCredentialFlags {
    /// A file of tokens that allow changes, one a line
    #[arg(long, env = "LACECAST_WRITE_TOKEN_FILE", value_name = "FILE")]
    write_token_file: Option<PathBuf>,
    /// A file of tokens that allow reading; without any, reading is open
    #[arg(long, env = "LACECAST_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// A TOML file of providers: tokens that change only the names under a prefix, within limits
    #[arg(long, env = "LACECAST_PROVIDERS", value_name = "FILE")]
    providers: Option<PathBuf>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "LACECAST_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "LACECAST_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
}

impl ServerCredentialFlags {
    /// Reads the tokens from their files or variables, and the providers from theirs.
    pub fn tokens(&self) -> Result<AccessTokens> {
        let write = input::read_tokens(Some(WRITE_TOKEN), self.write_token_file.as_deref())?;
        let read = input::read_tokens(Some(READ_TOKEN), self.read_token_file.as_deref())?;
        let providers = match &self.providers {
            None => Providers::default(),
            Some(_) if write.is_empty() => bail!(BadInput(format!(
                "--providers needs a write token, which is the operator's; set {WRITE_TOKEN}, or give --write-token-file"
            ))),
            Some(path) => {
                providers::parse(&input::read_text(path)?, write.iter().chain(read.iter()))
                    .map_err(|why| input::bad_file(path, why))?
            }
        };
        Ok(AccessTokens {
            write,
            read,
            providers: providers.into(),
        })
    }

    /// Reads the certificate and its key. `None` if the server is to speak plain HTTP.
    pub fn tls(&self) -> Result<Option<TlsAcceptor>> {
        match (&self.tls_cert, &self.tls_key) {
            (Some(certificate), Some(key)) => Ok(Some(http::tls_acceptor(certificate, key)?)),
            (None, None) => Ok(None),
            _ => bail!(BadInput(
                "--tls-cert and --tls-key go together; give both or neither".into()
            )),
        }
    }

    /// Reads all the files again, and gives them to the running server. If one is bad, that is
    /// logged and nothing changes. A token file with no token is bad, so a reload never turns the
    /// access check off. Requests that are under way finish with their old rights.
    pub async fn reload(&self, server: &Server) {
        match self.read_again() {
            Ok((tokens, tls)) => {
                let providers = tokens.providers.all().len();
                server.reload(tokens, tls).await;
                tracing::info!(
                    providers,
                    "reloaded any token files, providers and TLS certificate"
                );
            }
            Err(error) => {
                tracing::error!("nothing was reloaded, and the old settings stay: {error:#}")
            }
        }
    }

    fn read_again(&self) -> Result<(AccessTokens, Option<TlsAcceptor>)> {
        let files = [
            &self.write_token_file,
            &self.read_token_file,
            &self.providers,
            &self.tls_cert,
            &self.tls_key,
        ];
        for path in files.into_iter().flatten() {
            // Opening a pipe could block for ever.
            ensure!(
                !input::is_pipe(path),
                "{} is not a regular file, and can be read only once",
                path.display()
            );
        }
        Ok((self.tokens()?, self.tls()?))
    }
}
