//! Finds the files that some process has open for writing. Notifications miss a file in a new
//! folder, and one that was opened earlier.
//!
//! `/proc` can show that a file has a writer, but never that it has none. Even from root it hides
//! the processes of other containers and those with more capabilities. From other users it also
//! hides their own processes that are not dumpable, such as an SFTP server.

use std::collections::HashMap;

use super::local::Stamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Writer {
    /// The file is known to be closed. Only the gate concludes this, from notifications.
    None,
    /// No writer can be seen, but there may be one.
    Unknown,
    Appending,
    Writing,
}

/// By device and inode.
#[derive(Default)]
pub struct Writers(HashMap<(u64, u64), Writer>);

impl Writers {
    #[cfg(not(target_os = "linux"))]
    pub fn look() -> Self {
        Self::default()
    }

    #[cfg(target_os = "linux")]
    pub fn look() -> Self {
        use std::fs;
        use std::os::unix::fs::MetadataExt;

        let mut writers = Self::default();
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        for process in processes.map(|process| process.path()) {
            for open in fs::read_dir(process.join("fd"))
                .into_iter()
                .flatten()
                .flatten()
            {
                // The link's own mode tells what the file was opened for.
                if open.metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
                    && let Ok(file) = fs::metadata(open.path())
                    && file.is_file()
                {
                    let info = fs::read_to_string(process.join("fdinfo").join(open.file_name()))
                        .unwrap_or_default();
                    let flags = info.lines().find_map(|line| {
                        u32::from_str_radix(line.strip_prefix("flags:")?.trim(), 8).ok()
                    });
                    let writer = writers
                        .0
                        .entry((file.dev(), file.ino()))
                        .or_insert(Writer::Appending);
                    if flags.unwrap_or(0) & rustix::fs::OFlags::APPEND.bits() == 0 {
                        *writer = Writer::Writing;
                    }
                }
            }
        }
        writers
    }

    pub fn of(&self, file: &Stamp) -> Writer {
        let found = self.0.get(&(file.identity.0, file.identity.1));
        found.copied().unwrap_or(Writer::Unknown)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::fs::File;

    use super::*;

    #[test]
    fn an_open_file_shows_how_it_was_opened() {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let stamp = Stamp::of(&path.metadata().unwrap());
        let _reader = File::open(&path).unwrap();
        assert_eq!(Writers::look().of(&stamp), Writer::Unknown);
        let _log = File::options().append(true).open(&path).unwrap();
        assert_eq!(Writers::look().of(&stamp), Writer::Appending);
        let _writer = File::options().write(true).open(&path).unwrap();
        assert_eq!(Writers::look().of(&stamp), Writer::Writing);
    }
}
