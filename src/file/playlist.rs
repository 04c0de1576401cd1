//! An HLS media playlist (RFC 8216), as the publisher and the receiver both read it.

use std::io::Read;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use quick_m3u8::config::ParsingOptions;
use quick_m3u8::tag::KnownTag;
use quick_m3u8::tag::hls::Tag;
use quick_m3u8::{HlsLine, Reader};

use super::path::FilePath;
use crate::limits;
use crate::text::quoted;

/// The error message for a master playlist, which lists other playlists in place of segments.
const MASTER: &str = "this is a master playlist, and a media playlist that it lists has no sound if the audio is a separate rendition; make one film of both, in a new folder, with ffmpeg -i MASTER -c copy -sn -hls_time 2 -hls_playlist_type vod film.m3u8";
/// The error message for a playlist that changes its initialization segment partway.
const SECOND_MAP: &str = "this #EXT-X-MAP changes the initial segment within the film, which a player that reads one stream cannot follow; publish each part as a film of its own, or encode the parts as one with ffmpeg's concat filter";
/// The error message for a playlist whose segments are byte ranges of a file.
const RANGES: &str =
    "byte ranges are not supported; make a file of each segment, without ffmpeg's single_file";
/// The error message for a playlist with encrypted segments.
const ENCRYPTED: &str = "the segments are encrypted; make the film again with no key";
/// The error message for a playlist that has no end tag.
const LIVE: &str = "it has no #EXT-X-ENDLIST, so it is live or cut short; let ffmpeg finish, with -hls_playlist_type vod";

/// One file that an HLS playlist lists: a media segment, or the initialization segment.
#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    /// The segment's path on air.
    pub path: FilePath,
    /// The time from the start of the film at which the player needs the segment.
    pub at: Duration,
}

/// A parsed HLS media playlist of a complete film: its segments and its playing time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Playlist {
    /// The segments in playing order. A path may come more than once.
    pub segments: Vec<Segment>,
    /// The film's playing time.
    pub length: Duration,
}

/// The state of parsing an HLS playlist line by line.
struct PlaylistParser<'a> {
    playlist: Playlist,
    /// The playlist's folder on air, with its final `/`. Empty at the top level.
    folder: &'a str,
    /// Tells whether the playlist's folder on disk has a file with a given name.
    is_on_disk: &'a dyn Fn(&str) -> bool,
    options: ParsingOptions,
    /// The duration from an `#EXTINF` whose segment has not been named yet.
    duration: Option<Duration>,
    /// Whether the segment whose name is to follow is marked with `#EXT-X-GAP`.
    is_gap: bool,
    /// The path of the initialization segment (`#EXT-X-MAP`), if there is one.
    initial: Option<FilePath>,
    /// The number of the first segment (`#EXT-X-MEDIA-SEQUENCE`), or 0 if none is given.
    media_sequence: u64,
    /// Whether there is an `#EXT-X-PLAYLIST-TYPE`. Both types promise that no segment was dropped.
    has_type: bool,
    /// Whether `#EXT-X-ENDLIST` has been read.
    has_end: bool,
}

impl Playlist {
    /// Parses an HLS playlist whose path on air is `path`. The segments' paths start from the same
    /// folder. The error tells the user why the playlist cannot be broadcast.
    pub fn read(source: impl Read, path: &FilePath) -> Result<Self, String> {
        Self::read_local(source, path, &|_| true).map(|(playlist, _)| playlist)
    }

    /// Reads a playlist that is to be published, and also returns how many segments may have been
    /// dropped from its start. `is_on_disk` tells whether the playlist's folder has a given file.
    pub fn read_local(
        source: impl Read,
        path: &FilePath,
        is_on_disk: &dyn Fn(&str) -> bool,
    ) -> Result<(Self, u64), String> {
        let mut bytes = Vec::new();
        let read = source
            .take(limits::PLAYLIST_BYTES + 1)
            .read_to_end(&mut bytes);
        read.map_err(|error| error.to_string())?;
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
        if !text.trim_start().starts_with("#EXTM3U") {
            return Err("it does not start with #EXTM3U, so it is not an HLS playlist; make one with ffmpeg -i FILM -c copy -sn -hls_time 2 -hls_playlist_type vod film.m3u8".into());
        }
        if bytes.len() as u64 > limits::PLAYLIST_BYTES {
            return Err("it is over the limit of 32MiB; make longer segments".into());
        }
        if is_malformed {
            return Err("it is not valid UTF-8; save it as UTF-8".into());
        }
        let mut options = ParsingOptions::builder();
        options
            .with_parsing_for_inf()
            .with_parsing_for_map()
            .with_parsing_for_key();
        let mut parser = PlaylistParser {
            playlist: Self::default(),
            folder: path.as_str().trim_end_matches(|c| c != '/'),
            is_on_disk,
            options: options.build(),
            duration: None,
            is_gap: false,
            initial: None,
            media_sequence: 0,
            has_type: false,
            has_end: false,
        };
        let text = text.replace("\r\n", "\n");
        for (line, number) in text.split(['\n', '\r']).zip(1..) {
            parser
                .parse_line(line.trim())
                .map_err(|why| format!("line {number}: {why}"))?;
        }
        if !parser.has_end {
            Err(LIVE.into())
        } else if parser.duration.is_some() {
            Err("its last #EXTINF has no segment; remove that line".into())
        } else if parser.playlist.length.is_zero() {
            Err("it lists nothing to play; make the film again".into())
        } else if parser.has_type {
            Ok((parser.playlist, 0))
        } else {
            Ok((parser.playlist, parser.media_sequence))
        }
    }
}

impl PlaylistParser<'_> {
    /// Parses one trimmed line of the playlist. Fails on invalid HLS and on unsupported features.
    fn parse_line(&mut self, line: &str) -> Result<(), String> {
        let not_valid = || format!("{} is not valid HLS; make the playlist again", quoted(line));
        let read = Reader::from_str(line, self.options.clone()).read_line();
        match read.map_err(|_| not_valid())? {
            Some(HlsLine::Uri(uri)) => {
                let unmeasured = || {
                    format!(
                        "{} has no #EXTINF before it; give its duration",
                        quoted(&uri)
                    )
                };
                let duration = self.duration.take().ok_or_else(unmeasured)?;
                self.push(self.resolve(&uri)?)?;
                self.playlist.length += duration;
                self.is_gap = false;
            }
            Some(HlsLine::KnownTag(KnownTag::Hls(tag))) => match tag {
                Tag::Inf(_) if self.duration.is_some() => {
                    return Err(
                        "the #EXTINF before this one has no segment; remove one of them".into(),
                    );
                }
                Tag::Inf(tag) => {
                    let duration = Duration::try_from_secs_f64(tag.duration()).ok();
                    let duration = duration.filter(|duration| *duration <= limits::SEGMENT_TIME);
                    self.duration = Some(duration.ok_or_else(not_valid)?);
                }
                Tag::Map(tag) if tag.byterange().is_some() => return Err(RANGES.into()),
                Tag::Map(tag) => {
                    let path = self.resolve(tag.uri())?;
                    if self.playlist.segments.is_empty() {
                        self.initial = Some(path.clone());
                        self.push(path)?;
                    } else if self.initial != Some(path) {
                        return Err(SECOND_MAP.into());
                    }
                }
                Tag::Key(tag) if tag.method().to_string() != "NONE" => return Err(ENCRYPTED.into()),
                _ => {}
            },
            Some(HlsLine::UnknownTag(tag)) => match tag.name() {
                _ if tag.validation_error().is_some() => return Err(not_valid()),
                "-X-STREAM-INF" | "-X-I-FRAME-STREAM-INF" | "-X-MEDIA" => return Err(MASTER.into()),
                "-X-BYTERANGE" => return Err(RANGES.into()),
                "-X-GAP" => self.is_gap = true,
                "-X-MEDIA-SEQUENCE" => {
                    let number = line.split_once(':').map(|(_, number)| number.trim());
                    self.media_sequence = number.and_then(|it| it.parse().ok()).unwrap_or(0);
                }
                "-X-PLAYLIST-TYPE" => self.has_type = true,
                "-X-ENDLIST" => self.has_end = true,
                _ => {}
            },
            _ => {}
        }
        Ok(())
    }

    /// Appends a segment that starts at the playlist's length so far. Fails if there are too many.
    fn push(&mut self, path: FilePath) -> Result<(), String> {
        if self.playlist.segments.len() + 1 >= limits::FILES {
            return Err(
                "there are more segments than files can be on air; make them longer".into(),
            );
        }
        let at = self.playlist.length;
        self.playlist.segments.push(Segment { path, at });
        Ok(())
    }

    /// Turns a segment's URI into its path on air. Fails if the URI is remote or leads out of the
    /// playlist's folder, or if `why_absent` explains why its file is missing.
    fn resolve(&self, uri: &str) -> Result<FilePath, String> {
        let refuse = |why: &str| Err(format!("segment {} {why}", quoted(uri)));
        if uri.contains("://") || uri.starts_with("//") {
            return refuse(
                "is remote; copy the film here with ffmpeg -i URL -c copy -sn -hls_playlist_type vod film.m3u8",
            );
        }
        let decoded = percent_decode_str(uri).decode_utf8().unwrap_or(uri.into());
        if decoded.starts_with('/') || decoded.split('/').any(|name| name == "..") {
            return refuse(
                "is not named from inside the playlist's folder; move it there, and name it like film0.ts",
            );
        }
        let names: Vec<&str> = decoded.split('/').filter(|name| *name != ".").collect();
        let name = names.join("/");
        let path = FilePath::new(&format!("{}{name}", self.folder))?;
        if !(self.is_on_disk)(&name)
            && let Some(why) = self.why_absent(uri)
        {
            return refuse(why);
        }
        Ok(path)
    }

    /// Explains why no file has a segment's name, if the playlist itself is the cause.
    fn why_absent(&self, uri: &str) -> Option<&'static str> {
        if self.is_gap {
            Some(
                "is marked with #EXT-X-GAP and has no file; to skip it, remove that tag, its #EXTINF and its name",
            )
        } else if (self.is_on_disk)(uri) {
            Some(
                "has a % in its file's name, which a playlist reads as an escape; write each % as %25 in the playlist, or make the film again under a name with no %",
            )
        } else if uri.contains(['?', '#']) {
            Some(
                "has a query or a fragment, which only a web server understands; remove the ? or # and what follows it",
            )
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Playlist, String> {
        Playlist::read(text.as_bytes(), &FilePath::new("films/a.m3u8").unwrap())
    }

    #[test]
    fn segments_get_their_paths_and_times_however_the_playlist_was_saved() {
        let text = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-KEY:METHOD=NONE\n#EXT-X-MAP:URI=\"init.mp4\"\n\
            #EXTINF:2.5,A title, with a comma\n./a%20b.m4s\n\n# a comment\n#EXT-X-MAP:URI=\"init.mp4\"\n#EXTINF:10\nhd/50% off.m4s\n\
            #EXT-X-DISCONTINUITY\n#EXTINF:0.25,\n#EXT-X-MAP:URI=\"./init.mp4\"\na b.m4s\n#EXT-X-ENDLIST";
        let playlist = read(text).unwrap();
        let found: Vec<_> = playlist
            .segments
            .iter()
            .map(|it| (it.path.as_str(), it.at.as_millis()))
            .collect();
        let wanted = [
            ("films/init.mp4", 0),
            ("films/a b.m4s", 0),
            ("films/hd/50% off.m4s", 2_500),
            ("films/a b.m4s", 12_500),
        ];
        assert_eq!(found, wanted);
        assert_eq!(playlist.length.as_millis(), 12_750);
        for ending in ["\r\n", "\r", " \n"] {
            let saved = format!("\u{feff}{}{ending}", text.replace('\n', ending));
            assert_eq!(read(&saved).unwrap(), playlist, "{ending:?}");
        }
    }

    #[test]
    fn what_cannot_be_broadcast_is_refused_with_its_cause() {
        for (body, cause) in [
            (
                "#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8",
                "line 2: this is a master playlist",
            ),
            (
                "#EXTINF:2,\n#EXT-X-BYTERANGE:10@0\na.ts",
                "line 3: byte ranges",
            ),
            ("#EXT-X-MAP:URI=\"a.mp4\",BYTERANGE=\"10@0\"", "byte ranges"),
            (
                "#EXT-X-MAP:URI=\"a.mp4\"\n#EXTINF:2,\na.m4s\n#EXT-X-MAP:URI=\"b.mp4\"",
                "line 5: this #EXT-X-MAP changes",
            ),
            (
                "#EXTINF:2,\na.ts\n#EXT-X-MAP:URI=\"b.mp4\"",
                "line 4: this #EXT-X-MAP changes",
            ),
            ("#EXT-X-KEY:METHOD=AES-128,URI=\"k\"", "encrypted"),
            ("#EXT-X-KEY:METHOD=NEW,URI=\"k\"", "encrypted"),
            ("#EXTINF:2,\nhttps://example.org/a.ts", "is remote"),
            ("#EXT-X-MAP:URI=\"//example.org/a.mp4\"", "is remote"),
            ("#EXTINF:2,\n../a.ts", "inside the playlist's folder"),
            (
                "#EXTINF:2,\nb/%2e%2e/%2E%2E%2fa.ts",
                "inside the playlist's folder",
            ),
            (
                "#EXT-X-MAP:URI=\"/etc/passwd\"",
                "inside the playlist's folder",
            ),
            ("#EXTINF:2,\na%00.ts", "control character"),
            ("a.ts", "no #EXTINF"),
            ("#EXTINF:2,\n#EXTINF:2,\na.ts", "has no segment"),
            ("#EXTINF:2,\na.ts\n#EXTINF:2,", "has no segment"),
            ("#EXTINF:-1,\na.ts", "not valid"),
            ("#EXTINF:nan,\na.ts", "not valid"),
            ("#EXTINF:1e19,\na.ts", "not valid"),
            ("#EXTINF:two,\na.ts", "not valid"),
            ("#EXT-X-MAP:init.mp4", "not valid"),
            ("", "nothing to play"),
        ] {
            let error = read(&format!("#EXTM3U\n{body}\n#EXT-X-ENDLIST\n")).unwrap_err();
            assert!(error.contains(cause), "{body}: {error}");
        }
        assert!(
            read("#EXTM3U\n#EXTINF:2,\na.ts\n")
                .unwrap_err()
                .contains("live")
        );
        assert!(read("\0\0\0 ftypisom").unwrap_err().contains("ffmpeg -i"));
    }
}
