//! Playing a film. Every file has a window of 10 s, so that is the wait.

use std::io::Read;

use super::*;
use crate::air::receive::player::Player;

const PLAYLIST: &str =
    "#EXTM3U\n#EXTINF:4,\na.ts\n#EXTINF:4,\nb.ts\n#EXTINF:4,\na.ts\n#EXT-X-ENDLIST\n";

/// A test receiver with a player for the film `f/film.m3u8`.
struct Viewer {
    receiver: Receiver,
    player: Player,
}

impl Viewer {
    fn of(receiver: Receiver, is_scratch: bool) -> Self {
        let path = FilePath::new("f/film.m3u8").unwrap();
        let player = Player::new(path, &receiver.path(""), is_scratch).unwrap();
        Self { receiver, player }
    }

    fn receive(&mut self, second: u64, files: &[&SentFile]) {
        self.receiver.now = self.receiver.now.max(Duration::from_secs(second));
        self.receiver
            .receive(files.iter().flat_map(|file| file.packets_from(0)));
    }

    /// Sets the clock, and returns the bytes of all segments that go to the player at that time.
    fn at(&mut self, time_ms: u64) -> anyhow::Result<Vec<u8>> {
        self.receiver.now = Duration::from_millis(time_ms);
        let mut bytes = Vec::new();
        while let Some(mut segment) = self
            .player
            .poll(&mut self.receiver.core, self.receiver.now)?
        {
            segment.read_to_end(&mut bytes)?;
        }
        self.receiver.core.queue_disk_jobs();
        self.receiver.work();
        Ok(bytes)
    }
}

/// Returns a playlist and its two segments, which start a second apart from `first_second`.
fn film(first_second: u64) -> [SentFile; 3] {
    let file = |name: &str, number: u64, text: &str| {
        SentFile::holding(name, first_second + number, text.into(), "0")
    };
    [
        file("f/film.m3u8", 0, PLAYLIST),
        file("f/a.ts", 1, &format!("a{first_second} ")),
        file("f/b.ts", 2, "b "),
    ]
}

#[test]
fn it_starts_after_the_wait_stalls_for_a_late_segment_and_keeps_only_what_is_still_to_play() {
    let [playlist, a, b] = film(1);
    let other = SentFile::new("other", 9, 10, "0");
    let mut viewer = Viewer::of(Receiver::new(), true);
    viewer.receive(2, &[&other, &playlist, &a]);
    assert_eq!(viewer.at(11_900).unwrap(), b"");
    assert_eq!(viewer.player.wake_at.unwrap().as_millis(), 12_001);
    assert_eq!(viewer.at(12_001).unwrap(), b"a1 ");
    assert_eq!(viewer.player.wake_at.unwrap().as_millis(), 16_002);
    assert_eq!(viewer.at(20_000).unwrap(), b"");
    assert!(viewer.receiver.files().keys().eq(["f/a.ts", "f/film.m3u8"]));
    viewer.receive(21, &[&b]);
    assert_eq!(viewer.at(21_100).unwrap(), b"b a1 ");
    assert!(viewer.player.is_over);
    viewer.receive(22, &[&other, &a, &b]);
    assert!(viewer.receiver.files().keys().eq(["f/film.m3u8"]));
}

#[test]
fn it_starts_at_once_when_all_is_in_but_not_with_the_files_of_an_earlier_run() {
    let [playlist, a, b] = film(1);
    let mut viewer = Viewer::of(Receiver::mirror(), false);
    viewer.receive(0, &[&playlist, &a, &b]);
    assert_eq!(viewer.at(100).unwrap(), b"a1 b a1 ");
    assert_eq!(viewer.receiver.files().len(), 3);

    let mut viewer = Viewer::of(viewer.receiver.restart(|_| {}), false);
    viewer.receive(0, &[&playlist, &b]);
    assert_eq!(viewer.at(100).unwrap(), b"");
    viewer.receive(1, &[&film(5)[1]]);
    assert_eq!(viewer.at(1_100).unwrap(), b"a5 b a5 ");
}

#[test]
fn the_wait_for_a_film_that_is_published_later_counts_from_then() {
    let [playlist, a, b] = film(1_050);
    let mut viewer = Viewer::of(Receiver::new(), true);
    for second in 0..55 {
        viewer.receiver.now = Duration::from_secs(second);
        let on_air: &[&SentFile] = if second < 52 {
            &[]
        } else {
            &[&playlist, &a, &b]
        };
        viewer
            .receiver
            .receive(roll_packet(slice(1_000 + second, on_air)));
    }
    viewer.receive(55, &[&playlist, &a]);
    assert_eq!(viewer.at(55_100).unwrap(), b"");
    assert_eq!(viewer.player.wake_at.unwrap().as_secs(), 61);
}

#[test]
fn a_film_that_leaves_the_air_or_leads_out_of_the_folder_ends_with_the_cause() {
    let [playlist, a, _] = film(1);
    let mut viewer = Viewer::of(Receiver::new(), true);
    viewer.receive(0, &[&playlist, &a]);
    assert_eq!(viewer.at(10_001).unwrap(), b"a1 ");
    viewer.receiver.receive(roll_packet(slice(11, &[])));
    assert_eq!(viewer.at(15_000).unwrap(), b"");
    let error = viewer.at(16_000).unwrap_err().to_string();
    assert_eq!(
        error,
        "the film has left the air; 1 of its 3 segments went to the player"
    );

    let mut viewer = Viewer::of(Receiver::new(), false);
    let text = PLAYLIST.replace("b.ts", "../../secret");
    viewer.receive(0, &[&SentFile::holding("f/film.m3u8", 1, text.into(), "0")]);
    assert!(format!("{:#}", viewer.at(100).unwrap_err()).contains("inside the playlist's folder"));
}

#[test]
fn with_trust_a_stored_film_plays_only_once_the_roll_lists_it_and_then_through_an_outage() {
    use super::signed::{signed, signed_roll_packet, trusting};
    let film = film(1).map(|sent| signed(sent, 1));
    let files = film.each_ref();
    let symbols = || files.map(|sent| sent.packet(1));
    for is_on_air in [false, true] {
        let mut receiver = trusting();
        receiver.settings.deletes = false;
        receiver = receiver.restart(|_| {});
        receiver.receive(files.iter().flat_map(|sent| sent.packets_from(0)));
        receiver.receive(signed_roll_packet(slice(9, &files), 1));
        let mut viewer = Viewer::of(receiver.restart(|_| {}), false);
        viewer.receiver.receive(symbols());
        viewer.receive(0, &files);
        assert_eq!(viewer.at(100).unwrap(), b"");
        let listed: &[&SentFile] = if is_on_air { &files } else { &[] };
        viewer
            .receiver
            .receive(signed_roll_packet(slice(20, listed), 1));
        viewer.receiver.receive(symbols());
        // After an outage comes a slice that covers none of the film's files.
        let elsewhere = Slice {
            entries: vec![(0, 9)],
            next: 1,
            files: 4,
            ..slice(90, &[])
        };
        viewer.receiver.receive(signed_roll_packet(elsewhere, 1));
        let played: &[u8] = if is_on_air { b"a1 b a1 " } else { b"" };
        assert_eq!(viewer.at(1_000).unwrap(), played);
    }
}

#[test]
fn another_cut_with_the_same_playlist_is_not_spliced_in() {
    let ([playlist, a, _], [_, other_a, other_b]) = (film(1), film(5));
    let mut viewer = Viewer::of(Receiver::new(), true);
    viewer.receive(0, &[&playlist, &a]);
    assert_eq!(viewer.at(10_001).unwrap(), b"a1 ");
    viewer.receive(11, &[&other_a, &other_b]);
    assert!(
        viewer
            .at(11_100)
            .unwrap_err()
            .to_string()
            .starts_with("another film")
    );
}
