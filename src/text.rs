//! Wording that messages share.

/// An error message shows this many characters of outside text.
const SHOWN_CHARS: usize = 64;

/// Outside text as an error message shows it: quoted, escaped and cut short.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// `1 page` or `2 pages`.
pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The first twenty of some names, quoted.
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
