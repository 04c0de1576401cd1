use std::time::Duration;

use anyhow::Result;
use clap::Args;

use crate::cli::remote::Remote;
use crate::cli::terminal;

/// Exit with 0 if the server is alive, as a container's health check needs
#[derive(Args)]
pub struct Health {
    /// Require also that it accepts changes
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Health {
    pub async fn run(self) -> Result<()> {
        self.remote
            .client()?
            .with_timeout(Duration::from_secs(3))
            .health(self.ready)
            .await?;
        let status = if self.ready { "ready" } else { "ok" };
        if self.remote.json {
            terminal::json(&serde_json::json!({"status": status}))
        } else {
            terminal::say(status)
        }
    }
}
