//! Errors that blame the user's input, and how file paths appear in them.

use std::borrow::Cow;
use std::path::Path;

/// An error in what the user typed or gave, as opposed to a failure of the service. Holds the
/// message to print.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// Returns a path as messages show it. The path `-` is shown as "standard input".
pub fn shown(path: &Path) -> Cow<'_, str> {
    if path == "-" {
        "standard input".into()
    } else {
        path.to_string_lossy()
    }
}

/// Makes a `BadInput` error that reads "PATH: CAUSE".
pub fn bad_file(path: &Path, cause: impl std::fmt::Display) -> anyhow::Error {
    BadInput(format!("{}: {cause}", shown(path))).into()
}

/// Returns the folder that holds `file`, or `.` if the path is only a file name.
pub fn folder_of(file: &Path) -> &Path {
    file.parent()
        .filter(|folder| *folder != "")
        .unwrap_or(Path::new("."))
}
