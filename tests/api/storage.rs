//! The room that a database takes: full disks, old versions, and retired pages.

use std::path::Path;
use std::process::{Command, Stdio};

use futures_util::future::join_all;

use crate::files::{LINK, noise, put, putting, remove};
use crate::harness::*;

/// A server whose database is `folder/db`, on a disk of this size that only it can see.
async fn on_small_disk(folder: &Path, megabytes: u32) -> Server {
    let script = format!(
        "mount -t tmpfs -o size={megabytes}m disk \"$1\" && \
        exec \"$0\" serve --rate 1Gbit --listen 127.0.0.1:0 --max-page-size 60000 --database \"$1/db\""
    );
    let mut command = Command::new("unshare");
    command.args(["-rm", "sh", "-c", &script, env!("CARGO_BIN_EXE_lacecast")]);
    Server::start(command.arg(folder).stderr(Stdio::piped())).await
}

#[tokio::test]
#[ignore = "needs a mount namespace and Python"]
async fn a_long_reader_pauses_changes_and_cannot_leave_the_database_stuck() {
    let folder = tempfile::tempdir().unwrap();
    let server = on_small_disk(folder.path(), 60).await;
    let page = server.register("sensor", 1 << 20).await;
    let script = "import sqlite3, sys, time\n\
        database = sqlite3.connect(sys.argv[1])\n\
        database.execute('BEGIN').execute('SELECT * FROM pages').fetchall()\n\
        print('reading now', file=sys.stderr, flush=True)\n\
        time.sleep(300)";
    let mut command = Command::new("nsenter");
    let target = server.process.child.id().to_string();
    command.args([
        "--preserve-credentials",
        "-U",
        "-m",
        "-t",
        &target,
        "python3",
        "-c",
        script,
    ]);
    let mut reader = Process::start(command.arg(folder.path().join("db")).stderr(Stdio::piped()));
    reader.logged("reading ").await;

    put(&server, "large?window=60s", noise(1, 10_000_000))
        .await
        .expect(201);
    let mut refusal = None;
    for version in 0..10_000 {
        let answer = send(server.putting(&page["id"], format!("{version}"))).await;
        if answer.status > 201 {
            refusal = Some(answer);
            break;
        }
    }
    refusal
        .unwrap()
        .problem(503, "store_unavailable", "a long reader");
    server.read("/v1/channels/1/next").await;

    drop(reader);
    eventually("changes resume", async || {
        (remove(&server, "large").await.status == 200).then_some(())
    })
    .await;
    send(server.putting(&page["id"], "again")).await.expect(200);
}

#[tokio::test]
#[ignore = "needs a mount namespace"]
async fn small_requests_also_stop_short_of_a_full_disk() {
    let folder = tempfile::tempdir().unwrap();
    let server = on_small_disk(folder.path(), 30).await;
    put(&server, "large?window=60s", noise(1, 5_000_000))
        .await
        .expect(201);
    let register = async |name: u32| {
        let content = "x".repeat(80_000);
        let page =
            json!({"name": format!("p{name}"), "window": 1 << 20, "content_base64": content});
        server.post("/v1/pages", page).await
    };
    let mut name = 0;
    while register(name).await.status == 201 {
        name += 1;
    }
    register(name)
        .await
        .problem(507, "disk_full", "remove some");
    remove(&server, "large").await.expect(200);
    eventually("there is room", async || {
        (register(name).await.status == 201).then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a mount namespace"]
async fn uploads_stop_short_of_a_full_disk_and_removing_files_makes_room() {
    let folder = tempfile::tempdir().unwrap();
    let server = on_small_disk(folder.path(), 40).await;
    // A refusal may come while the client is still sending.
    let fits = async |request| match try_send(request).await {
        Ok(answer) if answer.status == 201 => true,
        Ok(answer) => answer.problem(507, "disk_full", "remove some").is_null(),
        Err(_) => false,
    };
    let file = |name: usize| putting(&server, &format!("{name}?window=60s"), noise(1, 5_000_000));

    let megabytes = (0..60).map(|_| {
        Ok::<_, String>(hyper::body::Frame::data(hyper::body::Bytes::from(noise(
            1,
            1 << 20,
        ))))
    });
    let undeclared = http_body_util::StreamBody::new(futures_util::stream::iter(megabytes));
    assert!(
        !fits(putting(
            &server,
            "large?window=60s",
            reqwest::Body::wrap(undeclared)
        ))
        .await
    );
    let page = |at| json!({"name": format!("p{at}"), "window": 1 << 20, "content_base64": "x".repeat(1_200)});
    let pages: Vec<_> = (0..45_000).map(page).collect();
    assert!(!fits(server.posting("/v1/pages/batch", json!({"pages": pages}))).await);

    for _ in 0..2 {
        for name in 0..5 {
            eventually("there is room", async || {
                fits(file(name)).await.then_some(())
            })
            .await;
        }
        assert!(!fits(file(5)).await);
        server.get("/readyz").await.expect(200);
        for name in 0..5 {
            remove(&server, &name.to_string()).await.expect(200);
        }
    }
}

#[tokio::test]
async fn clients_that_keep_updating_files_do_not_outrun_the_sweeper() {
    let database = Database::new().await;
    let server = Server::on(&database, &LINK).await;
    let client = async |name: u8| {
        let mut most_pieces = 0;
        for version in 0..12 {
            let answer = put(
                &server,
                &format!("{name}?window=1h"),
                vec![version; 1 << 20],
            )
            .await;
            assert!(answer.status < 300, "{answer:?}");
            most_pieces = most_pieces.max(database.count("SELECT count(*) FROM pieces").await);
        }
        most_pieces
    };
    // 8 MiB are on air, and 96 MiB have been sent.
    let most_mib = join_all((0..8).map(client))
        .await
        .into_iter()
        .max()
        .unwrap()
        / 4;
    assert!(most_mib < 72, "{most_mib} MiB");
}

#[tokio::test]
async fn a_version_that_is_still_due_outlasts_a_backup_a_copy_and_a_restart() {
    let database = Database::new().await;
    let server = Server::on(&database, &[&LINK[..], &["--lead", "1min"]].concat()).await;
    put(&server, "a?window=1s", noise(1, 300_000))
        .await
        .expect(201);
    put(&server, "a", "second").await.expect(200);
    let (backup, copy) = (Database::sqlite(), Database::new().await);
    for arguments in [
        &["backup", &backup.location, "--database", &database.location][..],
        &["copy", "--from", &backup.location, "--to", &copy.location],
    ] {
        assert_eq!(finish(&mut lacecast(arguments), "").await.code, Some(0));
    }
    let restored = Server::on(&copy, &[]).await;
    // A broken upload is swept, which shows that the sweeper has been by.
    put(&restored, "a?sha256=00", noise(2, 1_300_000))
        .await
        .expect(400);
    eventually("the broken upload is gone", async || {
        (copy.count("SELECT count(*) FROM loose_uploads").await <= 1).then_some(())
    })
    .await;
    assert!(restored.get("/v1/files/a?page=1").await.bytes == noise(1, 300_000));
}

#[tokio::test]
async fn retired_pages_are_deleted_on_request_and_their_ids_stay_used() {
    let database = Database::new().await;
    let settings = [
        "--slot-duration",
        "10ms",
        "--lead",
        "20ms",
        "--keep-retired",
        "100ms",
    ];
    let mut server = Server::on(&database, &settings).await;
    let kept = server.register("kept", 8).await;
    for bytes in [14_000, 15_000] {
        put(&server, "a?window=40", noise(1, bytes)).await;
    }
    remove(&server, "a").await.expect(200);
    let page = server.register("gone", 8).await;
    send(server.putting(&page["id"], "x")).await.expect(201);
    let end = server.retire(&page["id"]).await.expect(200)["end_slot"].take();
    let rows = "SELECT (SELECT count(*) FROM pages) + (SELECT count(*) FROM contents) + (SELECT count(*) FROM files)";
    eventually("one row is left", async || {
        (database.count(rows).await == 1).then_some(())
    })
    .await;

    for _ in 0..2 {
        let answer = server.get(&format!("/v1/pages/{}", page["id"])).await;
        answer.problem(404, "unknown_page", "keep_retired");
        server
            .read("/v1/changes?content=true&small_files=true")
            .await;
        let slots = format!("/v1/channels/1/slots?from={}", number(&end) - 1);
        server.get(&slots).await.problem(410, "slot_forgotten", "");
        assert_eq!(server.all_pages().await, std::slice::from_ref(&kept));
        server.process.stop(Signal::TERM).await;
        server = Server::on(&database, &[]).await;
    }
    assert_eq!(
        server.register("new", 8).await["id"],
        number(&page["id"]) + 1
    );
    let backup = Database::sqlite();
    for arguments in [
        &["backup", &backup.location, "--database", &database.location][..],
        &["verify", "--database", &backup.location],
    ] {
        assert_eq!(finish(&mut lacecast(arguments), "").await.code, Some(0));
    }
}

#[tokio::test]
async fn a_restart_without_the_last_run_s_channel_limit_is_warned_of() {
    let database = Database::new().await;
    for (flags, is_warned) in [
        (&LINK[..], false),
        (&LINK, false),
        (&[], true),
        (&[], false),
    ] {
        let mut server = Server::on(&database, flags).await;
        assert_eq!(
            server.process.log().contains("had --max-channels 1"),
            is_warned
        );
        server.process.stop(Signal::TERM).await;
    }
}
