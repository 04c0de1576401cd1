//! What a user can say about how a file is to be read.

use encoding_rs::Encoding;

use super::details::WantedDetails;
use crate::units::{SlotDuration, Unit};

/// What settles a file that could be read in several ways.
#[derive(Clone, Debug, Default)]
pub struct Choices {
    /// A header, or a number if there is no header.
    pub window_column: Option<String>,
    pub name_column: Option<String>,
    /// What a window with no unit of its own counts.
    pub unit: Option<Unit>,
    pub sheet: Option<String>,
    pub encoding: Option<&'static Encoding>,
    pub skip_aperiodic: bool,
}

/// Who reads the messages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asker {
    CommandLine,
    Http,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub choices: Choices,
    pub slot: SlotDuration,
    pub most_pages: u64,
    pub details: WantedDetails,
    pub asker: Asker,
}

impl Options {
    pub fn new(slot: SlotDuration, most_pages: u64) -> Self {
        Self {
            choices: Choices::default(),
            slot,
            most_pages,
            details: WantedDetails::None,
            asker: Asker::CommandLine,
        }
    }

    /// How the asker gives the choice that has this flag.
    pub(super) fn option_name(&self, flag: &str) -> String {
        match self.asker {
            Asker::CommandLine => format!("--{flag}"),
            Asker::Http => format!("the option {}", flag.replace('-', "_")),
        }
    }
}
