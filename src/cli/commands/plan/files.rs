//! `lacecast plan` for the files that `publish` would send.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::DecimalBytes;
use serde::Serialize;

use crate::cli::file_flags::{self, FileFlags};
use crate::cli::input::{self, BadInput};
use crate::cli::terminal::{self, print_line};
use crate::file::{Coding, slot_at_rate};
use crate::limits;
use crate::page_file::ReadChoices;
use crate::plan::files::{FileSet, shortest_wait};
use crate::publish::film::Film;
use crate::publish::local::LocalFile;
use crate::publish::reporter::Reporter;
use crate::publish::rules::FileRules;
use crate::schedule::Policy;
use crate::text::counted;
use crate::units::{Micros, Rate, SlotDuration};

/// The longest wait for a film to start that `plan --rate` considers in its search for the
/// shortest.
const LONGEST_WAIT: Micros = Micros(24 * 3_600_000_000);

/// The flags of `lacecast plan` that apply to files, folders and films, and not to lists of pages.
#[derive(Args)]
#[command(next_help_heading = "Files")]
pub struct FilePlanFlags {
    #[command(flatten)]
    rules: FileFlags,
    /// Count the channels needed at this rate, or find a film's shortest wait [default: find the
    /// lowest rate at which one channel serves]
    #[arg(long)]
    rate: Option<Rate>,
    /// The bytes of a file in one slot [default: 1400]
    #[arg(long, value_name = "BYTES", value_parser = input::parse_part_size)]
    part_size: Option<u16>,
}

/// The rate and the channels that a set of files needs under one policy. `--json` prints it as it
/// is.
#[derive(Serialize)]
struct FilePlanReport {
    files: usize,
    bytes: u64,
    /// The number of parts in all files together. A part is the piece of a file that fits in one
    /// slot.
    parts: u64,
    /// The rate of one channel, in bits a second.
    rate_bps: u64,
    slot_duration_us: u64,
    /// The files' load at this rate, in channels.
    load: f64,
    channels: u32,
    policy: String,
    #[serde(flatten)]
    film: Option<FilmPlanReport>,
}

/// The figures that a plan adds for a film: its length, its bit rate, and the bandwidth that the
/// viewer's wait costs.
#[derive(Serialize)]
struct FilmPlanReport {
    length_us: u64,
    /// The viewer's longest wait for the film to start, in microseconds.
    start_within_us: u64,
    /// The film's own average rate when played, in bits a second.
    film_rate_bps: u64,
    /// The rate of all channels together, as a multiple of the film's own rate.
    times_film_rate: f64,
    /// The least rate that any broadcast needs for this wait, as a multiple of the film's own rate.
    limit: f64,
}

impl FilmPlanReport {
    /// Works out the figures for a film of `bytes` bytes, on channels that carry `link_bps` bits a
    /// second in all.
    fn new(film: &Film, wait: Micros, bytes: u64, link_bps: f64) -> Self {
        let film_bps = 8.0 * bytes as f64 / film.length.as_secs_f64();
        Self {
            length_us: film.length.as_micros() as u64,
            start_within_us: wait.0,
            film_rate_bps: film_bps as u64,
            times_film_rate: link_bps / film_bps,
            limit: film.limit(wait),
        }
    }

    /// Returns the film's figures as sentences for the terminal.
    fn describe(&self) -> String {
        format!(
            "The film lasts {:.0} s at {:.2}. For --start-within {}s it gets {:.2} times that rate; the limit, ln(1 + L/D), is {:.2}.",
            self.length_us as f64 / 1e6,
            Rate(self.film_rate_bps),
            self.start_within_us as f64 / 1e6,
            self.times_film_rate,
            self.limit
        )
    }
}

impl FilePlanFlags {
    /// Whether the user gave at least one of these flags, which makes `plan` treat its paths as
    /// files to publish.
    pub fn any_given(&self) -> bool {
        self.rules.any_given() || self.rate.is_some() || self.part_size.is_some()
    }

    /// Whether the path is a list of files, and one of them is too large to be a page's content.
    pub fn lists_large_files(&self, paths: &[PathBuf], choices: &ReadChoices) -> bool {
        let is_large = |file: &LocalFile| file.stamp.size > limits::DEFAULT_PAGE_SIZE as u64;
        let files = || {
            find_files(
                &self.rules.rules(paths, choices)?,
                self.slot()?,
                &mut Reporter::silent(),
            )
        };
        files().is_ok_and(|files| files.iter().any(is_large))
    }

    /// Plans the files, folders, list or film at `paths`, and prints the rate and the channels that
    /// they need.
    pub fn plan(&self, paths: &[PathBuf], choices: &ReadChoices, is_json: bool) -> Result<()> {
        if self.rules.start_within.is_some() || self.has_film_playlist(paths) {
            return self.plan_film(paths, is_json);
        }
        let rules = self.rules.rules(paths, choices)?;
        if self.rate.is_none() && rules.has_window_in_slots()? {
            bail!(BadInput("a window in slots is not a duration until the rate is known; write it like 60s, or give --rate".into()));
        }
        let slot = self.slot()?;
        let local = find_files(&rules, slot, &mut file_flags::reporter())?;
        let windows = local
            .iter()
            .map(|file| slot.times(file.window.get().into()));
        let files = self.codings(&local)?.into_iter().zip(windows).collect();
        self.plan_and_print(&local, files, None, is_json)
    }

    /// Whether one of the paths is an `.m3u8` playlist to plan as a film. With `--window` none is,
    /// since a playlist is then a file like any other.
    pub fn has_film_playlist(&self, paths: &[PathBuf]) -> bool {
        let is_playlist = |path: &PathBuf| {
            path.extension()
                .is_some_and(|it| it.eq_ignore_ascii_case("m3u8"))
        };
        self.rules.window.is_none() && paths.iter().any(is_playlist)
    }

    /// Plans a film and prints the result: the rate that `--start-within` needs, or else the
    /// shortest wait that `--rate` allows.
    fn plan_film(&self, paths: &[PathBuf], is_json: bool) -> Result<()> {
        let rules = self
            .rules
            .film_rules(paths, self.rules.start_within.unwrap_or(LONGEST_WAIT))?;
        let slot = self.slot()?;
        let local = find_files(&rules, slot, &mut file_flags::reporter())?;
        let (film, codings) = (Film::read(&paths[0], &rules.prefix)?, self.codings(&local)?);
        let files_for = |wait: Micros| {
            let windows = film.windows(wait).map(|(_, window)| window);
            codings.iter().copied().zip(windows).collect()
        };
        let wait = match (self.rules.start_within, self.rate) {
            (Some(wait), _) => wait,
            (None, Some(rate)) => {
                let set_for = |wait: Micros| self.file_set(files_for(wait), Policy::Dynamic);
                shortest_wait(slot, LONGEST_WAIT, set_for).ok_or_else(|| {
                    BadInput(format!("at {rate}, the wait would be over {LONGEST_WAIT}; give a higher --rate"))
                })?
            }
            (None, None) => bail!(BadInput(
                "to plan a film, give --start-within 30s for the rate that it needs, or --rate 10Mbit for the shortest wait".into()
            )),
        };
        self.plan_and_print(&local, files_for(wait), Some((&film, wait)), is_json)
    }

    fn part_size(&self) -> u16 {
        self.part_size.unwrap_or(limits::DEFAULT_PART_SIZE)
    }

    /// Returns the slot duration in which windows are read: that of `--rate`, or 1 ms if the rate
    /// is still to be found.
    fn slot(&self) -> Result<SlotDuration, BadInput> {
        let slot = match self.rate {
            Some(rate) => slot_at_rate(rate, self.part_size()),
            None => SlotDuration::from_micros(1_000),
        };
        slot.map_err(BadInput)
    }

    /// Returns how each file would be split into parts and coded, in order. With `--gzip` it
    /// compresses each file to learn its size.
    fn codings(&self, local: &[LocalFile]) -> Result<Vec<Coding>> {
        let coding = |file: &LocalFile| {
            let packed_size = self.rules.gzip.then(|| file.packed_size()).transpose();
            let packed_size = packed_size.map_err(|error| input::bad_file(&file.source, error))?;
            let size = packed_size.flatten().unwrap_or(file.stamp.size);
            Ok(file.coding(size, self.part_size(), file.loss.unwrap_or_default()))
        };
        local.iter().map(coding).collect()
    }

    /// Bundles files, each a coding and a window, with the part size and a policy for the planner.
    fn file_set(&self, files: Vec<(Coding, Micros)>, policy: Policy) -> FileSet {
        FileSet {
            files,
            part_size: self.part_size(),
            policy,
        }
    }

    /// Finds the channels that the files need at `--rate`, or else the lowest rate for one channel,
    /// under `dynamic` and `tight`, and prints the result. `files` has the coding and window of
    /// each of `local`. `film` has the film and the viewer's wait, if the files are a film.
    fn plan_and_print(
        &self,
        local: &[LocalFile],
        files: Vec<(Coding, Micros)>,
        film: Option<(&Film, Micros)>,
        is_json: bool,
    ) -> Result<()> {
        let Some(window) = files.iter().map(|(_, window)| *window).min() else {
            bail!(BadInput(
                "there is nothing to plan: it holds no files".into()
            ));
        };
        let (part_size, bytes) = (
            self.part_size(),
            local.iter().map(|file| file.stamp.size).sum(),
        );
        let spinner = terminal::spinner("planning");
        let mut plans = Vec::new();
        for policy in [Policy::Dynamic, Policy::Tight] {
            let set = self.file_set(files.clone(), policy);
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
            let channels = match self.rate {
                Some(_) => set.channels(slot).ok_or_else(too_slow)?,
                None => 1,
            };
            let link_bps = rate.0 as f64 * f64::from(channels);
            plans.push(FilePlanReport {
                film: film.map(|(film, wait)| FilmPlanReport::new(film, wait, bytes, link_bps)),
                files: files.len(),
                bytes,
                parts: files
                    .iter()
                    .map(|(coding, _)| u64::from(coding.parts))
                    .sum(),
                rate_bps: rate.0,
                slot_duration_us: slot.micros(),
                load: set.load(slot),
                channels,
                policy: set.policy.to_string(),
            });
        }
        drop(spinner);
        // The default policy comes first, so that the answer holds for a plain `serve`.
        if is_json {
            terminal::print_json(&plans[0])
        } else {
            print_plan(&plans[0], &plans[1], self.part_size)
        }
    }
}

/// Finds the local files that the rules select, and warns of likely mistakes. Fails if any of them
/// cannot be used.
fn find_files(
    rules: &FileRules,
    slot: SlotDuration,
    reporter: &mut Reporter,
) -> Result<Vec<LocalFile>> {
    let files = rules.find(slot, reporter)?.whole()?;
    rules.warn(&files, slot, reporter);
    Ok(files)
}

/// Prints a plan for files and the `lacecast serve` command for it, and also the command for the
/// `tight` plan if that needs less.
fn print_plan(plan: &FilePlanReport, tight: &FilePlanReport, part_size: Option<u16>) -> Result<()> {
    let FilePlanReport {
        files,
        bytes,
        parts,
        load,
        ..
    } = *plan;
    print_line(format!(
        "{}, {} in all: {} in each window.",
        counted(files as u64, "file"),
        DecimalBytes(bytes),
        counted(parts, "packet")
    ))?;
    if let Some(film) = &plan.film {
        print_line(film.describe())?;
    }
    print_line(format!(
        "At {} the files have a load of {load:.3}, and need {}:\n",
        Rate(plan.rate_bps),
        counted(plan.channels, "channel")
    ))?;
    let part_size = part_size
        .map(|bytes| format!(" --part-size {bytes}"))
        .unwrap_or_default();
    let command = |plan: &FilePlanReport| {
        format!(
            "    lacecast serve --rate {} --max-channels {}{part_size}",
            Rate(plan.rate_bps),
            plan.channels
        )
    };
    print_line(command(plan))?;
    if (tight.channels, tight.rate_bps) < (plan.channels, plan.rate_bps) {
        print_line(format!(
            "\nThe tight policy needs less:\n\n{} --policy tight",
            command(tight)
        ))?;
    }
    Ok(())
}
