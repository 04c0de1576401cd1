//! Compares the wanted files on air with the output folder, for the status and the exit code.

use super::collector::FileCollector;
use super::evidence::AirVerdict;
use super::survey::Coverage;

/// How many of the wanted files on air are in the output folder, and which are missing.
pub struct FileCounts<'a> {
    pub in_place: usize,
    /// The paths that are not in place, and the names of the files that cannot be received.
    missing: Vec<&'a str>,
    /// How many files the rolls count whose paths have not been heard. `None` with no roll.
    pub unnamed: Option<usize>,
    /// How sure the receiver is that it knows of every file on air. It is also `Doubtful` if some
    /// file in place is not known to be the version on air.
    pub coverage: Coverage,
}

impl<'a> FileCounts<'a> {
    pub fn of(collector: &'a FileCollector) -> Self {
        let objects = collector.objects.iter();
        let undescribed = objects.filter_map(|(id, object)| object.undescribed(*id));
        let survey = collector.evidence.survey(undescribed);
        let mut counts = Self {
            in_place: 0,
            missing: collector
                .announcements
                .refused
                .keys()
                .map(String::as_str)
                .collect(),
            unnamed: survey.unnamed,
            coverage: survey.coverage,
        };
        for (file, verdict) in survey.files {
            if !collector.filter.wants(file.path.as_str()) {
                continue;
            }
            if verdict == AirVerdict::Gone || !collector.is_placed(file) {
                counts.missing.push(file.path.as_str());
                continue;
            }
            counts.in_place += 1;
            if verdict == AirVerdict::Unknown {
                counts.coverage = Coverage::Doubtful;
            }
        }
        counts
    }

    /// Returns how many files are missing, including those whose paths have not been heard.
    pub fn lacking(&self) -> usize {
        self.missing.len() + self.unnamed.unwrap_or(0)
    }

    /// Returns whether every wanted file on air is in place. `None` while that cannot be told.
    pub fn is_complete(&self) -> Option<bool> {
        self.unnamed?;
        let lacks_nothing = self.lacking() == 0;
        (self.coverage == Coverage::Whole || !lacks_nothing).then_some(lacks_nothing)
    }

    /// The first `most` missing paths, in order.
    pub fn missing_paths(&self, most: usize) -> Vec<String> {
        let mut paths = self.missing.clone();
        if most < paths.len() {
            paths.select_nth_unstable(most);
            paths.truncate(most);
        }
        paths.sort_unstable();
        paths.into_iter().map(String::from).collect()
    }
}
