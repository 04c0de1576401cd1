//! Plans: how many channels a list of pages or files would need, computed without touching a live
//! schedule.
//!
//! `compare` runs several `Algorithm`s on a list of pages and reports the channels that each
//! takes. `assign` runs one, verifies the result and gives each page's place, which `write_csv`
//! prints. `files` finds the channels or the bit rate that a set of files needs.
//!
//! Every run but that of `try_on` starts from an empty schedule. The scheduling algorithms are the
//! ones in `schedule`, which the service uses too. The bin packing in `packing` gives no schedule,
//! and is only for comparison.

mod algorithm;
mod assignment;
pub mod files;
mod packing;
mod pages;
#[cfg(test)]
mod tests;

use serde::Serialize;
use utoipa::ToSchema;

use crate::page_file::Reading;
use crate::schedule::load::Load;
use crate::schedule::{Order, PageId, PlacementRequest, Schedule};

pub use algorithm::Algorithm;
pub use assignment::{Assigned, assign, write_csv};
pub use pages::PlanPages;

/// A comparison of how many channels each algorithm takes for one list of pages.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Plan)]
pub struct Report {
    /// The number of pages in the list.
    pub pages: usize,
    /// The sum of 1/window over all pages: the bandwidth that they need, in channels.
    pub load: f64,
    /// The load rounded up, also called H. No schedule has fewer channels.
    pub min_channels: u32,
    /// One result for each algorithm that placed all the pages.
    pub results: Vec<AlgorithmResult>,
    /// The default algorithms that found no place for some page with a rule. Left out if there are
    /// none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub refusals: Vec<AlgorithmRefusal>,
    /// The server's limit on channels. The algorithms' results are what they take without it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_channels: Option<u32>,
    /// With `live=true`, what registering the body's pages now, under new names, would do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_live_schedule: Option<LiveResult>,
    /// How the page file was read, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reading: Option<Reading>,
}

/// How many channels one algorithm takes for the list of pages.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = PlanResult)]
pub struct AlgorithmResult {
    /// The algorithm's name, such as `dynamic` or `fixed:2`.
    pub algorithm: String,
    /// The number of channels that the algorithm took.
    pub channels: u32,
    /// The most channels that the algorithm is proven to take for this load, if it has such a
    /// bound.
    pub channel_bound: Option<u64>,
    /// True if the algorithm gives a schedule. False for bin packing, which counts only bandwidth.
    pub schedule: bool,
}

/// An algorithm that could not place the list of pages.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = PlanRefusal)]
pub struct AlgorithmRefusal {
    pub algorithm: String,
    /// Which page the algorithm could not place, and why.
    pub detail: String,
}

/// The result of placing pages on the running schedule, within its limit on channels.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = PlanLiveResult)]
pub struct LiveResult {
    /// The number of channels that would be in use. After a refusal, those that are in use now.
    pub channels: u32,
    /// Which page would be refused, and why. Null if all would be accepted.
    pub refusal: Option<String>,
}

/// Places the pages, in order and from the id `first` on, on a copy of the running schedule.
pub fn try_on(live: &Schedule, first: PageId, pages: &PlanPages) -> LiveResult {
    let mut schedule = live.clone();
    let request = |index: usize| {
        let id = PageId(first.0 + index as u64);
        PlacementRequest::new(id, pages.windows()[index], pages.rules(index))
    };
    let placed = schedule.place_all_requested(pages.windows().len(), &request, Order::Given);
    LiveResult {
        channels: schedule.channels(),
        refusal: placed.err().map(|(index, refusal)| {
            format!(
                "in the list, {} does not fit. Once any pages before it are placed, {refusal}",
                pages.describe(index)
            )
        }),
    }
}

/// Runs each algorithm on the pages and reports the channels that it takes. If `algorithms` is
/// empty, a default set is run. Before each run, `on_start` is called with the algorithm and the
/// total number of algorithms. Fails with a message if a named algorithm cannot place the pages, or
/// if none of the default ones can.
pub fn compare(
    pages: &PlanPages,
    algorithms: &[Algorithm],
    on_start: impl Fn(&Algorithm, usize),
) -> Result<Report, String> {
    compare_until(pages, algorithms, on_start, || false)
}

/// Runs each algorithm on the pages and reports its channels, as `compare` does, but stops with
/// an error soon after `abandoned` returns true.
pub fn compare_until(
    pages: &PlanPages,
    algorithms: &[Algorithm],
    on_start: impl Fn(&Algorithm, usize),
    abandoned: impl Fn() -> bool,
) -> Result<Report, String> {
    let mut load = Load::default();
    for window in pages.windows() {
        load.add(*window);
    }
    // Whether the pages of one `on_channel` fit there depends on the algorithm, so one that fails
    // must not hide those that succeed.
    let may_refuse = algorithms.is_empty() && pages.has_rules();
    let algorithms = if algorithms.is_empty() {
        let windows = load.windows_from(1).map(|(window, _)| window);
        Algorithm::defaults(windows, pages.has_rules())
    } else {
        algorithms.to_vec()
    };
    let mut results = Vec::new();
    let mut refusals = Vec::new();
    for algorithm in &algorithms {
        on_start(algorithm, algorithms.len());
        let outcome = match algorithm.run(pages, &abandoned) {
            Err(detail) if may_refuse && !abandoned() => {
                let algorithm = algorithm.to_string();
                refusals.push(AlgorithmRefusal { algorithm, detail });
                continue;
            }
            outcome => outcome?,
        };
        results.push(AlgorithmResult {
            algorithm: algorithm.to_string(),
            channels: outcome.channels,
            channel_bound: outcome.bound,
            schedule: matches!(outcome.assignment, algorithm::Assignment::Leaves(_)),
        });
    }
    if let Some(last) = refusals.last().filter(|_| results.is_empty()) {
        return Err(format!(
            "no algorithm can place these pages; {}",
            last.detail
        ));
    }
    Ok(Report {
        pages: pages.windows().len(),
        load: load.share().to_f64(),
        min_channels: load.ceiling(),
        results,
        refusals,
        max_channels: None,
        on_live_schedule: None,
        reading: None,
    })
}
