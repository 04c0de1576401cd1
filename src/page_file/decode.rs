//! Decodes a file's bytes to text with `\n` line endings, detecting the encoding if none is named.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::bad_line::{BadLine, at_line};

/// Looks up a text encoding by a name such as `utf-8` or `shift_jis`. The error suggests valid
/// names.
pub fn encoding_named(name: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or_else(|| {
        "choose one such as utf-8, windows-1250, iso-8859-2, shift_jis or gbk".into()
    })
}

/// Decodes a file to text in its detected encoding. Use this for files whose encoding the user has
/// no option to name.
pub fn text(bytes: &[u8]) -> Result<Cow<'_, str>, BadLine> {
    text_in(bytes, encoding_of(bytes, None), "save the file as UTF-8")
}

/// Chooses a file's encoding: the one in its byte-order mark, or else the one that the user
/// `named`, or else a guess from the bytes.
pub fn encoding_of(bytes: &[u8], named: Option<&'static Encoding>) -> &'static Encoding {
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    marked.or(named).unwrap_or_else(|| guess_encoding(bytes))
}

/// Decodes bytes in `encoding` to text with `\n` line endings and no byte-order mark. Fails for a
/// binary file, or for bytes that are not valid in the encoding; `cure` is the advice that the
/// latter error gives.
pub fn text_in<'a>(
    bytes: &'a [u8],
    encoding: &'static Encoding,
    cure: &str,
) -> Result<Cow<'a, str>, BadLine> {
    for (magic, what) in [
        (
            &b"\xd0\xcf\x11\xe0"[..],
            "a workbook that is old or has a password",
        ),
        (b"\x1f\x8b", "compressed"),
    ] {
        if bytes.starts_with(magic) {
            return Err(at_line(1)(format!(
                "the file is {what}; save the pages as .xlsx or CSV"
            )));
        }
    }
    let (mut text, malformed) = encoding.decode_with_bom_removal(bytes);
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n").into();
    }
    // A second byte-order mark is left by joining files, and DOS ends one with Ctrl-Z.
    if text.contains('\u{feff}') || text.ends_with('\x1a') {
        text = text.trim_end_matches('\x1a').replace('\u{feff}', "").into();
    }
    match text.find(|c| c == '\0' || malformed && c == char::REPLACEMENT_CHARACTER) {
        Some(offset) => {
            let line = 1 + text[..offset].matches('\n').count();
            Err(at_line(line)(format!(
                "this is not valid {} text; {cure}",
                encoding.name()
            )))
        }
        None => Ok(text),
    }
}

/// Guesses the encoding of a file with no byte-order mark: UTF-16, UTF-8 or Windows-1252. UTF-16 is
/// recognised by its zero bytes, since every page file has digits and UTF-16 pads each with one.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let zeros = |side: usize| {
        bytes
            .iter()
            .take(4_096)
            .skip(side)
            .step_by(2)
            .filter(|byte| **byte == 0)
            .count()
    };
    let before = zeros(0);
    let after = zeros(1);
    if before.max(after) * 8 > bytes.len().min(4_096) {
        return if after > before { UTF_16LE } else { UTF_16BE };
    }
    // Text in Windows-1252 all but never holds a valid UTF-8 sequence. A file that holds both is
    // damaged UTF-8, and reading it as Windows-1252 would silently garble its names.
    let mut chunks = bytes.utf8_chunks();
    // Windows-1252 text also rarely has four non-ASCII bytes in a row, while words in a Cyrillic or
    // Asian code page do. Calling those UTF-8 gives an error and not garbled names.
    let is_foreign = || {
        bytes
            .windows(4)
            .any(|run| run.iter().all(|byte| !byte.is_ascii()))
    };
    if str::from_utf8(bytes).is_ok()
        || chunks.any(|chunk| !chunk.valid().is_ascii())
        || is_foreign()
    {
        UTF_8
    } else {
        WINDOWS_1252
    }
}
