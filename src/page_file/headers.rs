//! What one header, or key of an object, can mean.

use crate::units::Unit;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeaderRole {
    Window(Unit),
    Period(Unit),
    Name,
    Count,
    Offset,
    Unit,
    Metadata,
    SlotDuration,
}

pub fn normalize_header(header: &str) -> String {
    let letters = header.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// The plain headers. Case, spacing and punctuation do not count: `Window (s)`, `period_ms` and `periodMs` all have a unit.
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
        // A plural, unless the s stands apart as the unit of seconds.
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

/// What the field's headers for a window end with, before any unit.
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
/// Those that end so and mean something else.
const NON_WINDOW_ENDINGS: [&str; 6] = [
    "dutycycle",
    "lifecycle",
    "bitrate",
    "baudrate",
    "datarate",
    "errorrate",
];
/// What a header calls a page, the likeliest first. Each may be followed by `name`.
const NAME_WORDS: [&[&str]; 3] = [
    &["", "page"],
    &["message", "msg", "frame", "pdu", "topic"],
    &["title", "label", "item"],
];
/// A longer header is a sentence.
const MAX_HEADER_WORDS: usize = 6;

/// In lower case. A capital after a small letter starts a word too.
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

/// The header without the unit at its end, and that unit.
fn split_unit(header: &str) -> (Vec<String>, Option<Unit>) {
    let mut words = words(header);
    let unit = words.last().and_then(|word| Unit::parse(word));
    if unit.is_some() {
        words.pop();
        words.pop_if(|word| word == "in");
    }
    (words, unit)
}

/// The header without what it has in other scripts, as in `Cycle Time (ms) 周期`.
fn latin_part(header: &str) -> String {
    // Greek begins here, and its μ may be part of a unit.
    let is_foreign = |c: char| c.is_alphabetic() && c >= '\u{370}' && c != 'μ';
    header.replace(is_foreign, " ")
}

/// Of a header in two languages, the part that could be a window's.
pub fn bilingual_window_part(header: &str) -> Option<String> {
    let latin = latin_part(header);
    let halves = latin
        .split(['\n', '\u{2028}'])
        .flat_map(|line| line.split(" / "));
    let mut parts = [latin.as_str()].into_iter().chain(halves);
    parts.find(|part| could_be_window(part)).map(str::to_owned)
}

pub fn unit_of(header: &str) -> Option<Unit> {
    match role(header) {
        Some(HeaderRole::Window(unit) | HeaderRole::Period(unit)) => Some(unit),
        _ => split_unit(header)
            .1
            .or_else(|| split_unit(&bilingual_window_part(header)?).1),
    }
}

/// Whether it is one of the field's usual headers for a window, such as `Cycle Time (ms)` or `rate_hz`.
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

/// How likely the header is that of the names, the lower the likelier.
pub fn name_rank(header: &str) -> Option<usize> {
    let in_two_languages = || Some(rank_as_written(&latin_part(header))? + NAME_WORDS.len() + 1);
    rank_as_written(header).or_else(in_two_languages)
}

fn rank_as_written(header: &str) -> Option<usize> {
    let normalized = normalize_header(header);
    let word = normalized.strip_suffix("name").unwrap_or(&normalized);
    let rank = NAME_WORDS
        .iter()
        .position(|words| words.contains(&word))
        .filter(|_| !normalized.is_empty());
    rank.or(normalized.ends_with("name").then_some(NAME_WORDS.len()))
}
