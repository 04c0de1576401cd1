//! Tests of the page file readers, and the helpers that they share.

mod basic;
mod real_world;
mod rules;
mod workbooks;

use super::bad_line::BadFile;
use super::*;

/// The name and the window in slots of each page that a file gave.
type Pages = Vec<(String, u32)>;

/// Parses a page file with slots of length `slot`, such as `10ms`, and a limit of 1,000 pages.
fn read_with(
    bytes: impl AsRef<[u8]>,
    slot: &str,
    choices: &ReadChoices,
) -> Result<(Pages, Reading), BadFile> {
    let options = Options {
        choices: choices.clone(),
        ..Options::new(slot.parse().unwrap(), 1_000)
    };
    let file = PageFile::parse(bytes.as_ref(), &options)?;
    let pages = file
        .pages()
        .map(|(_, page)| (page.name.as_str().to_owned(), page.window.get()));
    Ok((pages.collect(), file.reading.clone()))
}

/// Parses command-line flags that are separated by `|`, such as `--unit=ms|--sheet=2`, into
/// `ReadChoices`.
fn flags(line: &str) -> ReadChoices {
    let value = |flag: &str| line.split('|').find_map(|word| word.strip_prefix(flag));
    ReadChoices {
        window_column: value("--window-column=").map(String::from),
        name_column: value("--name-column=").map(String::from),
        unit: value("--unit=").map(|unit| unit.parse().unwrap()),
        sheet: value("--sheet=").map(String::from),
        encoding: value("--encoding=").map(|name| decode::encoding_named(name).unwrap()),
        skip_aperiodic: value("--skip-aperiodic").is_some(),
    }
}

/// Returns the two pages that most sample lists hold, with their windows in slots of 10 ms.
fn speed_and_doors() -> Pages {
    vec![("speed".into(), 2), ("doors".into(), 10)]
}
