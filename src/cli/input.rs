//! Reading the files that the user names: contents, page files, tokens and keys. Each read has a
//! limit of size, and its errors name the file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::Result;

use super::terminal;
use crate::bad_input::shown;
pub use crate::bad_input::{BadInput, bad_file, folder_of};
use crate::client;
use crate::http::Tokens;
use crate::limits::{self, SMALL_FILE_BYTES};
use crate::page_file::{Options, PageFile, decode};

/// Reads a whole file, or standard input if `path` is `-`. Fails if there are more than `most`
/// bytes.
pub fn read(path: &Path, most: u64) -> Result<Vec<u8>> {
    read_up_to(path, most, "")
}

/// Reads a page's content from a file, or standard input if `path` is `-`. Over `max_page_size`
/// bytes, it fails and suggests `lacecast publish`.
pub fn read_content(path: &Path, max_page_size: usize) -> Result<Vec<u8>> {
    read_up_to(path, max_page_size as u64, TOO_LARGE_FOR_A_PAGE)
}

/// The end of the error message for content that is over a page's size limit. It follows "over the
/// limit of N bytes".
pub const TOO_LARGE_FOR_A_PAGE: &str = " for a page; send it as a file with lacecast publish";

/// Reads a whole file, or standard input if `path` is `-`. Over `most` bytes, it fails with a
/// message that ends in `cure`.
fn read_up_to(path: &Path, most: u64, cure: &str) -> Result<Vec<u8>> {
    let too_large = || io::Error::other(format!("it is over the limit of {most} bytes{cure}"));
    let attempt = || {
        let mut bytes = Vec::new();
        if path == "-" {
            io::stdin().take(most + 1).read_to_end(&mut bytes)?;
        } else {
            let file = File::open(path)?;
            if file.metadata()?.len() > most {
                return Err(too_large());
            }
            file.take(most + 1).read_to_end(&mut bytes)?;
        }
        if bytes.len() as u64 > most {
            Err(too_large())
        } else {
            Ok(bytes)
        }
    };
    attempt().map_err(|error| bad_file(path, error))
}

/// Reads a small text file, such as settings or tokens, and decodes it from whichever encoding an
/// editor saved it in.
pub fn read_text(path: &Path) -> Result<String> {
    Ok(decode::text(&read(path, SMALL_FILE_BYTES)?)
        .map_err(|error| bad_file(path, error))?
        .into_owned())
}

/// Reads and parses a page file, and tells the user how it was understood, with any warning.
pub fn read_pages(path: &Path, options: &Options) -> Result<PageFile> {
    let file = parse_pages(path, options)?;
    terminal::note(format!("{}: {}", shown(path), file.reading.summary));
    if let Some(warning) = &file.reading.warning {
        terminal::warn(warning);
    }
    Ok(file)
}

/// Reads and parses a page file, and prints nothing.
pub fn parse_pages(path: &Path, options: &Options) -> Result<PageFile> {
    PageFile::parse(&read(path, limits::PAGE_FILE_BYTES)?, options)
        .map_err(|error| bad_file(path, error))
}

/// Reads access tokens from the environment variable named `variable`, or from `file`. Having both
/// is an error, and neither gives no tokens. There is no flag for a token, since every user of the
/// machine could see it.
pub fn read_tokens(variable: Option<&str>, file: Option<&Path>) -> Result<Tokens> {
    let set = variable.and_then(|name| Some((name, std::env::var_os(name)?)));
    match (set, file) {
        (Some((name, _)), Some(path)) => Err(bad_file(
            path,
            format!("{name} is set too; give the tokens in one place"),
        )),
        (Some((name, text)), None) => Ok(Tokens::parse(&text.to_string_lossy())
            .map_err(|cause| BadInput(format!("{name}: {cause}")))?),
        (None, Some(path)) => {
            Tokens::parse(&read_text(path)?).map_err(|cause| bad_file(path, cause))
        }
        (None, None) => Ok(Tokens::default()),
    }
}

/// Whether the path is standard input, or exists and is no regular file, and so may be readable
/// only once.
pub fn is_pipe(path: &Path) -> bool {
    *path == *"-" || path.exists() && !path.is_file()
}

/// Puts `line N` before a refusal that blames one page of a list. `lines` holds the page file's
/// line number for each page of the request, in order. Any other error is returned as it is.
pub fn with_line_number(error: client::Error, lines: &[usize]) -> anyhow::Error {
    if let client::Error::Refused(problem) = &error
        && let Some(index) = problem.index
        && let Some(line) = lines.get(index)
    {
        return anyhow::Error::new(error).context(format!("line {line}"));
    }
    error.into()
}

/// Warns if a page file has pages with no name, since their generated names clash with those of any
/// other such file. Says nothing if reading the file gave a warning already.
pub fn warn_of_unnamed(file: &PageFile) {
    if file.has_unnamed() && file.reading.warning.is_none() {
        terminal::warn(
            "pages with no column \"name\" are named page-1, page-2, ..., as they are in any other such file",
        );
    }
}

/// Parses `--part-size`, the bytes of a file in one slot, and checks that it is in the allowed
/// range.
pub fn parse_part_size(text: &str) -> Result<u16, String> {
    let (least, most) = limits::PART_SIZES.into_inner();
    let size = text
        .parse()
        .ok()
        .filter(|size| limits::PART_SIZES.contains(size));
    size.ok_or_else(|| format!("a part has from {least} to {most} bytes"))
}

/// Reads a PEM key file and decodes its bytes with `parse`. Only the first MiB is read, since no
/// key file is longer than a few kB.
pub fn read_key<T>(path: &Path, parse: fn(&[u8]) -> Result<T, String>) -> Result<T, BadInput> {
    let mut pem = Vec::new();
    let read = File::open(path).and_then(|file| file.take(1 << 20).read_to_end(&mut pem));
    let key = read
        .map_err(|error| error.to_string())
        .and_then(|_| parse(&pem));
    key.map_err(|why| BadInput(format!("cannot use the key {}: {why}", path.display())))
}
