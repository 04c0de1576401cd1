//! The flags that `publish` and `plan` share, which say what files go on air and how.

use std::path::PathBuf;

use clap::Args;

use super::input::{self, BadInput};
use super::terminal;
use crate::file::Globs;
use crate::page_file::ReadChoices;
use crate::publish::reporter::Reporter;
use crate::publish::rules::{FileRules, Source};
use crate::units::{Loss, Micros};

/// The flags of `publish` and `plan` that choose files, and give their windows, paths on air and
/// coding.
#[derive(Args)]
#[group(id = "file_rules", multiple = true)]
#[command(next_help_heading = "Files")]
pub struct FileFlags {
    /// The longest a receiver may wait for each file: a duration such as 60s, or slots
    #[arg(long, allow_negative_numbers = true)]
    pub window: Option<String>,
    /// Another window for the files that match, as in 'alerts/**=2s'; may be repeated, and the last
    /// that matches counts
    #[arg(long, value_name = "GLOB=WINDOW")]
    window_for: Vec<String>,
    /// A page file with the columns file and window, and perhaps name and loss. Paths start from
    /// its folder
    #[arg(long, value_name = "FILE", conflicts_with_all = ["paths", "window"])]
    pub list: Option<PathBuf>,
    /// The path is a film's HLS playlist: let a viewer who tunes in at any moment start within this
    /// time, such as 30s
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["window", "list"])]
    pub start_within: Option<Micros>,
    /// Leave out the files that match this pattern, written as in .gitignore; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Keep the window for a receiver that loses this share of packets, up to 50% [default: as it
    /// is, or 0]
    #[arg(long)]
    loss: Option<Loss>,
    /// Send each file in gzip, if that makes it smaller
    #[arg(long)]
    pub gzip: bool,
    /// Put this before each path, as in maps/
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
}

impl FileFlags {
    /// Whether the user gave at least one of these flags.
    pub fn any_given(&self) -> bool {
        let texts = [&self.window, &self.prefix].into_iter().flatten();
        let mut texts = texts.chain(&self.window_for).chain(&self.exclude);
        texts.next().is_some()
            || self.list.is_some()
            || self.start_within.is_some()
            || self.loss.is_some()
            || self.gzip
    }

    /// Builds the publisher's rules for `paths` from these flags. With `--start-within` the path is
    /// a film's playlist, and with `--window` the paths are files and folders. With neither,
    /// `--list` or the only path is a list of files, which is read as `choices` says.
    pub fn rules(&self, paths: &[PathBuf], choices: &ReadChoices) -> Result<FileRules, BadInput> {
        if let Some(wait) = self.start_within {
            return self.film_rules(paths, wait);
        }
        let source = match (&self.window, self.list.as_ref().or(paths.first())) {
            (Some(window), _) => Source::Paths {
                paths: paths.into(),
                window: window.clone(),
            },
            (None, Some(path)) if paths.len() <= 1 && !path.is_dir() => Source::List {
                path: path.clone(),
                choices: choices.clone(),
                read: input::parse_pages,
            },
            (None, path) => {
                let path = path.cloned().unwrap_or_default();
                let what = if path.is_dir() {
                    "it is a folder"
                } else {
                    "it is one of several paths"
                };
                return Err(BadInput(format!(
                    "{}: {what}; give its files a window, as in --window 60s",
                    path.display()
                )));
            }
        };
        self.with_source(source)
    }

    /// Builds the publisher's rules for a film that a viewer can start within `wait`. Fails unless
    /// `paths` is one playlist, or if `--window-for` or `--exclude` is given.
    pub fn film_rules(&self, paths: &[PathBuf], wait: Micros) -> Result<FileRules, BadInput> {
        let [playlist] = paths else {
            return Err(BadInput(
                "give one playlist at a time; --prefix gives each film a folder of its own".into(),
            ));
        };
        if !self.window_for.is_empty() || !self.exclude.is_empty() {
            return Err(BadInput(
                "a film needs each segment at its own time; leave out --window-for and --exclude"
                    .into(),
            ));
        }
        let playlist = playlist.clone();
        self.with_source(Source::Film { playlist, wait })
    }

    /// Builds the publisher's rules for the files of `source`, adding the prefix, patterns, loss
    /// and gzip from these flags. Fails on a bad pattern.
    fn with_source(&self, source: Source) -> Result<FileRules, BadInput> {
        let window_for = |text: &String| {
            let cure = || format!("{text:?} is not GLOB=WINDOW; write it like 'alerts/**=2s'");
            let (glob, window) = text
                .rsplit_once('=')
                .filter(|(glob, _)| !glob.is_empty())
                .ok_or_else(cure)?;
            Ok((Globs::new(&[glob.into()])?, window.into()))
        };
        let windows: Result<_, String> = self.window_for.iter().map(window_for).collect();
        Ok(FileRules {
            source,
            prefix: self.prefix.clone().unwrap_or_default(),
            exclude: Globs::new(&self.exclude)
                .map_err(|why| BadInput(format!("--exclude: {why}")))?,
            windows: windows.map_err(|why| BadInput(format!("--window-for: {why}")))?,
            loss: self.loss,
            wants_gzip: self.gzip,
        })
    }
}

/// Returns a reporter that shows the publisher's warnings, notes and upload progress on the
/// terminal.
pub fn reporter() -> Reporter {
    Reporter::new(terminal::warn, terminal::note, terminal::transfer_bar)
}
