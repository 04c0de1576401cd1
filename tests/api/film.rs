//! A film on demand, from `plan` to the player. Its segments are noise, so no ffmpeg is needed.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use tempfile::TempDir;

use crate::files::{noise, put};
use crate::harness::*;
use crate::publish::{LINK, folder, name};

const SEGMENTS: [(&str, usize); 4] = [
    ("init.mp4", 900),
    ("0.m4s", 60_000),
    ("hd/1.m4s", 90_000),
    ("2.m4s", 30_000),
];

/// Returns the folder and the playlist's path.
fn film() -> (TempDir, String) {
    let source = folder(&SEGMENTS);
    let text = "#EXTM3U\n#EXT-X-MAP:URI=\"init.mp4\"\n#EXTINF:0.2,\n0.m4s\n#EXTINF:0.3,\nhd/1.m4s\n#EXTINF:0.1,\n2.m4s\n#EXT-X-ENDLIST\n";
    let playlist = format!("{}/film.m3u8", name(&source));
    fs::write(&playlist, text).unwrap();
    (source, playlist)
}

#[tokio::test]
async fn a_film_fits_the_planned_rate_and_reaches_a_player_that_pauses_or_leaves() {
    let (source, playlist) = film();
    let flags = [
        "--start-within",
        "400ms",
        "--loss",
        "5%",
        "--prefix",
        "films/",
        "--json",
    ];
    let plan = finish(lacecast(&["plan", &playlist]).args(flags), "")
        .await
        .json();
    assert_eq!(plan["limit"].as_f64(), Some(1.5f64.ln_1p()));
    let rate = format!("{}bit", plan["rate_bps"]);
    let by_rate = ["plan", &playlist, "--rate", &rate, "--loss", "5%", "--json"];
    let wait_us = number(&finish(&mut lacecast(&by_rate), "").await.json()["start_within_us"]);
    assert!((390_000..=400_000).contains(&wait_us), "{wait_us}");

    let server = Server::new(&["--rate", &rate, "--max-channels", "1"]).await;
    let publish = async || {
        finish(server.command(&["publish", &playlist]).args(flags), "")
            .await
            .json()
    };
    let published = publish().await;
    let slots = |time_us: u64| json!(time_us / number(&published["slot_duration_us"]));
    assert_eq!(
        column(&published["changes"], "path"),
        ["0.m4s", "2.m4s", "film.m3u8", "hd/1.m4s", "init.mp4"].map(|name| format!("films/{name}"))
    );
    assert_eq!(
        column(&published["changes"], "window"),
        [390_000, 890_000, 400_000, 590_000, 390_000].map(slots)
    );
    assert_eq!(publish().await["unchanged"], 5);

    let whole = SEGMENTS
        .map(|(path, _)| fs::read(source.path().join(path)).unwrap())
        .concat();
    for wanted in [whole.len(), 1_000, 0] {
        let scratch = TempDir::new().unwrap();
        let mut play = lacecast(&[
            "receive",
            "--udp",
            "127.0.0.1:0",
            "--play",
            "films/film.m3u8",
        ]);
        let mut viewer = Process::start(play.env("TMPDIR", scratch.path()).stdout(Stdio::piped()));
        let address = viewer.logged("listening on ").await;
        let mut transmitter = None;
        if wanted > 0 {
            transmitter = Some(Process::start(
                &mut server.command(&["transmit", "--udp", &address]),
            ));
            // The pipe is full, and the rest of the film still arrives.
            viewer.logged("playing, after").await;
            let has_last = || {
                fs::read_dir(&scratch)
                    .unwrap()
                    .flatten()
                    .any(|it| it.path().join("films/2.m4s").exists())
            };
            eventually("the last segment has come", async || {
                has_last().then_some(())
            })
            .await;
        }
        drop(transmitter);
        let mut played = vec![0; wanted];
        let mut pipe = viewer.child.stdout.take().unwrap();
        pipe.read_exact(&mut played).unwrap();
        drop(pipe);
        assert!(whole.starts_with(&played));
        let status = viewer.ended().await;
        assert_eq!(status.code(), Some(0), "{}", viewer.log());
        assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
    }
}

#[tokio::test]
async fn a_lower_risk_sends_more_and_the_usual_one_changes_nothing() {
    let server = Server::new(&LINK).await;
    let send = async |query: &str| {
        put(
            &server,
            &format!("a?window=9s&loss=0.1{query}"),
            noise(1, 50_000),
        )
        .await
    };
    let usual = send("").await.expect(201);
    let safer = send("&risk=1e-7").await.expect(200);
    assert!(number(&safer["parts"]) > number(&usual["parts"]));
    assert_eq!(send("&risk=1e-7").await.expect(200), safer);
    assert_eq!(send("").await.expect(200), safer);
    send("&risk=0.5")
        .await
        .problem(422, "invalid_parameter", "from 1e-9 to 0.001");
}

#[tokio::test]
async fn a_film_with_a_fault_is_refused_with_its_cure() {
    let (source, playlist) = film();
    let plan = async |arguments: &[&str], cause: &str| {
        finish(lacecast(&["plan"]).args(arguments), "")
            .await
            .assert_fails(2, cause);
    };
    plan(&[&playlist], "give --start-within").await;
    plan(
        &[name(&source), "--start-within", "1s"],
        "give the film's playlist",
    )
    .await;
    plan(&[&playlist, "--start-within", "0s"], "allow a longer wait").await;
    plan(
        &[&playlist, "--start-within", "1s", "--prefix", "a-"],
        "--prefix a-/",
    )
    .await;
    plan(&[&playlist, "--rate", "10bit"], "give a higher --rate").await;
    let segment = source.path().join("2.m4s");
    fs::remove_file(&segment).unwrap();
    plan(&[&playlist, "--start-within", "1s"], "2.m4s is missing").await;
    let outside = folder(&[("secret", 10)]);
    std::os::unix::fs::symlink(outside.path().join("secret"), segment).unwrap();
    plan(
        &[&playlist, "--start-within", "1s"],
        "leads out of the playlist's folder",
    )
    .await;

    let play = [
        "receive",
        "--udp",
        "127.0.0.1:0",
        "--play",
        "film.m3u8",
        "--duration",
        "100ms",
    ];
    finish(&mut lacecast(&play), "")
        .await
        .assert_fails(1, "playlist \"film.m3u8\" never came");
}

#[tokio::test]
async fn a_change_keeps_the_risk_when_it_is_asked_to() {
    let server = Server::new(&LINK).await;
    let parts = async |target: String, size| {
        number(&put(&server, &target, noise(1, size)).await.json["parts"])
    };
    for risk in ["0.001", "1e-5", "1e-7", "1e-9"] {
        let fresh = |name| format!("{name}{risk}?window=60s&loss=0.1&risk={risk}");
        let kept = |query| format!("a{risk}?keep_risk=true{query}");
        let first = parts(fresh("a"), 50_000).await;
        assert_eq!(parts(kept("&window=50s"), 50_000).await, first, "{risk}");
        let larger = parts(fresh("b"), 90_000).await;
        let replaced = parts(kept(""), 90_000).await;
        let spare = u64::from(risk != "0.001") * 2;
        assert!(
            (larger..=larger + spare).contains(&replaced),
            "{risk}: {replaced} for {larger}"
        );
    }
}

#[tokio::test]
async fn a_film_does_not_replace_a_file_of_another_film() {
    let server = Server::new(&LINK).await;
    let publish = async |title: &str, initial: &str, flags: &[&str]| {
        let segment = format!("{title}0.m4s");
        let source = folder(&[(&segment, 100)]);
        fs::write(source.path().join("init.mp4"), initial).unwrap();
        let playlist = format!("{}/{title}.m3u8", name(&source));
        let text = format!(
            "#EXTM3U\n#EXT-X-MAP:URI=\"init.mp4\"\n#EXTINF:2,\n{segment}\n#EXT-X-ENDLIST\n"
        );
        fs::write(&playlist, text).unwrap();
        let mut command = server.command(&["publish", &playlist]);
        finish(command.arg("--start-within").args(flags), "").await
    };
    let initial = async || server.get("/v1/files/init.mp4").await.bytes;
    let clash = "would replace init.mp4, which belongs to the film noon.m3u8";
    assert_eq!(publish("noon", "draft", &["5s"]).await.code, Some(0));
    assert_eq!(publish("noon", "one", &["5s"]).await.code, Some(0));
    publish("night", "two", &["5s"])
        .await
        .assert_fails(2, clash);
    publish("night", "one", &["9s"])
        .await
        .assert_fails(2, clash);
    assert_eq!(
        (initial().await, server.status("files").await),
        (b"one".into(), 3)
    );

    assert_eq!(publish("night", "one", &["5s"]).await.code, Some(0));
    let apart = publish("night", "two", &["5s", "--prefix", "night/"]).await;
    assert_eq!((apart.code, initial().await), (Some(0), b"one".into()));
    let pruned = publish("night", "two", &["5s", "--prune"]).await;
    assert_eq!((pruned.code, initial().await), (Some(0), b"two".into()));
}

#[tokio::test]
async fn a_playlist_that_misleads_is_told_from_one_that_is_whole() {
    let server = Server::new(&LINK).await;
    let source = folder(&["a.ts", "init.mp4", "My%20Film0.ts", "why?0.ts"].map(|name| (name, 100)));
    let playlist = format!("{}/film.m3u8", name(&source));
    let (sequence, map) = ("#EXT-X-MEDIA-SEQUENCE:3\n", "#EXT-X-MAP:URI=\"init.mp4\"\n");
    let only_the_end =
        "only the end of the film; make it again with ffmpeg's -hls_playlist_type vod";
    for (tags, segment, count, code, said) in [
        (sequence, "a.ts", 5, 2, only_the_end),
        (&format!("{sequence}{map}"), "a.ts", 5, 2, only_the_end),
        (sequence, "a.ts", 6, 0, only_the_end),
        (
            &format!("{sequence}#EXT-X-PLAYLIST-TYPE:VOD\n"),
            "a.ts",
            5,
            0,
            "",
        ),
        ("#EXT-X-MEDIA-SEQUENCE:0\n", "a.ts", 5, 0, ""),
        ("", "My%20Film0.ts", 1, 2, "write each % as %25"),
        ("", "My%2520Film0.ts", 1, 0, ""),
        ("", "a.ts?v=1", 1, 2, "has a query"),
        ("", "why?0.ts", 1, 0, ""),
        ("#EXT-X-GAP\n", "b.ts", 1, 2, "is marked with #EXT-X-GAP"),
        (
            "#EXT-X-GAP\n#EXTINF:2,\na.ts\n",
            "b.ts",
            1,
            2,
            "b.ts is missing",
        ),
    ] {
        let segments = format!("#EXTINF:2,\n{segment}\n").repeat(count);
        fs::write(
            &playlist,
            format!("#EXTM3U\n{tags}{segments}#EXT-X-ENDLIST\n"),
        )
        .unwrap();
        let publish = ["publish", &playlist, "--start-within", "5s"];
        let done = finish(&mut server.command(&publish), "").await;
        done.assert_fails(code, said);
        assert_eq!(done.err.is_empty(), said.is_empty(), "{}", done.err);
    }
}
