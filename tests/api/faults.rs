//! Crashes, stalls and full disks, on the real binary.

use std::collections::BTreeMap;
use std::time::Duration;

use reqwest::Method;
use tokio::task::JoinSet;

use crate::harness::*;

/// What clients were told, to hold a server to later.
#[derive(Default)]
pub struct Ledger {
    pub pages: BTreeMap<u64, Value>,
    /// By channel and slot.
    pub finals: BTreeMap<(u64, u64), Value>,
}

impl Ledger {
    /// Notes the final slots around the present, and checks them against those noted before.
    pub async fn note_finals(&mut self, api: &Api, channel: u64) -> Option<()> {
        let now = try_send(api.request(Method::GET, "/v1/status"))
            .await
            .ok()?
            .json;
        let path = format!(
            "/v1/channels/{channel}/slots?from={}&count=80",
            number(&now["final_through"]).saturating_sub(60)
        );
        let list = try_send(api.request(Method::GET, &path)).await.ok()?.json;
        for slot in list["slots"]
            .as_array()?
            .iter()
            .filter(|slot| slot["final"] == true)
        {
            assert_eq!(
                *self
                    .finals
                    .entry((channel, number(&slot["slot"])))
                    .or_insert(slot["page"].clone()),
                slot["page"],
                "{slot}"
            );
        }
        Some(())
    }

    pub async fn assert_kept_by(&self, api: &Api) {
        let live: BTreeMap<_, _> = api
            .all_pages()
            .await
            .into_iter()
            .map(|page| (number(&page["id"]), page))
            .collect();
        for (id, page) in &self.pages {
            if page["end_slot"].is_null() {
                assert_eq!(live.get(id), Some(page));
            } else {
                assert_eq!(
                    api.read(&format!("/v1/pages/{id}")).await["end_slot"],
                    page["end_slot"]
                );
            }
        }
        let mut finals = self.finals.iter().peekable();
        while let Some(&(&(channel, from), _)) = finals.peek() {
            let now = api.pages_in(channel, from, 1_000).await;
            while let Some(((_, slot), page)) =
                finals.next_if(|(key, _)| **key < (channel, from + 1_000))
            {
                assert_eq!(
                    &now[(slot - from) as usize],
                    page,
                    "final slot {slot} of channel {channel}"
                );
            }
        }
    }
}

/// Registers pages, and retires two in three, until the server is gone. Returns what was
/// acknowledged.
async fn churn(api: Api, name: String) -> Vec<Value> {
    let mut acknowledged = Vec::new();
    for index in 0..10_000u32 {
        let request = api.posting(
            "/v1/pages",
            json!({"name": format!("{name}-{index}"), "window": if index % 3 == 0 { 4_000 } else { 4 + index % 9 }}),
        );
        let Ok(mut page) = try_send(request).await.map(|answer| answer.expect(201)) else {
            break;
        };
        if index % 3 > 0 {
            let retired =
                try_send(api.request(Method::DELETE, &format!("/v1/pages/{}", page["id"]))).await;
            let Ok(retired) = retired else { break };
            page = retired.expect(200);
        }
        acknowledged.push(page);
    }
    acknowledged
}

async fn kill_under_load(rounds: u32) {
    let database = Database::new().await;
    let mut rng = fastrand::Rng::with_seed(9);
    let mut all = Ledger::default();
    let mut last = Ledger::default();
    for round in 0..=rounds {
        let mut server =
            Server::on(&database, &["--slot-duration", "20ms", "--lead", "60ms"]).await;
        last.assert_kept_by(&server).await;
        all.pages.append(&mut last.pages);
        all.finals.append(&mut last.finals);
        if round == rounds {
            all.assert_kept_by(&server).await;
            break;
        }
        let clients: JoinSet<_> = (0..32)
            .map(|client| churn(server.api.clone(), format!("{round}-{client}")))
            .collect();
        let revision = server.status("revision").await + rng.u64(40..200);
        while server.status("revision").await < revision {
            last.note_finals(&server, rng.u64(1..4)).await;
        }
        server.process.stop(Signal::KILL).await;
        last.pages.extend(
            clients
                .join_all()
                .await
                .concat()
                .into_iter()
                .map(|page| (number(&page["id"]), page)),
        );
    }
    assert!(all.pages.len() > rounds as usize && !all.finals.is_empty());
    assert_eq!(
        finish(
            &mut lacecast(&["verify", "--database", &database.location]),
            ""
        )
        .await
        .code,
        Some(0)
    );
}

#[tokio::test]
async fn kill_9_loses_nothing_acknowledged_and_alters_no_final_slot() {
    kill_under_load(4).await;
}

#[tokio::test]
#[ignore = "takes a minute or two"]
async fn long_200_rounds_of_kill_9() {
    kill_under_load(200).await;
}

#[tokio::test]
async fn a_commit_held_up_past_the_lead_changes_no_final_slot() {
    let database = Database::new().await;
    let server = Server::on(&database, &["--slot-duration", "10ms", "--lead", "50ms"]).await;
    let mut ledger = Ledger::default();
    server.register("a", 2).await;
    let lock = database
        .hold(if database.location.starts_with("postgres") {
            "BEGIN; LOCK pages IN SHARE MODE"
        } else {
            "BEGIN IMMEDIATE"
        })
        .await;
    let held = tokio::spawn(send(
        server.posting("/v1/pages", json!({"name": "b", "window": 2})),
    ));
    let stalled = async || {
        ledger.note_finals(&server, 1).await;
        Some(server.read("/v1/channels/1/next?wait=true").await)
            .filter(|slot| slot["final"] == false)
    };
    eventually("slots go out that are not final", stalled).await;
    assert_eq!(
        server.status("pages").await,
        1,
        "no reader sees the page yet"
    );
    lock.await;
    ledger.pages.insert(2, held.await.unwrap().expect(201));
    ledger.assert_kept_by(&server).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_refuses_writes_and_is_recovered_from() {
    use rustix::process::{Resource, Rlimit, prlimit};
    let database = Database::sqlite();
    let server = Server::on(&database, &[]).await;
    let mut ledger = Ledger::default();
    let limit_files = |current| {
        prlimit(
            Some(server.process.pid()),
            Resource::Fsize,
            Rlimit {
                current,
                maximum: None,
            },
        )
        .unwrap()
    };
    limit_files(Some(300_000));
    let mut names = 0..;
    let mut register = async || {
        server
            .post(
                "/v1/pages",
                json!({"name": names.next().unwrap().to_string(), "window": 50, "metadata": "x".repeat(4_000)}),
            )
            .await
    };
    let refusal = loop {
        match register().await {
            answer if answer.status == 201 => {
                ledger.pages.insert(number(&answer.json["id"]), answer.json)
            }
            answer => break answer,
        };
    };
    refusal.problem(503, "store_unavailable", "disk");
    limit_files(Some(1));
    eventually("it is not ready", async || {
        Some(server.get("/readyz").await).filter(|answer| answer.status != 200)
    })
    .await
    .problem(503, "store_unavailable", "disk");
    assert_eq!(server.get("/healthz").await.status, 200);
    ledger.note_finals(&server, 1).await.unwrap();
    ledger.assert_kept_by(&server).await;

    limit_files(None);
    eventually("it is ready again", async || {
        (server.get("/readyz").await.status == 200).then_some(())
    })
    .await;
    assert_eq!(register().await.expect(201)["id"], ledger.pages.len() + 1);
    drop(server);
    ledger
        .assert_kept_by(&*Server::on(&database, &[]).await)
        .await;
}

#[tokio::test]
async fn a_backup_under_load_verifies_and_serves_the_same_slots() {
    let database = Database::new().await;
    let copy = Database::sqlite();
    let mut ledger = Ledger::default();
    let mut server = Server::on(&database, &["--slot-duration", "10ms", "--lead", "50ms"]).await;
    let first = server.register("first", 2).await;
    send(server.putting(1, "kept")).await.expect(201);
    let clients: JoinSet<_> = (0..4)
        .map(|client| churn(server.api.clone(), client.to_string()))
        .collect();
    server.until_slot(number(&first["first_slot"]) + 20).await;
    ledger.note_finals(&server, 1).await.unwrap();
    let backup = async || {
        finish(
            &mut lacecast(&["backup", &copy.location, "--database", &database.location]),
            "",
        )
        .await
    };
    assert_eq!(backup().await.code, Some(0));
    backup().await.assert_fails(1, "exists already");
    server.process.stop(Signal::KILL).await;
    tokio::time::timeout(Duration::from_secs(60), clients.join_all())
        .await
        .unwrap();

    assert_eq!(
        finish(&mut lacecast(&["verify", "--database", &copy.location]), "")
            .await
            .code,
        Some(0)
    );
    assert_eq!(std::fs::read_dir(&copy.folder).unwrap().count(), 1);
    let restored = Server::on(&copy, &[]).await;
    ledger.assert_kept_by(&restored).await;
    assert_eq!(restored.get("/v1/pages/1/content").await.bytes, b"kept");
}
