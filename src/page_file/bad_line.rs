//! What is wrong with a file, and where.

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadLine {
    pub line: usize,
    pub cause: String,
}

/// Attaches a line to a cause.
pub fn at(line: usize) -> impl Fn(String) -> BadLine {
    move |cause| BadLine { line, cause }
}
