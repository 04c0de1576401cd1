//! Recognises what a single column header, or JSON key, means. `columns` looks at all the headers
//! together.

use crate::units::Unit;

/// The meaning of a basic column header, such as `window`, `name` or `count`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeaderRole {
    /// The column holds windows, in this unit.
    Window(Unit),
    /// The column holds periods, in this unit. They are read as windows, unless the table lists
    /// pages that are already placed.
    Period(Unit),
    Name,
    /// The column says how many pages each row stands for.
    Count,
    /// The column holds offsets, which suggests that the table lists pages that are already placed.
    Offset,
    /// The column holds the name of a unit in each row.
    Unit,
    Metadata,
    /// The column is the `slot_duration_us` of an export: how long its slots were.
    SlotDuration,
}

/// Returns a header's letters and digits in lower case, so that headers compare without regard to
/// case, spacing or punctuation.
pub fn normalize_header(header: &str) -> String {
    let letters = header.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// Returns the meaning of a basic header, or `None` for any other header. Case, spacing and
/// punctuation are ignored: `Window (s)`, `period_ms` and `periodMs` are all recognised, with their
/// units.
pub fn role(header: &str) -> Option<HeaderRole> {
    let normalized = normalize_header(header);
    let unit = |rest: &str| {
        if rest.is_empty() {
            Some(Unit::Slots)
        } else {
            Unit::parse(rest.strip_prefix("in").unwrap_or(rest))
                .filter(|unit| !matches!(unit, Unit::Frequency { .. }))
        }
    };
    match normalized.as_str() {
        "name" | "pagename" => Some(HeaderRole::Name),
        "count" => Some(HeaderRole::Count),
        "offset" => Some(HeaderRole::Offset),
        "unit" | "units" => Some(HeaderRole::Unit),
        "metadata" => Some(HeaderRole::Metadata),
        "slotdurationus" => Some(HeaderRole::SlotDuration),
        // "Windows" is a plural, but the separate s in "Window (s)" means seconds.
        "windows" if header.to_lowercase().contains("windows") => {
            Some(HeaderRole::Window(Unit::Slots))
        }
        "periods" if header.to_lowercase().contains("periods") => {
            Some(HeaderRole::Period(Unit::Slots))
        }
        _ => match (
            normalized.strip_prefix("window"),
            normalized.strip_prefix("period"),
        ) {
            (Some(rest), _) => unit(rest).map(HeaderRole::Window),
            (_, Some(rest)) => unit(rest).map(HeaderRole::Period),
            _ => None,
        },
    }
}

/// The words with which common headers for a window column end, before any unit. They are in lower
/// case, without spaces.
const WINDOW_ENDINGS: [&str; 19] = [
    "window",
    "period",
    "periodtime",
    "periodicity",
    "cycle",
    "cycletime",
    "interval",
    "intervaltime",
    "every",
    "maxwait",
    "maxwaittime",
    "maximumwait",
    "longestwait",
    "maxgap",
    "repetition",
    "repetitiontime",
    "rate",
    "frequency",
    "freq",
];
/// Endings of headers that match `WINDOW_ENDINGS` but do not mean a window, such as "bit rate".
const NON_WINDOW_ENDINGS: [&str; 6] = [
    "dutycycle",
    "lifecycle",
    "bitrate",
    "baudrate",
    "datarate",
    "errorrate",
];
/// The words that head a column of page names, in groups from most to least likely. Each word may
/// be followed by `name`.
const NAME_WORDS: [&[&str]; 3] = [
    &["", "page"],
    &["message", "msg", "frame", "pdu", "topic"],
    &["title", "label", "item"],
];
/// The most words in a window column's header. Longer text is taken to be a sentence.
const MAX_HEADER_WORDS: usize = 6;

/// Splits a header into lower-case words, at punctuation, spaces and camelCase boundaries. `kHz`
/// stays one word.
fn words(header: &str) -> Vec<String> {
    let mut words = vec![String::new()];
    let mut last = ' ';
    for character in header.chars().take(200) {
        if !character.is_alphanumeric()
            || character.is_uppercase() && last.is_lowercase() && !(last == 'k' && character == 'H')
        {
            words.push(String::new());
        }
        if let Some(word) = words.last_mut().filter(|_| character.is_alphanumeric()) {
            word.extend(character.to_lowercase());
        }
        last = character;
    }
    words.retain(|word| !word.is_empty());
    words
}

/// Splits a header into its words and the unit at its end, if any: `Cycle time in ms` gives
/// `cycle`, `time` and milliseconds.
fn split_unit(header: &str) -> (Vec<String>, Option<Unit>) {
    let mut words = words(header);
    let unit = words.last().and_then(|word| Unit::parse(word));
    if unit.is_some() {
        words.pop();
        words.pop_if(|word| word == "in");
    }
    (words, unit)
}

/// Replaces the letters of non-Latin scripts in a header with spaces, for headers such as `Cycle
/// Time (ms) 周期`.
fn latin_part(header: &str) -> String {
    // The non-Latin scripts start with Greek at U+0370. Its μ is kept, for the unit μs.
    let is_foreign = |c: char| c.is_alphabetic() && c >= '\u{370}' && c != 'μ';
    header.replace(is_foreign, " ")
}

/// Returns the part of a header that could name a window column, where the header may be in two
/// languages, as in `Cycle Time (ms) / Zykluszeit`. `None` if no part could.
pub fn bilingual_window_part(header: &str) -> Option<String> {
    let latin = latin_part(header);
    let halves = latin
        .split(['\n', '\u{2028}'])
        .flat_map(|line| line.split(" / "));
    let mut parts = [latin.as_str()].into_iter().chain(halves);
    parts.find(|part| could_be_window(part)).map(str::to_owned)
}

/// Returns the unit that a window column's header gives. A basic header such as `window` means
/// slots. `None` for any other header that names no unit.
pub fn unit_of(header: &str) -> Option<Unit> {
    match role(header) {
        Some(HeaderRole::Window(unit) | HeaderRole::Period(unit)) => Some(unit),
        _ => split_unit(header)
            .1
            .or_else(|| split_unit(&bilingual_window_part(header)?).1),
    }
}

/// Whether a header is a common way to name a window column, such as `Cycle Time (ms)` or
/// `rate_hz`.
pub fn could_be_window(header: &str) -> bool {
    let (words, unit) = split_unit(header);
    let stem = words.concat();
    let ends_with = |endings: &[&str]| endings.iter().any(|ending| stem.ends_with(ending));
    let is_frequency = matches!(unit, Some(Unit::Frequency { .. }));
    let is_whole_ending =
        (0..words.len()).any(|from| WINDOW_ENDINGS.contains(&words[from..].concat().as_str()));
    words.len() <= MAX_HEADER_WORDS
        && (is_whole_ending && !ends_with(&NON_WINDOW_ENDINGS) || is_frequency && words.is_empty())
}

/// Ranks how likely a header is to head the column of page names: 0 is the most likely. `None` if
/// the header does not look like one at all.
pub fn name_rank(header: &str) -> Option<usize> {
    let in_two_languages = || Some(rank_as_written(&latin_part(header))? + NAME_WORDS.len() + 1);
    rank_as_written(header).or_else(in_two_languages)
}

/// Ranks a header as that of the page names, like `name_rank`, but without removing a second
/// language from it.
fn rank_as_written(header: &str) -> Option<usize> {
    let normalized = normalize_header(header);
    let word = normalized.strip_suffix("name").unwrap_or(&normalized);
    let rank = NAME_WORDS
        .iter()
        .position(|words| words.contains(&word))
        .filter(|_| !normalized.is_empty());
    rank.or(normalized.ends_with("name").then_some(NAME_WORDS.len()))
}
