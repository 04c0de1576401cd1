//! Which files go on air, by what path, and on what terms.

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
use crate::page_file::{Choices, Options, PageFile, WantedDetails};
use crate::schedule::Window;
use crate::units::{Loss, Micros, SlotDuration, Unit};

/// Folders and files that are seldom meant for everyone.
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

pub enum Source {
    /// A file goes by its own name, and a folder's files by their paths inside it.
    Paths { paths: Vec<PathBuf>, window: String },
    /// The files of a page file's column `file`. Each goes by its `name`, or else by that path.
    List {
        path: PathBuf,
        choices: Choices,
        read: fn(&Path, &Options) -> Result<PageFile>,
    },
    /// A playlist goes by its own name, and its segments by their paths from its folder.
    Film { playlist: PathBuf, wait: Micros },
}

/// Patterns match a path without the prefix.
pub struct Rules {
    pub source: Source,
    pub prefix: String,
    pub exclude: Globs,
    /// Of those that match, the last counts.
    pub windows: Vec<(Globs, String)>,
    pub loss: Option<Loss>,
    pub wants_gzip: bool,
}

#[derive(Default)]
pub struct FoundFiles {
    pub files: Vec<LocalFile>,
    /// Each with the path on air of the file or the folder that could not be read. That of the root is the prefix.
    pub faults: Vec<(String, Error)>,
    /// The real paths of the folders that were walked, and of what was named outside them.
    pub folders: HashSet<PathBuf>,
    pub single_files: HashSet<PathBuf>,
}

impl FoundFiles {
    /// Fails on the first fault.
    pub fn whole(self) -> Result<Vec<LocalFile>> {
        match self.faults.into_iter().next() {
            Some((_, fault)) => Err(fault),
            None => Ok(self.files),
        }
    }
}

struct FileSearch<'a> {
    rules: &'a Rules,
    windows: Vec<(&'a Globs, Window)>,
    found: FoundFiles,
}

impl Rules {
    pub fn find(&self, slot: SlotDuration, reporter: &mut Reporter) -> Result<FoundFiles> {
        let window = |text: &str| slot.window(text, Unit::Slots).map_err(BadInput);
        let mut search = FileSearch {
            rules: self,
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

    /// Whether any window counts slots, and so is no duration until the rate is known.
    pub fn counts_slots(&self) -> Result<bool> {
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

    fn typed_windows(&self) -> impl Iterator<Item = &String> {
        let general = match &self.source {
            Source::Paths { window, .. } => Some(window),
            _ => None,
        };
        self.windows.iter().map(|(_, text)| text).chain(general)
    }

    /// Of what is allowed, and is seldom meant.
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
    /// `adapt` gets the file or the fault.
    fn add_file(
        &mut self,
        source: &Path,
        real: PathBuf,
        name: &str,
        window: Window,
        adapt: impl FnOnce(Result<LocalFile>) -> Result<LocalFile>,
    ) {
        if self.rules.exclude.match_file(name) {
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

    fn add_fault(&mut self, name: &str, fault: Error) {
        self.found
            .faults
            .push((format!("{}{name}", self.rules.prefix), fault));
    }

    fn add_path(&mut self, path: &Path, window: Window) {
        self.found.single_files.insert(real_path(path));
        match (
            path.metadata(),
            path.file_name().and_then(|name| name.to_str()),
        ) {
            // It may have been a folder, with any paths in it.
            (Err(error), _) => self.add_fault("", bad_file(path, error)),
            (Ok(found), _) if found.is_dir() => self.add_folder(path, window),
            (_, Some(name)) => self.add_file(path, real_path(path), name, window, |file| file),
            (_, None) => self.add_fault("", bad_file(path, "its name is not UTF-8; rename it")),
        }
    }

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

    /// A film with a fault is not published in part.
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

fn list_options(choices: &Choices, slot: SlotDuration) -> Options {
    Options {
        choices: choices.clone(),
        details: WantedDetails::File,
        ..Options::new(slot, limits::FILES as u64)
    }
}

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
