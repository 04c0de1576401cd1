//! Putting a file in place: whole or not at all, and never outside the folder.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use tempfile::NamedTempFile;

use crate::file::FilePath;

pub struct Folder(PathBuf);

impl Folder {
    pub fn create(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        Ok(Self(path.into()))
    }

    /// A file to write, which is deleted unless it is put in place.
    pub fn draft(&self) -> io::Result<NamedTempFile> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        builder.prefix(".lacecast-").tempfile_in(&self.0)
    }

    pub fn put(&self, draft: NamedTempFile, path: &FilePath) -> io::Result<()> {
        let mut target = self.0.clone();
        for (depth, segment) in path.as_str().split('/').enumerate() {
            // On Windows, a backslash or a drive's letter could lead anywhere.
            if !Path::new(segment)
                .components()
                .eq([Component::Normal(segment.as_ref())])
            {
                return Err(io::Error::other(
                    "its name is not a plain one on this system",
                ));
            }
            if depth > 0 {
                enter(&target)?;
            }
            target.push(segment);
        }
        if fs::symlink_metadata(&target).is_ok_and(|found| found.is_dir()) {
            let why = format!("{} is a folder, so remove it", target.display());
            return Err(io::Error::other(why));
        }
        draft.as_file().sync_data()?;
        draft
            .persist(target)
            .map(drop)
            .map_err(|failure| failure.error)
    }
}

/// Makes sure of a folder that is no link.
fn enter(folder: &Path) -> io::Result<()> {
    match fs::symlink_metadata(folder) {
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => Err(io::Error::other(format!(
            "{} is a file or a link, and not a folder, so remove it",
            folder.display()
        ))),
        Err(error) if error.kind() == ErrorKind::NotFound => fs::create_dir(folder),
        Err(error) => Err(error),
    }
}
