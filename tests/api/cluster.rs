//! Several servers on one PostgreSQL. One test restarts it, so run these by themselves.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use lacecast::schedule::{PageId, Policy, Schedule, Window};
use reqwest::Method;
use tokio::task::JoinSet;

use crate::faults::Ledger;
use crate::files::{LINK, noise, putting, remove};
use crate::harness::*;
use crate::provider_limits::{RACERS, assert_upload_holds_its_bytes, race_for_the_last_share};
use crate::providers::start;

const SLOTS: [&str; 4] = ["--slot-duration", "20ms", "--lead", "200ms"];
const CUT_LISTENERS: &str = "DO $$ BEGIN PERFORM pg_terminate_backend(pid) FROM pg_stat_activity \
    WHERE datname = current_database() AND query LIKE 'LISTEN%'; ASSERT FOUND; END $$";
const AWAIT_BLOCKED_WRITER: &str = "SET statement_timeout = '30s'; DO $$ BEGIN \
    WHILE NOT EXISTS (SELECT FROM pg_locks WHERE relation = 'pages'::regclass AND NOT granted) \
    LOOP PERFORM pg_sleep(0.01); END LOOP; END $$";

async fn three_servers(database: &Database) -> Vec<Server> {
    let servers = join_all((0..3).map(|_| Server::on(database, &SLOTS))).await;
    let epochs = join_all(
        servers
            .iter()
            .map(async |server| server.read("/v1/status").await["epoch"].take()),
    )
    .await;
    assert!(epochs.iter().all(|epoch| *epoch == epochs[0]));
    servers
}

/// Registers pages until `done`, and takes each that fails to the next server, as a client should.
async fn register_anywhere(apis: Vec<Api>, client: usize, done: Arc<AtomicBool>) -> Vec<Value> {
    let mut pages = Vec::<Value>::new();
    let mut turn = client;
    for _ in 0..20_000 {
        let request = json!({"name": format!("{client}-{}", pages.len()), "window": 2 + (client + 97 * pages.len()).pow(2) % 1_999});
        match try_send(
            apis[turn % apis.len()]
                .posting("/v1/pages", &request)
                .timeout(Duration::from_secs(1)),
        )
        .await
        {
            Ok(answer) if answer.status <= 201 => pages.push(answer.json),
            Ok(answer) if answer.status != 503 => panic!("{answer:?}"),
            _ => turn += 1,
        }
        // A page that got no answer may be registered, so it is asked for until it gets one.
        if done.load(Relaxed)
            && pages
                .last()
                .is_some_and(|page| page["name"] == request["name"])
        {
            break;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    pages
}

/// Compares final slots across the servers until they have taken 100 more changes.
async fn make_progress(servers: &[&Server], ledger: &mut Ledger) {
    let goal = servers[0].status("revision").await + 100;
    let reached = async || {
        let mut least = u64::MAX;
        for server in servers {
            ledger
                .note_finals(server, server.status("last_channel").await)
                .await;
            least = least.min(server.status("revision").await);
        }
        (least >= goal).then_some(())
    };
    eventually("changes flow", reached).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn three_servers_give_one_serial_order_through_every_failure() {
    let database = Database::postgres().await;
    let done = Arc::new(AtomicBool::new(false));
    let mut ledger = Ledger::default();
    let [mut a, b, c] = three_servers(&database).await.try_into().ok().unwrap();
    let apis = vec![a.api.clone(), b.api.clone(), c.api.clone()];
    let clients: JoinSet<_> = (0..9)
        .map(|client| register_anywhere(apis.clone(), client, done.clone()))
        .collect();
    make_progress(&[&a, &b, &c], &mut ledger).await;

    a.process.stop(Signal::KILL).await;
    make_progress(&[&b, &c], &mut ledger).await;
    let a = Server::on(&database, &["--listen", a.address(), "--lead", "1s"]).await;

    b.process.signal(Signal::STOP);
    make_progress(&[&a, &c], &mut ledger).await;
    b.process.signal(Signal::CONT);
    make_progress(&[&a, &b, &c], &mut ledger).await;

    database.run(CUT_LISTENERS).await;
    make_progress(&[&a, &b, &c], &mut ledger).await;

    let mut restart = std::process::Command::new(".ci/postgres")
        .args(["restart", "3"])
        .spawn()
        .unwrap();
    eventually("slots go on, not final", async || {
        (c.read("/v1/channels/1/next").await["final"] == false).then_some(())
    })
    .await;
    c.post("/v1/pages", json!({"name": "refused", "window": 2}))
        .await
        .problem(503, "store_unavailable", "retry");
    assert!(restart.wait().unwrap().success());
    make_progress(&[&a, &b, &c], &mut ledger).await;

    done.store(true, Relaxed);
    ledger.pages.extend(
        clients
            .join_all()
            .await
            .concat()
            .into_iter()
            .map(|page| (number(&page["id"]), page)),
    );
    let revision = a
        .post("/v1/pages/batch", json!({"pages": []}))
        .await
        .header("lacecast-revision")
        .to_owned();
    for server in [&a, &b, &c] {
        assert_eq!(
            send(
                server
                    .request(Method::GET, "/v1/status")
                    .header("lacecast-revision", &revision)
            )
            .await
            .expect(200)["pages"],
            ledger.pages.len()
        );
        ledger.assert_kept_by(server).await;
        assert!(!server.process.log().contains("not-a-real-secret"));
    }
    let mut serial = Schedule::new(Policy::Dynamic);
    for (page, id) in ledger.pages.values().zip(1..) {
        let leaf = serial
            .place(
                PageId(id),
                Window::new(number(&page["window"]) as u32).unwrap(),
            )
            .unwrap();
        assert_eq!(
            ["id", "channel", "period"].map(|field| number(&page[field])),
            [id, leaf.channel.0.into(), leaf.period.get().into()]
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_freezes_with_the_lock_loses_it() {
    let database = Database::postgres().await;
    let servers = three_servers(&database).await;
    // The first server stops inside its transaction, where the locked table has held it.
    let table = database.hold("BEGIN; LOCK pages IN SHARE MODE").await;
    let frozen = tokio::spawn(send(
        servers[0].posting("/v1/pages", json!({"name": "frozen", "window": 2})),
    ));
    database.run(AWAIT_BLOCKED_WRITER).await;
    servers[0].process.signal(Signal::STOP);
    table.await;
    let other = servers[1].register("other", 2).await;
    assert_eq!(other["id"], 1);
    servers[0].process.signal(Signal::CONT);
    frozen
        .await
        .unwrap()
        .problem(503, "store_unavailable", "retry");
    eventually("it is ready again", async || {
        (servers[0].get("/readyz").await.status == 200).then_some(())
    })
    .await;
    assert_eq!(
        number(&servers[0].register("frozen", 2).await["offset"]),
        1 - number(&other["offset"])
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_client_reads_its_own_write_anywhere_and_a_transmitter_fails_over() {
    let database = Database::postgres().await;
    let mut servers = three_servers(&database).await;
    servers[0].register("a", 1).await;
    for round in 1..=20 {
        let written = send(servers[round % 3].putting(1, round.to_string())).await;
        let read = servers[(round + 1) % 3]
            .request(Method::GET, "/v1/pages/1")
            .header("lacecast-revision", written.header("lacecast-revision"));
        assert_eq!(send(read).await.expect(200)["content_version"], round);
    }
    send(
        servers[0]
            .request(Method::GET, "/v1/status")
            .header("lacecast-revision", 99),
    )
    .await
    .problem(503, "revision_not_reached", "99");

    let mut transmitter = Process::start(
        servers[0]
            .command(&["transmit"])
            .args(["--server", &servers[1].url]),
    );
    let mut lines = crate::air::lines(&mut transmitter).take(1_000);
    assert_eq!(lines.next().unwrap()["content_version"], 20);
    servers[0].process.stop(Signal::KILL).await;
    send(servers[2].putting(1, "after")).await.expect(200);
    assert!(lines.any(|line| line["content_version"] == 21 && line["final"] == true));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn copy_moves_a_stopped_service_there_and_back() {
    let first = Database::sqlite();
    let second = Database::postgres().await;
    let third = Database::sqlite();
    let copy = async |from: &Database, to: &Database| {
        finish(
            &mut lacecast(&["copy", "--from", &from.location, "--to", &to.location]),
            "",
        )
        .await
    };
    let mut server = Server::on(&first, &["--policy", "tight", "--slot-duration", "20ms"]).await;
    let mut ledger = Ledger::default();
    server
        .post("/v1/pages/batch", batch("p", 2..3_000))
        .await
        .expect(201);
    send(server.putting(1, "kept")).await.expect(201);
    server.retire(2).await.expect(200);
    for (from, to) in [(&first, &second), (&second, &third)] {
        let pages = server.all_pages().await;
        let status = server.read("/v1/status").await;
        ledger.note_finals(&server, 1).await.unwrap();
        copy(from, to).await.assert_fails(1, "stop that one first");
        server.process.stop(Signal::TERM).await;
        let copied = copy(from, to).await;
        assert!(
            copied.code == Some(0) && !copied.out.contains("not-a-real-secret"),
            "{}",
            copied.err
        );
        copy(from, to)
            .await
            .assert_fails(1, "holds a service's data");
        assert_eq!(
            finish(&mut lacecast(&["verify", "--database", &to.location]), "")
                .await
                .code,
            Some(0)
        );

        server = Server::on(to, &[]).await;
        let now = server.read("/v1/status").await;
        assert!(
            ["epoch", "policy", "revision", "channels", "channel_bound"]
                .iter()
                .all(|field| now[field] == status[field])
        );
        assert_eq!(
            (
                server.all_pages().await,
                server.get("/v1/pages/1/content").await.bytes
            ),
            (pages, b"kept".into())
        );
        ledger.assert_kept_by(&server).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_feed_can_be_followed_across_servers() {
    let database = Database::postgres().await;
    let servers = three_servers(&database).await;
    let revision = servers[0]
        .post("/v1/pages", json!({"name": "first", "window": 9}))
        .await
        .header("lacecast-revision")
        .to_owned();
    for server in &servers {
        server.read(&format!("/v1/changes?since={revision}")).await;
    }
    crate::changes::follow_through_changes(&[&servers[0], &servers[1], &servers[2]]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn another_server_has_each_version_of_a_file() {
    let database = Database::postgres().await;
    let servers = [
        Server::on(&database, &["--rate", "100Mbit"]).await,
        Server::on(&database, &["--rate", "100Mbit"]).await,
    ];
    for seed in 0..4 {
        let bytes = noise(seed as u64, 1_300_000 + 100_000 * seed);
        let written = send(putting(&servers[seed % 2], "a?window=1s", bytes.clone())).await;
        let request = servers[1 - seed % 2].request(Method::GET, "/v1/files/a");
        assert!(
            send(request.header("lacecast-revision", written.header("lacecast-revision")))
                .await
                .bytes
                == bytes
        );
    }
    eventually("the old versions are gone", async || {
        (database.count("SELECT count(*) FROM pieces").await == 7).then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_page_ends_on_every_server_when_its_own_is_gone() {
    let database = Database::postgres().await;
    let first = Server::on(&database, &["--slot-duration", "10ms", "--lead", "50ms"]).await;
    let second = Server::on(&database, &["--slot-duration", "10ms", "--lead", "50ms"]).await;
    let request = json!({"name": "brief", "window": 1, "until": "2s"});
    let end = number(&first.post("/v1/pages", request).await.expect(201)["end_slot"]);
    drop(first);
    second.until_slot(end).await;
    let next = second.register("next", 1).await;
    assert!(next["channel"] == 1 && number(&next["first_slot"]) >= end);
    assert_eq!(column(&second.all_pages().await.into(), "name"), ["next"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_was_frozen_while_a_page_was_retired_and_deleted_catches_up() {
    let database = Database::postgres().await;
    let deleting = Server::on(&database, &["--keep-retired", "1ms"]).await;
    deleting.register("gone", 2).await;
    let frozen = Server::on(&database, &[]).await;
    frozen.process.signal(Signal::STOP);
    eventually("it is retired", async || {
        (deleting.retire(1).await.status == 200).then_some(())
    })
    .await;
    eventually("it is deleted", async || {
        (database.count("SELECT count(*) FROM pages").await == 0).then_some(())
    })
    .await;
    frozen.process.signal(Signal::CONT);
    let page = eventually("it takes a page", async || {
        let answer = frozen
            .post("/v1/pages", json!({"name": "new", "window": 2}))
            .await;
        (answer.status < 300).then_some(answer.json)
    })
    .await;
    assert_eq!(
        (&page["id"], frozen.all_pages().await.len()),
        (&json!(2), 1)
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL, and root to mount a small disk"]
async fn a_server_recovers_from_an_upload_that_has_filled_the_disk() {
    struct Mounted(tempfile::TempDir);
    impl Drop for Mounted {
        fn drop(&mut self) {
            Command::new("umount")
                .arg("-l")
                .arg(self.0.path())
                .status()
                .ok();
        }
    }
    let disk = Mounted(tempfile::tempdir().unwrap());
    let path = disk.0.path().display();
    let script = format!("mount -t tmpfs -o size=30m disk {path} && chown postgres {path}");
    assert!(
        Command::new("sh")
            .args(["-c", &script])
            .status()
            .unwrap()
            .success()
    );
    let admin = Database::postgres().await;
    admin
        .run(format!("CREATE TABLESPACE small LOCATION '{path}'").leak())
        .await;
    let database = Database::postgres_with("TABLESPACE small").await;
    let mut server = Server::on(&database, &LINK).await;
    for _ in 0..2 {
        if let Ok(answer) = try_send(putting(&server, "a?window=1h", noise(1, 40_000_000))).await {
            answer.problem(503, "store_unavailable", "No space left");
        }
        eventually("there is room again", async || {
            let answer = try_send(putting(&server, "a?window=1h", noise(1, 10_000_000))).await;
            (answer.ok()?.status == 201).then_some(())
        })
        .await;
        remove(&server, "a").await.expect(200);
    }
    server.process.stop(Signal::TERM).await;
    let name = database
        .location
        .rsplit_once('/')
        .unwrap()
        .1
        .split('?')
        .next()
        .unwrap();
    admin
        .run(format!("DROP DATABASE {name} WITH (FORCE)").leak())
        .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn a_provider_s_limits_hold_across_two_servers() {
    let database = Database::postgres().await;
    let providers = [&RACERS[..], &[("a", "a/", "max_bytes = '50kB'")]].concat();
    let first = start(&database, &providers, &[]).await;
    let second = start(&database, &providers, &[]).await;
    race_for_the_last_share(&[&first, &second]).await;
    assert_upload_holds_its_bytes(&first, &second).await;
}
