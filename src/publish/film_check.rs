//! The checks on a film that come just before it is sent.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::film::Film;
use super::report::{Action, WantedFile};
use super::reporter::Reporter;
use super::rules::{FileRules, Source};
use crate::api::files::{FileBody, GetFileQuery};
use crate::bad_input::bad_file;
use crate::client::Client;
use crate::file::FilePath;
use crate::file::playlist::Playlist;
use crate::limits;

/// Warns of a film that may lack its start, and refuses one that would overwrite or delay a file
/// of another film that stays on air. Any other kind of source passes.
pub async fn check(
    client: &Client,
    rules: &FileRules,
    wanted: &[WantedFile],
    removed: &[FileBody],
    reporter: &mut Reporter,
) -> Result<()> {
    let Source::Film { playlist, .. } = &rules.source else {
        return Ok(());
    };
    let film = Film::read(playlist, &rules.prefix)?;
    if let Some(warning) = film.warning {
        reporter.warn(warning);
    }
    let updated: HashMap<_, _> = wanted
        .iter()
        .filter(|file| file.action == Some(Action::Updated))
        .map(|file| (file.local.path.as_str(), file))
        .collect();
    if updated.is_empty() {
        return Ok(());
    }
    // A playlist outside the prefix can list files inside it.
    let on_air = client.files("").await?;
    let harmed: Vec<&str> = on_air
        .iter()
        .filter(|old| {
            updated.get(old.path.as_str()).is_some_and(|new| {
                new.summary.sha256 != old.sha256 || new.local.window.get() > old.window
            })
        })
        .map(|old| old.path.as_str())
        .collect();
    for other in on_air.iter().filter(|file| may_be_playlist(file)) {
        let folder = other.path.trim_end_matches(|c| c != '/');
        if other.path == film.playlist.as_str()
            || removed.iter().any(|file| file.id == other.id)
            || !harmed.iter().any(|path| path.starts_with(folder))
        {
            continue;
        }
        let listed = download_playlist(client, &other.path)
            .await
            .with_context(|| format!("cannot read {}, so nothing was sent", other.path))?;
        // The server lists files by path, so `harmed` is sorted.
        let mut paths = listed.segments.iter().map(|segment| segment.path.as_str());
        if let Some(shared) = paths.find(|path| harmed.binary_search(path).is_ok()) {
            let why = format!(
                "it would replace {shared}, which belongs to the film {} on air; give this film a folder of its own with --prefix, or remove the other files under its prefix with --prune",
                other.path
            );
            return Err(bad_file(playlist, why));
        }
    }
    Ok(())
}

/// Whether a file on air may be an HLS playlist, by its extension or media type (RFC 8216), and is
/// small enough to read as one.
fn may_be_playlist(file: &FileBody) -> bool {
    let path = file.path.to_ascii_lowercase();
    let is_named = path.ends_with(".m3u8") || path.ends_with(".m3u");
    (is_named || file.media_type.contains("mpegurl")) && file.size <= limits::PLAYLIST_BYTES
}

/// Downloads and parses a playlist on air. A file that is not a playable film gives a playlist with
/// no segments.
async fn download_playlist(client: &Client, path: &str) -> Result<Playlist> {
    let path = FilePath::new(path).map_err(anyhow::Error::msg)?;
    let mut download = client.download(&path, &GetFileQuery::default()).await?;
    let mut bytes = Vec::new();
    while bytes.len() as u64 <= limits::PLAYLIST_BYTES
        && let Some(chunk) = download.next().await?
    {
        bytes.extend_from_slice(&chunk);
    }
    Ok(Playlist::read(bytes.as_slice(), &path).unwrap_or_default())
}
