use std::time::Duration;

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;

use crate::api::apply::CompactResult;
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, print_line};
use crate::client::Client;
use crate::text::counted;

/// Give channels back, by moving the pages of the emptiest ones with no gap
///
/// Each page that moves is replaced by a successor with a new id. A round lasts until the last
/// successor is on air, which is within the longest window. Rounds repeat until none gains. It is
/// safe to interrupt.
#[derive(Args)]
pub struct CompactCommand {
    /// Print what the first round would do, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not wait for the old pages to end
    #[arg(long, conflicts_with = "dry_run")]
    no_wait: bool,
    #[command(flatten)]
    remote: ServerFlags,
}

impl CompactCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let total = if self.dry_run {
            client.preview_compaction().await?
        } else {
            self.run_rounds(&client).await?
        };
        if self.remote.json {
            return terminal::print_json(&total);
        }
        let CompactResult {
            channels_before,
            channels_after,
            replaced,
            done_at,
            ..
        } = total;
        if replaced == 0 {
            return print_line(format!(
                "No channel can be given back: {channels_before} in use."
            ));
        }
        let pages = counted(replaced as u64, "page");
        let verb = if self.dry_run {
            "A round would replace"
        } else {
            "Replaced"
        };
        print_line(format!(
            "{verb} {pages}. Channels: {channels_before} before, {channels_after} after."
        ))?;
        eprintln!("Each successor is on another channel, which its receivers must hear.");
        if self.no_wait {
            print_line(format!("They are free from {done_at}."))?;
        }
        Ok(())
    }

    /// Asks the server for rounds of compaction until one replaces no page, and returns their
    /// totals. Waits for each round's old pages to end, unless `--no-wait` is given.
    async fn run_rounds(&self, client: &Client) -> Result<CompactResult> {
        let bar = terminal::progress_bar(1);
        let mut round = client.compact().await?;
        let mut total = CompactResult {
            replaced: 0,
            ..round
        };
        for number in 1.. {
            total.channels_after = round.channels_after;
            if round.replaced == 0 {
                break;
            }
            total.replaced += round.replaced;
            total.done_at = total.done_at.max(round.done_at);
            total.done_slot = total.done_slot.max(round.done_slot);
            if !self.no_wait {
                bar.set_message(format!(
                    "slots of round {number}, to {}",
                    counted(round.channels_after, "channel")
                ));
                wait_for_slot(client, round.done_slot, &bar).await?;
            }
            round = client.compact().await?;
        }
        Ok(total)
    }
}

/// Polls the server until its clock reaches `slot`, and shows the progress on `bar`.
async fn wait_for_slot(client: &Client, slot: u64, bar: &ProgressBar) -> Result<()> {
    let first = client.status().await?.current_slot;
    bar.set_length(slot.saturating_sub(first));
    loop {
        tokio::time::sleep(Duration::from_millis(300)).await;
        let now = client.status().await?.current_slot;
        bar.set_position(now.saturating_sub(first));
        if now >= slot {
            return Ok(());
        }
    }
}
