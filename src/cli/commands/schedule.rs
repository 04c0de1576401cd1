use anyhow::Result;
use clap::Args;

use crate::cli::server_flags::ServerFlags;
use crate::cli::terminal::{self, print_line};
use crate::text::counted;

/// The longest cycle, in slots, that `lacecast schedule` prints slot by slot. A longer one is of no
/// use on a screen.
const MAX_SHOWN_CYCLE_SLOTS: usize = 64;

/// Show a channel's cyclic schedule
#[derive(Args)]
pub struct ScheduleCommand {
    /// The channel's number
    channel: u32,
    #[command(flatten)]
    remote: ServerFlags,
}

impl ScheduleCommand {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let schedule = client.schedule(self.channel).await?;
        if self.remote.json {
            return terminal::print_json(&schedule);
        }
        let slot = client.slot_duration().await?;
        let length = schedule
            .cycle_length
            .map_or("over 2^53 slots".into(), |length| {
                terminal::format_slots(length, slot)
            });
        print_line(format!(
            "Channel {} has {} in a cycle of {length}.",
            schedule.channel,
            counted(schedule.entries.len() as u64, "page")
        ))?;
        if let Some(cycle) = schedule
            .cycle
            .filter(|cycle| cycle.len() <= MAX_SHOWN_CYCLE_SLOTS)
        {
            print_line(
                cycle
                    .iter()
                    .map(|name| name.as_deref().unwrap_or("-"))
                    .collect::<Vec<_>>()
                    .join(" "),
            )?;
            if let (Some(from), Some(until)) = (schedule.cycle_from, schedule.cycle_until) {
                print_line(format!(
                    "This cycle holds from slot {from}. A page starts or ends in slot {until}."
                ))?;
            }
        }
        print_line("")?;
        let rows = schedule.entries.iter().map(|entry| {
            let [window, period] =
                [entry.window, entry.period].map(|count| terminal::format_slots(count, slot));
            let offset = entry.offset.to_string();
            [
                entry.id.to_string(),
                entry.name.to_string(),
                window,
                period,
                offset,
                entry.first_slot.to_string(),
            ]
        });
        terminal::print_table(
            [
                ">id",
                "name",
                ">window",
                ">period",
                ">offset",
                ">first slot",
            ],
            rows,
        )
    }
}
