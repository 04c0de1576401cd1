//! Page files: lists of pages as people keep them, however they were saved.
//!
//! Each format yields rows of text. One builder turns those into pages, so that every format has
//! the same rules and messages.
//!
//! A file that a release accepted must keep its pages and their names. So the plain readings come
//! first, and any other applies only where they refuse, or where an option asks for it.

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
mod table;
#[cfg(test)]
mod tests;
mod unsupported;
mod workbook;

pub use details::{Details, WantedDetails};
pub use list::{PageFile, Row, looks_like_formula};
pub use options::{Asker, Choices, Options};
pub use reading::Reading;
