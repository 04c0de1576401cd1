//! `receive --play`: reading the playlist from the folder, and handing out its segments as the
//! playback says.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::folder::OutputFolder;
use super::playback::{Playback, PlaybackStep};
use super::receiver_core::ReceiverCore;
use crate::air::flute::Description;
use crate::file::FilePath;
use crate::file::playlist::{Playlist, Segment};
use crate::text::{counted, quoted};

/// The start of the error message for a film that is replaced while it plays.
const REPLACED: &str = "another film has taken this one's place on air";

/// Plays a film from the output folder: reads its playlist, opens each segment when [`Playback`]
/// says so, and notices if the film is replaced or leaves the air.
pub struct Player {
    /// The path of the film's playlist.
    path: FilePath,
    folder: OutputFolder,
    /// True if the output folder is temporary, so it should hold only what is still to be played.
    is_scratch: bool,
    /// The film's playback, with the version of the playlist that it follows. `None` until the
    /// playlist arrives.
    playback: Option<(Playback, Arc<Description>)>,
    /// The index at which each path is played for the last time.
    last_uses: HashMap<FilePath, usize>,
    /// The checksums of the segments that were known when the film started.
    sums: HashMap<FilePath, String>,
    /// When to poll again, if nothing arrives before.
    pub wake_at: Option<Duration>,
    /// True once every segment has gone to the video player.
    pub is_over: bool,
}

impl Player {
    pub fn new(path: FilePath, root: &Path, is_scratch: bool) -> Result<Self> {
        Ok(Self {
            path,
            folder: OutputFolder::open(root, None)?,
            is_scratch,
            playback: None,
            last_uses: HashMap::new(),
            sums: HashMap::new(),
            wake_at: None,
            is_over: false,
        })
    }

    /// Returns the next segment, opened, if it may be played now. Call again once the video player
    /// has taken it. After `None`, see `is_over` and `wake_at`. An error means that the film cannot
    /// be read, has been replaced or has left the air.
    pub fn poll(&mut self, core: &mut ReceiverCore, now: Duration) -> Result<Option<File>> {
        self.wake_at = None;
        self.follow_playlist(core)?;
        let Some((playback, _)) = &mut self.playback else {
            core.collector.warn_if_not_on_air(&self.path);
            return Ok(None);
        };
        let (index, stall) = match playback.poll(now, |path| core.availability(path, now)) {
            PlaybackStep::Give { index, stall } => (index, stall),
            PlaybackStep::Late { index } => {
                let Segment { path, at } = &playback.segments[index];
                let (path, at) = (quoted(path.as_str()), at.as_secs_f64());
                tracing::warn!("segment {path}, {at:.1} s into the film, is late; waiting for it");
                return Ok(None);
            }
            PlaybackStep::Wait(None) if core.collector.current(&self.path).is_none() => {
                bail!("the film has left the air; {}", self.progress())
            }
            PlaybackStep::Wait(time) => {
                if time.is_none() {
                    core.collector
                        .warn_if_not_on_air(&playback.segments[playback.next].path);
                }
                self.wake_at = time;
                return Ok(None);
            }
            PlaybackStep::End => {
                self.is_over = true;
                return Ok(None);
            }
        };
        let sum_of = |path: &FilePath| core.collector.current(path)?.sum();
        // Another cut of the film can have the very same playlist.
        let has_changed = |Segment { path, .. }: &Segment| {
            self.sums
                .get(path)
                .zip(sum_of(path))
                .is_some_and(|(old, new)| old != new)
        };
        if has_changed(&playback.segments[0]) || has_changed(&playback.segments[index]) {
            bail!("{REPLACED}; {index} of its segments went to the player");
        }
        if index == 0 {
            let known =
                |Segment { path, .. }: &Segment| Some((path.clone(), sum_of(path)?.clone()));
            self.sums = playback.segments.iter().filter_map(known).collect();
            tracing::info!("playing, after {:.1} s", now.as_secs_f64());
        } else if !stall.is_zero() {
            tracing::info!(
                "playing again, after a stall of {:.1} s",
                stall.as_secs_f64()
            );
        }
        let path = &playback.segments[index].path;
        let segment = self
            .folder
            .read(path)
            .with_context(|| format!("cannot read {path}"))?;
        if self.is_scratch && self.last_uses.get(path) == Some(&index) {
            core.collector.stop_wanting(path);
        }
        Ok(Some(segment))
    }

    /// Loads the playlist whenever a new version of it is in place. Once the film has started, a
    /// version with different segments is an error.
    fn follow_playlist(&mut self, core: &mut ReceiverCore) -> Result<()> {
        let Some(version) = core.collector.playable(&self.path).cloned() else {
            return Ok(());
        };
        let old = self.playback.as_ref();
        if old.is_some_and(|(_, known)| Arc::ptr_eq(known, &version)) {
            return Ok(());
        }
        let cannot_play = || format!("cannot play {}", quoted(self.path.as_str()));
        let file = self.folder.read(&self.path).with_context(cannot_play)?;
        let Playlist { segments, length } = Playlist::read(file, &self.path)
            .map_err(anyhow::Error::msg)
            .with_context(cannot_play)?;
        if let Some((playback, known)) = self.playback.as_mut().filter(|(it, _)| it.next > 0) {
            if playback.segments != segments {
                bail!("{REPLACED}; {}", self.progress());
            }
            *known = version;
            return Ok(());
        }
        let paths = || segments.iter().map(|segment| segment.path.clone());
        if self.is_scratch {
            core.collector
                .want_only(paths().chain([self.path.clone()]).collect());
        }
        if let Some(path) = paths().find(|path| !core.collector.filter.wants(path.as_str())) {
            bail!(
                "{}: --include or --exclude leaves out its segment {path}",
                cannot_play()
            );
        }
        let count = counted(segments.len() as u64, "segment");
        tracing::info!(
            "the film has {count}, and lasts {:.0} s",
            length.as_secs_f64()
        );
        self.last_uses = paths().zip(0..).collect();
        self.playback = Some((Playback::new(self.path.clone(), segments), version));
        Ok(())
    }

    /// Describes how far the film got, for the message about a film that was not played to its end.
    pub fn progress(&self) -> String {
        match &self.playback {
            Some((playback, _)) => {
                let all = counted(playback.segments.len() as u64, "segment");
                format!("{} of its {all} went to the player", playback.next)
            }
            None => format!(
                "its playlist {} never came; is that its path on air, with any prefix, and is a transmitter sending here?",
                quoted(self.path.as_str())
            ),
        }
    }
}
