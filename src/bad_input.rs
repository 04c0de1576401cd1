//! Blaming what the user typed or gave.

use std::borrow::Cow;
use std::path::Path;

/// What the user typed or gave is at fault, and not the service.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

pub fn shown(path: &Path) -> Cow<'_, str> {
    if path == "-" {
        "standard input".into()
    } else {
        path.to_string_lossy()
    }
}

pub fn bad_file(path: &Path, cause: impl std::fmt::Display) -> anyhow::Error {
    BadInput(format!("{}: {cause}", shown(path))).into()
}

/// `.` for a bare name.
pub fn folder_of(file: &Path) -> &Path {
    file.parent()
        .filter(|folder| *folder != "")
        .unwrap_or(Path::new("."))
}
