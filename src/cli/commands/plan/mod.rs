//! `lacecast plan`, and its report for lists of pages.

mod files;

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{ArgGroup, Args, value_parser};
use serde::Serialize;

use crate::cli::input::{self, BadInput};
use crate::cli::list_flags::ListFlags;
use crate::cli::rule_flags::RuleFlags;
use crate::cli::terminal::{self, or_dash, print_line};
use crate::limits;
use crate::page_file::{Options, PageFile, Row};
use crate::plan::{self, Algorithm, AlgorithmResult, Assigned, PlanPages, Report};
use crate::schedule::{Policy, Rungs, Window};
use crate::text::counted;
use crate::units::{SlotDuration, Unit};
use files::FilePlanFlags;

/// Count the channels that a list of pages, a folder of files or a film needs, with no server
#[derive(Args)]
#[command(group = ArgGroup::new("for_pages").multiple(true)
    .args(["harmonic", "algorithm", "assignment", "slot_duration"])
    .conflicts_with_all(["file_rules", "rate", "part_size"]))]
pub struct PlanCommand {
    /// A page file, such as CSV, a workbook, JSON or a bare list of windows; - is standard input.
    /// Or files, folders or a film's playlist, as for publish
    #[arg(value_name = "PATH", required_unless_present_any = ["harmonic", "list"], conflicts_with = "harmonic")]
    paths: Vec<PathBuf>,
    /// Plan a film in N segments, whose windows rise by one slot each
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=limits::PAGE_FILE_PAGES.cast_signed()))]
    harmonic: Option<u32>,
    /// The window of the film's first segment, which is the viewer's longest wait [default: 1]
    #[arg(long, value_name = "WINDOW", conflicts_with = "paths")]
    first_window: Option<String>,
    /// How long a slot lasts, for windows that are durations
    #[arg(long, default_value = "100ms", value_name = "DURATION")]
    slot_duration: SlotDuration,
    /// dynamic, tight, fixed:K, ladder, ladder:R1,R2,..., offline, next-fit, first-fit,
    /// dedicated:K, dedicated-dynamic or any-fit-decreasing; may be repeated
    #[arg(long, value_name = "NAME")]
    algorithm: Vec<String>,
    /// Print where the one --algorithm puts each page, as CSV or with --json as JSON
    #[arg(long)]
    assignment: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    rule_flags: RuleFlags,
    #[command(flatten)]
    list_flags: ListFlags,
    #[command(flatten)]
    folder: FilePlanFlags,
}

/// The result of `lacecast plan` for a list of pages: the channels that each algorithm needs.
/// `--json` prints it as it is.
#[derive(Serialize)]
struct PagePlanReport {
    #[serde(flatten)]
    report: Report,
    /// With `--harmonic`, the viewer's longest wait as a fraction of the film's length.
    #[serde(skip_serializing_if = "Option::is_none")]
    longest_wait: Option<f64>,
}

impl PlanCommand {
    /// Plans the paths as files or a film if they or the flags call for that, and otherwise as a
    /// list of pages, and prints the result.
    pub fn run(self) -> Result<()> {
        if self.folder.any_given()
            || self.folder.has_film_playlist(&self.paths)
            || self.paths.len() > 1
            || self.paths.iter().any(|path| path.is_dir())
        {
            return self.plan_files();
        }
        let algorithms = self
            .algorithm
            .iter()
            .map(|name| Algorithm::parse(name, self.slot_duration).map_err(BadInput));
        let algorithms = algorithms.collect::<Result<Vec<_>, _>>()?;
        if self.assignment && algorithms.len() != 1 {
            anyhow::bail!(BadInput(
                "--assignment needs exactly one --algorithm".into()
            ));
        }
        let bar = terminal::progress_bar(1).with_message("reading");
        let first_window = self
            .slot_duration
            .window(self.first_window.as_deref().unwrap_or("1"), Unit::Slots)
            .map_err(BadInput)?;
        let file = match self.paths.first() {
            Some(path) => bar.suspend(|| input::read_pages(path, &self.list_options()))?,
            None => self.harmonic_pages(first_window)?,
        };
        let has_files = file
            .reading
            .ignored_columns
            .iter()
            .any(|name| name.trim().eq_ignore_ascii_case("file"));
        if has_files && algorithms.is_empty() && self.paths[0] != *"-" {
            bar.finish_and_clear();
            if self
                .folder
                .lists_large_files(&self.paths, &self.list_flags.choices())
            {
                terminal::note(
                    "its files are too large for pages, so it is planned as a list for publish",
                );
                return self.plan_files();
            }
            terminal::note(
                "each row is planned as one page; to plan its files for publish, give it as --list",
            );
        }
        if self.assignment {
            bar.set_message(algorithms[0].to_string());
            let rows = plan::assign(&file, &algorithms[0]).map_err(BadInput)?;
            drop(bar);
            return self.print_assignment(&algorithms[0], rows, file.has_rules());
        }
        let report = plan::compare(&PlanPages::from(&file), &algorithms, |algorithm, count| {
            bar.inc(1);
            bar.set_length(count as u64);
            bar.set_message(algorithm.to_string());
        });
        drop(bar);
        let longest_wait = self
            .harmonic
            .map(|segments| f64::from(first_window.get()) / f64::from(segments));
        let output = PagePlanReport {
            report: Report {
                reading: self.paths.first().map(|_| file.reading.clone()),
                ..report.map_err(BadInput)?
            },
            longest_wait,
        };
        if self.json {
            terminal::print_json(&output)
        } else {
            print_comparison(&output)?;
            match self.paths.first() {
                Some(path) => self.print_best(&output.report, &file, path),
                None => print_line(
                    "\nTo broadcast a real film, plan its HLS playlist:\n\n    lacecast plan film.m3u8 --start-within 30s",
                ),
            }
        }
    }

    /// Plans the paths as files or a film, which cannot have placement rules.
    fn plan_files(&self) -> Result<()> {
        if self.rule_flags.any_given() {
            anyhow::bail!(BadInput(
                "--min-period and --on-channel are for pages, and not for files; leave them out"
                    .into()
            ));
        }
        self.folder
            .plan(&self.paths, &self.list_flags.choices(), self.json)
    }

    /// Returns the options for reading or building the list of pages.
    fn list_options(&self) -> Options {
        self.list_flags
            .options(&self.rule_flags, self.slot_duration)
    }

    /// Prints the `lacecast serve` command for the algorithm whose schedule has the fewest
    /// channels. A tie goes to the simplest to use: `dynamic`, then `tight`, then `ladder`.
    fn print_best(&self, report: &Report, file: &PageFile, path: &Path) -> Result<()> {
        let rank = |name: &str| {
            ["dynamic", "tight", "ladder"]
                .iter()
                .position(|known| *known == name)
                .unwrap_or(3)
        };
        let schedules = report.results.iter().filter(|result| result.schedule);
        let Some(best) = schedules.min_by_key(|result| (result.channels, rank(&result.algorithm)))
        else {
            return Ok(());
        };
        let mut words: Vec<String> = vec![
            "--slot-duration".into(),
            self.slot_duration.to_string(),
            "--policy".into(),
        ];
        match best.algorithm.as_str() {
            "offline" => words.extend(["tight", "--order", "best"].map(String::from)),
            "ladder" => words
                .push(Policy::Ladder(Rungs::new(file.windows()).map_err(BadInput)?).to_string()),
            policy => words.push(policy.into()),
        }
        words.extend(["--pages".into(), path.display().to_string()]);
        words.extend(self.list_flags.to_arguments());
        words.extend(self.rule_flags.to_arguments());
        let words: Vec<_> = words.iter().map(|word| shell_quote(word)).collect();
        let how = match best.algorithm.as_str() {
            "offline" => ", as offline finds, place the whole list at once with --order best",
            _ => "",
        };
        print_line(format!(
            "\nFor {}{how}:\n\n    lacecast serve {}",
            counted(best.channels, "channel"),
            words.join(" ")
        ))
    }

    /// Builds the pages of `--harmonic`, one for each segment of a film. Segment i is needed i - 1
    /// slots after the first, so its window is that much longer than `first_window`.
    fn harmonic_pages(&self, first_window: Window) -> Result<PageFile, BadInput> {
        let mut file = PageFile::new(self.list_options());
        for window in (u64::from(first_window.get())..).take(self.harmonic.unwrap_or(0) as usize) {
            file.push(Row::of_window(0, &window.to_string()))
                .map_err(|error| BadInput(error.cause))?;
        }
        Ok(file)
    }

    /// Prints where an algorithm puts each page, as CSV or with `--json` as JSON. `has_rules` says
    /// that some page has a rule.
    fn print_assignment(
        &self,
        algorithm: &Algorithm,
        rows: impl Iterator<Item = Assigned>,
        has_rules: bool,
    ) -> Result<()> {
        /// The JSON that `plan --assignment --json` prints.
        #[derive(Serialize)]
        struct Assignment {
            algorithm: String,
            slot_duration_us: u64,
            pages: Vec<Assigned>,
        }
        if self.json {
            return terminal::print_json(&Assignment {
                algorithm: algorithm.to_string(),
                slot_duration_us: self.slot_duration.micros(),
                pages: rows.collect(),
            });
        }
        Ok(plan::write_csv(
            io::stdout().lock(),
            rows,
            self.slot_duration,
            has_rules,
        )?)
    }
}

/// Prints the least possible number of channels, a table of how many each algorithm needs, and why
/// any algorithm could not place the pages.
fn print_comparison(
    PagePlanReport {
        report,
        longest_wait,
    }: &PagePlanReport,
) -> Result<()> {
    let pages = counted(report.pages as u64, "page");
    let least = counted(report.min_channels, "channel");
    print_line(format!(
        "{pages} with a load of {:.3}: no schedule has fewer than {least} (H).",
        report.load
    ))?;
    if let Some(share) = longest_wait {
        print_line(format!(
            "A viewer waits at most {:.4}% of the film's length.",
            100.0 * share
        ))?;
    }
    for (has_schedule, title) in [(true, "algorithm"), (false, "bandwidth only: no schedule")] {
        let results = report
            .results
            .iter()
            .filter(|result| result.schedule == has_schedule);
        let row = |result: &AlgorithmResult| {
            let over = format!("+{}", result.channels - report.min_channels);
            [
                result.algorithm.clone(),
                result.channels.to_string(),
                over,
                or_dash(result.channel_bound),
            ]
        };
        let rows: Vec<_> = results.map(row).collect();
        if !rows.is_empty() {
            print_line("")?;
            terminal::print_table([title, ">channels", ">over H", ">proven bound"], rows)?;
        }
    }
    if !report.refusals.is_empty() {
        print_line("")?;
    }
    report
        .refusals
        .iter()
        .try_for_each(|refusal| print_line(&refusal.detail))
}

/// Puts an argument in single quotes for a POSIX shell, unless it is safe without them.
fn shell_quote(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_alphanumeric() || "-_./:,%".contains(c))
    {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
