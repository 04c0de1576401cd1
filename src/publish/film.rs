//! The windows of a film on demand (section 1 of the paper).
//!
//! The segment that plays at time t gets the window D + t. A viewer who tunes in at any moment can
//! then start after D, and never stalls. The playlist gets D itself, which is how a receiver learns
//! the wait.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use crate::bad_input::{BadInput, bad_file, folder_of};
use crate::file::playlist::{Playlist, Segment};
use crate::file::{FilePath, Risk};
use crate::units::Micros;

/// Each segment is due early by the viewer's wait divided by this number, as a margin for the
/// link's jitter and the receiver's disk.
const MARGIN_DIVISOR: u64 = 40;
/// The upper bound on the margin by which a film's segment is due early, in microseconds.
const MAX_MARGIN_US: u64 = 250_000;
/// How many of its last segments ffmpeg lists, unless it is told to list them all.
const FFMPEG_LIST_SIZE: usize = 5;

/// An HLS film to publish: its playlist and segments, from which each file's window is computed.
pub struct Film {
    /// The playlist's path on air.
    pub playlist: FilePath,
    /// The film's segment files, each listed once, with the time at which it is first needed.
    segments: Vec<Segment>,
    /// The film's playing time.
    pub length: Duration,
    /// A warning for the user, if the playlist may lack the start of the film.
    pub warning: Option<String>,
}

impl Film {
    /// Reads the playlist at `source` on disk, for a film that is to go on air under `prefix`.
    /// Fails if the playlist cannot be broadcast, or clearly lists only the end of the film.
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
        let is_on_disk = |name: &str| folder_of(source).join(name).exists();
        let (read, dropped) = Playlist::read_local(file, &playlist, &is_on_disk)
            .map_err(|why| bad_file(source, why))?;
        // An initial segment takes no time, and ffmpeg does not count it.
        let has_initial = read.segments.get(1).is_some_and(|next| next.at.is_zero());
        let listed = read.segments.len() - usize::from(has_initial);
        let mut film = Self::new(playlist, read);
        if dropped > 0 {
            let doubt = bad_file(
                source,
                format!(
                    "its #EXT-X-MEDIA-SEQUENCE is {dropped}, so it seems to list only the end of the film; make it again with ffmpeg's -hls_playlist_type vod, or add the line #EXT-X-PLAYLIST-TYPE:VOD if it is whole"
                ),
            );
            // A list of any other length may be a whole film whose numbers do not start at 0.
            if listed == FFMPEG_LIST_SIZE {
                return Err(doubt);
            }
            film.warning = Some(doubt.to_string());
        }
        Ok(film)
    }

    /// Makes a film from a parsed playlist, keeping only the first use of a repeated segment.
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
            warning: None,
        }
    }

    /// Returns each file's path on air and its window, for viewers to start within `wait`. The
    /// playlist comes first, and then the segments in playing order.
    pub fn windows(&self, wait: Micros) -> impl Iterator<Item = (&FilePath, Micros)> {
        let first_us = wait.0 - MAX_MARGIN_US.min(wait.0 / MARGIN_DIVISOR);
        let segments = self.segments.iter().map(move |Segment { path, at }| {
            (path, Micros(first_us.saturating_add(at.as_micros() as u64)))
        });
        [(&self.playlist, wait)].into_iter().chain(segments)
    }

    /// Returns the risk to give each of the film's files. One late file stalls the film, so they
    /// share the risk that a single file has by default.
    pub fn risk(&self) -> Risk {
        Risk::shared_by(1 + self.segments.len())
    }

    /// Returns the theoretical least bandwidth of any broadcast that lets viewers start within
    /// `wait`, as a multiple of the film's own bit rate: ln(1 + length / wait).
    pub fn limit(&self, wait: Micros) -> f64 {
        self.length.div_duration_f64(wait.into()).ln_1p()
    }
}
