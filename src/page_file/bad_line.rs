//! What is wrong with a file, and where.

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadLine {
    pub line: usize,
    pub cause: String,
}

/// Attaches a line to a cause.
pub fn at_line(line: usize) -> impl Fn(String) -> BadLine {
    move |cause| BadLine { line, cause }
}

/// Why a file is refused: its first few bad lines, and what would help.
#[derive(Debug, PartialEq, thiserror::Error)]
pub struct BadFile {
    pub lines: Vec<BadLine>,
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
    /// For a fault that is on no one line.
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
