use std::time::Duration;

use anyhow::Result;
use clap::Args;

use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal;

/// Exit with 0 if the server is alive, as a container's health check needs
#[derive(Args)]
pub struct HealthCommand {
    /// Require also that it accepts changes
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    remote: ServerFlags,
}

impl HealthCommand {
    pub async fn run(self) -> Result<()> {
        self.remote
            .client()?
            .with_timeout(Duration::from_secs(3))
            .health(self.ready)
            .await?;
        let status = if self.ready { "ready" } else { "ok" };
        if self.remote.json {
            terminal::print_json(&serde_json::json!({"status": status}))
        } else {
            terminal::print_line(status)
        }
    }
}
