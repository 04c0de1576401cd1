//! What a user can say about how a file is to be read.

use encoding_rs::Encoding;

use super::decode::encoding_named;
use super::details::WantedDetails;
use crate::units::{SlotDuration, Unit};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading a list")]
pub struct Choices {
    /// The column that has the windows: its header, or its number if there is no header
    #[arg(long, value_name = "COLUMN")]
    pub window_column: Option<String>,
    /// The column that has the names
    #[arg(long, value_name = "COLUMN")]
    pub name_column: Option<String>,
    /// What a window with no unit of its own counts: slots, ms, s, Hz, ...
    #[arg(long)]
    pub unit: Option<Unit>,
    /// The sheet of a workbook: its name or number [default: the one that has windows]
    #[arg(long)]
    pub sheet: Option<String>,
    /// The encoding of a text file, such as windows-1250 [default: Unicode, or else windows-1252]
    #[arg(long, value_parser = encoding_named)]
    pub encoding: Option<&'static Encoding>,
    /// Leave out the rows whose window is 0, blank, or a word such as Event
    #[arg(long)]
    pub skip_aperiodic: bool,
}

impl Choices {
    /// As they would be given on the command line.
    pub fn as_flags(&self) -> Vec<String> {
        let valued = [
            ("--window-column", self.window_column.clone()),
            ("--name-column", self.name_column.clone()),
            ("--unit", self.unit.map(|unit| unit.to_string())),
            ("--sheet", self.sheet.clone()),
            (
                "--encoding",
                self.encoding.map(|encoding| encoding.name().into()),
            ),
        ];
        let given = valued
            .into_iter()
            .filter_map(|(flag, value)| Some([flag.into(), value?]));
        given
            .flatten()
            .chain(self.skip_aperiodic.then(|| "--skip-aperiodic".into()))
            .collect()
    }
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
    pub(super) fn spell(&self, flag: &str) -> String {
        match self.asker {
            Asker::CommandLine => format!("--{flag}"),
            Asker::Http => format!("the option {}", flag.replace('-', "_")),
        }
    }
}
