//! The windows of a film on demand (section 1 of the paper).
//!
//! The segment that plays at time t gets the window D + t. A viewer who tunes in at any moment can then start after D,
//! and never stalls. The playlist gets D itself, which is how a receiver learns the wait.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use crate::bad_input::{BadInput, bad_file};
use crate::file::playlist::{Playlist, Segment};
use crate::file::{FilePath, Risk};
use crate::units::Micros;

/// Each segment comes this much early, for the link's jitter and the receiver's disk: a share of the wait, up to a bound.
const EARLY_PART: u64 = 40;
const MOST_EARLY_US: u64 = 250_000;

pub struct Film {
    playlist: FilePath,
    /// Each file once, with the time at which it is first needed.
    segments: Vec<Segment>,
    pub length: Duration,
}

impl Film {
    pub fn read(source: &Path, prefix: &str) -> Result<Self> {
        if !prefix.is_empty() && !prefix.ends_with('/') {
            let why = format!(
                "a playlist would not find segments that are renamed; write --prefix {prefix}/"
            );
            return Err(BadInput(why).into());
        }
        let found = source.metadata().map_err(|error| bad_file(source, error))?;
        let name = source.file_name().and_then(|name| name.to_str());
        let Some(name) = name.filter(|_| found.is_file()) else {
            return Err(bad_file(
                source,
                "it is not a plain file; give the film's playlist, such as film.m3u8",
            ));
        };
        let playlist =
            FilePath::new(&format!("{prefix}{name}")).map_err(|why| bad_file(source, why))?;
        let file = File::open(source).map_err(|error| bad_file(source, error))?;
        let read = Playlist::read(file, &playlist).map_err(|why| bad_file(source, why))?;
        Ok(Self::new(playlist, read))
    }

    pub fn new(
        playlist: FilePath,
        Playlist {
            mut segments,
            length,
        }: Playlist,
    ) -> Self {
        let mut seen = HashSet::new();
        segments.retain(|segment| seen.insert(segment.path.clone()));
        Self {
            playlist,
            segments,
            length,
        }
    }

    /// By the path on air: first the playlist's, and then those of the segments.
    pub fn windows(&self, wait: Micros) -> impl Iterator<Item = (&FilePath, Micros)> {
        let first_us = wait.0 - MOST_EARLY_US.min(wait.0 / EARLY_PART);
        let segments = self.segments.iter().map(move |Segment { path, at }| {
            (path, Micros(first_us.saturating_add(at.as_micros() as u64)))
        });
        [(&self.playlist, wait)].into_iter().chain(segments)
    }

    /// One late file stalls the film, so its files share the risk that one file has otherwise.
    pub fn risk(&self) -> Risk {
        Risk::shared_by(1 + self.segments.len())
    }

    /// How many times its own rate any broadcast of the film needs for this wait.
    pub fn limit(&self, wait: Micros) -> f64 {
        self.length.div_duration_f64(wait.into()).ln_1p()
    }
}
