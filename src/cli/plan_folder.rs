//! `lacecast plan` for a folder of files.

use std::path::Path;

use anyhow::Result;
use clap::Args;
use indicatif::DecimalBytes;
use serde::Serialize;

use super::input::{self, BadInput, bad_file};
use super::terminal::{self, say};
use crate::file::{Coding, slot_at_rate};
use crate::limits;
use crate::plan::files::FileSet;
use crate::publish::local as local_files;
use crate::schedule::Policy;
use crate::text::counted;
use crate::units::{Loss, Micros, Rate};

#[derive(Args)]
#[command(next_help_heading = "For a folder")]
pub struct FolderOptions {
    /// The longest a receiver may wait for each file, such as 60s
    #[arg(long, conflicts_with_all = ["harmonic", "algorithm", "assignment", "slot_duration"])]
    pub window: Option<Micros>,
    /// The share of packets that a receiver may lose, such as 10%
    #[arg(long, requires = "window")]
    loss: Option<Loss>,
    /// Count the channels needed at this rate [default: find the lowest rate at which one serves]
    #[arg(long, requires = "window")]
    rate: Option<Rate>,
    /// The bytes of a file in one slot [default: 1400]
    #[arg(long, requires = "window", value_name = "BYTES", value_parser = input::part_size)]
    part_size: Option<u16>,
}

#[derive(Serialize)]
struct Output {
    files: usize,
    bytes: u64,
    parts: u64,
    rate_bps: u64,
    slot_duration_us: u64,
    load: f64,
    channels: u32,
    policy: String,
}

impl FolderOptions {
    pub fn plan(&self, folder: &Path, is_json: bool) -> Result<()> {
        let window = self.window.ok_or_else(|| {
            bad_file(
                folder,
                "it is a folder; give its files a window, as in --window 60s",
            )
        })?;
        let part_size = self.part_size.unwrap_or(limits::DEFAULT_PART_SIZE);
        let local = local_files::in_paths(&[folder.into()], "")?;
        if local.is_empty() {
            return Err(bad_file(folder, "it holds no files"));
        }
        let coded = local.iter().map(|file| {
            (
                Coding::new(
                    &file.path,
                    file.size,
                    part_size,
                    self.loss.unwrap_or_default(),
                ),
                window,
            )
        });
        let files: Vec<_> = coded.collect();

        let spinner = terminal::spinner("planning");
        let mut plans = Vec::new();
        for policy in [Policy::Dynamic, Policy::Tight] {
            let set = FileSet {
                files: files.clone(),
                part_size,
                policy,
            };
            let rate = self.rate.or_else(|| set.lowest_rate(1));
            let too_short = || {
                BadInput(format!(
                    "a window of {window} is too short for one channel at any rate; give a longer one"
                ))
            };
            let rate = rate.ok_or_else(too_short)?;
            let slot = slot_at_rate(rate, part_size).map_err(BadInput)?;
            let too_slow = || {
                let most = limits::STRANDS;
                BadInput(format!(
                    "at {rate}, a window of {window} is under one slot, or a file needs over {most} channels; give more of either"
                ))
            };
            plans.push(Output {
                files: files.len(),
                bytes: local.iter().map(|file| file.size).sum(),
                parts: files
                    .iter()
                    .map(|(coding, _)| u64::from(coding.parts))
                    .sum(),
                rate_bps: rate.0,
                slot_duration_us: slot.micros(),
                load: set.load(slot),
                channels: set.channels(slot).ok_or_else(too_slow)?,
                policy: set.policy.to_string(),
            });
        }
        drop(spinner);
        // The default policy comes first, so that the answer holds for a plain `serve`.
        if is_json {
            terminal::json(&plans[0])
        } else {
            print(&plans[0], &plans[1], self.part_size)
        }
    }
}

fn print(plan: &Output, tight: &Output, part_size: Option<u16>) -> Result<()> {
    let Output {
        files,
        bytes,
        parts,
        load,
        ..
    } = *plan;
    say(format!(
        "{}, {} in all: {} in each window.",
        counted(files as u64, "file"),
        DecimalBytes(bytes),
        counted(parts, "packet")
    ))?;
    say(format!(
        "At {} they have a load of {load:.3}, and need {}:\n",
        Rate(plan.rate_bps),
        counted(plan.channels, "channel")
    ))?;
    let part_size = part_size
        .map(|bytes| format!(" --part-size {bytes}"))
        .unwrap_or_default();
    let command = |plan: &Output| {
        format!(
            "    lacecast serve --rate {} --max-channels {}{part_size}",
            Rate(plan.rate_bps),
            plan.channels
        )
    };
    say(command(plan))?;
    if (tight.channels, tight.rate_bps) < (plan.channels, plan.rate_bps) {
        say(format!(
            "\nThe tight policy needs less:\n\n{} --policy tight",
            command(tight)
        ))?;
    }
    Ok(())
}
