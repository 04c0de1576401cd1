use anyhow::{Error, Result};
use clap::Args;

use crate::api::status::{Air, AirState};
use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, print_line};
use crate::text::counted;
use crate::units::{Micros, Rate, SlotDuration};

/// The text of a line whose figure the server does not report.
const TOO_OLD: &str = "unknown: the server is too old to tell";

/// Show whether the schedule is on air, and its channels, load, room and slot clock
#[derive(Args)]
pub struct StatusCommand {
    #[command(flatten)]
    remote: ServerFlags,
}

impl StatusCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let status = client.status().await?;
        if self.remote.json {
            return terminal::print_json(&status);
        }
        let bound = status
            .channel_bound
            .map_or("no upper bound is proven any more".into(), |bound| {
                format!("at most {bound} proven")
            });
        let limit = status
            .max_channels
            .map(|limit| format!(", limit {limit}"))
            .unwrap_or_default();
        let of_limit = status.max_channels.map_or(String::new(), |limit| {
            format!(
                ", which is {:.1}% of the limit",
                100.0 * status.used / f64::from(limit)
            )
        });
        let slot = SlotDuration::from_micros(status.slot_duration_us).map_err(Error::msg)?;
        let room = match status.shortest_window {
            Some(Some(slots)) => format!(
                "the shortest window that fits is {}",
                terminal::format_slots(slots, slot)
            ),
            Some(None) => "no window fits; retire pages, or raise the server's limit".into(),
            None => TOO_OLD.into(),
        };
        let lines = [
            ("air", status.air.map_or(TOO_OLD.into(), describe_air)),
            ("policy", status.policy),
            ("pages", status.pages.to_string()),
            (
                "files",
                format!(
                    "{}, at up to {:.1} a channel",
                    status.files,
                    Rate(status.rate_bps)
                ),
            ),
            (
                "channels",
                format!(
                    "{} (at least {} needed, {bound}{limit})",
                    status.channels, status.min_channels
                ),
            ),
            (
                "load",
                format!(
                    "{:.3} asked for, {:.3} taken{of_limit}",
                    status.load, status.used
                ),
            ),
            ("room", room),
            (
                "slots",
                format!(
                    "{} each, since {}",
                    Micros(status.slot_duration_us),
                    status.epoch
                ),
            ),
            (
                "now",
                format!(
                    "slot {}, final through {}",
                    status.current_slot, status.final_through
                ),
            ),
            ("revision", status.revision.to_string()),
            (
                "changes",
                status
                    .not_ready
                    .map_or("accepted".into(), |why| format!("refused: {why}")),
            ),
        ];
        terminal::print_fields(lines)?;
        // The advice to compact is optional, so a server that is too busy for the preview is no
        // error.
        if status.channels > status.min_channels
            && let Ok(round) = client.preview_compaction().await
            && round.replaced > 0
        {
            let freed = counted(round.channels_before - round.channels_after, "channel");
            print_line(format!(
                "\nlacecast compact would give back {freed}, by replacing {}.",
                counted(round.replaced as u64, "page")
            ))?;
        }
        Ok(())
    }
}

/// Formats the `air` line of `lacecast status`: whether transmitters are sending, and the server's
/// explanation.
fn describe_air(air: Air) -> String {
    let state = match air.state {
        AirState::OnAir if air.channels_unnamed > 0 => return air.detail,
        AirState::OnAir => "on air",
        AirState::Late => "late",
        AirState::Skipping => "skipping",
        AirState::NobodySending if air.channels_sent > 0 => return air.detail,
        AirState::NobodySending => "nobody sending",
        AirState::NothingToSend => "nothing to send",
    };
    format!("{state}: {}", air.detail)
}
