use std::fs;

use reqwest::Method;

use crate::harness::*;

/// A refused start is one line, and leaves the file as it was.
async fn assert_refused(database: &Database, arguments: &[&str], cause: &str) {
    let before = fs::read(&database.location).ok();
    let finished = finish(&mut serve(database, arguments), "").await;
    assert!(
        finished.code != Some(0)
            && finished.err.lines().count() == 1
            && finished.err.contains(cause),
        "{}",
        finished.err
    );
    assert!(fs::read(&database.location).ok() == before);
}

/// A database whose server has stopped, with pages of windows 2, 4 and 4.
async fn stopped(database: Database) -> Database {
    let mut server = Server::on(&database, &["--slot-duration", "20ms"]).await;
    server
        .post("/v1/pages/batch", batch("p", [2, 4, 4]))
        .await
        .expect(201);
    assert!(server.process.stop(Signal::INT).await.success());
    database
}

#[tokio::test]
async fn a_start_that_cannot_work_says_why_and_touches_nothing() {
    let running = Database::sqlite();
    let fresh = Database::sqlite();
    let server = Server::on(&running, &[]).await;
    assert_refused(&fresh, &["--listen", server.address()], "cannot listen on").await;
    assert_refused(&fresh, &["--policy", "ladder:2,3"], "do not divide").await;
    assert_refused(&fresh, &["--pages", "no-such-file.csv"], "no-such-file.csv").await;
    assert_refused(
        &fresh,
        &["--database", &format!("{}/x/y.db", fresh.location)],
        "cannot write in its folder",
    )
    .await;
    assert_refused(
        &fresh,
        &["--database", &running.location],
        "another lacecast process",
    )
    .await;
    assert_eq!(fs::read_dir(&fresh.folder).unwrap().count(), 0);

    fs::write(&fresh.location, "a letter").unwrap();
    assert_refused(&fresh, &[], "not a lacecast database").await;
    fs::write(&fresh.location, "").unwrap();
    fresh.run("CREATE TABLE recipes (name)").await;
    assert_refused(&fresh, &[], "not a lacecast database").await;

    let refused = finish(
        &mut serve(
            &fresh,
            &["--database", "postgres://user:hunter2@127.0.0.1:bad/x"],
        ),
        "",
    )
    .await;
    assert!(refused.err.contains("URL is not valid") && !refused.err.contains("hunter2"));
}

#[tokio::test]
async fn stored_settings_hold_and_a_contradiction_is_refused() {
    let database = stopped(Database::new().await).await;
    assert_refused(
        &database,
        &["--slot-duration", "1s"],
        "20ms, and 1s was given",
    )
    .await;
    assert_refused(
        &database,
        &["--policy", "fixed:2"],
        "dynamic, and fixed:2 was given",
    )
    .await;
    let mut server = Server::on(&database, &[]).await;
    let pages = server.all_pages().await;
    server.process.stop(Signal::TERM).await;
    Server::on(&database, &["--policy", "tight"])
        .await
        .process
        .stop(Signal::TERM)
        .await;
    assert_refused(
        &database,
        &["--policy", "dynamic"],
        "tight, and dynamic was given",
    )
    .await;

    let mut server = Server::on(&database, &[]).await;
    assert_eq!(
        (
            server.status("slot_duration_us").await,
            server.all_pages().await
        ),
        (20_000, pages)
    );
    assert_eq!(server.register("seven", 7).await["period"], 6);
    server.process.stop(Signal::TERM).await;
    database
        .run("UPDATE _sqlx_migrations SET version = 99 WHERE version = 1")
        .await;
    assert_refused(&database, &[], "version 99, newer").await;
}

#[tokio::test]
async fn damage_is_named_by_a_start_and_by_verify() {
    for (damage, fault) in [
        (
            "UPDATE pages SET (offset_slots, first_slot) = (SELECT offset_slots, first_slot FROM pages WHERE id = 2) WHERE id = 3",
            "page 3 is damaged: its leaf overlaps",
        ),
        (
            "UPDATE pages SET window_slots = 3 WHERE id = 2",
            "page 2 is damaged: its period is longer",
        ),
        (
            "UPDATE pages SET splits = '3' WHERE id = 1",
            "do not multiply",
        ),
        (
            "UPDATE pages SET channel = -1 WHERE id = 1",
            "channel of -1",
        ),
        (
            "UPDATE pages SET first_slot = first_slot + 2 WHERE id = 1",
            "checksum",
        ),
        ("UPDATE pages SET name = 'p0'", "same name"),
        ("UPDATE lacecast SET channels = 0", "counts 0 channels"),
        ("DELETE FROM pages WHERE id = 2", "2 rows for 3 pages"),
        ("DELETE FROM lacecast", "table lacecast"),
    ] {
        let database = stopped(Database::new().await).await;
        let verify = async || {
            finish(
                &mut lacecast(&["verify", "--database", &database.location]),
                "",
            )
            .await
        };
        assert!(verify().await.out.contains("3 pages on 1 channel"));
        database.run(damage).await;
        verify().await.assert_fails(1, fault);
        finish(&mut serve(&database, &[]), "")
            .await
            .assert_fails(1, fault);
    }
}

#[tokio::test]
async fn restarts_change_no_placement() {
    for policy in ["dynamic", "tight"] {
        let mut rng = fastrand::Rng::with_seed(5);
        let database = Database::new().await;
        // Offsets depend on the slot in which a change takes effect, so the slots are long.
        let arguments = ["--policy", policy, "--slot-duration", "1h"];
        let steady = Server::new(&arguments).await;
        for round in 0..4 {
            let restarted = Server::on(&database, &arguments).await;
            for index in 0..25 {
                let name = format!("{round}-{index}");
                let window = rng.u32(1..50);
                let [a, b] = [
                    steady.register(&name, window).await,
                    restarted.register(&name, window).await,
                ];
                assert!(
                    ["id", "channel", "period", "offset"]
                        .iter()
                        .all(|field| a[field] == b[field]),
                    "{a} {b}"
                );
                if index % 4 == 3 {
                    let id = rng.u64(1..=number(&a["id"]));
                    assert_eq!(
                        [
                            steady.retire(id).await.status,
                            restarted.retire(id).await.status
                        ],
                        [200, 200]
                    );
                }
            }
            assert_eq!(
                steady.status("revision").await,
                restarted.status("revision").await
            );
        }
    }
}

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file() {
    let database = Database::sqlite();
    let path = database.folder.path().join("settings.toml");
    let config = ["--config", path.to_str().unwrap()];
    for (text, cause) in [
        ("colour = 1", "unknown setting \"colour\""),
        ("\nlead = ", "line 2"),
        ("lead = \"soon\"", "soon"),
        ("lead = 1.5", "lead must be"),
    ] {
        fs::write(&path, text).unwrap();
        assert_refused(&database, &config, cause).await;
    }
    fs::write(&path, "slot_duration = \"5ms\"\nlead = \"1s\"\nmax_channels = 1\nlog_format = \"json\"\nallow_host = [\"a.example\", \"b.example\"]").unwrap();
    let mut command = serve(&database, &[&config[..], &["--max-channels", "3"]].concat());
    let server = Server::start(
        command
            .env("LACECAST_LEAD", "11ms")
            .env("LACECAST_MAX_CHANNELS", "2"),
    )
    .await;
    let status = send(
        server
            .request(Method::GET, "/v1/status")
            .header("host", "b.example"),
    )
    .await
    .expect(200);
    assert_eq!(
        ["slot_duration_us", "lead_slots", "max_channels"].map(|field| number(&status[field])),
        [5_000, 3, 3]
    );
    assert!(
        server
            .process
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string())
    );
}

#[tokio::test]
async fn the_shipped_settings_file_names_every_flag_and_loads() {
    let shipped = include_str!("../../config/lacecast.toml");
    let help = finish(&mut lacecast(&["serve", "-h"]), "").await.out;
    let flags = help
        .lines()
        .filter_map(|line| line.trim_start().strip_prefix("--")?.split(' ').next())
        .filter(|flag| *flag != "config");
    assert!(
        flags
            .inspect(|flag| assert!(
                shipped.contains(&format!("{} = ", flag.replace('-', "_"))),
                "{flag}"
            ))
            .count()
            > 15
    );
    assert_eq!(
        Server::new(&["--config", "config/lacecast.toml"])
            .await
            .status("lead_slots")
            .await,
        5
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_writer_has_a_thread_and_requests_have_as_many_as_are_asked_for() {
    let server = Server::new(&["--threads", "7"]).await;
    let names = async || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.child.id()));
        let name =
            |thread: std::fs::DirEntry| std::fs::read_to_string(thread.path().join("comm")).ok();
        let names: Vec<_> = threads.unwrap().flatten().filter_map(name).collect();
        let count = |start| names.iter().filter(|name| name.starts_with(start)).count();
        ((count("writer"), count("tokio")) == (1, 7)).then_some(())
    };
    eventually("the threads have their names", names).await;
}

#[tokio::test]
async fn a_page_file_is_safe_to_load_at_every_start() {
    let database = Database::new().await;
    let arguments = ["--pages", "config/example-pages.csv"];
    let pages = Server::on(&database, &arguments).await.all_pages().await;
    let server = Server::on(&database, &arguments).await;
    assert_eq!((pages.len(), server.status("revision").await), (24, 1));
    assert_eq!(server.all_pages().await, pages);
    server.retire(4).await.expect(200);
    server.register("headlines", 3).await;
    drop(server);
    let server = Server::on(&database, &arguments).await;
    assert!(
        server
            .process
            .log()
            .contains("line 5: name \"headlines\" is taken")
            && server.status("pages").await == 24
    );
    finish(
        &mut serve(
            &Database::sqlite(),
            &["--pages", "-", "--max-channels", "1"],
        ),
        "1\n1",
    )
    .await
    .assert_fails(1, "line 2: window 1 needs");
}

#[tokio::test]
async fn shutdown_ends_streams_and_waiting_requests() {
    let mut server = Server::new(&[]).await;
    server.register("a", 2).await;
    let stream = server
        .request(Method::GET, "/v1/channels/1/stream")
        .send()
        .await
        .unwrap();
    let waiting = tokio::spawn(send(
        server.request(Method::GET, "/v1/channels/1/next?after=9999999&wait=true"),
    ));
    let both = async || {
        str::from_utf8(&server.get("/metrics").await.bytes)
            .unwrap()
            .contains("lacecast_streams 2")
            .then_some(())
    };
    eventually("both are open", both).await;
    assert!(server.process.stop(Signal::TERM).await.success());
    assert_eq!(waiting.await.unwrap().expect(200)["final"], false);
    stream.bytes().await.expect("the stream ends cleanly");
}

#[tokio::test]
async fn a_bad_page_file_does_not_stop_a_server_that_has_pages() {
    let database = stopped(Database::new().await).await;
    let path = database.folder.path().join("pages.csv");
    let arguments = ["--pages", path.to_str().unwrap()];
    let server = Server::on(&database, &arguments).await;
    assert!(server.process.log().contains("pages.csv: No such file"));
    drop(server);
    fs::write(&path, "name,window\nnew,4\ntypo,4x\n").unwrap();
    let server = Server::on(&database, &arguments).await;
    assert!(server.process.log().contains("line 3: window \"4x\""));
    assert_eq!(server.status("pages").await, 3);
}

#[tokio::test]
async fn a_misspelt_variable_gets_a_warning_that_does_not_show_its_value() {
    let database = Database::sqlite();
    let mut command = serve(&database, &[]);
    command
        .env("LACECAST_WRITE_TOKENS", "hunter2")
        .env("LACECAST_SERVER", "for the clients");
    let server = Server::start(&mut command).await;
    let log = server.process.log();
    assert!(log.contains("did you mean LACECAST_WRITE_TOKEN?"), "{log}");
    assert!(
        !log.contains("hunter2") && !log.contains("LACECAST_SERVER"),
        "{log}"
    );
    let client = finish(server.command(&["status"]).env("lacecast_sever", "x"), "").await;
    assert!(client.code == Some(0) && client.err.contains("did you mean LACECAST_SERVER?"));
}

#[tokio::test]
async fn a_flag_beats_the_file_s_other_way_to_say_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("lacecast.toml");
    std::fs::write(&path, "rate = \"2Mbit\"").unwrap();
    let server = Server::new(&[
        "--config",
        path.to_str().unwrap(),
        "--slot-duration",
        "10ms",
    ])
    .await;
    assert_eq!(server.status("slot_duration_us").await, 10_000);
}
