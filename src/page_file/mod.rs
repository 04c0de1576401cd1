//! Reads page files: lists of pages as CSV, JSON, Markdown, aligned columns, bare windows or a
//! workbook.
//!
//! Call `PageFile::parse` with the bytes and `Options`, and then `PageFile::pages`. Inside,
//! `decode` or `workbook` turns the bytes into text, and `reader` picks the format. `table`, `json`
//! or `bare_list` yields `Row`s of text, with `columns` deciding what each header means. `list`
//! checks the rows, so that every format has the same rules and messages. A `Reading` tells the
//! user what was guessed.
//!
//! A file that any release accepted must keep its pages and their names. So the basic formats are
//! tried first: JSON, a table with a `window` or `period` header, and a bare list. The extended
//! headers and layouts apply only where those fail, or where an option asks for them.

mod bad_line;
mod bare_list;
mod columns;
pub mod decode;
mod details;
mod headers;
mod json;
mod layouts;
mod list;
mod numbers;
mod options;
mod reader;
mod reading;
mod rules;
mod table;
#[cfg(test)]
mod tests;
mod unsupported;
mod workbook;

pub use details::{Details, WantedDetails};
pub use list::{PageFile, Row, looks_like_formula};
pub use options::{ErrorAudience, Options, ReadChoices};
pub use reading::Reading;
pub use rules::{DefaultRules, MIN_PERIOD, ON_CHANNEL, check_default_min_period};
