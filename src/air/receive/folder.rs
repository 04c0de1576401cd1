//! The output folder. A file is put in place whole or not at all, and no name leads out of the
//! folder.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempPath};

use super::crash::crash_point;
use crate::air::flute::Description;
use crate::file::FilePath;

/// The name of the default state folder, inside the output folder. No received file is ever written
/// there, since a later run might trust it.
pub const STATE_FOLDER: &str = ".lacecast";
/// The start of the name of a file that is not in place yet. The writer's process id follows it.
const TEMP_FILE_PREFIX: &str = ".lacecast-draft-";
/// Up to this many temporary files are synced one by one. For more, one sync of the file system is
/// quicker.
const MAX_SEPARATE_SYNCS: usize = 2;

/// A file's size, inode and change time. While they stay the same, the file is taken to be as it
/// was put in place.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlacedStamp([u64; 3]);

impl PlacedStamp {
    #[cfg(unix)]
    fn of(file: &Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        let changed_ns = file
            .ctime()
            .wrapping_mul(1_000_000_000)
            .wrapping_add(file.ctime_nsec());
        Self([file.len(), file.ino(), changed_ns.cast_unsigned()])
    }

    #[cfg(not(unix))]
    fn of(file: &Metadata) -> Self {
        let modified = file.modified().ok();
        let age = modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self([file.len(), 0, age.unwrap_or_default().as_nanos() as u64])
    }

    pub fn size(self) -> u64 {
        self.0[0]
    }
}

/// The folder that received files go to. Every access follows no symbolic link, and refuses paths
/// that lead outside the folder or into the state folder.
pub struct OutputFolder {
    root: PathBuf,
    /// The canonical path of the state folder, which received files must stay out of.
    state: Option<PathBuf>,
}

impl OutputFolder {
    /// Opens the output folder, and deletes the temporary files that dead processes have left in
    /// it. `root` and `state` must exist already, and must differ.
    pub fn open(root: &Path, state: Option<&Path>) -> io::Result<Self> {
        let folder = Self {
            root: root.canonicalize()?,
            state: state.map(Path::canonicalize).transpose()?,
        };
        if folder.state.as_ref() == Some(&folder.root) {
            return Err(io::Error::other("it cannot be the state's folder too"));
        }
        for entry in fs::read_dir(root)?.flatten() {
            if entry
                .file_name()
                .to_str()
                .is_some_and(is_abandoned_temp_file)
            {
                fs::remove_file(entry.path()).ok();
            }
        }
        Ok(folder)
    }

    /// Creates a temporary file in the output folder. The file is deleted on drop unless `put`
    /// moves it into place.
    pub fn temp_file(&self) -> io::Result<NamedTempFile> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let prefix = format!("{TEMP_FILE_PREFIX}{}-", std::process::id());
        builder.prefix(&prefix).tempfile_in(&self.root)
    }

    /// Makes the temporary files durable, so that a power cut after `put` leaves the old version or
    /// the new one.
    pub fn sync<'a>(
        &self,
        temp_files: impl ExactSizeIterator<Item = &'a TempPath>,
    ) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if temp_files.len() > MAX_SEPARATE_SYNCS {
            return Ok(rustix::fs::syncfs(File::open(&self.root)?)?);
        }
        for temp_file in temp_files {
            File::options().write(true).open(temp_file)?.sync_data()?;
        }
        Ok(())
    }

    /// Renames a temporary file to its path, creating folders on the way, and returns the placed
    /// file's stamp.
    pub fn put(&self, temp_file: TempPath, path: &FilePath) -> io::Result<PlacedStamp> {
        let target = self.locate(path, true)?;
        if fs::symlink_metadata(&target).is_ok_and(|found| found.is_dir()) {
            let why = format!("{} is a folder, so remove it", target.display());
            return Err(io::Error::other(why));
        }
        crash_point();
        temp_file
            .persist(&target)
            .map_err(|failure| failure.error)?;
        Ok(PlacedStamp::of(&fs::symlink_metadata(target)?))
    }

    /// Returns the current stamp of the file at a path. `None` if no regular file is there.
    pub fn stamp(&self, path: &FilePath) -> Option<PlacedStamp> {
        let found = fs::symlink_metadata(self.locate(path, false).ok()?).ok()?;
        found.is_file().then(|| PlacedStamp::of(&found))
    }

    pub fn read(&self, path: &FilePath) -> io::Result<File> {
        File::open(self.locate(path, false)?)
    }

    /// Deletes a file, and each folder above it that is left empty, short of the output folder.
    pub fn remove(&self, path: &FilePath) -> io::Result<()> {
        let target = self.locate(path, false)?;
        crash_point();
        fs::remove_file(&target)?;
        let mut folders = target
            .ancestors()
            .skip(1)
            .take_while(|folder| *folder != self.root);
        folders.try_for_each(fs::remove_dir).ok();
        Ok(())
    }

    /// Turns a path on air into a path on disk, creating its folders if `makes_folders`. Fails if
    /// the path passes through a link, or leads outside the output folder or into the state folder.
    fn locate(&self, path: &FilePath, makes_folders: bool) -> io::Result<PathBuf> {
        let mut target = self.root.clone();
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
                ensure_real_folder(&target, makes_folders)?;
            }
            target.push(segment);
            // Some file systems ignore case.
            let is_same = |other: &Path| target.as_os_str().eq_ignore_ascii_case(other);
            let is_default_state = depth == 0 && segment.eq_ignore_ascii_case(STATE_FOLDER);
            if is_default_state || self.state.as_deref().is_some_and(is_same) {
                return Err(io::Error::other("its path is that of the receiver's state"));
            }
        }
        Ok(target)
    }
}

/// Sets a file's modification time and executable bit from its description. Failures are ignored,
/// so that a file system that has neither still gets the file.
pub fn apply_metadata(target: &File, file: &Description) {
    let time = file
        .modified_s
        .and_then(|time| UNIX_EPOCH.checked_add(Duration::from_secs(time)));
    let Ok(found) = target.metadata() else {
        return;
    };
    if let Some(time) = time.filter(|time| found.modified().ok() != Some(*time)) {
        target.set_modified(time).ok();
    }
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        let old = found.permissions().mode();
        // Give execute permission to whoever has read permission.
        let mode = if file.is_executable {
            old | (old & 0o444) >> 2
        } else {
            old & !0o111
        };
        if mode != old {
            target.set_permissions(PermissionsExt::from_mode(mode)).ok();
        }
    }
}

/// Fails unless the path is a folder and not a link. A missing folder is created if `makes_it`.
fn ensure_real_folder(folder: &Path, makes_it: bool) -> io::Result<()> {
    match fs::symlink_metadata(folder) {
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => Err(io::Error::other(format!(
            "{} is a file or a link, and not a folder, so remove it",
            folder.display()
        ))),
        Err(error) if makes_it && error.kind() == ErrorKind::NotFound => fs::create_dir(folder),
        Err(error) => Err(error),
    }
}

/// Returns true if the name is that of a receiver's temporary file whose process is gone. A file
/// with this process's id is from an earlier process that had the same id.
fn is_abandoned_temp_file(name: &str) -> bool {
    let writer = name
        .strip_prefix(TEMP_FILE_PREFIX)
        .and_then(|rest| rest.split_once('-'));
    let Some(id) = writer.and_then(|(id, _)| id.parse::<u32>().ok()) else {
        return false;
    };
    #[cfg(unix)]
    if let Some(pid) = i32::try_from(id)
        .ok()
        .and_then(rustix::process::Pid::from_raw)
    {
        let is_gone = rustix::process::test_kill_process(pid) == Err(rustix::io::Errno::SRCH);
        return is_gone || id == std::process::id();
    }
    false
}
