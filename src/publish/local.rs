//! Finding the files that a user names, and the paths that they get on air.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, bail};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use crate::bad_input::{BadInput, bad_file};
use crate::file::{FilePath, PIECE_BYTES};
use crate::limits;
use crate::page_file::PageFile;
use crate::schedule::Window;
use crate::text::hex;

#[derive(Clone)]
pub struct LocalFile {
    pub path: FilePath,
    pub source: PathBuf,
    pub size: u64,
    pub modified: Option<SystemTime>,
    /// From a list.
    pub window: Option<Window>,
}

impl LocalFile {
    fn new(source: &Path, name: &str) -> Result<Self> {
        let found = fs::metadata(source).map_err(|error| bad_file(source, error))?;
        if !found.is_file() {
            return Err(bad_file(source, "it is not a plain file"));
        }
        if found.len() > limits::FILE_SIZE {
            return Err(bad_file(source, "it is over the limit of 1GiB; split it"));
        }
        Ok(Self {
            path: FilePath::new(name).map_err(|why| bad_file(source, why))?,
            source: source.into(),
            size: found.len(),
            modified: found.modified().ok(),
            window: None,
        })
    }

    /// Fails if the file is no longer as it was found. The server checks an upload against this sum,
    /// so a mix of two versions never goes on air.
    pub fn sha256(&self) -> io::Result<String> {
        let source = fs::File::open(&self.source)?;
        let mut unread = (&source).take(self.size);
        let mut sha256 = Sha256::new();
        let mut buffer = vec![0; PIECE_BYTES];
        while let length @ 1.. = unread.read(&mut buffer)? {
            sha256.update(&buffer[..length]);
        }
        let read = source.metadata()?;
        if (read.len(), read.modified().ok()) != (self.size, self.modified) {
            return Err(io::Error::other(
                "it changed while it was read, so nothing was sent",
            ));
        }
        Ok(hex(&sha256.finalize()))
    }
}

/// A file goes by its own name, and a folder's files by their paths inside it.
pub fn in_paths(paths: &[PathBuf], prefix: &str) -> Result<Vec<LocalFile>> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            walk(path, prefix, &mut files)?;
        } else {
            let name = slashed(Path::new(path.file_name().unwrap_or_default()), path)?;
            files.push(LocalFile::new(path, &format!("{prefix}{name}"))?);
        }
    }
    distinct(files)
}

fn walk(folder: &Path, prefix: &str, files: &mut Vec<LocalFile>) -> Result<()> {
    let real_folder = folder
        .canonicalize()
        .map_err(|error| bad_file(folder, error))?;
    for entry in WalkDir::new(folder).follow_links(true).sort_by_file_name() {
        let entry = entry.map_err(|error| {
            let cause = error.io_error().map_or(
                "it is a link to a folder that holds it".into(),
                ToString::to_string,
            );
            bad_file(error.path().unwrap_or(folder), cause)
        })?;
        let source = entry.path();
        if entry.path_is_symlink()
            && !source
                .canonicalize()
                .is_ok_and(|real| real.starts_with(&real_folder))
        {
            return Err(bad_file(
                source,
                "it is a link that leads out of the folder; remove it, or copy its target in",
            ));
        }
        if !entry.file_type().is_dir() {
            let name = slashed(source.strip_prefix(folder)?, source)?;
            files.push(LocalFile::new(source, &format!("{prefix}{name}"))?);
        }
    }
    Ok(())
}

fn slashed(relative: &Path, source: &Path) -> Result<String> {
    let segments: Option<Vec<&str>> = relative.iter().map(|segment| segment.to_str()).collect();
    Ok(segments
        .ok_or_else(|| bad_file(source, "its name is not UTF-8; rename it"))?
        .join("/"))
}

/// The files of a page file's column `file`. Each goes by its `name`, or else by that path.
pub fn in_list(list: &Path, rows: &PageFile, prefix: &str) -> Result<Vec<LocalFile>> {
    let folder = list.parent().unwrap_or(Path::new(""));
    let mut files = Vec::new();
    for (((line, page), details), is_named) in rows.pages().zip(rows.details()).zip(rows.named()) {
        let bad_line = |cause: String| bad_file(list, format!("line {line}: {cause}"));
        let source = details.and_then(|details| details.file.as_deref());
        let source =
            source.ok_or_else(|| bad_line("there is no path in a column \"file\"".into()))?;
        let name = if is_named {
            page.name.as_str()
        } else {
            source.trim_start_matches("./")
        };
        let file = LocalFile::new(&folder.join(source), &format!("{prefix}{name}"));
        files.push(LocalFile {
            window: Some(page.window),
            ..file.map_err(|error| bad_line(error.to_string()))?
        });
    }
    distinct(files)
}

fn distinct(files: Vec<LocalFile>) -> Result<Vec<LocalFile>> {
    let mut sources = HashMap::new();
    for file in &files {
        if let Some(other) = sources.insert(&file.path, &file.source) {
            let (first, second) = (other.display(), file.source.display());
            bail!(BadInput(format!(
                "{first} and {second} would both be {:?} on air; publish one with --prefix",
                file.path.as_str()
            )));
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_changed_since_it_was_found_has_no_sum() {
        let source = tempfile::NamedTempFile::new().unwrap();
        fs::write(&source, "abc").unwrap();
        let file = LocalFile::new(source.path(), "a").unwrap();
        assert!(file.sha256().unwrap().starts_with("ba7816bf"));
        fs::write(&source, "a longer version").unwrap();
        assert!(file.sha256().unwrap_err().to_string().contains("changed"));
    }
}
