//! The placement rules of a page file: the columns `min_period` and `on_channel`, and the defaults
//! for rows that leave them blank.

use super::headers::normalize_header;
use crate::schedule::ChannelId;
use crate::text::quoted;
use crate::units::{is_quantity, lacks_unit};

/// The header of the column that holds each page's shortest allowed period. Unlike other headers it
/// must match exactly, because lists from elsewhere use similar ones with other meanings.
pub const MIN_PERIOD: &str = "min_period";
/// The header of the column that holds the channel that each page must be on. It must match
/// exactly.
pub const ON_CHANNEL: &str = "on_channel";

/// The rules for every page whose row does not give its own.
#[derive(Clone, Debug, Default)]
pub struct DefaultRules {
    /// The shortest allowed period as it was typed, since a share depends on each row's window. A
    /// bare number is in slots.
    pub min_period: Option<String>,
    pub on_channel: Option<ChannelId>,
}

/// Checks that a default `min_period` has the form of one, so that a typing mistake is reported
/// once and not on every row. Returns the text.
pub fn check_default_min_period(text: &str) -> Result<String, String> {
    let is_share = text.trim_end().strip_suffix('%').is_some_and(lacks_unit);
    if is_share || is_quantity(text) {
        Ok(text.into())
    } else {
        Err("write slots, a duration or a share of the window, such as 20, 500ms or 90%".into())
    }
}

/// Returns advice for a column that is ignored although it looks like a rule, such as `Min Period`
/// or `min_period_ms`. `None` for any other header.
pub fn misspelt_rule_advice(header: &str) -> Option<String> {
    let normalized = normalize_header(header);
    let rule = [MIN_PERIOD, ON_CHANNEL]
        .into_iter()
        .find(|rule| header != *rule && normalized.starts_with(&normalize_header(rule)))?;
    Some(format!(
        "to read {} as a rule, name it exactly {rule}",
        quoted(header)
    ))
}
