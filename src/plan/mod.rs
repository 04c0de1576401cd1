//! What-if comparisons of the algorithms.

mod algorithm;
mod assignment;
pub mod files;
mod packing;
#[cfg(test)]
mod tests;

use serde::Serialize;
use utoipa::ToSchema;

use crate::page_file::Reading;
use crate::schedule::Window;
use crate::schedule::load::Load;

pub use algorithm::Algorithm;
pub use assignment::{Assigned, assign, write_csv};

/// How many channels each algorithm takes for one list of pages.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Plan)]
pub struct Report {
    pub pages: usize,
    /// The sum of 1/window.
    pub load: f64,
    /// H: no schedule has fewer channels.
    pub min_channels: u32,
    pub results: Vec<AlgorithmResult>,
    /// How the page file was read, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reading: Option<Reading>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = PlanResult)]
pub struct AlgorithmResult {
    pub algorithm: String,
    pub channels: u32,
    /// The most that the algorithm is proven to take for this H.
    pub channel_bound: Option<u64>,
    /// False for bin packing, which counts bandwidth only and gives no schedule.
    pub schedule: bool,
}

/// Runs each algorithm, or with none named, the usual ones. `starting` hears of each as it starts.
pub fn compare(
    windows: &[Window],
    algorithms: &[Algorithm],
    on_start: impl Fn(&Algorithm, usize),
) -> Result<Report, String> {
    compare_until(windows, algorithms, on_start, || false)
}

/// Like `compare`, but it gives up soon after `abandoned` turns true.
pub fn compare_until(
    windows: &[Window],
    algorithms: &[Algorithm],
    on_start: impl Fn(&Algorithm, usize),
    abandoned: impl Fn() -> bool,
) -> Result<Report, String> {
    let mut load = Load::default();
    for window in windows.iter() {
        load.add(*window);
    }
    let algorithms = if algorithms.is_empty() {
        Algorithm::defaults(load.windows_from(1).map(|(window, _)| window))
    } else {
        algorithms.to_vec()
    };
    let mut results = Vec::new();
    for algorithm in &algorithms {
        on_start(algorithm, algorithms.len());
        let outcome = algorithm.run(windows, &abandoned)?;
        results.push(AlgorithmResult {
            algorithm: algorithm.to_string(),
            channels: outcome.channels,
            channel_bound: outcome.bound,
            schedule: matches!(outcome.assignment, algorithm::Assignment::Leaves(_)),
        });
    }
    Ok(Report {
        pages: windows.len(),
        load: load.share().to_f64(),
        min_channels: load.ceiling(),
        results,
        reading: None,
    })
}
