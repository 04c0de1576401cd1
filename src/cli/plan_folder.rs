//! `lacecast plan` for the files that `publish` would send.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::DecimalBytes;
use serde::Serialize;

use super::file_rules::{self, FileRules};
use super::input::{self, BadInput};
use super::terminal::{self, say};
use crate::file::{Coding, slot_at_rate};
use crate::limits;
use crate::page_file::Choices;
use crate::plan::files::FileSet;
use crate::publish::local::LocalFile;
use crate::publish::voice::Voice;
use crate::schedule::Policy;
use crate::text::counted;
use crate::units::{Micros, Rate, SlotDuration};

#[derive(Args)]
#[command(next_help_heading = "Files")]
pub struct FolderOptions {
    #[command(flatten)]
    rules: FileRules,
    /// Count the channels needed at this rate [default: find the lowest rate at which one serves]
    #[arg(long)]
    rate: Option<Rate>,
    /// The bytes of a file in one slot [default: 1400]
    #[arg(long, value_name = "BYTES", value_parser = input::part_size)]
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
    pub fn are_given(&self) -> bool {
        self.rules.are_given() || self.rate.is_some() || self.part_size.is_some()
    }

    /// Whether the path is a list of files, and one of them is too large to be a page's content.
    pub fn lists_large_files(&self, paths: &[PathBuf], choices: &Choices) -> bool {
        let is_large = |file: &LocalFile| file.stamp.size > limits::DEFAULT_PAGE_SIZE as u64;
        let files = self.find(paths, choices, 1_000, &mut silence());
        files.is_ok_and(|files| files.iter().any(is_large))
    }

    fn find(
        &self,
        paths: &[PathBuf],
        choices: &Choices,
        slot_us: u64,
        voice: &mut Voice,
    ) -> Result<Vec<LocalFile>> {
        let slot = SlotDuration::from_micros(slot_us).map_err(BadInput)?;
        let rules = self.rules.rules(paths, choices)?;
        let files = rules.find(slot, voice)?.whole()?;
        rules.warn(&files, slot, voice);
        Ok(files)
    }

    pub fn plan(&self, paths: &[PathBuf], choices: &Choices, is_json: bool) -> Result<()> {
        let part_size = self.part_size.unwrap_or(limits::DEFAULT_PART_SIZE);
        // With no rate yet, windows are read in milliseconds.
        let slot_us = match self.rate {
            Some(rate) => slot_at_rate(rate, part_size).map_err(BadInput)?.micros(),
            None => 1_000,
        };
        if self.rate.is_none() {
            // A window that counts slots is the same at any duration of a slot.
            let [coarse, fine] = [slot_us, slot_us / 2]
                .map(|slot_us| self.find(paths, choices, slot_us, &mut silence()));
            if coarse?
                .iter()
                .zip(&fine?)
                .any(|(a, b)| a.window == b.window && a.window.get() < u32::MAX)
            {
                bail!(BadInput("a window in slots is not a duration until the rate is known; write it like 60s, or give --rate".into()));
            }
        }
        let local = self.find(paths, choices, slot_us, &mut file_rules::voice())?;
        let mut files = Vec::new();
        for file in &local {
            let packed_size = self.rules.gzip.then(|| file.packed_size()).transpose();
            let packed_size = packed_size.map_err(|error| input::bad_file(&file.source, error))?;
            let size = packed_size.flatten().unwrap_or(file.stamp.size);
            let coding = Coding::new(&file.path, size, part_size, file.loss.unwrap_or_default());
            files.push((coding, Micros(u64::from(file.window.get()) * slot_us)));
        }
        let Some(window) = files.iter().map(|(_, window)| window.0).min().map(Micros) else {
            bail!(BadInput(
                "there is nothing to plan: it holds no files".into()
            ));
        };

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
                bytes: local.iter().map(|file| file.stamp.size).sum(),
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

fn silence() -> Voice {
    Voice::new(drop, drop, terminal::transfer)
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
