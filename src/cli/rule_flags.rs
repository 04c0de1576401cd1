//! The flags that give pages placement rules.

use clap::Args;

use crate::page_file::{DefaultRules, check_default_min_period};
use crate::schedule::ChannelId;
use crate::units::channel_number;

/// The placement rules for one page, or for every page of a page file that does not give its own.
#[derive(Args, Default)]
#[command(next_help_heading = "Placement rules, for each page that does not give its own")]
pub struct RuleFlags {
    /// The shortest allowed period: slots, a duration, or a share of the window. 100% makes the
    /// period exact
    #[arg(long, value_name = "PERIOD", allow_negative_numbers = true, value_parser = check_default_min_period)]
    pub min_period: Option<String>,
    /// The channel that the page must be on
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = channel_number)]
    pub on_channel: Option<ChannelId>,
}

impl RuleFlags {
    /// Whether the user gave at least one of these flags.
    pub fn any_given(&self) -> bool {
        self.min_period.is_some() || self.on_channel.is_some()
    }

    /// Returns these flags in the form that the page file reader takes.
    pub fn defaults(&self) -> DefaultRules {
        DefaultRules {
            min_period: self.min_period.clone(),
            on_channel: self.on_channel,
        }
    }

    /// Returns the flags that are set as command-line arguments.
    pub fn to_arguments(&self) -> Vec<String> {
        let on_channel = self.on_channel.map(|channel| channel.to_string());
        [
            ("--min-period", self.min_period.clone()),
            ("--on-channel", on_channel),
        ]
        .into_iter()
        .filter_map(|(flag, value)| Some([flag.into(), value?]))
        .flatten()
        .collect()
    }
}
