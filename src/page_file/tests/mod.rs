mod habits;
mod plain;
mod workbooks;

use super::bad_line::BadFile;
use super::*;

type Pages = Vec<(String, u32)>;

fn read_with(
    bytes: impl AsRef<[u8]>,
    slot: &str,
    choices: &Choices,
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

/// The choices of these flags.
fn flags(line: &str) -> Choices {
    #[derive(clap::Parser)]
    struct Flags {
        #[command(flatten)]
        choices: Choices,
    }
    let words = line.split('|').filter(|word| !word.is_empty());
    <Flags as clap::Parser>::parse_from(["test"].into_iter().chain(words)).choices
}

fn speed_and_doors() -> Pages {
    vec![("speed".into(), 2), ("doors".into(), 10)]
}
