//! The flags of every command that reads a page file.

use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};
use encoding_rs::Encoding;

use super::rule_flags::RuleFlags;
use crate::api::pages::OrderName;
use crate::limits;
use crate::page_file::decode::encoding_named;
use crate::page_file::{Options, ReadChoices};
use crate::units::{SlotDuration, Unit};

/// The flags that say how to read a page file: its columns, unit, sheet and encoding.
#[derive(Args)]
#[command(next_help_heading = "Reading a list")]
pub struct ListFlags {
    /// The column that has the windows: its header, or its number if there is no header
    #[arg(long, value_name = "COLUMN")]
    window_column: Option<String>,
    /// The column that has the names
    #[arg(long, value_name = "COLUMN")]
    name_column: Option<String>,
    /// What a window with no unit of its own counts: slots, ms, s, Hz, ...
    #[arg(long)]
    unit: Option<Unit>,
    /// The sheet of a workbook: its name or number [default: the one that has windows]
    #[arg(long)]
    sheet: Option<String>,
    /// The encoding of a text file, such as windows-1250 [default: Unicode, or else windows-1252]
    #[arg(long, value_parser = encoding_named)]
    encoding: Option<&'static Encoding>,
    /// Leave out the rows whose window is 0, blank, or a word such as Event
    #[arg(long)]
    skip_aperiodic: bool,
}

impl ListFlags {
    /// Returns these flags in the form that the page file reader takes.
    pub fn choices(&self) -> ReadChoices {
        ReadChoices {
            window_column: self.window_column.clone(),
            name_column: self.name_column.clone(),
            unit: self.unit,
            sheet: self.sheet.clone(),
            encoding: self.encoding,
            skip_aperiodic: self.skip_aperiodic,
        }
    }

    /// Returns the full options for reading a page file: these flags, the default rules, the slot
    /// duration that turns durations into slots, and the usual limit on pages.
    pub fn options(&self, rules: &RuleFlags, slot: SlotDuration) -> Options {
        Options {
            choices: self.choices(),
            default_rules: rules.defaults(),
            ..Options::new(slot, limits::PAGE_FILE_PAGES)
        }
    }

    /// Returns the flags that the user gave as command-line arguments, for a suggested command that
    /// must read the same file.
    pub fn to_arguments(&self) -> Vec<String> {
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

impl ValueEnum for OrderName {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Given, Self::Best]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(match self {
            Self::Given => "given",
            Self::Best => "best",
        }))
    }
}
