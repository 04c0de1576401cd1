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
        let status = eventually("it has ended", async || viewer.child.try_wait().unwrap()).await;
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
