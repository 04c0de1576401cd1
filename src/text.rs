//! Formatting helpers that error messages and other output share.

/// The most characters of untrusted text that an error message shows.
const SHOWN_CHARS: usize = 64;

/// Formats untrusted text for an error message: quoted, escaped, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Formats a count with its noun, in the plural if needed: `1 page` or `2 pages`.
pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Formats bytes as lower-case hexadecimal digits.
pub fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

/// Formats names for a message, quoted and separated by commas. Any past the first twenty are shown
/// as `...`.
pub fn listed(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<String> = names
        .iter()
        .take(20)
        .map(|name| quoted(name.as_ref()))
        .collect();
    shown.join(", ")
        + if names.len() > shown.len() {
            ", ..."
        } else {
            ""
        }
}

/// Returns the number, from 1, of the line of `text` that the byte at `offset` is on.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|byte| *byte == b'\n')
        .count()
}
