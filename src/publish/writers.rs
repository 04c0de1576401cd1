//! Finds the files that some process has open for writing, by scanning `/proc`. Notifications are
//! not enough: they miss a file in a new folder, and one that was opened before the watch began.
//!
//! `/proc` proves that a file has no writer only if it hides no process. From a container it hides
//! the processes outside. It also hides the open files of other users' processes, of those with
//! more capabilities, and of those that are not dumpable, such as an SFTP server.

use std::collections::HashMap;

use super::local::FileStamp;

/// Whether any process has a file open for writing, and in which mode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteState {
    /// No process has the file open for writing.
    Closed,
    /// No writer can be seen, but there may be one.
    Unknown,
    /// The file is open for writing, and every writer is in append mode, as for a log.
    Appending,
    /// Some process has the file open for writing without append mode, so any byte may change.
    Writing,
}

/// The inode number of the root PID namespace, which sees every process. The kernel fixes it.
#[cfg(target_os = "linux")]
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// A snapshot of the files that processes on this machine have open for writing.
#[derive(Default)]
pub struct OpenFiles {
    /// The write mode of each file that is open for writing, by device and inode.
    found: HashMap<(u64, u64), WriteState>,
    /// Whether the scan could inspect every process, so that a file not in `found` is surely
    /// closed.
    sees_all: bool,
}

impl OpenFiles {
    /// Returns an empty snapshot, in which every file's state is unknown. Only Linux can be
    /// scanned.
    #[cfg(not(target_os = "linux"))]
    pub fn scan() -> Self {
        Self::default()
    }

    /// Scans `/proc` for the regular files that are open for writing.
    #[cfg(target_os = "linux")]
    pub fn scan() -> Self {
        use std::fs;
        use std::os::unix::fs::MetadataExt;

        let namespace = fs::metadata("/proc/self/ns/pid").map(|namespace| namespace.ino());
        // The mount option `hidepid` hides processes, and process 1 is always among the hidden.
        let mut writers = Self {
            sees_all: namespace.ok() == Some(FIRST_PID_NAMESPACE)
                && fs::read_dir("/proc/1/fd").is_ok(),
            ..Self::default()
        };
        let is_denied =
            |error: &std::io::Error| error.kind() == std::io::ErrorKind::PermissionDenied;
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        for process in processes.map(|process| process.path()) {
            // Init often has capabilities that root's shells lack, and it writes no user's files,
            // so being denied one of its files does not count.
            let counts = !process.ends_with("1");
            let open_files = fs::read_dir(process.join("fd"));
            writers.sees_all &= !open_files.as_ref().is_err_and(is_denied);
            for open in open_files.into_iter().flatten().flatten() {
                // The link's own mode tells what the file was opened for.
                if open.metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
                    && let Ok(file) = fs::metadata(open.path())
                        .inspect_err(|error| writers.sees_all &= !(counts && is_denied(error)))
                    && file.is_file()
                {
                    let info = fs::read_to_string(process.join("fdinfo").join(open.file_name()))
                        .unwrap_or_default();
                    let flags = info.lines().find_map(|line| {
                        u32::from_str_radix(line.strip_prefix("flags:")?.trim(), 8).ok()
                    });
                    let writer = writers
                        .found
                        .entry((file.dev(), file.ino()))
                        .or_insert(WriteState::Appending);
                    if flags.unwrap_or(0) & rustix::fs::OFlags::APPEND.bits() == 0 {
                        *writer = WriteState::Writing;
                    }
                }
            }
        }
        writers
    }

    /// Returns whether, and how, a file was open for writing at the time of the scan.
    pub fn state_of(&self, file: &FileStamp) -> WriteState {
        match self.found.get(&(file.identity.0, file.identity.1)) {
            Some(writer) => *writer,
            None if self.sees_all => WriteState::Closed,
            None => WriteState::Unknown,
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::fs::File;

    use super::*;

    #[test]
    fn an_open_file_shows_how_it_was_opened() {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let stamp = FileStamp::of(&path.metadata().unwrap());
        let _reader = File::open(&path).unwrap();
        let writers = OpenFiles::scan();
        let unseen = if writers.sees_all {
            WriteState::Closed
        } else {
            WriteState::Unknown
        };
        assert_eq!(writers.state_of(&stamp), unseen);
        assert!(!writers.sees_all || rustix::process::geteuid().is_root());
        let _log = File::options().append(true).open(&path).unwrap();
        assert_eq!(OpenFiles::scan().state_of(&stamp), WriteState::Appending);
        let _writer = File::options().write(true).open(&path).unwrap();
        assert_eq!(OpenFiles::scan().state_of(&stamp), WriteState::Writing);
    }
}
