//! Finds the local files to publish, and gives each its path on air, its window and its loss.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, bail};
use walkdir::WalkDir;

use super::film::Film;
use super::local::{LocalFile, real_path};
use super::reporter::Reporter;
use crate::bad_input::{BadInput, bad_file, folder_of};
use crate::file::Globs;
use crate::limits;
use crate::page_file::{Options, PageFile, ReadChoices, WantedDetails};
use crate::schedule::Window;
use crate::units::{Loss, Micros, SlotDuration, Unit};

/// Names of folders and files that usually hold secrets. Publishing one gives a warning.
const PRIVATE_NAMES: [&str; 14] = [
    ".git",
    ".hg",
    ".svn",
    ".bzr",
    ".jj",
    "CVS",
    ".ssh",
    ".aws",
    ".env",
    ".netrc",
    ".npmrc",
    ".htpasswd",
    "id_rsa",
    "id_ed25519",
];

/// Where the files to publish come from: paths, a list of files, or a film's playlist.
pub enum Source {
    /// Files and folders that the user named, with their default window as it was typed. On air, a
    /// file has its own name, and a folder's files have their paths inside the folder.
    Paths { paths: Vec<PathBuf>, window: String },
    /// The files in the column `file` of a page file, such as a CSV. On air, each has its row's
    /// `name`, or else the path in that column.
    List {
        path: PathBuf,
        /// The user's options for reading the list, such as its columns and sheet.
        choices: ReadChoices,
        /// The function that reads and parses the list. Each round calls it again.
        read: fn(&Path, &Options) -> Result<PageFile>,
    },
    /// An HLS film that viewers can start within `wait`. On air, the playlist has its own name, and
    /// the segments have their paths from the playlist's folder.
    Film { playlist: PathBuf, wait: Micros },
}

/// The user's choice of which local files to publish, and with which settings. Patterns are matched
/// against a file's path on air without the prefix.
pub struct FileRules {
    pub source: Source,
    /// The text put before each file's name to make its path on air.
    pub prefix: String,
    /// The patterns of the files and folders to leave out.
    pub exclude: Globs,
    /// Windows, as typed, for the files that match each pattern. The last match wins.
    pub windows: Vec<(Globs, String)>,
    /// The packet loss to allow for. `None` keeps the setting of each file that is on air.
    pub loss: Option<Loss>,
    /// Whether to send each file in gzip, if that makes it smaller.
    pub wants_gzip: bool,
}

/// The result of searching the disk by `FileRules`: the files, the errors, and the paths to watch.
#[derive(Default)]
pub struct FoundFiles {
    pub files: Vec<LocalFile>,
    /// The errors, each with the path on air of the file or folder that could not be read. An error
    /// that may concern any file has the prefix as its path.
    pub faults: Vec<(String, Error)>,
    /// The canonical paths of the folders that were walked.
    pub folders: HashSet<PathBuf>,
    /// The canonical paths that the user, a list or a playlist named directly.
    pub single_files: HashSet<PathBuf>,
}

impl FoundFiles {
    /// Returns the files that were found, or the first error if any file could not be read.
    pub fn whole(self) -> Result<Vec<LocalFile>> {
        match self.faults.into_iter().next() {
            Some((_, fault)) => Err(fault),
            None => Ok(self.files),
        }
    }
}

/// A search of the disk for files to publish, in progress.
struct FileSearch<'a> {
    rules: &'a FileRules,
    /// If set, only the files at or inside these canonical paths are looked at.
    only: Option<&'a HashSet<PathBuf>>,
    /// The rules' windows for each pattern, converted to slots.
    windows: Vec<(&'a Globs, Window)>,
    found: FoundFiles,
}

impl FileRules {
    /// Searches the disk for the files to publish. An unreadable file is recorded in the result. An
    /// invalid window, list or film, or two files with one path on air, fails the whole search.
    pub fn find(&self, slot: SlotDuration, reporter: &mut Reporter) -> Result<FoundFiles> {
        self.search(None, slot, reporter)
    }

    /// Returns the readable files to publish that are at these canonical paths, or inside them.
    pub fn find_among(
        &self,
        paths: &HashSet<PathBuf>,
        slot: SlotDuration,
    ) -> Result<Vec<LocalFile>> {
        Ok(self
            .search(Some(paths), slot, &mut Reporter::silent())?
            .files)
    }

    fn search(
        &self,
        only: Option<&HashSet<PathBuf>>,
        slot: SlotDuration,
        reporter: &mut Reporter,
    ) -> Result<FoundFiles> {
        let window = |text: &str| slot.window(text, Unit::Slots).map_err(BadInput);
        let mut search = FileSearch {
            rules: self,
            only,
            windows: Vec::new(),
            found: FoundFiles::default(),
        };
        for (globs, text) in &self.windows {
            search.windows.push((globs, window(text)?));
        }
        match &self.source {
            Source::Paths {
                paths,
                window: text,
            } => {
                for path in paths {
                    search.add_path(path, window(text)?);
                }
            }
            Source::Film { playlist, wait } => search.add_film(playlist, *wait, slot)?,
            Source::List {
                path,
                choices,
                read,
            } => {
                let rows = read(path, &list_options(choices, slot))?;
                let summary = format!("{}: {}", path.display(), rows.reading.summary);
                reporter.note("the list".into(), || summary);
                rows.reading
                    .warning
                    .iter()
                    .for_each(|warning| reporter.warn(warning.clone()));
                search.add_list(path, &rows);
            }
        }
        check_distinct(&search.found.files)?;
        Ok(search.found)
    }

    /// Whether any window is given as a number of slots, and so has no duration until the rate is
    /// known.
    pub fn has_window_in_slots(&self) -> Result<bool> {
        let windows_at = |slot_us: u64| -> Result<Vec<Window>> {
            let slot = SlotDuration::from_micros(slot_us).map_err(BadInput)?;
            let typed = self
                .typed_windows()
                .map(|text| slot.window(text, Unit::Slots));
            let mut windows = typed.collect::<Result<Vec<_>, _>>().map_err(BadInput)?;
            if let Source::List {
                path,
                choices,
                read,
            } = &self.source
            {
                windows.extend(read(path, &list_options(choices, slot))?.windows());
            }
            Ok(windows)
        };
        let mut pairs = windows_at(1_000)?.into_iter().zip(windows_at(500)?);
        Ok(pairs.any(|(coarse, fine)| coarse == fine))
    }

    /// Returns the windows that the user gave as options, as typed. A list's windows are left out.
    fn typed_windows(&self) -> impl Iterator<Item = &String> {
        let general = match &self.source {
            Source::Paths { window, .. } => Some(window),
            _ => None,
        };
        self.windows.iter().map(|(_, text)| text).chain(general)
    }

    /// Warns about valid options and files that are probably mistakes, such as publishing `.git`.
    pub fn warn(&self, files: &[LocalFile], slot: SlotDuration, reporter: &mut Reporter) {
        let prefix = &self.prefix;
        if let Some(file) = files
            .first()
            .filter(|_| prefix.ends_with(char::is_alphanumeric))
        {
            reporter.warn(format!(
                "--prefix {prefix} gives paths such as {}; for a folder, write --prefix {prefix}/",
                file.path
            ));
        }
        if let (Source::Paths { .. }, [file]) = (&self.source, files)
            && file.path.as_str().ends_with(".m3u8")
        {
            reporter.warn("--window takes the playlist alone; for the whole film, give --start-within in its place".into());
        }
        for text in self.typed_windows() {
            if let Ok(slots) = text.trim().parse::<u32>() {
                let seconds = slot.times(slots.into()).0 as f64 / 1e6;
                reporter.warn(format!("a window of {slots} counts slots, and is {seconds:.3} s here; for seconds, write {slots}s"));
            }
        }
        for file in files {
            let is_private =
                |name: &&str| PRIVATE_NAMES.contains(name) || name.starts_with(".env.");
            if let Some(name) = file.path.as_str()[prefix.len()..]
                .split('/')
                .find(is_private)
            {
                reporter.warn(format!("{name} is among what goes on air, for anyone to read; leave it out with --exclude {name}"));
            }
        }
    }
}

impl FileSearch<'_> {
    /// Adds one file to the result as `name`, unless it is excluded. `window` applies if no pattern
    /// sets another. `adapt` may change the file, or its error, before it is recorded.
    fn add_file(
        &mut self,
        source: &Path,
        real: PathBuf,
        name: &str,
        window: Window,
        adapt: impl FnOnce(Result<LocalFile>) -> Result<LocalFile>,
    ) {
        let is_among = |paths: &HashSet<_>| real.ancestors().any(|path| paths.contains(path));
        if !self.only.is_none_or(is_among) || self.rules.exclude.match_file(name) {
            return;
        }
        let rule = self
            .windows
            .iter()
            .rfind(|(globs, _)| globs.match_file(name));
        let window = rule.map_or(window, |(_, window)| *window);
        let path = format!("{}{name}", self.rules.prefix);
        let with_loss = |file| LocalFile {
            loss: self.rules.loss,
            ..file
        };
        match adapt(LocalFile::new(source, real, &path, window).map(with_loss)) {
            Ok(file) => self.found.files.push(file),
            Err(fault) => self.found.faults.push((path, fault)),
        }
    }

    /// Records that the file or folder `name` could not be read. An empty name stands for all
    /// files.
    fn add_fault(&mut self, name: &str, fault: Error) {
        self.found
            .faults
            .push((format!("{}{name}", self.rules.prefix), fault));
    }

    /// Adds a path that the user named: a single file, or all the files of a folder.
    fn add_path(&mut self, path: &Path, window: Window) {
        self.found.single_files.insert(real_path(path));
        match (
            path.metadata(),
            path.file_name().and_then(|name| name.to_str()),
        ) {
            // The unreadable path may be a folder, so the error may concern any path on air.
            (Err(error), _) => self.add_fault("", bad_file(path, error)),
            (Ok(found), _) if found.is_dir() => self.add_folder(path, window),
            (_, Some(name)) => self.add_file(path, real_path(path), name, window, |file| file),
            (_, None) => self.add_fault("", bad_file(path, "its name is not UTF-8; rename it")),
        }
    }

    /// Adds all files under `folder` that are not excluded. Symbolic links are followed, but one
    /// that leads out of the folder is recorded as an error.
    fn add_folder(&mut self, folder: &Path, window: Window) {
        let (rules, root) = (self.rules, real_path(folder));
        let name_of = |source: &Path| {
            let segments = source.strip_prefix(folder).unwrap_or(Path::new("")).iter();
            segments
                .map(|segment| segment.to_string_lossy())
                .collect::<Vec<_>>()
                .join("/")
        };
        let with_exclude_hint = |fault: Error| {
            Error::from(BadInput(format!("{fault}, or leave it out with --exclude")))
        };
        // The real path of the folder at each depth.
        let mut real_folders: Vec<PathBuf> = Vec::new();
        let mut entries = WalkDir::new(folder)
            .follow_links(true)
            .sort_by_file_name()
            .into_iter();
        while let Some(entry) = entries.next() {
            let source = match &entry {
                Ok(entry) => entry.path(),
                Err(error) => error.path().unwrap_or(folder),
            };
            let (source, name) = (source.to_owned(), name_of(source));
            let is_folder = entry
                .as_ref()
                .map_or_else(|_| source.is_dir(), |entry| entry.file_type().is_dir());
            let is_excluded = !name.is_empty()
                && match is_folder {
                    true => rules.exclude.match_folder(&name),
                    false => rules.exclude.match_file(&name),
                };
            let entry = match entry {
                Ok(entry) => entry,
                Err(_) if is_excluded => continue,
                Err(error) => {
                    let cause = error.io_error().map_or(
                        "it is a link to a folder that holds it".into(),
                        ToString::to_string,
                    );
                    self.add_fault(
                        &name,
                        with_exclude_hint(bad_file(&source, format!("{cause}; mend that"))),
                    );
                    continue;
                }
            };
            real_folders.truncate(entry.depth());
            let real = match real_folders.last().filter(|_| !entry.path_is_symlink()) {
                Some(parent) => parent.join(entry.file_name()),
                None => real_path(&source),
            };
            let fault = if !real.starts_with(&root) {
                Some("it is a link that leads out of the folder; remove it, copy its target in")
            } else {
                (entry.depth() > 0 && entry.file_name().to_str().is_none())
                    .then_some("its name is not UTF-8; rename it")
            };
            if is_excluded || fault.is_some() {
                if is_folder {
                    entries.skip_current_dir();
                }
                if let Some(cause) = fault.filter(|_| !is_excluded) {
                    self.add_fault(&name, with_exclude_hint(bad_file(&source, cause)));
                }
            } else if is_folder {
                self.found.folders.insert(real.clone());
                real_folders.push(real);
            } else {
                self.add_file(&source, real, &name, window, |file| {
                    file.map_err(with_exclude_hint)
                });
            }
        }
    }

    /// Adds a film's playlist and segments, each with its own window. An error in any of them fails
    /// the search, so that a film is never published in part.
    fn add_film(&mut self, playlist: &Path, wait: Micros, slot: SlotDuration) -> Result<()> {
        let prefix = &self.rules.prefix;
        let film = Film::read(playlist, prefix)?;
        let (folder, root) = (folder_of(playlist), real_path(folder_of(playlist)));
        for (index, (path, window)) in film.windows(wait).enumerate() {
            let slots = u32::try_from(window.0 / slot.micros()).unwrap_or(u32::MAX);
            let Some(window) = Window::new(slots) else {
                bail!(BadInput(format!(
                    "--start-within {wait} is too short for slots of {slot}; allow a longer wait"
                )));
            };
            let source = folder.join(&path.as_str()[prefix.len()..]);
            let real = real_path(&source);
            if index > 0 && !source.exists() {
                let why = format!(
                    "its segment {} is missing; make the film again",
                    source.display()
                );
                return Err(bad_file(playlist, why));
            }
            if index > 0 && !real.starts_with(&root) {
                let why =
                    "it is a link that leads out of the playlist's folder; copy its target in";
                return Err(bad_file(&source, why));
            }
            self.found.single_files.insert(real.clone());
            self.found.files.push(LocalFile {
                loss: self.rules.loss,
                risk: Some(film.risk()),
                ..LocalFile::new(&source, real, path.as_str(), window)?
            });
        }
        Ok(())
    }

    /// Adds the file of each row of a list. Relative paths start at the list's folder.
    fn add_list(&mut self, list: &Path, rows: &PageFile) {
        self.found.single_files.insert(real_path(list));
        let folder = list.parent().unwrap_or(Path::new(""));
        for (((line, page), details), is_named) in
            rows.pages().zip(rows.details()).zip(rows.named())
        {
            let bad_line = |cause: String| bad_file(list, format!("line {line}: {cause}"));
            let Some((details, file)) =
                details.and_then(|details| Some((details, details.file.as_deref()?)))
            else {
                self.add_fault("", bad_line("there is no path in a column \"file\"".into()));
                continue;
            };
            let name = if is_named {
                page.name.as_str()
            } else {
                file.trim_start_matches("./")
            };
            let source = folder.join(file);
            let real = real_path(&source);
            self.found.single_files.insert(real.clone());
            self.add_file(&source, real, name, page.window, |file| {
                let file = file.map_err(|fault| bad_line(fault.to_string()))?;
                let loss = details
                    .loss
                    .as_deref()
                    .map(str::parse)
                    .transpose()
                    .map_err(bad_line)?;
                Ok(LocalFile {
                    loss: loss.or(file.loss),
                    ..file
                })
            });
        }
    }
}

/// Returns the options for parsing a page file as a list of files to publish.
fn list_options(choices: &ReadChoices, slot: SlotDuration) -> Options {
    Options {
        choices: choices.clone(),
        details: WantedDetails::File,
        ..Options::new(slot, limits::FILES as u64)
    }
}

/// Fails if two local files would get the same path on air.
fn check_distinct(files: &[LocalFile]) -> Result<()> {
    let mut sources = HashMap::new();
    for file in files {
        if let Some(other) = sources.insert(&file.path, &file.source) {
            let (first, second) = (other.display(), file.source.display());
            bail!(BadInput(format!(
                "{first} and {second} would both be {:?} on air; publish one with --prefix",
                file.path.as_str()
            )));
        }
    }
    Ok(())
}
