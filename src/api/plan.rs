//! The wire types for comparing algorithms, whose answer is `plan::Report`, and for parsing a page
//! file.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::pages::PageRequest;
use super::schema::{MinPeriodInput, WindowInput};
use crate::page_file::Reading;

/// A request to compare how many channels some algorithms would need for a set of pages. It changes
/// nothing.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlanRequest<'a> {
    #[schema(value_type = Vec<PlannedPage>, example = json!([{"window": 2}, {"window": "1s", "count": 8}]))]
    #[serde(borrow)]
    pub pages: &'a RawValue,
    /// The algorithms to compare. By default, `fixed:1` and each algorithm that takes no parameter
    /// and applies to these pages. Bin packing does not apply if a page has a rule.
    #[schema(value_type = Option<Vec<String>>, max_items = 16, example = json!(["dynamic", "tight"]))]
    #[serde(borrow)]
    pub algorithms: Option<&'a RawValue>,
}

/// A page in a comparison of algorithms, or `count` pages with the same window and rules.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlannedPage<'a> {
    #[schema(value_type = WindowInput)]
    #[serde(borrow)]
    pub window: &'a RawValue,
    /// The shortest allowed period: slots, a duration, which rounds up, or a share of the window
    /// such as `"90%"`.
    #[schema(value_type = Option<MinPeriodInput>)]
    #[serde(borrow)]
    pub min_period: Option<&'a RawValue>,
    /// The channel that the page must be on.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 1000)]
    #[serde(borrow)]
    pub on_channel: Option<&'a RawValue>,
    /// How many pages have this window.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 2000000)]
    #[serde(borrow)]
    pub count: Option<&'a RawValue>,
    pub name: Option<String>,
}

/// The query parameters for comparing algorithms: whether to include the live pages, how to read a
/// page file in the body, and the default rules.
#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PlanQuery {
    /// Include the server's live pages with their rules, in order of id, before the pages in the
    /// body.
    pub live: Option<bool>,
    /// For a page file: the header of the column that has the windows, or its number if there is no
    /// header.
    pub window_column: Option<String>,
    /// For a page file: the column that has the pages' names, given in the same way as
    /// `window_column`.
    pub name_column: Option<String>,
    /// The unit of a window that is written without one: `slots`, `ms`, `s`, `Hz`, ...
    pub unit: Option<String>,
    /// The sheet of a workbook, by name or number.
    pub sheet: Option<String>,
    /// The encoding of a text file, such as `windows-1250`. By default Unicode, or else
    /// `windows-1252`.
    pub encoding: Option<String>,
    /// Leave out the rows whose window is 0, blank or a word.
    pub skip_aperiodic: Option<bool>,
    /// The shortest allowed period of each page in the body that does not give its own: slots, a
    /// duration, or a share of the window such as `100%`.
    pub min_period: Option<String>,
    /// The channel of each page in the body that does not give its own.
    #[param(minimum = 1, maximum = 1000)]
    pub on_channel: Option<u32>,
}

/// The pages that were parsed from a page file, in the form that `/v1/pages/apply` takes.
#[derive(Serialize, ToSchema)]
pub struct ReadList {
    // The dashboard cuts the text of `pages` out of the answer, so it comes first and `lines` next.
    #[schema(value_type = Vec<PageRequest>)]
    pub pages: Vec<ListedPage>,
    /// The line of the file that each of `pages` came from.
    pub lines: Vec<usize>,
    pub reading: Reading,
}

/// One page that was parsed from a page file, with the same fields as a request for a new page.
#[derive(Serialize)]
pub struct ListedPage {
    pub name: String,
    /// The page's window, in slots.
    pub window: u32,
    /// The page's shortest allowed period, in slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_period: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_channel: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Box<RawValue>>,
    pub content_base64: Option<String>,
    pub media_type: Option<String>,
    pub from: Option<String>,
    pub until: Option<String>,
}
