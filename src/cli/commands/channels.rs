use anyhow::Result;
use clap::Args;

use crate::api::channels::{ChannelBody, ChannelList};
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, or_dash};

/// List the channels, and how full each is
#[derive(Args)]
pub struct ChannelsCommand {
    #[command(flatten)]
    remote: ServerFlags,
}

impl ChannelsCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let channels = client.channels().await?;
        if self.remote.json {
            return terminal::print_json(&ChannelList {
                channels,
                next_cursor: None,
            });
        }
        let slot = client.slot_duration().await?;
        let row = |channel: &ChannelBody| {
            [
                channel.id.to_string(),
                channel.pages.saturating_sub(channel.strands).to_string(),
                channel.files.to_string(),
                format!("{:.1}%", 100.0 * channel.utilization),
                format!("{:.1}%", 100.0 * channel.load),
                or_dash(
                    channel
                        .cycle_length
                        .map(|length| terminal::format_slots(length, slot)),
                ),
            ]
        };
        terminal::print_table(
            [
                ">channel",
                ">pages",
                ">files",
                ">taken",
                ">asked for",
                ">cycle",
            ],
            channels.iter().map(row),
        )
    }
}
