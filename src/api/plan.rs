//! A request for a what-if comparison, whose answer is `plan::Report`; and a page file as it was read.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::pages::PageRequest;
use super::schema::WindowInput;
use crate::page_file::Reading;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlanRequest<'a> {
    #[schema(value_type = Vec<PlannedPage>, example = json!([{"window": 2}, {"window": "1s", "count": 8}]))]
    #[serde(borrow)]
    pub pages: &'a RawValue,
    /// By default, `fixed:1` and each that takes no parameter and applies.
    #[schema(value_type = Option<Vec<String>>, max_items = 16, example = json!(["dynamic", "tight"]))]
    #[serde(borrow)]
    pub algorithms: Option<&'a RawValue>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlannedPage<'a> {
    #[schema(value_type = WindowInput)]
    #[serde(borrow)]
    pub window: &'a RawValue,
    /// How many pages have this window.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 2000000)]
    #[serde(borrow)]
    pub count: Option<&'a RawValue>,
    pub name: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PlanQuery {
    /// Put the live pages, by id, before those of the body.
    pub live: Option<bool>,
    /// For a page file: the header of the column that has the windows, or its number if there is no header.
    pub window_column: Option<String>,
    pub name_column: Option<String>,
    /// What a window with no unit of its own counts: `slots`, `ms`, `s`, `Hz`, ...
    pub unit: Option<String>,
    /// The sheet of a workbook, by name or number.
    pub sheet: Option<String>,
    /// The encoding of a text file, such as `windows-1250`. By default Unicode, or else `windows-1252`.
    pub encoding: Option<String>,
    /// Leave out the rows whose window is 0, blank or a word.
    pub skip_aperiodic: Option<bool>,
}

/// A page file's pages, as `/v1/pages/apply` takes them.
#[derive(Serialize, ToSchema)]
pub struct ReadList {
    // The dashboard cuts the text of `pages` out of the answer, so it comes first and `lines` next.
    #[schema(value_type = Vec<PageRequest>)]
    pub pages: Vec<ListedPage>,
    /// The line of each.
    pub lines: Vec<usize>,
    pub reading: Reading,
}

#[derive(Serialize)]
pub struct ListedPage {
    pub name: String,
    pub window: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Box<RawValue>>,
    pub content_base64: Option<String>,
    pub media_type: Option<String>,
    pub from: Option<String>,
    pub until: Option<String>,
}
