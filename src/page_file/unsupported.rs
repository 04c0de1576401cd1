//! Recognises formats that are not supported as page files, so that the error can name the format.

/// Returns the name of the unsupported format that the text seems to be in, such as YAML, TOML or
/// XML. `None` if it looks like none of them.
pub fn format_of(text: &str) -> Option<&'static str> {
    let lines = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    let lines: Vec<&str> = lines.take(200).collect();
    let mostly = |is_alike: fn(&str) -> bool| {
        2 * lines.iter().filter(|line| is_alike(line)).count() > lines.len()
    };
    if lines.iter().any(|line| {
        line.starts_with("BO_ ") || line.starts_with("BU_:") || line.starts_with("NS_ :")
    }) {
        Some("a DBC file")
    } else if lines.iter().any(|line| line.starts_with("//"))
        && lines.iter().any(|line| line.starts_with(['{', '[']))
    {
        Some("JSON with comments")
    } else if mostly(is_toml) {
        Some("TOML")
    } else if mostly(is_yaml) {
        Some("YAML")
    } else if lines.first().is_some_and(|line| line.starts_with('<')) {
        Some("XML or HTML")
    } else {
        None
    }
}

/// Whether the text could be a key in a TOML or YAML file.
fn is_key(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphanumeric() || c == '_' || c == '/')
        && text
            .chars()
            .all(|c| c.is_alphanumeric() || "_-./ ".contains(c))
}

/// Whether a line looks like TOML: a `[section]` or `key = value`.
fn is_toml(line: &str) -> bool {
    let is_section = line.starts_with('[')
        && line.ends_with(']')
        && line
            .trim_matches(['[', ']'])
            .starts_with(char::is_alphabetic);
    is_section
        || line
            .split_once('=')
            .is_some_and(|(key, _)| is_key(key.trim().trim_matches('"')))
}

/// Whether a line looks like YAML: `---`, a list item or `key: value`.
fn is_yaml(line: &str) -> bool {
    let key = line
        .split_once(": ")
        .map(|(key, _)| key)
        .or(line.strip_suffix(':'));
    line == "---" || line.starts_with("- ") || key.is_some_and(is_key)
}
