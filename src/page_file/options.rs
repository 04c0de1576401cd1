//! The options that control how a page file is read.

use encoding_rs::Encoding;

use super::details::WantedDetails;
use super::rules::DefaultRules;
use crate::units::{SlotDuration, Unit};

/// The user's choices of how to read a page file, such as its window column, unit or sheet.
/// Whatever is `None` is detected from the file.
#[derive(Clone, Debug, Default)]
pub struct ReadChoices {
    /// The column that holds the windows: its header, or its number from 1 if the table has no
    /// header.
    pub window_column: Option<String>,
    /// The column that holds the pages' names: its header, or its number from 1 if the table has no
    /// header.
    pub name_column: Option<String>,
    /// The unit of windows that are written as bare numbers.
    pub unit: Option<Unit>,
    /// The sheet to read in a workbook: its name, or its number from 1.
    pub sheet: Option<String>,
    pub encoding: Option<&'static Encoding>,
    /// Whether to skip rows whose window is blank, zero or a word, instead of refusing the file.
    pub skip_aperiodic: bool,
}

/// The interface through which a page file came. It decides whether error messages name an option
/// as a command-line flag or as an HTTP option.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ErrorAudience {
    CommandLine,
    Http,
}

/// Everything needed to parse a page file besides its bytes: the user's choices, and the caller's
/// settings and limit.
#[derive(Clone, Debug)]
pub struct Options {
    pub choices: ReadChoices,
    /// The length of a slot, used to convert windows that are durations into slots.
    pub slot: SlotDuration,
    /// The most pages that the file may list, after each row's `count` is expanded.
    pub most_pages: u64,
    /// Which optional columns, such as `content` and `until`, are read.
    pub details: WantedDetails,
    pub default_rules: DefaultRules,
    /// The server's limit on channels, which no `on_channel` may be above. `None` if there is no
    /// limit, or if the server is left to check it.
    pub max_channels: Option<u32>,
    pub asker: ErrorAudience,
}

impl Options {
    /// Makes options for the command line that detect everything from the file and read no optional
    /// columns.
    pub fn new(slot: SlotDuration, most_pages: u64) -> Self {
        Self {
            choices: ReadChoices::default(),
            slot,
            most_pages,
            details: WantedDetails::None,
            default_rules: DefaultRules::default(),
            max_channels: None,
            asker: ErrorAudience::CommandLine,
        }
    }

    /// Returns an option's name as an error message should give it: `--name-column` on the command
    /// line, and `the option name_column` over HTTP. `flag` is the name without its leading dashes.
    pub(super) fn option_name(&self, flag: &str) -> String {
        match self.asker {
            ErrorAudience::CommandLine => format!("--{flag}"),
            ErrorAudience::Http => format!("the option {}", flag.replace('-', "_")),
        }
    }
}
