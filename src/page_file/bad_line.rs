//! The errors of a page file: what is wrong, and on which line.

/// An error on one line of a page file. Lines are counted from 1.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadLine {
    pub line: usize,
    pub cause: String,
}

/// Returns a function that turns an error message into a `BadLine` for `line`, as `map_err` needs.
pub fn at_line(line: usize) -> impl Fn(String) -> BadLine {
    move |cause| BadLine { line, cause }
}

/// The error for a page file that is refused: its first few bad lines, and advice.
#[derive(Debug, PartialEq, thiserror::Error)]
pub struct BadFile {
    pub lines: Vec<BadLine>,
    /// Messages that belong to no single line, such as advice. They are printed after the lines.
    pub remarks: Vec<String>,
}

impl From<BadLine> for BadFile {
    fn from(line: BadLine) -> Self {
        Self {
            lines: vec![line],
            remarks: Vec::new(),
        }
    }
}

impl BadFile {
    /// Makes an error about the file as a whole, with no line number.
    pub fn without_line(cause: String) -> Self {
        Self {
            lines: Vec::new(),
            remarks: vec![cause],
        }
    }
}

impl std::fmt::Display for BadFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let all: Vec<String> = self
            .lines
            .iter()
            .map(BadLine::to_string)
            .chain(self.remarks.clone())
            .collect();
        f.write_str(&all.join(if self.lines.len() > 1 { "\n  " } else { "; " }))
    }
}
