use anyhow::Result;
use clap::Args;

use crate::api::slots::{NextQuery, SlotBody};
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, or_dash};

/// Show the next slot of one channel, or of all
#[derive(Args)]
pub struct NextCommand {
    /// The channel's number [default: all]
    channel: Option<u32>,
    /// Show the slot after this one
    #[arg(long, value_name = "SLOT", requires = "channel")]
    after: Option<u64>,
    /// Wait until the slot is final or about to start
    #[arg(long, requires = "channel")]
    wait: bool,
    #[command(flatten)]
    remote: ServerFlags,
}

impl NextCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let Some(channel) = self.channel else {
            let all = client.peek_next_of_all().await?;
            return if self.remote.json {
                terminal::print_json(&all)
            } else {
                print_slots(&all.slots)
            };
        };
        let slot = client
            .next(
                channel,
                &NextQuery {
                    after: self.after,
                    wait: Some(self.wait),
                    peek: Some(true),
                    ..NextQuery::default()
                },
            )
            .await?;
        if self.remote.json {
            terminal::print_json(&slot)
        } else {
            print_slots(&[slot])
        }
    }
}

fn print_slots(slots: &[SlotBody]) -> Result<()> {
    let row = |slot: &SlotBody| {
        let starts_in = format!("{:.1} ms", slot.starts_in_us as f64 / 1e3);
        let is_final = if slot.is_final { "yes" } else { "no" };
        [
            slot.channel.to_string(),
            slot.slot.to_string(),
            starts_in,
            is_final.into(),
            or_dash(slot.page.as_ref().map(|page| &page.name)),
        ]
    };
    terminal::print_table(
        [">channel", ">slot", ">starts in", "final", "page"],
        slots.iter().map(row),
    )
}
